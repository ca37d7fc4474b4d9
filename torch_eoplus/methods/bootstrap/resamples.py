"""Seeded resamples of the rows, which do not depend on batching or on the number of ranks."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torch_eoplus.errors import InputError, UnsupportedError
from torch_eoplus.problem.data import trees
from torch_eoplus.problem.data.trees import Batch
from torch_eoplus.problem.problem import Problem


class Resamples:
    """Draws rows, or whole clusters, with replacement. A drawn row keeps its sampling weight.

    Args:
        block: In time order, how many periods in a row are drawn together. The series is taken
            as a circle, so that its ends are drawn as often as its middle.
        split: The share of each resample to refit on, if the rest is to be held out.

    Attributes:
        share: The exact share of a resample that is refitted on.
        problem: The problem on the rows of every rank, so that a refit needs no communication.
    """

    def __init__(
        self, sharded: Problem, seed: int, block: int = 1, split: float | None = None
    ) -> None:
        self.seed, self.problem, self.block, self.is_split = seed, sharded, block, split is not None
        if sharded.ranks.size > 1:
            own = () if sharded.batches.borrowed else sharded.batches.placed_pieces()
            shards = sharded.ranks.gather([piece.compact() for piece in own])
            batches = (batch for shard in shards for batch in shard)
            self.problem = sharded.on(batches, sharded.name, local=True)
        rows = self.problem.rows
        self._present = rows.shares > 0
        every = torch.arange(len(rows), device=rows.shares.device)
        units = every if rows.clusters is None else rows.clusters
        units = units if rows.timeline is None else rows.timeline.periods
        known, self._unit = units[self._present].unique(return_inverse=True)
        self._units = len(known)
        self._cut = round((split or 1) * self._units)
        if split is not None and not 1 < self._cut < self._units:
            raise InputError(
                f"split={split} of {self._units} rows or clusters leaves too few in one part. "
                "Give a share nearer to 0.5, or leave `split` out."
            )
        self.share = self._cut / self._units

    def shares(self, replications: Sequence[int]) -> Tensor:
        """Return each row's share of the means that are refitted on, shape (replications, rows)."""
        return self._shares(replications, slice(self._cut))

    def held_out_shares(self, replications: Sequence[int]) -> Tensor:
        """Return the same for the other part; with no split its expectation, which is all rows."""
        if not self.is_split:
            return self.problem.rows.shares.expand(len(replications), -1)
        return self._shares(replications, slice(self._cut, None))

    def data(self, replication: int) -> Batch:
        """Return a resample as one batch, in the order of the rows."""
        counts = self._counts([replication], slice(self._cut))[0]
        return trees.take(self._table, torch.repeat_interleave(counts))

    def _shares(self, replications: Sequence[int], part: slice) -> Tensor:
        weights = self._counts(replications, part) * self.problem.rows.shares
        return weights / weights.sum(1, keepdim=True)

    def _counts(self, replications: Sequence[int], part: slice) -> Tensor:
        """Return how often each row is among a part of the draws, shape (replications, rows)."""
        draws = [np.bincount(self._draws(i)[part], minlength=self._units) for i in replications]
        counts = self._unit.new_zeros(len(draws), len(self._present))
        counts[:, self._present] = torch.from_numpy(np.stack(draws)).to(counts)[:, self._unit]
        return counts

    def _draws(self, replication: int) -> np.ndarray:
        size, generator = self._units, np.random.default_rng([self.seed, replication])
        starts = generator.integers(size, size=(-(-size // self.block), 1))
        return (starts + np.arange(self.block)).ravel()[:size] % size

    @cached_property
    def _table(self) -> Batch:
        batches = list(self.problem.batches)
        layouts = {tuple(t.shape[1:] for t in trees.tensors(batch)) for batch in batches}
        if len(layouts) > 1 or not all(map(trees.plain_rows, batches)):
            raise UnsupportedError(
                "`refit` is given resampled rows, but these batches cannot be cut into rows and "
                "joined again. Give data whose every entry is a tensor with one row an example, "
                "padded to one shape, or leave `refit` out."
            )
        return trees.concatenate(batches)
