"""Counts or percentages as fractions of the whole, with the help of the table's totals."""

import math
import warnings
from collections import defaultdict
from collections.abc import Hashable, Iterable
from dataclasses import dataclass

from torch_eoplus.errors import EOPlusWarning, InputError
from torch_eoplus.moments.tables.grouping import Grouping, Key, Margin

ROUNDING = 0.02
"""How far rounded figures may add up from their total, as a part of it."""

NOTHING_LEFT = 0.005
"""A remainder under this part of the total is rounding, and no sign of a cell left out."""

Figures = dict[Key, float]


@dataclass(frozen=True)
class Shares:
    """What a table says of the population.

    Attributes:
        known: The fraction in each cell that has one.
        pooled: Cells with sample rows whose fraction is known only together with others'.
        remainder: The fraction outside the known cells.
        units: For each cell with a published figure, the fraction that a figure of 1 stands for.
    """

    known: Figures
    pooled: list[Key]
    remainder: float
    units: Figures


def as_shares(grouping: Grouping) -> Shares:
    """Return the table's shares, or refuse one that does not settle them."""
    table, counts = grouping.table.name, grouping.home.counts
    scales = _scales(grouping)
    figures = {key: entry.figure * scales[key] for key, entry in grouping.cells.items()}
    if negative := [key for key, figure in figures.items() if figure < 0]:
        raise InputError(
            f"{table} is negative for {grouping.names(negative)}. Give shares, percentages or "
            "counts, and leave a cell blank if it is not known."
        )
    figures = _with_unnamed_totals(figures, grouping)
    cells = {key: figure for key, figure in figures.items() if Margin.TOTAL not in key}
    totals = {key: figures[key] for key in figures if key not in cells and figures[key] >= 0}
    grouping.refuse_blanks(cells, grouping.table)
    _refuse_shares_within_groups(cells, grouping)
    published = dict.fromkeys(key for key, figure in cells.items() if figure >= 0)
    unlisted = [key for key in counts if key not in cells]
    if any(None in key for key in unlisted):
        raise unlisted_error([key for key in unlisted if None in key], grouping)
    cells |= dict.fromkeys(unlisted, math.nan)
    _fill_from_totals(cells, totals, grouping)
    whole = _stated_whole(cells, totals) or _implied_whole(cells, unlisted, grouping)
    # A footnote under the table reads as a suppressed cell that has no rows and no share.
    known = {
        key: figure
        for key, figure in cells.items()
        if key in published or figure > NOTHING_LEFT * whole or (key in counts and figure >= 0)
    }
    unknown = [key for key, figure in cells.items() if math.isnan(figure)]
    pooled, told = [key for key in unknown if key in counts], sum(known.values())
    remainder = max(whole - told, 0.0) if unknown else 0.0
    remainder *= bool(pooled) or remainder > NOTHING_LEFT * whole
    if without := [key for key in unlisted if known.get(key, remainder) <= NOTHING_LEFT * whole]:
        raise unlisted_error(without, grouping)
    if unlisted or len(pooled) > 1 or (pooled and len(unknown) > 1):
        warnings.warn(
            f"{table} has no figure for {grouping.names(dict.fromkeys(unlisted + pooled))}. They "
            "are given what the other cells leave of the total, together where it cannot be split.",
            EOPlusWarning,
            stacklevel=2,
        )
    whole = told + remainder
    if not whole:
        raise InputError(f"{table} is zero in every cell. Give shares, percentages or counts.")
    if len(unknown) == len(pooled) == 1:
        known[pooled.pop()], remainder = remainder, 0.0
    units = {key: scales[key] / whole for key in published}
    return Shares({key: known[key] / whole for key in known}, pooled, remainder / whole, units)


