"""Batches that are the same, and in the same order, on every pass."""

from collections.abc import Iterable, Iterator
from itertools import islice
from typing import Any

import torch
from torch import Tensor

from torch_eoplus.errors import InputError
from torch_eoplus.problem.data import trees
from torch_eoplus.problem.data.loaders import batch_rows, batch_source, to_tensors
from torch_eoplus.problem.data.ranks import Ranks
from torch_eoplus.problem.data.tables import require_finite
from torch_eoplus.problem.data.trees import Batch

DATA_BUDGET = 2**30
"""Bytes of a loader's batches that are kept. A larger loader is read again on each pass."""

_SMALL_MODEL = 100_000


class Batches:
    """This rank's data. Iterating yields batches on the model's device, in its dtype.

    Per-row results line up between passes, and iterative solvers see one fixed operator, because
    the first pass is kept. Beyond `DATA_BUDGET`, each later pass is checked against the first.
    A rank with no rows borrows another's first batch and sets `borrowed`; those rows get weight
    zero, so no other code needs a case for an empty shard. Ranks that all hold the same batches
    divide them, so that no row counts twice.
    """

    def __init__(
        self,
        data: Any,
        *,
        name: str,
        device: torch.device,
        dtype: torch.dtype,
        ranks: Ranks,
        float_inputs: bool = True,
        model_size: int = 0,
    ) -> None:
        self.name, self.device, self.dtype = name, device, dtype
        self._float_inputs = float_inputs
        self._source = batch_source(data, name, float_inputs)
        self._fingerprints: list[Tensor] = []
        self._kept = self._first_pass()
        self._share = range(len(self._fingerprints))
        if ranks.size > 1 and self._is_everywhere(ranks):
            self._keep_share(ranks)
        if self._kept and model_size <= _SMALL_MODEL:
            self._kept = _merged(self._kept)
        self.borrowed = self._kept == []
        has_rows = ranks.gather(not self.borrowed)
        if not any(has_rows):
            raise InputError(
                f"{name} has no rows. Check the filter or the split that made it; "
                "a generator is empty once it has been used."
            )
        if not all(has_rows):
            lender = has_rows.index(True)
            loan = ranks.broadcast(self._loan() if ranks.rank == lender else None, lender)
            self._kept = [loan] if self.borrowed else self._kept

    def __len__(self) -> int:
        return len(self._share if self._kept is None else self._kept)

    def __iter__(self) -> Iterator[Batch]:
        # With no stop, the pass runs to its end and notices a loader that has grown.
        stop = self._share.stop if self._share.stop < len(self._fingerprints) else None
        streamed = islice(self._later_pass(), self._share.start, stop)
        for batch in streamed if self._kept is None else self._kept:
            yield trees.map_leaves(self._place, batch)

    def _place(self, leaf: Any, _: str) -> Any:
        if isinstance(leaf, Tensor):
            return leaf.to(self.device, self.dtype if leaf.is_floating_point() else None)
        return leaf.to(self.device) if hasattr(leaf, "to") else leaf

    def _read(self) -> Iterator[Batch]:
        # Samplers and collation make tensors on the default device, which need not hold data.
        with torch.device("cpu"):
            batches = iter(self._source)
        while True:
            with torch.device("cpu"):
                batch = next(batches, None)
            if batch is None:
                return
            batch = to_tensors(batch, self.name, self._float_inputs)
            if trees.plain_rows(batch) != 0:
                yield batch

    def _first_pass(self) -> list[Batch] | None:
        in_memory = isinstance(self._source, list | tuple)
        can_stream = not in_memory and not isinstance(self._source, Iterator)
        kept: list[Batch] | None = []
        size = row = 0
        for batch in self._read():
            self._check(batch, row)
            row += trees.plain_rows(batch) or 0
            size += sum(tensor.nbytes for tensor in trees.tensors(batch))
            if can_stream:
                self._fingerprints.append(_fingerprint(batch))
                kept = None if size > DATA_BUDGET else kept
            if kept is not None:
                # A loader may fill the same buffer again.
                kept.append(batch if in_memory else trees.map_tensors(Tensor.clone, batch))
        return kept

    def _is_everywhere(self, ranks: Ranks) -> bool:
        """Tell whether all ranks hold the same batches. The first one usually settles it."""

        def marks(count: int | None) -> list[list[float]]:
            if self._kept is None:
                return [mark.tolist() for mark in self._fingerprints[:count]]
            return [_fingerprint(batch).tolist() for batch in self._kept[:count]]

        first = marks(1)
        return ranks.agree(first) and any(first) and ranks.agree(marks(None))

    def _keep_share(self, ranks: Ranks) -> None:
        count = len(self)
        start, stop = (-(-count * rank // ranks.size) for rank in (ranks.rank, ranks.rank + 1))
        self._share = range(start, stop)
        if self._kept is not None or start == stop:
            self._kept = (self._kept or [])[start:stop]

    def _check(self, batch: Batch, first_row: int) -> None:
        for path, leaf in trees.leaves(batch).items():
            if isinstance(leaf, Tensor):
                # Additive attention masks hold -inf on purpose.
                values = leaf.clamp(min=0) if "mask" in path and leaf.is_floating_point() else leaf
                require_finite(values, self.name + path, first_row)

    def _later_pass(self) -> Iterator[Batch]:
        expected = iter(self._fingerprints)
        for batch in self._read():
            first, now = next(expected, None), _fingerprint(batch)
            if first is None or first.shape != now.shape or not torch.allclose(first, now, 1e-12):
                raise self._changed()
            yield batch
        if next(expected, None) is not None:
            raise self._changed()

    def _changed(self) -> InputError:
        return InputError(
            f"{self.name} changes between passes, and at over {DATA_BUDGET / 2**30:g} GiB it is "
            "too large to keep. Turn off its shuffling and random augmentation, or pass "
            "list(loader) to hold one pass in memory."
        )

    def _loan(self) -> Batch:
        batch = next(iter(self))
        if trees.plain_rows(batch):
            batch = trees.take(batch, slice(0, 8))
        return trees.map_tensors(lambda tensor: tensor.cpu().clone(), batch)


def _fingerprint(batch: Batch) -> Tensor:
    """Return a few numbers that change with the values of a batch or with their order."""
    sums = []
    for tensor in trees.tensors(batch):
        flat = tensor.reshape(-1).double()
        sums.append(float(flat @ torch.arange(len(flat), device=flat.device).double().cos()))
    return torch.tensor(sums, dtype=torch.float64, device="cpu").nan_to_num()


def _merged(batches: Iterable[Batch]) -> list[Batch]:
    """Join small neighbouring batches: for a small model, each costs more than its arithmetic."""
    groups: list[list[Batch]] = []
    previous, rows = None, 0
    for batch in batches:
        size = trees.plain_rows(batch)
        layout = size and [(t.shape[1:], t.dtype, t.device) for t in trees.tensors(batch)]
        if not size or layout != previous or rows + size > batch_rows(batch) // 2:
            groups.append([])
            rows = 0
        groups[-1].append(batch)
        previous, rows = layout, rows + (size or 0)
    return [group[0] if len(group) == 1 else trees.concatenate(group) for group in groups]
