"""Seeded resamples of the rows, which do not depend on batching or on the number of ranks."""

from collections.abc import Iterable, Sequence
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torch_eoplus.errors import UnsupportedError
from torch_eoplus.problem.data import trees
from torch_eoplus.problem.data.trees import Batch
from torch_eoplus.problem.problem import Problem


class Resamples:
    """Draws rows, or whole clusters, with replacement. A drawn row keeps its sampling weight.

    Attributes:
        problem: The problem on the rows of every rank, so that a refit needs no communication.
    """

    def __init__(self, sharded: Problem, seed: int) -> None:
        self.seed, self.problem = seed, sharded
        if sharded.ranks.size > 1:
            own: Iterable[Batch] = [] if sharded.batches.borrowed else sharded.batches
            shards = sharded.ranks.gather([trees.map_tensors(_compact, batch) for batch in own])
            batches = (batch for shard in shards for batch in shard)
            self.problem = sharded.on(batches, sharded.name, local=True)
        rows = self.problem.rows
        self._present = rows.shares > 0
        every = torch.arange(len(rows), device=rows.shares.device)
        units = every if rows.clusters is None else rows.clusters
        known, self._unit = units[self._present].unique(return_inverse=True)
        self._units = len(known)

    def counts(self, replications: Sequence[int]) -> Tensor:
        """Return how often each row is drawn, shape (replications, rows)."""
        size, present = self._units, self._present
        generators = (np.random.default_rng([self.seed, index]) for index in replications)
        draws = [np.bincount(one.integers(size, size=size), minlength=size) for one in generators]
        counts = self._unit.new_zeros(len(draws), len(present))
        counts[:, present] = torch.from_numpy(np.stack(draws)).to(counts)[:, self._unit]
        return counts

    def shares(self, replications: Sequence[int]) -> Tensor:
        """Return each row's share of a resample's means, shape (replications, rows)."""
        weights = self.counts(replications) * self.problem.rows.shares
        return weights / weights.sum(1, keepdim=True)

    def data(self, replication: int) -> Batch:
        """Return a resample as one batch, in the order of the rows."""
        counts = self.counts([replication])[0]
        return trees.take(self._table, torch.repeat_interleave(counts))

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


def _compact(tensor: Tensor) -> Tensor:
    """Return a copy on the CPU, since pickling a view sends all that it is a view of."""
    return tensor.cpu().clone()
