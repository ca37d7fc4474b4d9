"""The figures of a table, which a CSV file often gives as text."""

import math
import re
from collections.abc import Sequence
from typing import Any

from torch_eoplus.errors import InputError
from torch_eoplus.moments.tables.labels import is_blank, tidy

_SUPPRESSED = re.compile(
    r"[-.:*#?\u2020\u2021 ]+|[<>\u2264\u2265]=? ?[\d.,]+ ?%?|[(\[]?([a-z]|x+|n[./]?[adps]\.?)[)\]]?"
    r"|[(\[]?(#n/a|<na>|nan|null|none|nil|missing|unknown|suppressed|supp\.?|withheld|redacted"
    r"|confidential|masked|unavailable|no data|low|not (available|applicable|published))[)\]]?"
)
_FOOTNOTE = re.compile(r"(?<=[\d%]) ?([*\u2020\u2021]+|\([a-z]\)|\[\w{1,2}\])$")
_UNIT = re.compile("^[$€£¥₹] ?|(?<=^-)[$€£¥₹]| ?[%$€£¥₹]$")


def _number_pattern(group: str, point: str) -> re.Pattern[str]:
    whole = rf"\d*|[1-9]\d{{0,2}}([{group} ']\d{{3}})+|[1-9]\d?([{group}]\d\d)+[{group}]\d{{3}}"
    return re.compile(rf"[-+]?(?=[{point}]?\d)({whole})([{point}]\d*)?(e[-+]?\d+)?")


_BY_DECIMAL_MARK = {".": _number_pattern(",", "."), ",": _number_pattern(".", ",")}


def is_percentage(value: Any) -> bool:
    """Tell a figure that is written with a percent sign."""
    return isinstance(value, str) and "%" in tidy(value) and not is_suppressed(value)


def is_suppressed(value: Any) -> bool:
    """Tell a blank, or a mark that stands for a withheld figure, such as "x", ".." or "<5"."""
    return is_blank(value) or (
        isinstance(value, str) and _SUPPRESSED.fullmatch(tidy(value).casefold()) is not None
    )


def is_figure(value: Any) -> bool:
    """Tell a number, or text that spells one."""
    if isinstance(value, str):
        return bool(_readings(value))
    return hasattr(value, "__float__") and not is_blank(value)


def read_figures(cells: Sequence[tuple[str, Any]], table: str) -> list[float]:
    """Return the number in each named cell as written, so 12.5 for "12.5%"; NaN if suppressed.

    A comma groups thousands, unless some cell such as "12,5" shows it to be the decimal mark.
    """
    readings: dict[int, dict[str, float]] = {}
    for place, (name, value) in enumerate(cells):
        if is_suppressed(value):
            continue
        if is_figure(value):
            is_text = isinstance(value, str)
            readings[place] = _readings(value) if is_text else dict.fromkeys(".,", float(value))
        if place not in readings or not all(map(math.isfinite, readings[place].values())):
            raise InputError(
                f"{table}: the cell {name!r} is {str(value)!r}, which is not a finite number. "
                "Write it as a plain number, or leave it blank if it is not known."
            )
    mark = _decimal_mark(cells, readings, table)
    return [readings[place][mark] if place in readings else math.nan for place in range(len(cells))]


def _bare(text: str) -> str:
    return _UNIT.sub("", _FOOTNOTE.sub("", tidy(text).casefold()))


def _readings(text: str) -> dict[str, float]:
    """Return the number that `text` spells under each decimal mark that it allows."""
    text = _bare(text)
    return {
        mark: float(re.sub(rf"[^-+\de{mark}]", "", text).replace(",", "."))
        for mark, pattern in _BY_DECIMAL_MARK.items()
        if pattern.fullmatch(text)
    }


def _decimal_mark(
    cells: Sequence[tuple[str, Any]], readings: dict[int, dict[str, float]], table: str
) -> str:
    def quoted(place: int) -> str:
        return f"{cells[place][0]!r} is {cells[place][1]!r}"

    witnesses = {next(iter(found)): place for place, found in readings.items() if len(found) == 1}
    if len(witnesses) > 1:
        raise InputError(
            f"{table}: the cell {quoted(witnesses[','])} and {quoted(witnesses['.'])}, so the "
            "decimal mark is not clear. Write all figures in one way."
        )
    if witnesses:
        return next(iter(witnesses))
    texts = {
        place: _bare(cells[place][1]) for place in readings if isinstance(cells[place][1], str)
    }
    dotted = [place for place, text in texts.items() if "." in text]
    others = [place for place, text in texts.items() if "." not in text and text != "0"]
    if dotted and others:
        raise InputError(
            f"{table}: the cell {quoted(dotted[0])} and {quoted(others[0])}, so the point may "
            "group thousands. Give numbers, as read_csv(thousands=..., decimal=...) makes them."
        )
    return "."
