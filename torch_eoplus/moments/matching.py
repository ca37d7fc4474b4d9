"""Labelled means, put in the order of the columns that a user's function returns."""

import warnings
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from torch_eoplus.errors import EOPlusError, EOPlusWarning
from torch_eoplus.moments.tables.labels import key_of
from torch_eoplus.problem.data import named
from torch_eoplus.problem.data.frames import Frame, is_frame, is_pandas
from torch_eoplus.problem.problem import Problem

Axes = tuple[tuple[Hashable, ...] | None, ...]
"""The labels along each axis of some numbers, or None for an axis without any."""


def axes_of(value: Any) -> Axes:
    """Return the labels of a dict, a series or a frame. Other values have no axes."""
    if isinstance(value, Mapping):
        return (tuple(value),)
    if not is_frame(value):
        return ()
    frame = Frame(value)
    index = tuple(value.index) if is_pandas(value) else None
    if frame.is_column:
        return (index,)
    return (frame.names,) if len(frame) == 1 else (index, frame.names)


def aligned(numbers: Tensor, axes: Axes, to: Axes) -> Tensor:
    """Put flat `numbers` in the order of `to`, along each axis that has the same labels."""
    if not axes or len(axes) != len(to) or axes[-1] is None:
        return numbers
    table = numbers.reshape(*[-1] * (len(axes) - 1), len(axes[-1]))
    for axis, (own, wanted) in enumerate(zip(axes, to, strict=True)):
        if own and wanted and len(own) == len(wanted) == len(set(own)) and set(own) == set(wanted):
            table = table.index_select(
                axis, torch.tensor(list(map(own.index, wanted)), device="cpu")
            )
    return table.flatten()


def order_by_name(
    labels: Sequence[Hashable] | None, columns: Sequence[Tensor], problem: Problem, name: str
) -> list[int] | None:
    """Return, for each column that a function gave, the position of its label; None to keep all.

    A function returns bare numbers, so its columns are recognised by their values among the
    data's named ones.

    Args:
        labels: Those of the means.
        columns: The results that the labels may describe, each of shape (rows, len(labels)).
        problem: The rows.
        name: What a warning calls the source.
    """
    if labels is None or len(labels) < 2 or len(set(labels)) < len(labels):
        return None
    known = named.column_names(problem.batches)
    names = [_column_for(label, known) for label in labels]
    has_columns = all(problem.ranks.gather(None not in names))
    marks = _marks_of(names, problem) if has_columns else None
    for values in columns if marks is not None else ():
        order = _paired(_marks(values, problem), marks or [])
        if order is not None:
            return order
    usual: list[Any] = [known.index(column) for column in names if column is not None]
    if not has_columns and set(labels) == set(range(len(labels))):
        usual = list(labels)
    if usual != sorted(usual):
        warnings.warn(
            f"The figures of {name} are labelled {list(labels)}, which is not the data's order, "
            "and they are matched by position. Put them in the order of the columns or groups and "
            "give them as a list, or use `by` to match them by label.",
            EOPlusWarning,
            stacklevel=2,
        )
    return None


def _column_for(label: Hashable, known: list[Hashable]) -> Hashable | None:
    if label in known:
        return label
    alike = [name for name in known if key_of(name) == key_of(label)]
    dummies = [name for name in known if isinstance(name, str) and name.endswith(f"_{label}")]
    return (alike or dummies)[0] if len(alike or dummies) == 1 else None


def _marks_of(names: list[Hashable | None], problem: Problem) -> list[float] | None:
    try:
        columns = torch.cat([named.numbers(problem.batches, name, "") for name in names], dim=1)
        is_usable = columns.shape == (len(problem.rows), len(names))
    except EOPlusError:
        is_usable = False
    return _marks(columns, problem) if all(problem.ranks.gather(is_usable)) else None


def _marks(values: Tensor, problem: Problem) -> list[float]:
    """Return a number for each column that changes with its values, rounded as the model's are."""
    probe = torch.arange(len(values), device=values.device).double().cos() + 2
    return problem.rows.mean(values.to(problem.batches.dtype).double() * probe[:, None]).tolist()


def _paired(found: list[float], labelled: list[float]) -> list[int] | None:
    free, order = list(range(len(labelled))), []
    for mark in found:
        same = [index for index in free if abs(labelled[index] - mark) <= 1e-11 * abs(mark)]
        if not same:
            return None
        order.append(same[0])
        free.remove(same[0])
    return order
