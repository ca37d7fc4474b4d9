"""Numeric options as plain Python numbers, whether given so or as NumPy or torch scalars."""

import math
from numbers import Real
from typing import Any

from torch_eoplus.errors import InputError


def whole_number(value: Any, name: str, least: int) -> int:
    """Return `value` as an `int`, refusing anything else and anything under `least`."""
    number = _plain(value)
    if isinstance(number, bool) or not isinstance(number, int) or number < least:
        raise InputError(f"{name} is {value!r}. Give a whole number of at least {least}.")
    return number


def real_number(value: Any, name: str, above: float = -math.inf, below: float = math.inf) -> float:
    """Return `value` as a `float`, refusing anything not strictly between the two bounds."""
    number = _plain(value)
    if isinstance(number, bool) or not (isinstance(number, Real) and above < float(number) < below):
        wanted = "a finite number" if above == -math.inf else f"a finite number above {above}"
        if below < math.inf:
            wanted = f"a number between {above} and {below}"
        raise InputError(f"{name} is {value!r}. Give {wanted}.")
    return float(number)


def _plain(value: Any) -> Any:
    return value.item() if getattr(value, "ndim", None) == 0 else value
