"""The data's rows grouped by some columns, and a table's cells matched with the groups."""

import math
from collections.abc import Hashable, Iterable, Mapping, Sequence
from enum import Enum
from itertools import permutations, product
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_eoplus.errors import InputError, InputTypeError
from torch_eoplus.moments.tables.labels import is_total, key_of, listed, look_alike, shown
from torch_eoplus.moments.tables.layouts import Entry, Table
from torch_eoplus.problem.data import named
from torch_eoplus.problem.data.columns import RowValues, check_length, labels_of
from torch_eoplus.problem.problem import Problem

By = RowValues | Sequence[RowValues]
"""One column of the data or several, each as its name or as a function of the batch."""

Key = tuple[Hashable, ...]
"""A cell: for each column of `by`, the key of a label, None for a blank, or `Margin.TOTAL`."""


class Margin(Enum):
    """Stands in a key for all the labels of a column."""

    TOTAL = "Total"


def as_columns(by: By) -> tuple[RowValues, ...]:
    """Return `by` as a tuple of distinct columns."""
    columns = tuple(by) if isinstance(by, list | tuple) else (by,)
    if not columns or not all(isinstance(c, str) or callable(c) for c in columns):
        raise InputTypeError(
            f"`by` is a {type(by).__name__} that names no column. Give a column's name, a function "
            "of the batch or a list of them, and put the labels into the data, as in "
            "(inputs, targets, frame)."
        )
    if len(set(columns)) < len(columns):
        raise InputError(f"`by` is {list(columns)}. Name each column once.")
    return columns


def read_labels(by: Sequence[RowValues], problem: Problem) -> list[named.Labels]:
    """Return each row's label in each of the columns."""
    columns = [labels_of(column, problem.batches, "`by`") for column in by]
    for name, column in zip(by, columns, strict=True):
        shown_as = name if isinstance(name, str) else "by"
        check_length(len(column.codes), problem.sizes, shown_as, problem.batches)
    return columns


class Groups:
    """The cells that one problem's rows are in. All ranks make it together, and agree on them.

    Attributes:
        counts: How many rows with weight each cell has, over all ranks.
    """

    def __init__(
        self, columns: list[named.Labels], keys: list[list[Hashable]], problem: Problem
    ) -> None:
        sizes = [len(own) for own in keys]
        combined = torch.zeros_like(columns[0].codes)
        for column, size in zip(columns, sizes, strict=True):
            combined = combined * size + column.codes
        distinct, self._places = combined.unique(return_inverse=True)
        codes = zip(*np.unravel_index(distinct.cpu().numpy(), sizes), strict=True)
        self._keys = [tuple(own[i] for own, i in zip(keys, row, strict=True)) for row in codes]
        counts = self._places[problem.rows.shares > 0].bincount(minlength=len(distinct)).tolist()
        self.counts: dict[Key, int] = {}
        for shard in problem.ranks.gather(list(zip(self._keys, counts, strict=True))):
            for key, count in shard:
                if count:
                    self.counts[key] = self.counts.get(key, 0) + count

    def positions(self, cells: Mapping[Key, int], otherwise: int) -> Tensor:
        """Return what `cells` gives the cell of each of this rank's rows, shape (rows, 1)."""
        found = self._places.new_tensor([cells.get(key, otherwise) for key in self._keys])
        return found[self._places, None]


