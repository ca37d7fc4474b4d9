"""A classifier that learned from even classes meets first digits, which follow Benford's law."""

import argparse

import torch
from sklearn.datasets import load_digits
from torch import nn

import torch_eoplus as eo

BENFORD = {digit: float(torch.tensor(1 + 1 / digit).log10()) for digit in range(1, 10)} | {0: 0.0}


def main() -> None:
    """Train, correct with the known class shares, and test under those shares."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="train for 40 steps instead of 150")
    arguments = parser.parse_args()
    torch.manual_seed(0)
    pixels, digits = map(torch.tensor, load_digits(return_X_y=True))
    pixels = pixels.float() / 16 + 0.4 * torch.randn(pixels.shape)  # Poor scans.
    parts = torch.randperm(len(digits)).tensor_split([700, 900])
    train, validation, test = ((pixels[rows], digits[rows]) for rows in parts)

    model, loss = (
        nn.Sequential(nn.Linear(64, 32), nn.ReLU(), nn.Linear(32, 10)),
        nn.CrossEntropyLoss(),
    )
    optimizer = torch.optim.Adam(model.parameters(), lr=0.005)
    for _ in range(40 if arguments.quick else 150):
        optimizer.zero_grad()
        loss(model(train[0]), train[1]).backward()
        optimizer.step()

    weights = torch.tensor([BENFORD[digit] for digit in range(10)]) / test[1].bincount()

    def show(label: str) -> None:
        logits = model(test[0]).detach()
        accuracy = weights[test[1]] @ (logits.argmax(1) == test[1]).float()
        log_loss = nn.CrossEntropyLoss(weights)(logits, test[1])
        print(f"{label}: log loss {log_loss:.3f}, accuracy {accuracy:.1%}")

    shares = eo.KnownShares(BENFORD, by=lambda batch: batch[1])
    corrector = eo.ControlVariateCorrector(model, loss, shares, sample="biased")
    correction = corrector.fit(train, validation=validation)
    print(correction, end="\n\n")
    show("As trained")
    correction.apply(model)
    show("Corrected ")


if __name__ == "__main__":
    main()
