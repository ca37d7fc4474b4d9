"""A dict, a series, or a long or wide frame, as a list of labelled figures."""

import math
import re
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import Tensor

from torch_eoplus.errors import InputError, InputTypeError
from torch_eoplus.moments.tables.figures import (
    is_figure,
    is_percentage,
    is_suppressed,
    read_figures,
)
from torch_eoplus.moments.tables.labels import is_blank, key_of, listed, shown
from torch_eoplus.problem.data.frames import Frame, is_frame, is_pandas

_SAME_SHARES = 0.006
"""Counts and their percentages differ by no more than this, rounded to whole percentages."""

_Cell = tuple[tuple[Any, ...], Any]


@dataclass(frozen=True)
class Entry:
    """A cell's labels, one for each axis, and its figure as written, which is NaN if suppressed."""

    labels: tuple[Any, ...]
    figure: float
    is_percentage: bool


@dataclass(frozen=True)
class Table:
    """A table's cells. `name` is what messages call it, and `axes` the heading of each label."""

    name: str
    axes: tuple[Hashable, ...]
    entries: tuple[Entry, ...]


@dataclass(frozen=True, eq=False)
class _Column:
    heading: Any
    values: list[Any]
    is_index: bool = False

    @property
    def is_unnamed(self) -> bool:
        return is_blank(self.heading) or bool(re.match(r"Unnamed: \d", str(self.heading)))

    @property
    def is_text(self) -> bool:
        given = [value for value in self.values if not is_blank(value)]
        figures, marks = sum(map(is_figure, given)), sum(map(is_suppressed, given))
        # Labels such as F and M look like marks of suppression, but for there being several.
        return len(given) - figures - marks > figures or (not figures and len(set(given)) > 1)

    @property
    def is_note(self) -> bool:
        return not any(map(is_figure, self.values)) and not all(map(is_suppressed, self.values))

    @property
    def numbers_the_rows(self) -> bool:
        return self.is_unnamed and all(isinstance(value, int) for value in self.values)


def read_table(
    table: Any, by: Sequence[Any], name: str, headings: Sequence[str] = (), errors: Any = None
) -> Table:
    """Return the cells of a table over the columns `by`.

    Args:
        table: A dict, which may be nested, a series, a frame, or an array over the labels 0, 1, ...
        by: The data's columns, by name or as functions.
        name: What messages call the table.
        headings: Those that mark the column of figures where there are several, the best first.
            With none, the columns must be the same shares in different units.
        errors: If it is a heading, that of a column to pass over.
    """
    axes: tuple[Hashable, ...]
    if columns := _columns(table, by):
        if isinstance(errors, str):
            columns = [column for column in columns if key_of(column.heading) != key_of(errors)]
        across = tuple(table.columns.names) if is_pandas(table) else (None,)
        axes, cells = _frame_cells(columns, across, by, name, headings)
    else:
        axes, cells = tuple(table.index.names) if is_pandas(table) else (), list(_nested(table))
    if [labels for labels, _ in cells] == [()]:
        raise InputTypeError(
            f"{name} is a {type(table).__name__}. With `by`, give a series, dict or frame that has "
            "a figure for each label; read a file first, for example with pandas.read_csv."
        )
    # An empty row, a heading or a row of units lacks both a label and a number.
    cells = [c for c in cells if not any(map(is_blank, c[0])) or re.search(r"\d", str(c[1]))]
    for labels, _ in cells:
        if len(labels) != len(by):
            raise InputError(
                f"{name}: the cell {_cell_name(labels)!r} has {len(labels)} label(s), and `by` "
                f"has {len(by)} column(s). Give `by` one column for each label."
            )
    figures = read_figures([(_cell_name(labels), value) for labels, value in cells], name)
    if all(map(math.isnan, figures)):
        raise InputError(f"{name} has no figures. Give a number for at least one cell.")
    entries = (
        Entry(labels, figure, is_percentage(value))
        for (labels, value), figure in zip(cells, figures, strict=True)
    )
    return Table(name, axes if len(axes) == len(by) else (None,) * len(by), tuple(entries))


