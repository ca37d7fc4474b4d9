"""Estimate 20 stocks' betas from two years of daily returns, whose noise has heavy tails.

The prices ship with `skfolio`, which the `stocks` extra installs. The betas from each stretch of
500 days are judged by how well they forecast those of the next stretch.
"""

import argparse
from itertools import pairwise

import torch
from skfolio.datasets import load_sp500_dataset, load_sp500_index
from torch import Tensor, nn

import torch_eoplus as eo


def least_squares(market: Tensor, stocks: Tensor) -> nn.Linear:
    """Return one regression for each stock: the weights are the betas."""
    design = torch.cat([market, torch.ones_like(market)], dim=1)
    solution = torch.linalg.lstsq(design, stocks).solution
    model = nn.Linear(1, stocks.shape[1], dtype=stocks.dtype)
    model.load_state_dict({"weight": solution[:1].T, "bias": solution[1]})
    return model


def main() -> None:
    """Compare the betas' squared errors before and after the correction."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="four stretches instead of 15")
    arguments = parser.parse_args()
    market, stocks = (
        torch.tensor(100 * prices.pct_change().dropna().to_numpy())
        for prices in (load_sp500_index(), load_sp500_dataset())
    )
    errors = []
    stretches = torch.arange(len(market)).unfold(0, 500, 500)
    for days, later in pairwise(stretches[-5:] if arguments.quick else stretches):
        truth = least_squares(market[later], stocks[later]).weight
        model = least_squares(market[days], stocks[days])
        before = (model.weight - truth).square().mean().item()
        # Independent noise, unlike symmetric, leaves each stock's mean return to least squares.
        corrector = eo.ControlVariateCorrector(model, nn.MSELoss(), eo.IndependentNoise())
        # Neighbouring days are not independent: turbulent ones come together.
        correction = corrector.fit((market[days], stocks[days]), time_ordered=True)
        correction.apply(model)
        errors.append((before, (model.weight - truth).square().mean().item()))
    before, after = torch.tensor(errors).T
    ratio = after.mean() / before.mean()
    error = (after - ratio * before).std() / len(errors) ** 0.5 / before.mean()
    print(correction, f"\n\nMean squared error of the forecast betas, over {len(errors)} stretches")
    print(
        f"  before {before.mean():.4f}, after {after.mean():.4f}, ratio {ratio:.2f} ± {error:.2f}"
    )


if __name__ == "__main__":
    main()
