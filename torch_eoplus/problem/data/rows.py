"""Weighted sums over rows, across ranks, clusters and time: the one reduction that all uses."""

import copy
from collections.abc import Sequence
from typing import Self

import torch
from torch import Tensor

from torch_eoplus.errors import InputError
from torch_eoplus.problem.data.quantiles import shared_quantile
from torch_eoplus.problem.data.ranks import Ranks
from torch_eoplus.problem.data.tables import require_finite
from torch_eoplus.problem.data.timeline import (
    MOST_PERIODS,
    Band,
    Timeline,
    series_of,
    slow_band,
    waves_of,
)

_FITTING_WAVES = 3
"""Coefficients and ratios use this many times a variance's waves, since their biases cancel."""
_ROUNDING = 1e-6
"""A spread this far below the mean is rounding, whose pattern in time means nothing."""


class Rows:
    """Statistics of per-row values, whose first axis runs over this rank's rows.

    Results are float64 and the same on every rank. Weights are sampling weights: they set each
    row's share of a mean, and do not add to the amount of evidence.

    Attributes:
        shares: This rank's weights, scaled to sum to one over all ranks.
        count: Rows with positive weight, over all ranks.
        clusters: For each local row, its cluster's index in `range(cluster_count)`, or None.
        effective_count: How many independent, equally weighted rows or clusters they are worth.
            In time order that depends on the statistic: see `paced_by`.
        fitting_count: The same, for coefficients that are fitted through `cluster_sums`.
        timeline: Each row's place in time, or None if the order means nothing.
    """

    def __init__(
        self, weights: Tensor, cluster_ids: Tensor | None, ranks: Ranks, time_ordered: bool = False
    ) -> None:
        if time_ordered not in (True, False):
            raise InputError(
                f"time_ordered is {time_ordered!r}. Sort the rows by time, and give True."
            )
        self.ranks = ranks
        weights = weights.double()
        sums = ranks.sum(torch.stack([weights.sum(), (weights > 0).sum()]))
        self.shares = weights / sums[0]
        self.clusters: Tensor | None = None
        self.cluster_count = 0
        if cluster_ids is not None:
            require_finite(cluster_ids, "The result of `clusters`")
            known = ranks.concatenate(cluster_ids.unique()).unique()
            self.clusters = torch.searchsorted(known, cluster_ids.contiguous())
            self.cluster_count = len(known)
        self.timeline: Timeline | None = None
        self._band: Band | None = None
        masses = self._unit_totals(torch.ones_like(self.shares)[:, None])
        are_sound = ((weights >= 0) & weights.isfinite()).all()
        found = sums, self._over_units(masses.T @ masses)[0], are_sound[None]
        total, count, squares, is_sound = torch.cat(found).tolist()  # One wait for the device.
        if not is_sound:
            require_finite(weights, "The result of `weights`")
            row = int((weights < 0).nonzero()[0])
            raise InputError(f"`weights` is negative in row {row}. Weights must be zero or more.")
        if total == 0:
            raise InputError("`weights` is zero in every row. Give some rows a positive weight.")
        self.count = int(count)
        self.effective_count = self.fitting_count = 1 / squares
        if time_ordered:
            self.timeline = Timeline.of(bool(weights.any()), weights, self.clusters, ranks)

    def __len__(self) -> int:
        return len(self.shares)

    @property
    def are_independent(self) -> bool:
        """Whether each row is a unit of its own, with no cluster and no place in time."""
        return self.clusters is None and self.timeline is None

    @property
    def block_length(self) -> int:
        """For paced rows, how many periods make one independent piece. Otherwise 1."""
        if self.timeline is None or self._band is None:
            return 1
        return round(self.timeline.length / self._band.count)

    def paced_by(self, *series: Tensor) -> Self:
        """Return these rows with the counts that hold for some (rows, a) values in time order.

        How much neighbours share depends on what is measured, so each statistic finds its own
        number of independent pieces. The result keeps one number for all that is asked of it.
        """
        if self.timeline is None:
            return self
        paced = copy.copy(self)
        waves, band = self._cosine_waves(series, None)
        band.warn_of_drift()
        paced._band = band
        paced.effective_count, paced.fitting_count = (
            self._in_blocks(min(multiple * band.count, len(waves))).effective_count
            for multiple in (1, _FITTING_WAVES)
        )
        return paced

    def as_clusters(self) -> "Rows":
        """Return paced rows with a stretch of time as a cluster for each independent piece."""
        return self if self._band is None else self._in_blocks(self._band.count)

    def mean(self, values: Tensor) -> Tensor:
        """Return the weighted mean over the first axis."""
        if values.ndim > 2:
            return self.mean(values.flatten(1)).reshape(values.shape[1:])
        return self.ranks.sum(self.shares @ values.double())

    def centred(self, values: Tensor) -> Tensor:
        """Return the values less their mean."""
        return values.double() - self.mean(values)

    def cross_moment(self, left: Tensor, right: Tensor) -> Tensor:
        """Return mean(leftᵢ rightᵢᵀ) for values of shapes (rows, a) and (rows, b)."""
        return self.ranks.sum((left.double() * self.shares[:, None]).T @ right.double())

    def sampling_covariance(self, left: Tensor, right: Tensor | None = None) -> Tensor:
        """Return the covariance, over repeated samples, of `mean(left)` and `mean(right)`."""
        if right is None:
            (totals,) = (others,) = self._pieces(left)
        else:
            totals, others = self._pieces(left, right)
        return self._over_units(totals.T @ others)

    def sampling_variance(self, values: Tensor) -> Tensor:
        """Return the diagonal of `sampling_covariance(values)` without forming the rest."""
        return self._over_units(self._pieces(values)[0].square().sum(0))

    def sampling_traces(self, stack: Tensor) -> Tensor:
        """Return the trace of `sampling_covariance` for each pair of a (q, rows, a) stack."""
        totals = torch.stack(self._pieces(*stack, fitting=True)).flatten(1)
        return self._over_units(totals @ totals.T)

    def variance_ratio(self, after: Tensor, before: Tensor) -> tuple[float, float]:
        """Return the ratio of two total sampling variances, and its standard error."""
        top, bottom = (x.square().sum(1) for x in self._pieces(after, before, fitting=True))
        total = float(self._over_units(bottom.sum()))
        if total == 0:
            return 1.0, 0.0
        ratio = float(self._over_units(top.sum())) / total
        return ratio, float(self._over_units((top - ratio * bottom).square().sum())) ** 0.5 / total

    def cluster_sums(self, values: Tensor) -> Tensor:
        """Return zᵢ such that mean(xᵢzᵢᵀ) is the covariance of x and `values` over the units."""
        if self.timeline is not None:
            waves, band = self._cosine_waves([values], self._band)
            slow = waves[: band.count * _FITTING_WAVES]
            smoothed = series_of(slow, len(waves)) * band.inflation * len(waves) / len(slow)
            return smoothed[self.timeline.blocks(len(waves))] * self.effective_count
        if self.clusters is None:
            return values
        return self._unit_totals(values)[self.clusters] * self.effective_count

    def quantile(self, values: Tensor, level: float) -> Tensor:
        """Return the weighted quantile of each column of (rows, a) values."""
        ordered, order = values.double().sort(dim=0)
        below = self.shares[order].cumsum(0)
        # The slack keeps rounding in the sums from choosing between two neighbours.
        level -= 1e-12
        if self.ranks.size > 1:
            return shared_quantile(ordered, below, level, self.ranks)
        index = (below < level).sum(0, keepdim=True).clamp(max=len(ordered) - 1)
        return ordered.gather(0, index)[0]

    def random_signs(self, columns: int, seed: int = 0) -> Tensor:
        """Return seeded ±1 of shape (rows, columns), as if all ranks' rows were in one process."""
        lengths = self.ranks.gather(len(self) if bool(self.shares.any()) else 0)
        start = sum(lengths[: self.ranks.rank])
        generator = torch.Generator().manual_seed(seed)
        shape = (start + len(self), columns)
        bits = torch.randint(2, shape, generator=generator, dtype=torch.int8, device="cpu")
        return (2 * bits[start:] - 1).to(self.shares.device, torch.float64)

    def _pieces(self, *series: Tensor, fitting: bool = False) -> list[Tensor]:
        """Return for each series the independent parts of its mean's error, one a line."""
        if self.timeline is None:
            return [self._unit_totals(self.centred(values)) for values in series]
        waves, band = self._cosine_waves(series, self._band)
        slow = waves[: band.count * (_FITTING_WAVES if fitting else 1)]
        widths = [values.shape[1] for values in series]
        return list((slow * (band.inflation * len(waves) / len(slow)) ** 0.5).split(widths, dim=1))

    def _unit_totals(self, values: Tensor) -> Tensor:
        """Return each independent unit's part of the mean: local rows, or all clusters."""
        if self.clusters is None:
            return values * self.shares[:, None]
        return self._totals(values, self.clusters, self.cluster_count)

    def _cosine_waves(self, series: Sequence[Tensor], band: Band | None) -> tuple[Tensor, Band]:
        """Return the series' waves side by side, and `band` or else their own."""
        assert self.timeline is not None
        values, length = torch.cat([*series], dim=1), min(self.timeline.length, MOST_PERIODS)
        mean = self.mean(values)
        waves = waves_of(self._totals(values - mean, self.timeline.blocks(length), length))
        varies = waves.norm(dim=0) * length**0.5 > _ROUNDING * mean.abs()
        return waves, band or slow_band(waves * varies)

    def _totals(self, values: Tensor, groups: Tensor, count: int) -> Tensor:
        totals = self.shares.new_zeros(count, values.shape[1])
        return self.ranks.sum(totals.index_add_(0, groups, values * self.shares[:, None]))

    def _in_blocks(self, count: int) -> "Rows":
        assert self.timeline is not None
        return Rows(self.shares, self.timeline.blocks(count), self.ranks)

    def _over_units(self, local_sum: Tensor) -> Tensor:
        return self.ranks.sum(local_sum) if self.are_independent else local_sum
