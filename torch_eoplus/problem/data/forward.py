"""How a batch becomes an output and a target when the user gives no `forward`."""

import functools
import inspect
import warnings
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

from torch import Tensor, nn
from torch.nn import functional

from torch_eoplus.errors import EOPlusWarning, InputError, InputTypeError
from torch_eoplus.problem.data.trees import Batch, copied, plain_rows, take

Forward = Callable[[nn.Module, Batch], tuple[Any, Any]]

_TARGET_KEYS = ("labels", "label", "targets", "target", "y")
_INPUT_KEYS = ("inputs", "input", "features", "x")
_POSITIONAL = (inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD)
_IGNORED_LABEL = -100


class _Arguments:
    """What a model's `forward` takes."""

    def __init__(self, forward: Callable[..., Any], is_method: bool) -> None:
        every = list(inspect.signature(forward).parameters.values())
        every = every[1:] if is_method and every[0].kind in _POSITIONAL else every
        self.names = [one.name for one in every if one.kind in (*_POSITIONAL, one.KEYWORD_ONLY)]
        self.positional = [one.name for one in every if one.kind in _POSITIONAL]
        self.required = [
            one.name for one in every if one.name in self.names and one.default is one.empty
        ]
        self.takes_any = any(one.kind is one.VAR_KEYWORD for one in every)


_known_arguments = functools.lru_cache(maxsize=64)(_Arguments)


def _arguments_of(model: nn.Module) -> _Arguments:
    function = getattr(model.forward, "__func__", None)
    return _known_arguments(function, True) if function else _Arguments(model.forward, False)


def default_forward(
    model: nn.Module, batch: Batch, *, gives_target: bool = False
) -> tuple[Any, Any]:
    """Read a lone tensor, an (input, target, ...) sequence, or a mapping with a target key.

    The model sees the target only if it cannot run without, or with `gives_target`.
    """
    if isinstance(batch, Tensor):
        return model(batch), batch
    if isinstance(batch, tuple | list) and batch:
        return _from_sequence(model, batch, gives_target)
    if not isinstance(batch, Mapping):
        raise InputTypeError(
            f"A batch is a {type(batch).__name__}, which has no default reading. Give a list "
            "of numbers as torch.tensor(numbers), and other batches with "
            "forward=lambda model, batch: (output, target)."
        )
    target, arguments = (
        next((key for key in _TARGET_KEYS if key in batch), None),
        _arguments_of(model),
    )
    inputs = {key: value for key, value in batch.items() if key != target}
    lone = next(iter(inputs)) if len(inputs) == 1 else None
    lone = next((key for key in _INPUT_KEYS if key in inputs), lone)
    has_names = any(key in arguments.names for key in inputs)
    if target is None or not (has_names or lone or arguments.takes_any):
        raise InputError(
            f"A batch has the keys {list(batch)}, which do not tell the input from the target. "
            f"Call the target one of {_TARGET_KEYS} and the inputs after the model's arguments, "
            "or give forward=lambda model, batch: (output, target)."
        )
    lacks_first = any(name not in inputs for name in arguments.required[:1])
    is_unnamed = lone is not None and lone not in arguments.names and (lacks_first or not has_names)
    positional = [inputs.pop(lone)] if is_unnamed else []
    # An encoder-decoder makes its decoder's inputs from the labels.
    decodes = _setting(model, "is_encoder_decoder") and "decoder_input_ids" not in inputs
    if gives_target or decodes or target in arguments.required[len(positional) :]:
        inputs[target] = batch[target]
    return _called(model, arguments, positional, inputs), batch[target]


def _from_sequence(model: nn.Module, batch: Batch, gives_target: bool) -> tuple[Any, Any]:
    first, last, arguments = batch[0], len(batch) - 1, _arguments_of(model)
    if isinstance(first, Mapping) and _are_keywords(first, arguments):
        return _called(model, arguments, [], dict(first)), batch[min(1, last)]
    count = max(1, sum(name in arguments.required for name in arguments.positional))
    if isinstance(first, tuple | list) and 1 < count <= len(first):
        return model(*first), batch[min(1, last)]
    return model(*batch[: count + gives_target]), batch[min(count, last)]


