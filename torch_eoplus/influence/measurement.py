"""A function of a test row's output that takes the place of its loss."""

from collections.abc import Callable, Mapping
from typing import Any

from torch import Tensor, nn

from torch_eoplus.errors import InputError, InputTypeError
from torch_eoplus.problem.data.forward import Forward
from torch_eoplus.problem.data.trees import Batch

Measurement = Callable[[Any, Any], Tensor]


def require_measurement(measurement: Any) -> None:
    """Refuse anything but a function or None."""
    if measurement is not None and (isinstance(measurement, type) or not callable(measurement)):
        raise InputTypeError(
            f"`measurement` is {measurement!r}. "
            "Give a function (output, target) -> one value a row."
        )


def measured(
    measurement: Measurement, forward: Forward, model: nn.Module, batch: Batch
) -> tuple[Tensor, Tensor]:
    """Return the rows' measurements, as the output of a `Forward` that needs no target."""
    output, target = forward(model, batch)
    output = output["logits"] if isinstance(output, Mapping) and "logits" in output else output
    values = measurement(output, target)
    lengths = [len(one) for one in (target, output) if isinstance(one, Tensor) and one.ndim]
    if not isinstance(values, Tensor) or (lengths and not _is_one_a_row(values, lengths[0])):
        seen = f"shape {tuple(values.shape)}" if isinstance(values, Tensor) else repr(type(values))
        raise InputError(
            f"`measurement` returned {seen}. Return a tensor with one value a row, and no sum or "
            "mean over the rows."
        )
    has_graph = isinstance(output, Tensor) and output.requires_grad
    if not values.is_floating_point() or (has_graph and not values.requires_grad):
        raise InputError(
            "`measurement` has no gradient in the output, so every score would be zero. Use a "
            "smooth function, such as a margin in place of an accuracy, and no detach()."
        )
    return values.reshape(-1), values.detach().reshape(-1)


def _is_one_a_row(values: Tensor, rows: int) -> bool:
    return values.shape in ((rows,), (rows, 1)) or (rows == 1 and values.ndim == 0)
