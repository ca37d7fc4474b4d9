"""Find deliberately flipped labels in scikit-learn's digits by self-influence."""

import argparse
from pathlib import Path

import torch
from matplotlib.figure import Figure
from sklearn.datasets import load_digits
from torch import Tensor, nn

import torch_eoplus as eo

WEIGHT_DECAY = 1e-3


def train(images: Tensor, labels: Tensor, steps: int) -> nn.Module:
    model = nn.Sequential(nn.Flatten(), nn.Linear(64, 24), nn.Tanh(), nn.Linear(24, 10))
    optimizer = torch.optim.Adam(model.parameters(), lr=0.03, weight_decay=WEIGHT_DECAY)
    for _ in range(steps):
        optimizer.zero_grad()
        nn.functional.cross_entropy(model(images), labels).backward()
        optimizer.step()
    return model


def picture(found: dict[str, Tensor], images: Tensor, labels: Tensor, truth: Tensor) -> Figure:
    """Draw how fast each ranking finds the flips, and the most suspect `images`."""
    figure = Figure(figsize=(11, 4.2), layout="constrained")
    left, right = figure.subfigures(1, 2, width_ratios=(2, 3))
    axes = left.subplots()
    rows = len(images)
    for name, shares in found.items():
        axes.plot(range(1, rows + 1), 100 * shares, label=name)
    axes.plot([0, rows], [0, 100], color="grey", linestyle=":", label="At random")
    axes.set(xlabel="Rows inspected", ylabel="Flipped labels found, %")
    axes.set(xlim=(0, rows // 4), ylim=(0, 102))
    axes.legend(loc="center right")
    right.suptitle("The largest self-influence: label given (true digit)")
    for cell, image, label, digit in zip(
        right.subplots(3, 7).flat, images, labels, truth, strict=False
    ):
        cell.imshow(image, cmap="gray_r")
        cell.set_title(f"{label} ({digit})", color="black" if label == digit else "C3")
        cell.set(xticks=[], yticks=[])
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="use fewer rows and steps")
    parser.add_argument("--output", type=Path, default=Path("outputs"), help="folder for the plot")
    arguments = parser.parse_args()
    torch.manual_seed(0)
    digits, rows = load_digits(), slice(300 if arguments.quick else None)
    images = torch.tensor(digits.images[rows] / 16, dtype=torch.float32)
    truth = torch.tensor(digits.target[rows])
    flipped = torch.randperm(len(truth)) < len(truth) // 20
    labels = torch.where(flipped, (truth + torch.randint_like(truth, 1, 10)) % 10, truth)
    model = train(images, labels, 100 if arguments.quick else 1000)

    loss = nn.CrossEntropyLoss(reduction="none")
    influence = eo.Influence(model, loss, (images, labels), weight_decay=WEIGHT_DECAY)
    suspicions = {
        "Self-influence": influence.self_influence(),
        "Training loss": loss(model(images), labels).detach(),
    }

    count = int(flipped.sum())
    orders = {name: values.argsort(descending=True) for name, values in suspicions.items()}
    found = {name: flipped[order].cumsum(0) / count for name, order in orders.items()}
    print(f"{count} of {len(labels)} labels were flipped. Found among the top {count} rows by")
    for name, shares in found.items():
        print(f"  {name:16}{shares[count - 1]:.0%}")
    order = orders["Self-influence"]
    figure = picture(found, images[order], labels[order], truth[order])
    arguments.output.mkdir(parents=True, exist_ok=True)
    figure.savefig(arguments.output / "flipped_labels.png", dpi=110)
    print(f"Plot: {arguments.output / 'flipped_labels.png'}")


if __name__ == "__main__":
    main()