def _are_keywords(inputs: Mapping[str, Any], arguments: _Arguments) -> bool:
    """Tell a dict of arguments, as a tokenizer gives, from a dict that is the one argument."""
    if not arguments.positional:
        return arguments.takes_any and "input_ids" in inputs
    return arguments.positional[0] in inputs and len(arguments.names) + arguments.takes_any > 1


def _called(
    model: nn.Module, arguments: _Arguments, positional: list[Any], keywords: dict[str, Any]
) -> Any:
    """Give the model every keyword that it takes, by name or through **kwargs."""
    keywords = {
        key: value
        for key, value in keywords.items()
        if key in arguments.names or (arguments.takes_any and isinstance(key, str))
    }
    while True:
        try:
            return model(*positional, **keywords)
        except TypeError as error:
            # A wrapper has passed on a column that is only there for functions of the batch.
            refused = [key for key in keywords if f"keyword argument {key!r}" in str(error)]
            if not refused:
                raise
            del keywords[refused[0]]


def _setting(model: nn.Module, name: str) -> bool:
    """Return a flag of a Hugging Face model's configuration."""
    return getattr(getattr(model, "config", None), name, False) is True


def warn_of_second_input(model: nn.Module, batch: Batch) -> None:
    """Warn of a batch that could as well be (input, second input, target)."""
    if not isinstance(batch, tuple | list) or len(batch) < 3:
        return
    arguments, runs = _arguments_of(model), False
    if len(arguments.positional) < 2 or arguments.positional[1] in arguments.required:
        return
    with suppress(Exception):
        few = take(batch, slice(0, 2)) if plain_rows(batch) else batch
        runs = model(*copied(few[:2])) is not None
    if runs:
        warnings.warn(
            f"A batch has {len(batch)} entries, and batch[1] is taken as the target, though it "
            f"could be the model's argument `{arguments.positional[1]}`. Say which with `forward`, "
            "as in forward=lambda model, batch: (model(batch[0], batch[1]), batch[2]).",
            EOPlusWarning,
            stacklevel=2,
        )


def has_unshifted_labels(model: nn.Module, batch: Batch) -> bool:
    """Tell whether this is a Hugging Face causal language model, with its inputs as the labels."""
    if not isinstance(batch, Mapping) or not {"input_ids", "labels"} <= set(batch):
        return False
    generates = any(hasattr(type(one), "generate") for one in model.modules())
    tokens, labels = batch["input_ids"], batch["labels"]
    if not generates or _setting(model, "is_encoder_decoder") or tokens.shape != labels.shape:
        return False
    return bool(((labels == tokens) | (labels == _IGNORED_LABEL)).all())


def with_next_labels(forward: Forward, model: nn.Module, batch: Batch) -> tuple[Any, Any]:
    """Hold each position against the next label, as such a model's own loss does."""
    output, labels = forward(model, batch)
    return output, functional.pad(labels[:, 1:], (0, 1), value=_IGNORED_LABEL)


def with_logits(forward: Forward, model: nn.Module, batch: Batch) -> tuple[Any, Any]:
    """Take the logits from an output that names them."""
    output, target = pair_of(forward, model, batch)
    has_logits = isinstance(output, Mapping) and "logits" in output
    return output["logits"] if has_logits else output, target


def pair_of(forward: Forward, model: nn.Module, batch: Batch) -> tuple[Any, Any]:
    """Call `forward` on a batch that it may write into."""
    result = forward(model, copied(batch))
    if not isinstance(result, tuple | list) or len(result) != 2:
        raise InputTypeError("`forward` must return the pair (output, target).")
    return result[0], result[1]


def output_and_target(forward: Forward, model: nn.Module, batch: Batch) -> tuple[Tensor, Tensor]:
    """Call `forward`, and check that it gives two tensors with the same number of rows."""
    output, target = with_logits(forward, model, batch)
    if not isinstance(output, Tensor) or not isinstance(target, Tensor):
        raise InputTypeError(
            f"The output is a {type(output).__name__} and the target a {type(target).__name__}. "
            "Give batches of tensors rather than single rows; a loss of your own that takes them "
            "as they are; or forward=lambda model, batch: (output, target), with two tensors."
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
