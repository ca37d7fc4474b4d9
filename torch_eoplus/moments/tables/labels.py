"""When two labels are the same, when one is a total, and when one looks like a slip for another."""

import datetime
import difflib
import re
import unicodedata
from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np

_MOST_LISTED = 8
_ALIKE = 0.75
"""The share of letters in common from which two labels look like one: one wrong letter in four."""

_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u00ad"))
_PLAIN_MARKS = str.maketrans("\u2010\u2012\u2013\u2014\u2212\u2018\u2019", "-----''")
_TOTAL = re.compile(r"(sub-?)?totals?\b.*|.*\btotals?\W*|(all|both)\b(?! other).*|overall|sum")


def tidy(text: str) -> str:
    """Return text without stray spaces and quotes, and with plain digits and dashes."""
    # Superscripts mark footnotes, and normalising would turn them into digits of the number.
    text = re.sub("[\u00b9\u00b2\u00b3\u2070-\u2079]+", r"[\g<0>]", text)
    text = unicodedata.normalize("NFKC", text).translate(_INVISIBLE).translate(_PLAIN_MARKS)
    return " ".join(text.split()).strip("\"' ")


def is_blank(value: Any) -> bool:
    """Tell an empty cell, as any library holds it."""
    if isinstance(value, str):
        return not tidy(value)
    try:
        return value is None or bool(value != value)
    except TypeError:  # The missing value of pandas has no truth value.
        return True


def key_of(label: Any) -> Hashable:
    """Return what all spellings of a label share, such as 1, 1.0 and " 01". A blank gives None."""
    if is_blank(label):
        return None
    text = shown(label).casefold()
    if text in ("true", "false"):
        return int(text == "true")
    if re.fullmatch(r"[-+]?\d+", text):
        return int(text)
    if re.fullmatch(r"[-+]?\d*\.\d+", text):
        return float(text)
    return re.sub(r" ?([-/,+<>]) ?", r"\1", re.sub(r"(?<=\d)\.0\b", "", text.replace("_", " ")))


def shown(label: Any) -> str:
    """Return a label as messages and reports write it."""
    if is_blank(label):
        return "(blank)"
    if isinstance(label, datetime.date | np.datetime64):
        return re.sub(r"( 00:00(:00)?)?(\.0+)?$", "", str(label).replace("T", " "), count=1)
    return tidy(label.decode(errors="replace") if isinstance(label, bytes) else str(label))


def listed(names: Iterable[str]) -> str:
    """Return the first few names, for a message."""
    quoted = list(map(repr, names))
    rest = len(quoted) - _MOST_LISTED
    return ", ".join(quoted[:_MOST_LISTED]) + f" and {rest} more" * (rest > 0)


def is_total(key: Hashable) -> bool:
    """Tell a label such as "Total", "All regions" or "Both sexes"."""
    return isinstance(key, str) and _TOTAL.fullmatch(key) is not None


def look_alike(left: Hashable, right: Hashable) -> bool:
    """Tell whether one key may be the other misspelt, shortened or given a footnote."""
    if not isinstance(left, str) or not isinstance(right, str):
        return False
    numbers = [re.findall(r"\d+", key) for key in (left, right)]
    if all(numbers) and numbers[0] != numbers[1]:
        return False  # "Zone 11" and "Zone 12" are two zones.
    is_cut = left.startswith(right.rstrip(".")) or right.startswith(left.rstrip("."))
    is_swapped = sorted(left) == sorted(right)
    return is_cut or is_swapped or difflib.SequenceMatcher(None, left, right).ratio() >= _ALIKE