def has_column(table: Any, heading: str) -> bool:
    """Tell whether a table is a frame, or a dict of columns, with this heading."""
    names = Frame(table).names if is_frame(table) else table if isinstance(table, Mapping) else ()
    return key_of(heading) in map(key_of, names)


def _cell_name(labels: tuple[Any, ...]) -> str:
    return ", ".join(map(shown, labels))


def _plain(values: Any) -> Any:
    """Return a column or an array as a list, and anything else as it is."""
    if is_frame(values):
        return _frame_values(Frame(values), 0)
    return values.tolist() if isinstance(values, Tensor | np.ndarray) else values


def _frame_values(frame: Frame, position: int) -> list[Any]:
    column = frame.column(position)
    # As a Python float, a float32 label 0.1 would grow digits; and a date would become an integer.
    values = list(column.values) if column.values.dtype.kind in "fM" else column.values.tolist()
    return [None if gap else value for value, gap in zip(values, column.missing, strict=True)]


def _as_tuple(label: Any) -> tuple[Any, ...]:
    return label if isinstance(label, tuple) else (label,)


def _nested(table: Any) -> Iterator[_Cell]:
    values = _plain(table)
    if isinstance(table, Mapping):
        parts = list(table.items())
    elif isinstance(values, list | tuple):
        parts = list(
            zip(table.index if is_pandas(table) else range(len(values)), values, strict=True)
        )
    else:
        yield (), values
        return
    for label, part in parts:
        yield from (((*_as_tuple(label), *labels), value) for labels, value in _nested(part))


def _holds_columns(table: Mapping[Any, Any], by: Sequence[Any]) -> bool:
    columns = list(map(_plain, table.values()))
    is_square = all(isinstance(c, list | tuple) and len(c) == len(columns[0]) for c in columns)
    return is_square and any(isinstance(name, str) and has_column(table, name) for name in by)


def _columns(table: Any, by: Sequence[Any]) -> list[_Column]:
    """Return the index and columns of a frame or a dict of columns, and none of other tables."""
    if isinstance(table, Mapping) and _holds_columns(table, by):
        return [_Column(heading, list(_plain(values))) for heading, values in table.items()]
    if not is_frame(table) or Frame(table).is_column:
        return []
    frame = Frame(table)
    levels = enumerate(table.index.names) if is_pandas(table) else ()
    index = [_Column(name, list(table.index.get_level_values(i)), True) for i, name in levels]
    return index + [_Column(name, _frame_values(frame, i)) for i, name in enumerate(frame.names)]


def _under_their_header(columns: list[_Column], wanted: set[Hashable]) -> list[_Column]:
    """Take the headings from the table's body if a title stood above them, and drop repeats."""
    rows = list(zip(*(column.values for column in columns), strict=True))
    headers = [place for place, row in enumerate(rows) if wanted & set(map(key_of, row))]
    headings, start = [column.heading for column in columns], 0
    if headers and not wanted & set(map(key_of, headings)):
        start = headers[0]
        headings = [
            None if column.numbers_the_rows else heading
            for column, heading in zip(columns, rows[start], strict=True)
        ]
    named = [place for place, heading in enumerate(headings) if isinstance(heading, str)]
    body = [
        row
        for row in rows[start:]
        if len(named) < 2 or any(key_of(row[i]) != key_of(headings[i]) for i in named)
    ]
    found = [
        _Column(heading, [row[i] for row in body], column.is_index and heading is column.heading)
        for i, (heading, column) in enumerate(zip(headings, columns, strict=True))
    ]
    return [c for c in found if not (c.is_unnamed and all(map(is_blank, c.values)))]


