"""Features and outcomes on scales at which scikit-learn's trees can tell their values apart.

It splits in float32, takes differences below 1e-7 for ties, and takes a node whose variance is
below 2e-16 for pure. Standardising suits that, until one far value crowds the others together.
"""

import numpy as np
import torch
from torch import Tensor

from torch_eoplus.contextual.neighborhoods import standardizer

_TIE = 1e-7
_CROWD = 10
"""Fewer rows than this are not split by default, so taking them for ties loses nothing."""

_SQUEEZED = 1e-3
"""Outcomes are crowded when their usual deviation is under this part of the standard one."""


class SplitScale:
    """Standardises features, except that the columns `ranked` become ranks in the history."""

    def __init__(self, features: Tensor, ranked: np.ndarray) -> None:
        self.standardized = standardizer(features)
        self.levels = {int(column): np.unique(_column(features, column)) for column in ranked}

    def __call__(self, rows: Tensor) -> Tensor:
        """Return the rescaled rows."""
        points = self.standardized(rows)
        for column, levels in self.levels.items():
            ranks = np.interp(_column(rows, column), levels, np.arange(len(levels)))
            points[:, column] = torch.from_numpy(ranks)
        return points


def crowded_columns(features: Tensor) -> np.ndarray:
    """Return the columns in which standardising would tie many rows whose values differ."""
    scale, crowded = standardizer(features), []
    points = scale(features).float()
    for column in scale.factor.nonzero()[:, 0].tolist():
        values, standard = (np.sort(_column(table, column)) for table in (features, points))
        ends = np.flatnonzero(np.diff(standard) > _TIE)
        first, last = np.r_[0, ends + 1], np.r_[ends, len(values) - 1]
        if ((last - first + 1 >= _CROWD) & (values[last] > values[first])).any():
            crowded.append(column)
    return np.array(crowded, dtype=np.int64)


def split_targets(outcomes: Tensor) -> Tensor:
    """Standardise outcomes; a crowded column by its median and median deviation."""
    scale = standardizer(outcomes)
    centered = (outcomes - outcomes.median(0).values) * scale.factor
    usual = centered.abs().masked_fill(centered == 0, torch.nan).nanmedian(0).values
    return torch.where(usual < _SQUEEZED, centered / usual, scale(outcomes))


def _column(table: Tensor, column: int) -> np.ndarray:
    return table[:, column].cpu().double().numpy()
