"""Ready-made values for the corrector's `project` argument."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torch_eoplus.errors import InputError
from torch_eoplus.problem.data.tables import as_tensor
from torch_eoplus.problem.model.constraints import Projection

__all__ = ["box", "non_negative", "simplex"]


def box(
    lower: Any = -math.inf, upper: Any = math.inf, *, parameters: str | Sequence[str] | None = None
) -> Projection:
    """Return the projection on lower ≤ parameter ≤ upper.

    Args:
        lower: A number, or an array that broadcasts to each parameter. None is no bound.
        upper: Likewise.
        parameters: The names of the parameters to constrain. By default all.
    """
    lower, upper = -math.inf if lower is None else lower, math.inf if upper is None else upper
    low, high = (as_tensor(bound, "A bound of the box").cpu().double() for bound in (lower, upper))
    if _common_shape(low, high) is None or not bool((low <= high).all()):
        raise InputError(
            f"The box runs from {low.tolist()} to {high.tolist()}. "
            "Give bounds of matching shapes, with each lower one at most its upper one."
        )
    return partial(_each, partial(_clamp, low, high), parameters)


def non_negative(*, parameters: str | Sequence[str] | None = None) -> Projection:
    """Return the projection on parameter ≥ 0.

    Args:
        parameters: The names of the parameters to constrain. By default all.
    """
    return box(0.0, parameters=parameters)


def simplex(total: float = 1.0, *, parameters: str | Sequence[str] | None = None) -> Projection:
    """Return the projection on entries that are ≥ 0 and sum to `total`, along the last axis.

    Args:
        total: The sum, such as 1 for a portfolio's weights.
        parameters: The names of the parameters to constrain, each on its own. By default all.
    """
    if not 0 < total < math.inf:
        raise InputError(f"total is {total}. Give the positive number that the entries sum to.")
    return partial(_each, partial(_onto_simplex, total), parameters)


def _each(
    project: Callable[[Tensor], Tensor],
    names: str | Sequence[str] | None,
    values: dict[str, Tensor],
) -> dict[str, Tensor]:
    chosen = list(values) if names is None else [names] if isinstance(names, str) else names
    for name in chosen:
        if name not in values:
            raise InputError(
                f"The projection names {name!r}, which is not among the parameters being "
                f"corrected. Use some of {list(values)}."
            )
    return {name: project(value) if name in chosen else value for name, value in values.items()}


def _clamp(low: Tensor, high: Tensor, value: Tensor) -> Tensor:
    low, high = low.to(value), high.to(value)
    for bound in (low, high):
        if _common_shape(bound, value) != value.shape:
            raise InputError(
                f"A bound of shape {tuple(bound.shape)} does not fit a parameter of shape "
                f"{tuple(value.shape)}. Give one number, or name the parameter with `parameters=`."
            )
    return value.maximum(low).minimum(high)


def _onto_simplex(total: float, value: Tensor) -> Tensor:
    """Subtract the level at which the positive parts sum to `total`."""
    # With the largest entry at zero, rounding does not grow with the distance from the simplex.
    vector = torch.atleast_1d(value)
    vector = vector - vector.amax(-1, keepdim=True)
    excess = vector.sort(-1, descending=True).values.cumsum(-1) - total
    levels = excess / torch.arange(1, vector.shape[-1] + 1, device=value.device)
    return (vector - levels.amax(-1, keepdim=True)).clamp(min=0).reshape(value.shape)


def _common_shape(left: Tensor, right: Tensor) -> torch.Size | None:
    try:
        return torch.broadcast_tensors(left, right)[0].shape
    except RuntimeError:
        return None
