"""Sparse weights on the rows of a history, for a block of queries at a time."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor

from torch_eoplus.arguments import explaining
from torch_eoplus.contextual.inputs import dense
from torch_eoplus.errors import InputError
from torch_eoplus.problem.data.tables import as_tensor

# Entries in the largest temporary of a block of queries: 8 MiB in float64, which stays in cache.
BLOCK = 2**20


@dataclass(frozen=True)
class Scenarios:
    """For each query, `outcomes` (queries, width, columns) with `weights` that sum to one."""

    outcomes: Tensor
    weights: Tensor

    def average(self, values: Tensor) -> Tensor:
        """Return the weighted mean of `values`, shape (queries, width, any), for each query."""
        return (self.weights[..., None] * values).sum(1)

    @cached_property
    def mean(self) -> Tensor:
        """The mean outcome, shape (queries, columns)."""
        return self.average(self.outcomes)

    @cached_property
    def spread(self) -> Tensor:
        """The outcomes' standard deviation, shape (queries, columns)."""
        return self.average((self.outcomes - self.mean[:, None]).square()).sqrt()

    @cached_property
    def ordered(self) -> tuple[Tensor, Tensor]:
        """Each column's outcomes in rising order and their weights, both shaped like `outcomes`."""
        columns = self.outcomes.mT  # Sorting and gathering are fastest along the last axis.
        if columns.device.type == "cpu":  # NumPy's vectorised sort is several times faster.
            order = torch.from_numpy(columns.numpy().argsort(2))
        else:
            order = columns.argsort(2)
        weights = self.weights[:, None].expand_as(order)
        return columns.gather(2, order).mT, weights.gather(2, order).mT

    def quantile(self, level: float) -> Tensor:
        """Return the smallest outcome with at least `level` of the weight at or below it."""
        values, weights = self.ordered
        # Eight weights of 0.1 must reach 0.8, whatever the rounding.
        place = (weights.cumsum(1) < level * (1 - 1e-10)).sum(1, keepdim=True)
        return values.gather(1, place)[:, 0]


@dataclass(frozen=True)
class Neighborhood(Scenarios):
    """Scenarios that are the history's `rows`, shape (queries, width), padded with zero weights."""

    rows: Tensor