class Grouping:
    """A table matched by label with the training rows.

    Attributes:
        cells: The table's entries by key, totals included.
        home: The groups of the training rows.
    """

    def __init__(self, table: Table, by: Sequence[RowValues], problem: Problem) -> None:
        self.table, self._by, self._problem = table, by, problem
        self._names = [
            column if isinstance(column, str) else "group" + f" {axis + 1}" * (len(by) > 1)
            for axis, column in enumerate(by)
        ]
        self._spellings: list[dict[Hashable, str]] = [{Margin.TOTAL: "Total"} for _ in by]
        columns = read_labels(by, problem)
        self._seen = [{key_of(label) for label in column.values} for column in columns]
        self._apart = [
            _kept_apart({entry.labels[axis] for entry in table.entries}, column.values)
            for axis, column in zip(self._axes(table), columns, strict=True)
        ]
        self._seen = [set(self._keys(axis, column.values)) for axis, column in enumerate(columns)]
        self.cells = self.keyed(table)
        self.home = self._groups(columns, problem)

    def on(self, problem: Problem) -> Groups:
        """Return the groups of any rows."""
        if problem is self._problem:
            return self.home
        return self._groups(read_labels(self._by, problem), problem)

    def name(self, key: Key) -> str:
        """Return what reports call a cell, such as "region=North, sex=F"."""
        parts = zip(self._names, self._spellings, key, strict=True)
        return ", ".join(f"{column}={spellings[label]}" for column, spellings, label in parts)

    def names(self, keys: Iterable[Key]) -> str:
        """Return the first few cells' names, for a message."""
        return listed(map(self.name, keys))

    def is_unseen(self, axis: int, label: Hashable) -> bool:
        """Tell a label of the table that no training row has."""
        return label is not Margin.TOTAL and label not in self._seen[axis]

    def unseen(self, keys: Iterable[Key]) -> list[Key]:
        """Return the cells that have such a label."""
        return [key for key in keys if any(map(self.is_unseen, range(len(key)), key))]

    def keyed(self, table: Table) -> dict[Key, Entry]:
        """Return the entries of a table over the same columns."""
        axes = self._axes(table)
        columns = [
            self._keys(axis, [entry.labels[own] for entry in table.entries])
            for axis, own in enumerate(axes)
        ]
        cells: dict[Key, Entry] = {}
        for labels, entry in zip(zip(*columns, strict=True), table.entries, strict=True):
            key = self._with_totals(labels)
            if key in cells and Margin.TOTAL not in key:
                self.refuse_blanks([key], table)
                raise InputError(
                    f"{table.name} has the cell {self.name(key)!r} twice. Keep one, or if another "
                    "column tells them apart, add it to `by`."
                )
            # Of several totals the largest is that of the whole, and the others are subtotals.
            if key not in cells or entry.figure > cells[key].figure:
                cells[key] = entry
        return cells

    def refuse_blanks(self, keys: Iterable[Key], table: Table) -> None:
        """Refuse a figure without a label, unless the data has rows without one too."""
        for key in keys:
            if any(label is None and self.is_unseen(axis, None) for axis, label in enumerate(key)):
                raise InputError(
                    f"{table.name} has a figure without a label, in the cell {self.name(key)!r}. "
                    "Call it Total if it is one, or fill merged cells with ffill(). A label such "
                    "as NA or None needs read_csv(keep_default_na=False)."
                )

    def _keys(self, axis: int, labels: Sequence[Any]) -> list[Hashable]:
        keys = [(shown(x),) if shown(x) in self._apart[axis] else key_of(x) for x in labels]
        for key, label in zip(keys, labels, strict=True):
            self._spellings[axis].setdefault(key, shown(label))
        return keys

    def _axes(self, table: Table) -> tuple[int, ...]:
        """Return the table's axis for each column: by heading, else by labels, else by position."""
        headings, count = list(map(key_of, table.axes)), len(self._by)
        labels = [{key_of(entry.labels[axis]) for entry in table.entries} for axis in range(count)]

        def agreement(axes: tuple[int, ...]) -> tuple[int, int]:
            pairs = list(enumerate(axes))
            return (
                sum(headings[own] == key_of(self._names[axis]) for axis, own in pairs),
                sum(len(labels[own] & self._seen[axis]) for axis, own in pairs),
            )

        return max(permutations(range(count)), key=agreement)

    def _with_totals(self, key: Key) -> Key:
        """Mark totals, but for a label that the data has. Beside a total, a blank is one too."""
        unseen = [self.is_unseen(axis, label) for axis, label in enumerate(key)]
        if not any(is_new and is_total(label) for is_new, label in zip(unseen, key, strict=True)):
            return key
        return tuple(
            Margin.TOTAL if is_new and (label is None or is_total(label)) else label
            for is_new, label in zip(unseen, key, strict=True)
        )

    def _groups(self, columns: list[named.Labels], problem: Problem) -> Groups:
        keys = [self._keys(axis, column.values) for axis, column in enumerate(columns)]
        for axis, found in enumerate(keys):
            self._check_labels(axis, found, problem)
        if math.prod(map(len, keys)) >= 2**63:
            raise InputError(f"The columns {self._names} have too many values. Bin them first.")
        return Groups(columns, keys, problem)

    def _check_labels(self, axis: int, found: list[Hashable], problem: Problem) -> None:
        """Refuse a column that shares no label with the table, or has one in another spelling."""
        spellings, column = self._spellings[axis], f"{self._names[axis]!r} of {problem.name}"
        published = dict.fromkeys(key[axis] for key in self.cells if key[axis] is not Margin.TOTAL)
        unlisted = [label for label in found if label not in published]
        if len(unlisted) == len(found):
            raise InputError(
                f"{self.table.name} has the labels {listed(map(spellings.__getitem__, published))}"
                f", and the column {column} has {listed(map(spellings.__getitem__, found))}. None "
                "is on both sides. Give both the same labels; bin a column of numbers first."
            )
        present = set(found)
        spare = [label for label in published if label not in present]
        if problem is not self._problem:
            spare = [label for label in spare if self.is_unseen(axis, label)]
        for own, other in product(spare, unlisted):
            if look_alike(own, other):
                raise InputError(
                    f"{self.table.name} has the label {spellings[own]!r}, which no row has, and "
                    f"the column {column} has {spellings[other]!r}, which the table lacks. If "
                    f"they are the same, spell them alike; if not, add {spellings[other]!r} to "
                    "the table, with a blank figure if it is not known."
                )


def _kept_apart(published: set[Any], found: Sequence[Any]) -> set[str]:
    """Return labels such as "a" and "A" that share a key, where both sides tell them apart."""
    spellings: dict[Hashable, set[str]] = {}
    for text in set(map(shown, published)) & set(map(shown, found)):
        spellings.setdefault(key_of(text), set()).add(text)
    alike = [texts for texts in spellings.values() if len(texts) > 1]
    return {text for texts in alike for text in texts}
