"""The `moments` argument as a list of sources."""

import inspect
from collections.abc import Sequence
from typing import Any

from torch_eoplus.errors import InputTypeError
from torch_eoplus.moments.base import CallbackMoment, SideInformation
from torch_eoplus.problem.data.columns import Callback

Moments = SideInformation | Callback | Sequence["Moments"]


def as_sources(moments: Moments) -> list[SideInformation]:
    """Flatten a source, a callback or a list of them."""
    if isinstance(moments, SideInformation):
        return [moments]
    if isinstance(moments, list | tuple):
        return [source for entry in moments for source in as_sources(entry)]
    if isinstance(moments, type) or not callable(moments) or not _takes_two(moments):
        raise InputTypeError(
            f"`moments` has {moments!r}. Give side information such as SymmetricNoise(), a "
            "function (model, batch) -> one value a row, or a list of them; [] is the control."
        )
    return [CallbackMoment(moments)]


def _takes_two(function: Any) -> bool:
    try:
        inspect.signature(function).bind(None, None)
    except TypeError:
        return False
    except ValueError:  # Some built-in functions have no signature.
        pass
    return True