def unlisted_error(keys: list[Key], grouping: Grouping, data: str = "data") -> InputError:
    """Return the refusal of rows to which the table gives no share."""
    unseen = grouping.unseen(key for key in grouping.cells if Margin.TOTAL not in key)
    return InputError(
        f"{grouping.table.name} leaves no share for {grouping.names(keys)}, where {data} has "
        "rows. Add those cells to the table, give the rows one of its labels, or drop the rows."
        + f" No row is in its {grouping.names(unseen)}."
        * bool(unseen)
    )


def _sum(figures: Iterable[float]) -> float:
    return math.fsum(figure for figure in figures if not math.isnan(figure))


def _is_near(found: float, total: float, slack: float = ROUNDING) -> bool:
    return abs(found - total) <= slack * total


def _scales(grouping: Grouping) -> Figures:
    """Return 100 for fractions among percentages, and 1 for all other figures."""
    cells = grouping.cells
    marked = [key for key, entry in cells.items() if entry.is_percentage]
    bare = [key for key, entry in cells.items() if not entry.is_percentage and entry.figure > 0]
    if not marked or not bare:
        return dict.fromkeys(cells, 1.0)
    # Tables often print the sign in their first row only.
    for scale in (1.0, 100.0):
        scales = dict.fromkeys(cells, 1.0) | dict.fromkeys(bare, scale)
        inner = (cells[key].figure * scales[key] for key in cells if Margin.TOTAL not in key)
        if _is_near(_sum(inner), 100):
            return scales
    raise InputError(
        f"{grouping.table.name}: {grouping.name(marked[0])!r} is a percentage and "
        f"{grouping.name(bare[0])!r} is not. Write all figures in one way."
    )


def _margin(cells: Figures, axis: int) -> dict[Hashable, float]:
    sums: dict[Hashable, float] = defaultdict(float)
    for key, figure in cells.items():
        if Margin.TOTAL not in key and not math.isnan(figure):
            sums[key[axis]] += figure
    return sums


def _with_unnamed_totals(figures: Figures, grouping: Grouping) -> Figures:
    """Take a label such as "Canada" for a total, if no row has it and the others add up to it."""
    for axis in range(len(grouping.table.axes)):
        sums = _margin(figures, axis)
        whole = sum(sums.values())
        if len(sums) < 3 or _is_near(whole, 1) or _is_near(whole, 100):
            continue
        for label, figure in sums.items():
            if grouping.is_unseen(axis, label) and _is_near(whole - figure, figure, NOTHING_LEFT):
                taken = [key for key in figures if key[axis] == label]
                warnings.warn(
                    f"{grouping.table.name}: {grouping.names(taken)} has no rows and equals the "
                    "sum of the other cells, so it is read as their total. Call it Total if it is.",
                    EOPlusWarning,
                    stacklevel=2,
                )
                figures = dict(figures)
                for key in taken:
                    figures[(*key[:axis], Margin.TOTAL, *key[axis + 1 :])] = figures.pop(key)
                break
    return figures


def _refuse_shares_within_groups(cells: Figures, grouping: Grouping) -> None:
    for axis in range(len(grouping.table.axes)):
        sums = _margin(cells, axis)
        for whole in (1, 100):
            if 1 < len(sums) < len(cells) and all(_is_near(s, whole) for s in sums.values()):
                first = [key for key in cells if key[axis] == next(iter(sums))]
                raise InputError(
                    f"{grouping.table.name}: {grouping.names(first)} add up to {whole}, as "
                    "does every such group, so these look like shares within groups. Multiply "
                    "them by each group's share of the population."
                )


def _members(cells: Figures, totals: Figures) -> dict[Key, list[Key]]:
    members: dict[Key, list[Key]] = {total: [] for total in totals}
    for summed in dict.fromkeys(map(_summed_axes, totals)):
        for key in cells:
            total = tuple(Margin.TOTAL if axis in summed else x for axis, x in enumerate(key))
            members.get(total, []).append(key)
    return members


def _summed_axes(total: Key) -> tuple[int, ...]:
    return tuple(axis for axis, label in enumerate(total) if label is Margin.TOTAL)


