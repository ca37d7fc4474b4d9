"""Batches that are the same, and in the same order, on every pass."""

import warnings
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import compress, islice
from typing import Any

import torch
from torch import Tensor

from torch_eoplus.errors import EOPlusWarning, InputError
from torch_eoplus.problem.data import trees
from torch_eoplus.problem.data.entries import INPUT_PATHS, TARGET_PATHS, Headers, Piece, as_piece
from torch_eoplus.problem.data.loaders import batch_rows, batch_source
from torch_eoplus.problem.data.ranks import Ranks
from torch_eoplus.problem.data.samplers import Ordered
from torch_eoplus.problem.data.tables import require_all_finite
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

    Args:
        headers: Those of the training rows. Frames with the same columns are put in their order.
        for_model: Whether the inputs and the target must be numbers.

    Attributes:
        headers: The names of the columns of the batches' frames.
        input_dtype: That of an array of integer inputs, which the model gets as floats unless
            `keeps_integers` is set.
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
        headers: Headers | None = None,
        for_model: bool = True,
    ) -> None:
        self.name, self.device, self.dtype, self.ranks = name, device, dtype, ranks
        self.headers = dict(headers or {})
        self.input_dtype: torch.dtype | None = None
        self.keeps_integers = False
        self._float_inputs = float_inputs
        self._numeric_paths = INPUT_PATHS + TARGET_PATHS if for_model else ()
        self._source = batch_source(data, name, float_inputs)
        self._fingerprints: list[Tensor] = []
        self._kept = self._first_pass()
        self._share = range(len(self._fingerprints))
        if ranks.size > 1 and self._is_everywhere(ranks):
            self._keep_share(ranks)
        if self._kept and model_size <= _SMALL_MODEL:
            self._kept = _merged(self._kept)
        self.borrowed = self._kept == []
        has_rows, all_headers = zip(*ranks.gather((not self.borrowed, self.headers)), strict=True)
        self._share_headers(all_headers)
        if not any(has_rows):
            raise InputError(
                f"{name} has no rows. Check the filter or the split that made it; "
                "a generator is empty once it has been used."
            )
        if not all(has_rows):
            lender = has_rows.index(True)
            loan = ranks.broadcast(self._loan() if ranks.rank == lender else None, lender)
            if self.borrowed and loan is not None:
                self._kept, self.input_dtype = [loan], loan.input_dtype

    def __len__(self) -> int:
        return len(self._share if self._kept is None else self._kept)

    def __iter__(self) -> Iterator[Batch]:
        return (self.placed(piece.batch) for piece in self.pieces())

    def pieces(self) -> Iterator[Piece]:
        """Yield the batches as they were read, each with the frames that it came from."""
        if self._kept is not None:
            return iter(self._kept)
        # With no stop, the pass runs to its end and notices a loader that has grown.
        stop = self._share.stop if self._share.stop < len(self._fingerprints) else None
        return islice(self._later_pass(), self._share.start, stop)

    def placed_pieces(self) -> Iterator[Piece]:
        """Yield the batches as the model gets them, each with its frames."""
        return (
            replace(piece, batch=self.placed(piece.batch), input_dtype=None)
            for piece in self.pieces()
        )

    def placed(self, batch: Batch) -> Batch:
        """Return a batch on the model's device, in its dtype."""
        return trees.map_leaves(self._place, batch)

    def warn_of_lost_order(self) -> None:
        """Warn where the i-th of these rows may not be the data set's row i."""
        if isinstance(self._source, Ordered):
            if not self._source.left_out:
                return
            fault = f"has a sampler that leaves out {self._source.left_out} rows"
        elif not self._fingerprints or self._starts_alike():
            return
        else:
            fault = "gives other rows each time that it is read"
        warnings.warn(
            f"{self.name} {fault}, so the order of its rows cannot be recovered: row i of a result "
            "is the i-th row that was read. Give the data set itself, or turn off its shuffling.",
            EOPlusWarning,
            stacklevel=3,
        )

    def _starts_alike(self) -> bool:
        first, again = self._fingerprints[0], next(self._read(), None)
        if again is None:
            return True
        now = _fingerprint(again.batch)
        if first.shape != now.shape:
            return False
        same = torch.isclose(first, now, 1e-12).tolist()
        # Augmentation changes some tensors. Shuffling changes all but those, such as a mask of
        # ones, whose rows are all alike.
        varies = [t.ndim > 0 and bool((t != t[:1]).any()) for t in trees.tensors(again.batch)]
        return all(same) or any(compress(same, varies))

    def _share_headers(self, all_headers: Iterable[Headers]) -> None:
        for headers in all_headers:
            for path, names in headers.items():
                own = self.headers.setdefault(path, names)
                if own != names and set(own) == set(names):
                    raise InputError(
                        f"The columns of {self.name}{path} are {list(own)} on one rank and "
                        f"{list(names)} on another. Give them the same order."
                    )

    def _place(self, leaf: Any, path: str) -> Any:
        if not isinstance(leaf, Tensor):
            return leaf.to(self.device) if hasattr(leaf, "to") else leaf
        if self.keeps_integers and path in ("", "[0]"):
            return leaf.to(self.device, self.input_dtype)
        return leaf.to(self.device, self.dtype if leaf.is_floating_point() else None)

    def _read(self) -> Iterator[Piece]:
        # Samplers and collation make tensors on the default device, which need not hold data.
        with torch.device("cpu"):
            batches = iter(self._source)
        while True:
            with torch.device("cpu"):
                batch = next(batches, None)
            if batch is None:
                return
            piece = as_piece(batch, self.name, self._float_inputs)
            if trees.plain_rows(piece.batch) != 0:
                yield piece.arranged(self.headers, self.name)

    def _first_pass(self) -> list[Piece] | None:
        in_memory = isinstance(self._source, list | tuple)
        can_stream = not in_memory and not isinstance(self._source, Iterator)
        kept: list[Piece] | None = []
        size = row = 0
        for piece in self._read():
            batch, self.input_dtype = piece.batch, piece.input_dtype
            self._check(piece, row)
            row += trees.plain_rows(batch) or 0
            size += sum(tensor.nbytes for tensor in trees.tensors(batch))
            if can_stream:
                self._fingerprints.append(_fingerprint(batch))
                kept = None if size > DATA_BUDGET else kept
            if kept is not None:
                # A loader may fill the same buffer again.
                kept.append(piece if in_memory else replace(piece, batch=trees.copied(batch)))
        return kept

    def _is_everywhere(self, ranks: Ranks) -> bool:
        """Tell whether all ranks hold the same batches. The first one usually settles it."""

        def marks(count: int | None) -> list[list[float]]:
            if self._kept is None:
                return [mark.tolist() for mark in self._fingerprints[:count]]
            return [_fingerprint(piece.batch).tolist() for piece in self._kept[:count]]

        first = marks(1)
        return ranks.agree(first) and any(first) and ranks.agree(marks(None))

    def _keep_share(self, ranks: Ranks) -> None:
        count = len(self)
        start, stop = (-(-count * rank // ranks.size) for rank in (ranks.rank, ranks.rank + 1))
        self._share = range(start, stop)
        if self._kept is not None or start == stop:
            self._kept = (self._kept or [])[start:stop]

    def _check(self, piece: Piece, first_row: int) -> None:
        for path, fault in piece.faults.items():
            if path in self._numeric_paths:
                raise fault
        # Additive attention masks hold -inf on purpose.
        floats = {
            self.name + path: leaf.clamp(min=0) if "mask" in path else leaf
            for path, leaf in trees.leaves(piece.batch).items()
            if isinstance(leaf, Tensor) and leaf.is_floating_point()
        }
        require_all_finite(floats, first_row)

    def _later_pass(self) -> Iterator[Piece]:
        expected = iter(self._fingerprints)
        for piece in self._read():
            first, now = next(expected, None), _fingerprint(piece.batch)
            if first is None or first.shape != now.shape or not torch.allclose(first, now, 1e-12):
                raise self._changed()
            yield piece
        if next(expected, None) is not None:
            raise self._changed()

    def _changed(self) -> InputError:
        return InputError(
            f"{self.name} changes between passes, and at over {DATA_BUDGET / 2**30:g} GiB it is "
            "too large to keep. Turn off its shuffling and random augmentation, or pass "
            "list(loader) to hold one pass in memory."
        )

    def _loan(self) -> Piece:
        piece = next(self.pieces())
        if trees.plain_rows(piece.batch):
            piece = piece.take(slice(0, 8))
        return piece.compact()


def _fingerprint(batch: Batch) -> Tensor:
    """Return a few numbers that change with the values of a batch or with their order."""
    sums = []
    for tensor in trees.tensors(batch):
        flat = tensor.reshape(-1).double()
        sums.append(float(flat @ torch.arange(len(flat), device=flat.device).double().cos()))
    return torch.tensor(sums, dtype=torch.float64, device="cpu").nan_to_num()


def _merged(pieces: Iterable[Piece]) -> list[Piece]:
    """Join small neighbouring batches: for a small model, each costs more than its arithmetic."""
    groups: list[list[Piece]] = []
    previous, rows = None, 0
    for piece in pieces:
        batch = piece.batch
        size = None if piece.frames else trees.plain_rows(batch)
        layout = size and [
            (path, t.shape[1:], t.dtype, t.device) for path, t in trees.leaves(batch).items()
        ]
        if not size or layout != previous or rows + size > batch_rows(batch) // 2:
            groups.append([])
            rows = 0
        groups[-1].append(piece)
        previous, rows = layout, rows + (size or 0)
    return [
        replace(first, batch=trees.concatenate([p.batch for p in (first, *rest)]))
        if rest
        else first
        for first, *rest in groups
    ]
