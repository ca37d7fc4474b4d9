"""Correct a regression network under heavy-tailed noise, knowing only that it is symmetric."""

import argparse
from pathlib import Path

import torch
from matplotlib.figure import Figure
from torch import Tensor, nn

import torch_eoplus as eo
from torch_eoplus import plots


def truth(inputs: Tensor) -> Tensor:
    """Return the function to learn."""
    return (2 * inputs[:, :1]).sin() + inputs[:, 1:2] * inputs[:, 2:3].tanh()


def sample(rows: int) -> tuple[Tensor, Tensor]:
    """Return rows whose noise is Student's t with 3 degrees of freedom."""
    inputs = torch.randn(rows, 5)
    return inputs, truth(inputs) + 0.4 * torch.distributions.StudentT(3.0).sample((rows, 1))


def main() -> None:
    """Train with early stopping, then compare the correction with its control."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="train briefly")
    parser.add_argument("--output", type=Path, default=Path("outputs"), help="folder for the plot")
    arguments = parser.parse_args()
    torch.manual_seed(0)
    data, validation, test_inputs = sample(2000), sample(500), torch.randn(10_000, 5)
    model = nn.Sequential(
        nn.Linear(5, 32), nn.Tanh(), nn.Linear(32, 32), nn.Tanh(), nn.Linear(32, 1)
    )
    loss, optimizer = nn.MSELoss(), torch.optim.Adam(model.parameters(), lr=0.01)
    history = []
    for _ in range(100 if arguments.quick else 600):
        optimizer.zero_grad()
        loss(model(data[0]), data[1]).backward()
        optimizer.step()
        state = {name: value.clone() for name, value in model.state_dict().items()}
        history.append((loss(model(validation[0]), validation[1]).item(), state))
    model.load_state_dict(min(history, key=lambda entry: entry[0])[1])

    def error() -> float:
        return loss(model(test_inputs), truth(test_inputs)).item()

    errors = {"Trained": error()}
    for name, moments in (("Control", []), ("Corrected", eo.SymmetricNoise())):
        correction = eo.ControlVariateCorrector(model, loss, moments).fit(
            data, validation=validation
        )
        correction.apply(model)
        errors[name] = error()
        correction.revert(model)
    print(correction, "\n\nMean squared distance from the true function")
    for name, value in errors.items():
        print(f"  {name:10}{value:.4f}")
    print("The control takes the same steps without the side information.")

    figure = Figure(figsize=(11, 4), layout="constrained")
    left, right = figure.subplots(1, 2)
    plots.learned_score(correction, axes=left)
    plots.validation_path(correction, axes=right)
    arguments.output.mkdir(parents=True, exist_ok=True)
    figure.savefig(arguments.output / "heavy_tails.png", dpi=110)
    print(f"Plot: {arguments.output / 'heavy_tails.png'}")


if __name__ == "__main__":
    main()
