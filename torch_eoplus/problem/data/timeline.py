"""Rows in time order: how many independent pieces a series holds, and what they are.

The slowest cosine waves of a stationary series are nearly independent, and each varies as the
series' sum does. So K of them stand in for K clusters, in every formula and in Hotelling's test,
without the cuts that blocks make between correlated neighbours. With all the waves, the result is
that of independent rows.
"""

import math
import warnings
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import torch
from scipy import fft
from torch import Tensor
from torch.utils.data import DistributedSampler

from torch_eoplus.errors import EOPlusWarning, InputError
from torch_eoplus.problem.data.ranks import Ranks

MOST_PERIODS = 4096
"""Longer series are summed in stretches first. More pieces would not sharpen a variance."""
FEWEST_WAVES = 8
"""With fewer, a variance is too poorly known for any test to have power."""
_BALANCE = 2.55
"""Trades a test's level against its power: 0.41·n^(2/3) waves at autocorrelation 0.7."""
_FALSE_ALARMS = 20
"""Persistence that shows only among slow waves must stand out among this many looks a column."""
_MOST_INFLATION = 2.0
"""Beyond it, the variance would rest on the autoregression and no longer on the data."""
_HOPELESS = 1.5
"""A series that holds fewer pieces than this is a trend or a random walk, as far as it shows."""


@dataclass(frozen=True)
class Timeline:
    """The period of each local row, among `length` periods over all ranks."""

    periods: Tensor
    length: int

    @classmethod
    def of(cls, present: bool, rows: Tensor, clusters: Tensor | None, ranks: Ranks) -> Self:
        """Lay the ranks' rows end to end. A cluster is one period, and otherwise a row is.

        Args:
            present: Whether this rank's rows count at all.
            rows: Any tensor with one entry for each of them.
            clusters: Their clusters' indices, the same on every rank.
        """
        if clusters is None:
            lengths = ranks.gather(len(rows) * present)
            steps = sum(lengths[: ranks.rank]) + torch.arange(len(rows), device=rows.device)
            count = sum(lengths)
        else:
            own = clusters[: len(clusters) * present].unique_consecutive()
            known, order = ranks.concatenate(own).unique_consecutive().sort()
            count = len(known)
            if count != len(known.unique_consecutive()):
                raise InputError(
                    "With time_ordered=True each cluster is one period, such as a day, but the "
                    "rows of some cluster are not next to each other. Sort the rows by time and "
                    "give the period as `clusters`; or, for many independent series, give the "
                    "series as `clusters` and leave `time_ordered` out."
                )
            steps = order[torch.searchsorted(known, clusters).clamp(max=count - 1)]
        return cls(steps * present, count)

    def blocks(self, count: int) -> Tensor:
        """Return each local row's place among `count` stretches of nearly equal length."""
        return self.periods * count // self.length


def require_stretches(data: Any, name: str) -> None:
    """Refuse a loader that deals the rows out to the ranks in turn, which parts neighbours."""
    batches = getattr(data, "batch_sampler", None)
    for part in (getattr(data, "sampler", None), getattr(batches, "sampler", None), batches):
        is_dealt = isinstance(part, DistributedSampler) and part.num_replicas > 1
        if is_dealt or getattr(part, "num_processes", 1) > 1:  # The second is Accelerate's.
            raise InputError(
                f"With time_ordered=True each rank needs one stretch of the rows, but {name} has "
                f"a {type(part).__name__}, which deals them out in turn. Give rank 0 the earliest "
                "rows, rank 1 the next and so on, for example as a Subset."
            )


@dataclass(frozen=True)
class Band:
    """The slowest `count` waves, and the variance of the mean over their average variance."""

    count: int
    inflation: float
    drifts: bool

    def warn_of_drift(self) -> None:
        """Say so if even these waves are too fast to stand for the mean."""
        if self.drifts:
            warnings.warn(
                "The rows drift so slowly that they hold only a few independent stretches, so "
                "p-values and intervals may be too small. Model the changes from row to row, "
                "remove the trend, or give a longer series.",
                EOPlusWarning,
                stacklevel=1,
            )


def waves_of(totals: Tensor) -> Tensor:
    """Return the orthonormal cosine transform of each column, slowest wave first."""
    return totals.new_tensor(fft.dct(totals.cpu().numpy(), axis=0, norm="ortho"))


def series_of(waves: Tensor, length: int) -> Tensor:
    """Return the series of `length` periods that consists of these slowest waves alone."""
    return waves.new_tensor(fft.idct(waves.cpu().numpy(), n=length, axis=0, norm="ortho"))


def slow_band(waves: Tensor) -> Band:
    """Return the slowest waves that have about one variance, in every centred column.

    Each column is taken for an autoregression of order one. Slow swings under fast noise hardly
    show in that, so the same is asked of the slower half of the waves, of their slower half, and
    so on. All columns share the answer, which keeps their covariance linear in them.
    """
    power = waves.square().cpu().numpy()
    power = power[:, power.sum(0) > 0]
    found = width = len(power)
    alarm = math.sqrt(2 * math.log(_FALSE_ALARMS * max(power.shape[1], 1)))
    persistent = []
    while width >= FEWEST_WAVES and power.size:
        tilt = np.cos(np.pi * np.arange(width) / width) @ power[:width]
        correlation = float(np.max(tilt / power[:width].sum(0).clip(min=1e-300)))
        is_clear = correlation * math.sqrt(width) > alarm
        if is_clear:
            persistent.append((width, correlation))
        if correlation and (is_clear or width == len(power)):
            bend = 2 * abs(correlation) / max(1 - correlation, 1e-9) ** 2
            found = min(found, _BALANCE * (width / bend) ** (2 / 3))
        width //= 2
    count = min(max(round(found), FEWEST_WAVES), len(power))
    inflation = max((_fall(count, *fit) for fit in persistent), default=1.0)
    return Band(count, inflation, found < _HOPELESS < len(power))


def _fall(count: int, width: int, correlation: float) -> float:
    """Return an autoregression's spectrum at zero over its mean on `count` of `width` waves."""
    turns = 1 - np.cos(np.pi * np.arange(1, min(count, width)) / width)
    level = (1 - correlation) ** 2
    return min(1 / float(np.mean(level / (level + 2 * correlation * turns))), _MOST_INFLATION)
