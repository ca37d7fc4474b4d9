"""How a batch becomes an output and a target when the user gives no `forward`."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

from torch import Tensor, nn

from torch_eoplus.errors import InputError, InputTypeError
from torch_eoplus.problem.data.trees import Batch, copied

Forward = Callable[[nn.Module, Batch], tuple[Any, Any]]

_TARGET_KEYS = ("labels", "label", "targets", "target", "y")
_INPUT_KEYS = ("inputs", "input", "features", "x")


def default_forward(model: nn.Module, batch: Batch) -> tuple[Any, Any]:
    """Read a lone tensor, an (input, target, ...) sequence, or a mapping with a target key."""
    if isinstance(batch, Tensor):
        return model(batch), batch
    if isinstance(batch, tuple | list) and batch:
        return model(batch[0]), batch[min(1, len(batch) - 1)]
    if not isinstance(batch, Mapping):
        raise InputTypeError(
            f"A batch is a {type(batch).__name__}, which has no default reading. Give a list "
            "of numbers as torch.tensor(numbers), and other batches with "
            "forward=lambda model, batch: (output, target)."
        )
    target = next((key for key in _TARGET_KEYS if key in batch), None)
    inputs = {key: value for key, value in batch.items() if key != target}
    accepted = inspect.signature(model.forward).parameters
    named = {key: value for key, value in inputs.items() if key in accepted}
    lone = next(iter(inputs)) if len(inputs) == 1 else None
    lone = next((key for key in _INPUT_KEYS if key in inputs), lone)
    if target is None or not (named or lone):
        raise InputError(
            f"A batch has the keys {list(batch)}, which do not tell the input from the target. "
            f"Call the target one of {_TARGET_KEYS} and the inputs after the model's arguments, "
            "or give forward=lambda model, batch: (output, target)."
        )
    return (model(**named) if named else model(inputs[lone])), batch[target]


def output_and_target(forward: Forward, model: nn.Module, batch: Batch) -> tuple[Tensor, Tensor]:
    """Call `forward`, and check that it gives two tensors with the same number of rows."""
    result = forward(model, copied(batch))
    if not isinstance(result, tuple | list) or len(result) != 2:
        raise InputTypeError("`forward` must return the pair (output, target).")
    output, target = result
    if isinstance(output, Mapping) and "logits" in output:
        output = output["logits"]
    if not isinstance(output, Tensor) or not isinstance(target, Tensor):
        raise InputTypeError(
            f"The output is a {type(output).__name__} and the target a {type(target).__name__}. "
            "Give batches of tensors rather than single rows, or "
            "forward=lambda model, batch: (output, target), returning two tensors."
        )
    if target.ndim == 1 and len(target) == 1 and output.shape[:1] != (1,):
        output = output[None]  # A bare squeeze() drops the row axis of a one-row batch.
    if output.ndim == 0 or output.shape[:1] != target.shape[:1]:
        raise InputError(
            f"The output has shape {tuple(output.shape)} and the target {tuple(target.shape)}: "
            "their lengths are unequal. Both need one entry a row, along the first axis; "
            "pass batches rather than single rows."
        )
    return output, target