@dataclass(frozen=True)
class SparseWeights:
    """Positive `values` on `rows`, query after query; `counts` says how many each query has."""

    counts: Tensor
    rows: Tensor
    values: Tensor

    @classmethod
    def of(cls, weights: Tensor) -> "SparseWeights":
        """Keep the non-zero entries of a dense block, shape (queries, rows)."""
        queries, rows = weights.nonzero(as_tuple=True)
        counts = torch.bincount(queries, minlength=len(weights))
        return cls(counts, rows, weights[queries, rows].double())

    def neighborhoods(self, outcomes: Tensor) -> Iterator[Neighborhood]:
        """Yield the queries in order, padded to one width in blocks of bounded size."""
        starts = self.counts.cumsum(0) - self.counts
        size = max(1, BLOCK // (int(self.counts.max()) * outcomes.shape[1]))
        for first, counts in zip(starts.split(size), self.counts.split(size), strict=True):
            slots = torch.arange(int(counts.max()), device=counts.device)
            used = slots < counts[:, None]
            places = first[:, None] + slots * used
            weights = pick(self.values, places).mul_(used)
            rows = pick(self.rows, places)
            yield Neighborhood(
                pick(outcomes, rows), weights.div_(weights.sum(1, keepdim=True)), rows
            )


def pick(values: Tensor, rows: Tensor) -> Tensor:
    """Return `values[rows]`, by the faster route that a flat index allows."""
    source = values[:, 0] if values.shape[1:] == (1,) else values
    return source.index_select(0, rows.reshape(-1)).view(*rows.shape, *values.shape[1:])


class Index(ABC):
    """Weights fitted to a history."""

    @abstractmethod
    def look_up(self, queries: Tensor) -> Iterator[SparseWeights]:
        """Yield the weights of consecutive blocks of `queries`. No query is left without any."""

    def state(self) -> dict[str, Tensor]:
        """Return what a saved file must hold besides the history."""
        return {}


class Weights(ABC):
    """A rule for how much each row of a history counts for a query."""

    @abstractmethod
    def _fit(self, features: Tensor, outcomes: Tensor) -> Index:
        """Fit the rule to a history."""

    def _restore(self, features: Tensor, outcomes: Tensor, state: Mapping[str, Tensor]) -> Index:
        """Return what `_fit` did, given its `state`."""
        return self._fit(features, outcomes)

    def _for_folds(self, folds: int) -> "Weights":
        """Return the rule to refit in each of so many folds."""
        return self


@dataclass(frozen=True)
class DenseIndex(Index):
    """Weights from `weigh`, which turns a few queries into a block of shape (queries, rows)."""

    weigh: Callable[[Tensor], Tensor]
    rows: int

    def look_up(self, queries: Tensor) -> Iterator[SparseWeights]:
        """Yield the non-zero weights of each block."""
        for block in queries.split(max(1, BLOCK // self.rows)):
            yield SparseWeights.of(self.weigh(block))


@dataclass(frozen=True)
class OwnWeights(Weights):
    """The user's function `(queries, features) -> weights`, with its result checked."""

    function: Callable[[Tensor, Tensor], Any]

    def _fit(self, features: Tensor, outcomes: Tensor) -> Index:
        return DenseIndex(partial(self._weigh, features=features), len(features))

    def _weigh(self, queries: Tensor, features: Tensor) -> Tensor:
        cure = "Give a function of two tensors, (queries, columns) and (rows, columns)."
        with explaining("`weights`", lambda: cure):
            result = self.function(queries, features)
        weights = as_tensor(dense(result, "The result of `weights`"), "The result of `weights`")
        if weights.shape != (len(queries), len(features)):
            raise InputError(
                f"`weights` returned shape {tuple(weights.shape)} for {len(queries)} queries and "
                f"{len(features)} rows. Return shape (queries, rows) for the two tensors it is "
                "given: they are a block of the queries, and in cross-validation part of the rows."
            )
        weights = weights.to(features.device, torch.float64)
        if not bool((weights.isfinite() & (weights >= 0)).all()):
            raise InputError("`weights` returned a negative or non-finite weight. Clamp them at 0.")
        largest = weights.amax(1, keepdim=True)
        if not bool(largest.all()):
            raise InputError(
                f"`weights` gave every row zero weight for the query "
                f"{queries[largest.argmin()].tolist()}. Widen the neighbourhood, or add a small "
                "constant to the weights."
            )
        return weights / largest


@dataclass(frozen=True)
class History:
    """Past rows, with their weights fitted. `outcomes` and `mean` are float64 (rows, columns)."""

    features: Tensor
    outcomes: Tensor
    mean: Tensor | None
    weights: Weights
    index: Index

    @classmethod
    def fit(
        cls, features: Tensor, outcomes: Tensor, mean: Tensor | None, weights: Weights
    ) -> "History":
        """Fit `weights` to the rows."""
        return cls(features, outcomes, mean, weights, weights._fit(features, outcomes))

    def neighborhoods(self, queries: Tensor) -> Iterator[tuple[slice, Neighborhood]]:
        """Yield consecutive slices of `queries`, each with its neighbourhoods."""
        start = 0
        for block in self.index.look_up(queries):
            for near in block.neighborhoods(self.outcomes):
                yield slice(start, start + len(near.rows)), near
                start += len(near.rows)


@dataclass(frozen=True)
class Scaling:
    """Maps rows to (rows − center)·factor, in float64."""

    center: Tensor
    factor: Tensor

    def __call__(self, rows: Tensor) -> Tensor:
        """Return the rescaled rows."""
        return (rows.double() - self.center) * self.factor


def standardizer(table: Tensor) -> Scaling:
    """Return the map that gives each column of `table` mean 0 and spread 1."""
    spread, center = torch.std_mean(table.double(), 0, correction=0)
    # A column that never varied, beyond rounding, says nothing of which rows are near.
    varies = spread > 4 * torch.finfo(table.dtype).eps * center.abs()
    return Scaling(center, torch.where(varies, 1 / spread, 0))
