"""Checks of the values and functions that users pass."""

import math
import operator
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from torch_eoplus.errors import (
    CallError,
    InputError,
    InputTypeError,
    MissingIndexError,
    MissingKeyError,
)

_EXPLAINED: dict[type[Exception], type[Exception]] = {
    RuntimeError: CallError,
    TypeError: InputTypeError,
    ValueError: InputError,
    IndexError: MissingIndexError,
    KeyError: MissingKeyError,
}


def require_number(
    name: str, value: Any, *, positive: bool = False, signed: bool = False, below: float = math.inf
) -> float:
    """Return `value` as a float under `below`: ≥ 0, or > 0 if `positive`, or any if `signed`."""
    wanted = "a finite number" + f" {'>' if positive else '≥'} 0" * (not signed)
    wanted += f" and < {below:g}" * (below < math.inf)
    try:
        number = float(None if isinstance(value, str | bytes) else value)  # type: ignore[arg-type]
    except (TypeError, ValueError, RuntimeError):
        raise InputTypeError(f"{name} is {value!r}. Give {wanted}.") from None
    if not 0 <= (abs(number) if signed else number) < below or (positive and number == 0):
        raise InputError(f"{name} is {value}. Give {wanted}.")
    return number


def require_count(name: str, value: Any, least: int = 1) -> int:
    """Return `value` as an int, if it is a whole number of at least `least`."""
    if not hasattr(value, "__index__") or isinstance(value, bool) or value < least:
        raise InputError(f"{name} is {value!r}. Give a whole number ≥ {least}.")
    return operator.index(value)


def require_one_of(name: str, value: Any, choices: tuple[str, ...]) -> None:
    """Refuse any value but the `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} is {value!r}. Use one of {', '.join(map(repr, choices))}.")


def require_function(function: Callable[..., Any], name: str) -> Callable[..., Any]:
    """Refuse values where a function of the batch is needed."""
    if not callable(function):
        raise InputTypeError(
            f"`{name}` is a {type(function).__name__}. Give a function of the batch, "
            "such as `lambda batch: batch[1]`."
        )
    return function


@contextmanager
def explaining(subject: str, cure: Callable[[], str]) -> Iterator[None]:
    """Say where and why a call of the user's code may have failed, keeping the built-in type."""
    try:
        yield
    except Exception as error:
        if type(error) not in _EXPLAINED:
            raise
        seen = f"{type(error).__name__}: {str(error).rstrip('.')}"
        raise _EXPLAINED[type(error)](f"{subject} raised {seen}. {cure()}") from error
