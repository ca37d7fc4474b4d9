"""The sampling design: `weights` and `clusters`, on training rows and on spare ones."""

import warnings
from typing import Any

import torch
from torch import Tensor

from torch_eoplus.errors import EOPlusWarning, InputError
from torch_eoplus.problem.data import trees
from torch_eoplus.problem.data.batches import Batches
from torch_eoplus.problem.data.columns import RowFunction, RowValues, check_length, per_row
from torch_eoplus.problem.data.entries import INPUT_PATHS, TARGET_PATHS
from torch_eoplus.problem.data.named import column_names, labels
from torch_eoplus.problem.data.rows import Rows
from torch_eoplus.problem.data.trees import Batch


def if_carried(
    function: RowValues | None, name: str, training: Batches, spare: Batches
) -> RowValues | None:
    """Return `function` if the spare rows have the entries that it reads in training, else None.

    That it runs is not enough: `batch[-1]` would take a teacher's predictions for the weights.
    """
    if function is None:
        return None
    if isinstance(function, str):
        return function if all(spare.ranks.gather(function in column_names(spare))) else None
    entries, there = (_entries_read(function, next(iter(rows))) for rows in (training, spare))
    is_same = entries == there and entries and not entries & set(TARGET_PATHS)
    if not all(spare.ranks.gather(bool(is_same))):
        return None
    if name == "`weights`" and entries <= set(INPUT_PATHS):
        warnings.warn(
            f"`weights` is computed from the inputs, so it may or may not hold for {spare.name}, "
            "whose rows count equally here. Put the weights into an entry of their own, as in "
            f"(inputs, targets, weights), and give {spare.name} that entry if they hold.",
            EOPlusWarning,
            stacklevel=2,
        )
        return None
    return function


def row_label(
    function: RowValues | None, name: str, batches: Batches, sizes: list[int] | None
) -> Tensor | None:
    """Return the one value a row that `weights` or `clusters` gives, if it is given."""
    if function is None:
        return None
    if isinstance(function, str) and name == "`clusters`":
        ids = labels(batches, function, name)
        check_length(len(ids.codes), sizes, function, batches)
        if None in ids.values:
            raise InputError(
                f"Column {function!r} of {batches.name} has missing values. Fill them."
            )
        return ids.codes
    if not callable(function) and not isinstance(function, str):
        raise InputError(
            f"{name} must be a function of the batch or a column's name. Put the values into the "
            "data, as in (inputs, targets, values), and pass `lambda batch: batch[2]`."
        )
    values = per_row(function, batches, sizes, name)
    if values.shape[1] != 1:
        raise InputError(f"{name} returned {values.shape[1]} values a row. Return one.")
    return values[:, 0]


def design_rows(
    weights: RowValues | None,
    clusters: RowValues | None,
    batches: Batches,
    count: int,
    sizes: list[int] | None = None,
    *,
    time_ordered: bool = False,
) -> Rows:
    """Return the reduction over `count` local rows, in batches of `sizes` if those are known."""
    shares = row_label(weights, "`weights`", batches, sizes)
    shares = torch.ones(count, device=batches.device) if shares is None else shares
    ids = row_label(clusters, "`clusters`", batches, sizes)
    if ids is not None and ids.dtype == torch.float32 and ids.abs().max() >= 2**24:
        raise InputError(
            "`clusters` has ids so large that float32 merges some of them. Give integers."
        )
    return Rows(shares * (not batches.borrowed), ids, batches.ranks, time_ordered)


def _entries_read(function: RowFunction, batch: Batch) -> set[str]:
    """Return the paths of the tensors that `function` fails without; none if it fails anyway."""

    def runs_without(hidden: str | None) -> bool:
        rest: Any = trees.map_leaves(lambda leaf, path: None if path == hidden else leaf, batch)
        try:
            with torch.no_grad():
                return function(trees.copied(rest)) is not None
        except Exception:
            return False

    if not runs_without(None):
        return set()
    paths = [path for path, leaf in trees.leaves(batch).items() if torch.is_tensor(leaf)]
    return {path for path in paths if not runs_without(path)}
