"""Correct a small model that has 200 labels with a biased teacher and 5,000 unlabelled rows.

The data is simulated. The model is linear where the truth is not, so much of its sampling error
comes from which inputs happened to be labelled. The teacher reveals that part.
"""

import argparse

import torch
from torch import Tensor, nn

import torch_eoplus as eo


def truth(inputs: Tensor) -> Tensor:
    """Return the mean of the target. The best linear model has slopes 1 and no intercept."""
    return inputs.sum(1) + 2 * inputs[:, 0] * inputs[:, 1] + inputs[:, 2].square() - 1


def teacher(inputs: Tensor) -> Tensor:
    """Stand in for a large model with about the right shape, and a wrong level and slope."""
    return 0.8 * truth(inputs) + 0.5 + 0.4 * inputs[:, 0] + 0.3 * (5 * inputs[:, 1]).sin()


def least_squares(inputs: Tensor, targets: Tensor) -> nn.Linear:
    """Return the fitted linear model."""
    design = torch.cat([inputs, torch.ones(len(inputs), 1)], dim=1)
    model = nn.Linear(inputs.shape[1], 1)
    nn.utils.vector_to_parameters(torch.linalg.lstsq(design, targets).solution, model.parameters())
    return model


def excess_risk(model: nn.Linear) -> float:
    """Return the MSE above that of the best linear model."""
    return ((model.weight - 1).square().sum() + model.bias.square().sum()).item()


def main() -> None:
    """Compare the labels alone, pseudo-labels and the correction over repeated samples."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="5 samples instead of 50")
    samples = 5 if parser.parse_args().quick else 50
    torch.manual_seed(0)
    risks = []
    for _ in range(samples):
        inputs, spare = torch.randn(200, 4), torch.randn(5000, 4)
        targets = truth(inputs) + torch.randn(200)
        model = least_squares(inputs, targets)
        pupil = least_squares(torch.cat([inputs, spare]), torch.cat([targets, teacher(spare)]))
        before = excess_risk(model)
        powered = eo.PredictionPowered(lambda batch: teacher(batch[0]), (spare, teacher(spare)))
        correction = eo.ControlVariateCorrector(model, nn.MSELoss(), powered).fit((inputs, targets))
        correction.apply(model)
        risks.append((before, excess_risk(pupil), excess_risk(model)))
    print(correction, "\n\n95% intervals for the slopes, whose true values are 1")
    for lower, upper in zip(
        *(side[0] for side in correction.confidence_intervals()["weight"]), strict=True
    ):
        print(f"  {lower:.2f} to {upper:.2f}")
    print(f"\nExcess risk over {samples} samples")
    for name, values in zip(
        ("Labels alone", "Pseudo-labels", "Corrected"), torch.tensor(risks).T, strict=True
    ):
        print(f"  {name:15}{values.mean():.3f} ± {values.std() / samples**0.5:.3f}")


if __name__ == "__main__":
    main()