def _frame_cells(
    columns: list[_Column],
    across: tuple[Hashable, ...],
    by: Sequence[Any],
    name: str,
    headings: Sequence[str],
) -> tuple[tuple[Hashable, ...], list[_Cell]]:
    """Read a long frame, with a row for each cell, or a wide one, whose headings are labels too."""
    wanted = {key_of(column) for column in by if not callable(column)}
    columns = _under_their_header(columns, wanted)
    if not columns or not columns[0].values:
        return (), []
    # Beside labels, an outer level such as the ("pay", "F") of a pivot table names the figure.
    levels = [i for i, axis in enumerate(across) if key_of(axis) in wanted] or [len(across) - 1]
    if across == (None,) * len(across):
        levels = list(range(len(across)))
    down = _label_columns(columns, wanted, len(by), len(levels))
    rest = [c for c in columns if c not in down and not c.is_index and not c.numbers_the_rows]
    rows = list(zip(*(column.values for column in down), strict=True)) or [()]
    axes = tuple(column.heading for column in down)
    has_figures = not all(column.is_text for column in rest)
    if len(down) == len(by) and has_figures:
        return axes, list(zip(rows, _figure_column(rest, name, headings).values, strict=True))
    cells = [column for column in rest if not column.is_note]
    if len(down) + len(levels) == len(by) and has_figures and len(rows) == len(rest[0].values):
        return axes + tuple(across[level] for level in levels), [
            ((*row, *(_as_tuple(column.heading)[level] for level in levels)), column.values[place])
            for place, row in enumerate(rows)
            for column in cells
        ]
    raise InputError(
        f"{name} has the columns {listed(shown(c.heading) for c in columns if not c.is_unnamed)}, "
        f"which do not tell its labels from its figures. Give it {len(by)} column(s) of labels, "
        "named as in `by`, and one of figures. If a file's columns ran together, check its `sep`."
    )


def _label_columns(
    columns: list[_Column], wanted: set[Hashable], count: int, across: int
) -> list[_Column]:
    """Return the columns that hold labels: those named in `by`, then an index, then text."""
    named: dict[Hashable, _Column] = {}
    for column in columns:
        if key_of(column.heading) in wanted:
            named.setdefault(key_of(column.heading), column)
    if not named and count == across and len(columns[0].values) == 1 and len(columns) > 2:
        return []  # A single row, under headings that are the labels.
    others = [column for column in columns if column not in named.values()]
    first_figures = next((c for c in others if not c.is_index and not c.is_text), None)
    leading = others[: others.index(first_figures)] if first_figures else others[:-1]
    chosen = [*named.values(), *(c for c in leading if not c.numbers_the_rows)][:count]
    # Whole numbers without a heading are labels only where nothing else is.
    spare = [c for c in reversed(others) if c.numbers_the_rows]
    body = [c for c in others if not c.is_index and c not in chosen]
    if not chosen and count == 1 and len(body) == 2:
        chosen = body[:1]
    lacking = count - len(chosen) - (across if len(body) > 1 else 0)
    chosen += spare[: max(lacking, 0)]
    return [column for column in columns if column in chosen]


def _figure_column(columns: list[_Column], name: str, headings: Sequence[str]) -> _Column:
    for heading in headings:
        for column in columns:
            if key_of(column.heading) == key_of(heading):
                return column
    columns = [c for c in columns if any(map(is_figure, c.values))] or columns[:1]
    if len(columns) == 1:
        return columns[0]
    if not headings:
        figures = np.nan_to_num(
            [read_figures([(shown(c.heading), v) for v in c.values], name) for c in columns]
        )
        sums = figures.sum(1, keepdims=True)
        if sums.all() and np.ptp(figures / sums, axis=0).max() <= _SAME_SHARES:
            return columns[int(sums.argmax())]
    raise InputError(
        f"{name} has several columns of figures: {listed(shown(c.heading) for c in columns)}. Keep "
        "one, or if they are the labels of another column of the data, add that column to `by`."
    )
