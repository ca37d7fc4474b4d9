"""Biased surveys of real files, the tables that an office would publish, and raking."""

import copy
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from scipy import optimize, special
from torch import Tensor, nn

import torch_eoplus as eo
from benchmarks import datasets, models

FILES = ("census2000", "cps1988", "diamonds", "abalone", "california")
SCHEMES = ("target", "inputs", "both", "undescribed", "random")
Survey = tuple[Tensor, Tensor, pd.DataFrame]


@dataclass(frozen=True)
class Population:
    """A file, with bands `a` and `b` of the two inputs that have the most to do with its target."""

    inputs: Tensor
    targets: Tensor
    frame: pd.DataFrame

    def shares(self) -> list[eo.KnownShares]:
        """Return the counts of people in each band."""
        return [eo.KnownShares(self.frame[by].value_counts(), by=by) for by in "ab"]

    def means(self, unlabeled: Survey | None = None) -> list[eo.KnownMean]:
        """Return the mean target in each band."""
        tables = {by: self.frame.groupby(by).y.mean() for by in "ab"}
        return [
            eo.KnownMean("y", table, by=by, unlabeled=unlabeled) for by, table in tables.items()
        ]

    def gaps(self, frame: pd.DataFrame) -> np.ndarray:
        """Return what both kinds of table say has mean zero, for some rows."""
        columns = []
        for by in "ab":
            for band, group in self.frame.groupby(by):
                inside = (frame[by] == band).to_numpy()
                columns += [inside - len(group) / len(self.frame)]
                columns += [inside * (frame.y.to_numpy() - group.y.mean())]
        return np.stack(columns, axis=1)

    def rows(self, index: Tensor) -> Survey:
        """Return some people."""
        frame = self.frame.iloc[index.numpy()].reset_index(drop=True)
        return self.inputs[index], self.targets[index], frame

    def draw(self, scheme: str, *sizes: int, strength: float = 1.0) -> list[Survey]:
        """Return surveys whose people answer with a chance that depends on the scheme."""
        y = self.targets[:, 0]
        a, b = (datasets.standardised(torch.tensor(self.frame[by].to_numpy("f"))) for by in "ab")
        eagerness = {
            "target": 1.5 * y,
            "inputs": a - b,
            "both": y + 0.7 * (a - b),
            "undescribed": y + 0.7 * y.abs() + 0.7 * y * self.inputs[:, -1].clamp(-2, 2),
            "random": 0 * y,
        }[scheme]
        index = torch.multinomial(
            (strength * eagerness - 1).sigmoid(), sum(sizes), replacement=True
        )
        return [self.rows(part) for part in index.split(sizes)]


@cache
def population(folder: Path | None, name: str) -> Population:
    """Return a file with quintile bands; ties make fewer of them."""
    inputs, targets = (values.float() for values in datasets.regression(folder, name))
    table = pd.DataFrame(inputs.numpy())
    table = table.loc[:, table.nunique() > 5]
    strength = table.corrwith(pd.Series(targets[:, 0].numpy())).abs().sort_values(ascending=False)
    first = strength.index[0]
    overlap = table.corrwith(table[first]).abs()
    second = next(column for column in strength.index if overlap[column] < 0.9)
    a, b = (pd.qcut(table[c], 5, labels=False, duplicates="drop") for c in (first, second))
    return Population(inputs, targets, pd.DataFrame({"y": targets[:, 0].numpy(), "a": a, "b": b}))


def raked(gaps: np.ndarray) -> Tensor:
    """Return raking weights with a mean of one, trimmed at 30, by SciPy's own minimiser."""
    scaled = gaps / gaps.std(0).clip(1e-12)

    def dual(multipliers: np.ndarray) -> tuple[float, np.ndarray]:
        scores, ridge = scaled @ multipliers, 3 / len(gaps)
        value = special.logsumexp(scores) + ridge * multipliers @ multipliers / 2
        return value, special.softmax(scores) @ scaled + ridge * multipliers

    best = optimize.minimize(dual, np.zeros(gaps.shape[1]), jac=True, method="L-BFGS-B").x
    return torch.tensor(len(gaps) * special.softmax(scaled @ best)).clamp(max=30).float()


def retrained(
    start: nn.Module, people: Population, data: Survey, held_out: Survey, decay: float = 0.0
) -> tuple[nn.Module, float]:
    """Rake both surveys, and train afresh. Return the model and its raked validation loss."""
    weights = raked(people.gaps(pd.concat([data[2], held_out[2]])))[:, None]
    pairs = zip((data, held_out), weights.split([len(data[0]), len(held_out[0])]), strict=True)
    train, validation = ((rows[0], torch.cat([rows[1], own], dim=1)) for rows, own in pairs)

    def loss(outputs: Tensor, packed: Tensor) -> Tensor:
        return (packed[:, 1] * (outputs[:, 0] - packed[:, 0]).square()).mean()

    model = models.train(copy.deepcopy(start), loss, train, validation, weight_decay=decay)
    with torch.no_grad():
        return model, float(loss(model(validation[0]), validation[1]))


def matched(
    start: nn.Module,
    people: Population,
    data: Survey,
    held_out: Survey,
    spare: Survey,
    decay: float,
    strength: float,
) -> nn.Module:
    """Train afresh with a penalty on the gaps between mean predictions and the known means."""
    bands = [
        (spare[2][by] == band, own.y.mean())
        for by in "ab"
        for band, own in people.frame.groupby(by)
    ]
    members = torch.tensor(np.stack([inside for inside, _ in bands])).float()
    means, sizes = torch.tensor([mean for _, mean in bands]), members.sum(1)

    def penalty(model: nn.Module) -> Tensor:
        gaps = members @ model(spare[0])[:, 0] / sizes - means
        return strength * (sizes / sizes.sum()) @ gaps.square()

    return models.train(start, nn.MSELoss(), data[:2], held_out[:2], 64, decay, penalty)
