"""Choose long-only weights from 10 years of monthly returns, helped by a longer history.

Returns are simulated from one market factor, so the best portfolio is known. Four of the five
assets have 40 earlier years of returns. Those cannot join the training rows, which need all five,
but they say a great deal about the four means.
"""

import argparse

import torch
from torch import Tensor

import torch_eoplus as eo

MEANS = torch.tensor([0.5, 0.6, 0.7, 0.4, 0.8], dtype=torch.float64) / 100
BETAS = torch.tensor([0.6, 0.9, 1.1, 0.5, 1.3], dtype=torch.float64)
OWN_RISKS = torch.tensor([3.0, 3.0, 4.0, 2.5, 5.0], dtype=torch.float64) / 100
MARKET_RISK, AVERSION = 0.04, 4.0
SECOND_MOMENT = MARKET_RISK**2 * BETAS.outer(BETAS) + OWN_RISKS.square().diag() + MEANS.outer(MEANS)
SIMPLEX = eo.projections.simplex()


def returns(months: int) -> Tensor:
    """Return shape (months, assets)."""
    market, own = torch.randn(months, 6, dtype=torch.float64).split([1, 5], dim=1)
    return MEANS + MARKET_RISK * market * BETAS + OWN_RISKS * own


def loss(weights: Tensor, monthly: Tensor) -> Tensor:
    """Return the negative quadratic utility of each month."""
    gain = (weights * monthly).sum(1)
    return AVERSION / 2 * gain.square() - gain


def optimize(mean: Tensor, second_moment: Tensor) -> Tensor:
    """Return the best weights on the simplex, by projected gradient."""
    weights = torch.full_like(mean, 1 / len(mean))
    rate = 1 / (AVERSION * second_moment.trace())
    for _ in range(300):
        gradient = AVERSION * second_moment @ weights - mean
        weights = SIMPLEX({"value": weights - rate * gradient})["value"]
    return weights


def utility(weights: Tensor) -> float:
    """Return the true expected utility, in basis points a year."""
    return 12e4 * float(weights @ MEANS - AVERSION / 2 * weights @ SECOND_MOMENT @ weights)


def main() -> None:
    """Correct one portfolio, then measure the lost utility over many histories."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="5 histories instead of 100")
    histories = 5 if parser.parse_args().quick else 100
    torch.manual_seed(0)
    best, lost = utility(optimize(MEANS, SECOND_MOMENT)), []
    for history in range(histories):
        recent, earlier = returns(120), returns(480)[:, :4]
        trained = optimize(recent.mean(0), recent.T @ recent / len(recent))
        # Resampling moves weights on and off zero, which a local analysis cannot see.
        corrector = eo.ControlVariateCorrector(
            eo.Decision(trained),
            loss,
            eo.AuxiliaryMean(lambda batch: batch[:, :4], earlier),
            method=eo.Bootstrap(),
            project=SIMPLEX,
        )
        correction = corrector.fit(recent)
        corrected = trained + correction.shift["value"]
        if history == 0:
            print(correction)
            print("\nWeights", trained.numpy().round(2), "become", corrected.numpy().round(2))
        lost.append([best - utility(trained), best - utility(corrected)])
    before, after = torch.tensor(lost).T
    error = (before - after).std() / histories**0.5
    print(f"\nUtility lost against the best portfolio, in basis points a year ({histories} runs)")
    print(f"  from recent months alone   {before.mean():.0f}")
    print(f"  with the longer history    {after.mean():.0f}  (error of the gap {error:.0f})")


if __name__ == "__main__":
    main()