def _fill_from_totals(cells: Figures, totals: Figures, grouping: Grouping) -> None:
    """Work out each cell that is the only unknown one of a total, and check the totals."""
    members, has_changed = _members(cells, totals), True
    slack = NOTHING_LEFT * _sum(cells.values())  # A small total has the rounding of large ones.
    while has_changed:
        has_changed = False
        for total, keys in members.items():
            unknown = [key for key in keys if math.isnan(cells[key])]
            told = _sum(cells[key] for key in keys)
            left = totals[total] - told
            if (-left if unknown else abs(left)) > max(ROUNDING * totals[total], 2 * slack):
                raise InputError(
                    f"{grouping.table.name}: {grouping.name(total)!r} is {totals[total]:g}, "
                    f"and its cells {grouping.names(keys)} add up to {told:g}. Mend the wrong "
                    "figure, add the missing cell, or drop any subtotals."
                )
            if len(unknown) == 1:
                cells[unknown[0]], has_changed = max(left, 0.0), True


def _stated_whole(cells: Figures, totals: Figures) -> float:
    """Return the sum of some totals that hold each cell once, or zero if there are none."""
    members = _members(cells, totals)
    for summed in sorted(set(map(_summed_axes, totals)), key=lambda axes: (-len(axes), axes)):
        margin = [total for total in totals if _summed_axes(total) == summed]
        if sum(len(members[total]) for total in margin) == len(cells):
            return sum(totals[total] for total in margin)
    return 0.0


def _warn_of_thousands_points(cells: Figures, grouping: Grouping) -> None:
    """Warn of counts such as 1.234 beside 987: a CSV reader takes the point for a decimal mark."""
    given = {key: figure for key, figure in cells.items() if figure > 0}
    dotted = [key for key, figure in given.items() if round(figure, 2) != figure]
    is_grouped = all(1 <= figure < 1000 and round(figure, 3) == figure for figure in given.values())
    if dotted and is_grouped and any(figure % 1 == 0 for figure in given.values()):
        warnings.warn(
            f"{grouping.table.name} has whole numbers, and {given[dotted[0]]} for "
            f"{grouping.name(dotted[0])!r}. If its points group thousands, read it with "
            'read_csv(thousands=".", decimal=",").',
            EOPlusWarning,
            stacklevel=2,
        )


def _implied_whole(cells: Figures, unlisted: list[Key], grouping: Grouping) -> float:
    """Return 1 for fractions, 100 for percentages, and the sum of counts."""
    table, told = grouping.table.name, _sum(cells.values())
    unknown = [key for key, figure in cells.items() if math.isnan(figure)]
    needed = [key for key in unknown if key in grouping.home.counts]
    whole = None
    if any(entry.is_percentage for entry in grouping.cells.values()):
        whole = 100.0
    elif all(figure < 1 for figure in cells.values() if figure >= 0):
        whole = 1.0
    if whole and (_is_near(told, whole) or (unknown and told < whole)):
        return whole
    if not needed:
        if not _is_near(told, 100):
            _warn_of_thousands_points(cells, grouping)
        if whole and told:
            warnings.warn(
                f"{table}: {grouping.names(cells)} add up to {told:g}, not to "
                f"{whole:g}, and are scaled to do so. Look for a missing or a wrong cell.",
                EOPlusWarning,
                stacklevel=2,
            )
        return told
    if whole is None and told <= 100 * (1 + ROUNDING):
        if not _is_near(told, 100, NOTHING_LEFT):
            warnings.warn(
                f"{table} has no total, and is read as percentages, which leave {100 - told:g} "
                f"for {grouping.names(unknown)}. If it holds counts, add a Total row.",
                EOPlusWarning,
                stacklevel=2,
            )
        return 100.0
    if unlisted:
        raise unlisted_error(unlisted, grouping)
    raise InputError(
        f"{table} has no figure for {grouping.names(needed)}, and no total from which to work "
        "out the shares. Add a Total row, or a figure for each cell."
    )
