"""Weighted sums over rows, across ranks and clusters: the one reduction that all else uses."""

import torch
from torch import Tensor

from torch_eoplus.errors import InputError
from torch_eoplus.problem.data.quantiles import shared_quantile
from torch_eoplus.problem.data.ranks import Ranks
from torch_eoplus.problem.data.tables import require_finite


class Rows:
    """Statistics of per-row values, whose first axis runs over this rank's rows.

    Results are float64 and the same on every rank. Weights are sampling weights: they set each
    row's share of a mean, and do not add to the amount of evidence.

    Attributes:
        shares: This rank's weights, scaled to sum to one over all ranks.
        count: Rows with positive weight, over all ranks.
        clusters: For each local row, its cluster's index in `range(cluster_count)`, or None.
        effective_count: How many independent, equally weighted rows or clusters they are worth.
    """

    def __init__(self, weights: Tensor, cluster_ids: Tensor | None, ranks: Ranks) -> None:
        require_finite(weights, "The result of `weights`")
        if bool((weights < 0).any()):
            row = int((weights < 0).nonzero()[0])
            raise InputError(f"`weights` is negative in row {row}. Weights must be zero or more.")
        self.ranks = ranks
        weights = weights.double()
        total, count = ranks.sum(torch.stack([weights.sum(), (weights > 0).sum()])).tolist()
        if total == 0:
            raise InputError("`weights` is zero in every row. Give some rows a positive weight.")
        self.shares = weights / total
        self.count = int(count)
        self.clusters: Tensor | None = None
        self.cluster_count = 0
        if cluster_ids is not None:
            require_finite(cluster_ids, "The result of `clusters`")
            known = ranks.concatenate(cluster_ids.unique()).unique()
            self.clusters = torch.searchsorted(known, cluster_ids.contiguous())
            self.cluster_count = len(known)
        ones = torch.ones_like(self.shares)[:, None]
        self.effective_count = 1 / float(self._unit_products(ones, ones))

    def __len__(self) -> int:
        return len(self.shares)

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
        left = self.centred(left)
        return self._unit_products(left, left if right is None else self.centred(right))

    def sampling_variance(self, values: Tensor) -> Tensor:
        """Return the diagonal of `sampling_covariance(values)` without forming the rest."""
        return self._over_units(self._unit_totals(self.centred(values)).square().sum(0))

    def sampling_traces(self, stack: Tensor) -> Tensor:
        """Return the trace of `sampling_covariance` for each pair of a (q, rows, a) stack."""
        totals = torch.stack([self._unit_totals(self.centred(one)).flatten() for one in stack])
        return self._over_units(totals @ totals.T)

    def variance_ratio(self, after: Tensor, before: Tensor) -> tuple[float, float]:
        """Return the ratio of two total sampling variances, and its standard error."""
        top, bottom = (self._unit_totals(self.centred(x)).square().sum(1) for x in (after, before))
        total = float(self._over_units(bottom.sum()))
        if total == 0:
            return 1.0, 0.0
        ratio = float(self._over_units(top.sum())) / total
        return ratio, float(self._over_units((top - ratio * bottom).square().sum())) ** 0.5 / total

    def cluster_sums(self, values: Tensor) -> Tensor:
        """Return zᵢ such that mean(xᵢzᵢᵀ) is the covariance of x and `values` over clusters."""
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

    def _unit_totals(self, values: Tensor) -> Tensor:
        """Return each independent unit's part of the mean: local rows, or all clusters."""
        parts = values * self.shares[:, None]
        if self.clusters is None:
            return parts
        totals = parts.new_zeros(self.cluster_count, parts.shape[1])
        return self.ranks.sum(totals.index_add_(0, self.clusters, parts))

    def _unit_products(self, left: Tensor, right: Tensor) -> Tensor:
        totals = self._unit_totals(left)
        products = totals.T @ (totals if right is left else self._unit_totals(right))
        return self._over_units(products)

    def _over_units(self, local_sum: Tensor) -> Tensor:
        return self.ranks.sum(local_sum) if self.clusters is None else local_sum
