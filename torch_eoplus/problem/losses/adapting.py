"""The user's `forward` and loss in the one form that the rest knows: a loss of two tensors."""

import warnings
from collections.abc import Mapping
from contextlib import suppress
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from torch_eoplus.errors import InputError, InputTypeError, UnsupportedError
from torch_eoplus.problem.data.forward import (
    Forward,
    default_forward,
    has_unshifted_labels,
    warn_of_second_input,
    with_logits,
    with_next_labels,
)
from torch_eoplus.problem.data.trees import Batch
from torch_eoplus.problem.losses.layout import Loss, Packed
from torch_eoplus.problem.losses.opening import MOST_SHARED, Opened
from torch_eoplus.problem.losses.reading import Reading
from torch_eoplus.problem.losses.row_forms import name_of
from torch_eoplus.problem.losses.row_loss import family_of, placed
from torch_eoplus.problem.model.calls import is_plain_stack, last_layer, layers_of, recorded
from torch_eoplus.problem.model.functional import FunctionalModel
from torch_eoplus.problem.model.nested import tensors_of
from torch_eoplus.problem.model.trials import FEW_ROWS, Trials


def adapted(
    model: FunctionalModel, forward: Forward, loss: Loss, batch: Batch
) -> tuple[Forward, Loss]:
    """Return the same objects if they have that form, and settle which layer is the last.

    Needs the model borrowed, and one `batch` to try it on.
    """
    is_own = family_of(loss) is None
    if not is_own and forward is default_forward and is_plain_stack(model.module):
        return forward, loss
    trials = Trials(model, forward, batch)
    if forward is default_forward:
        with trials.live() as module:
            warn_of_second_input(module, batch)
    if not is_own:
        _settle_last_layer(trials, partial(with_logits, trials.forward))
        if forward is default_forward and has_unshifted_labels(model.module, batch):
            return partial(with_next_labels, trials.forward), loss
        output, target = trials.first
        is_square = isinstance(output, Tensor) and output.shape == (FEW_ROWS, FEW_ROWS)
        if not is_square and not (isinstance(target, Tensor) and trials.varies(target)):
            return trials.forward, loss
    reading = _first_that_runs(trials, placed_beside(model, loss))
    if is_own:
        _settle_last_layer(trials, reading.forward, reading.loss if reading.runs else None)
        reading = reading if model.beside_last_layer is None else reading.again()
    _require_readable(model, reading)
    if not reading.runs or (not is_own and reading.is_plain):
        return reading.forward, loss  # `RowLoss` may find other shapes, or say what is wrong.
    if trials.selected_among(reading.leaves) or reading.has_statistic or reading.linear:
        reading = _opened(trials, reading)
    if reading.is_plain or not reading.varying:
        return reading.forward, loss
    packed = Packed(reading.forward, reading.loss, reading.parts())
    return packed.forward, packed


def placed_beside(model: FunctionalModel, loss: Loss) -> Loss:
    """Return `loss` for the model's dtype. One that is part of the model must go on seeing θ."""
    is_part = isinstance(loss, nn.Module) and set(loss.modules()) & set(model.module.modules())
    return loss if is_part else placed(loss, torch.empty(0, dtype=model.dtype, device=model.device))


def _first_that_runs(trials: Trials, loss: Loss) -> Reading:
    """Give the loss the whole output, its logits, or that of a model which saw the target."""
    whole = Reading(trials, trials.forward, loss, trials.first)
    output = whole.pair[0]
    if whole.runs or isinstance(output, Tensor):
        return whole
    others: list[Forward] = []
    if isinstance(output, Mapping) and "logits" in output:
        others.append(partial(with_logits, trials.forward))
    if trials.forward is default_forward:
        others.append(partial(default_forward, gives_target=True))
    readings = []
    for forward in others:
        with suppress(Exception):
            readings.append(Reading(trials, forward, loss))
    usable = [one for one in readings if one.runs] + [one for one in readings if one.is_plain]
    return next(iter(usable), whole)


def _settle_last_layer(trials: Trials, forward: Forward, loss: Loss | None = None) -> None:
    model = trials.model
    if model.beside_last_layer is None:
        return
    with recorded(layers_of(model.module)) as outputs, trials.live():
        pair = trials.run(forward)
        with warnings.catch_warnings(action="ignore"):
            result: Any = pair[0] if loss is None else loss(*pair)
        names = last_layer(tensors_of(result).values(), outputs, trials.values)
    if not names:
        raise InputError(
            "parameters='last_layer' finds no layer that the output depends on. Look for "
            "no_grad() or detach() in the forward pass, or name the parameters."
        )
    model.select(names | model.beside_last_layer)


def _require_readable(model: FunctionalModel, reading: Reading) -> None:
    name, result = name_of(reading.loss), reading.result
    if reading.differentiates and not reading.runs:
        raise UnsupportedError(
            f"The loss `{name}` takes a derivative, but is given values with no graph. Take it in "
            "`forward`, with create_graph=True, and return it in the output."
        )
    if isinstance(result, Exception) and not all(isinstance(one, Tensor) for one in reading.pair):
        raise InputTypeError(
            f"The loss `{name}` raised {result!r} on an output of type "
            f"{type(reading.pair[0]).__name__} and a target of type "
            f"{type(reading.pair[1]).__name__}. Give a function of (output, target) as they are, "
            "or forward=lambda model, batch: (output, target), returning two tensors."
        ) from result
    if not isinstance(result, Tensor | Exception):
        raise InputTypeError(
            f"The loss `{name}` returned a {type(result).__name__}. Return one tensor: the total "
            "that training minimised, or one loss a row."
        )
    if reading.has_pairs_of_rows:
        raise InputError(
            f"The loss `{name}` couples rows: the output has an entry for each pair of them, as "
            "with negatives from the batch. Let each row hold all that it is compared with."
        )
    held = [n for n, parameter in model.parameters.items() if id(parameter) in reading.leaves]
    if held:
        raise UnsupportedError(
            f"The loss `{name}` holds its own reference to the parameter {held[0]}, so it cannot "
            "be tried at other values. Read it from the model inside the loss, or give a penalty "
            "on the weights as `weight_decay`."
        )


def _opened(trials: Trials, reading: Reading) -> Reading:
    """Draw the line at the model's output, its last layers or θ: the first that has curvature."""
    model, name = trials.model.module, name_of(reading.loss)
    levels = [[model], layers_of(model)] + [[]] * reading.is_already_the_loss
    usable = None
    for modules in [] if trials.differentiates else levels:
        opened = Opened(trials, reading.forward, reading.loss, modules)
        found = Reading(trials, opened.forward, opened) if opened.is_affordable else None
        if found and found.runs and found.varying and not found.has_statistic:
            if not found.linear:
                return found
            if not modules or not found.is_already_the_loss:
                usable = usable or found
    direct = trials.selected_among(reading.leaves)
    if usable and (direct or reading.has_statistic):
        return usable
    if direct:
        raise UnsupportedError(
            f"The loss `{name}` uses parameters of the model itself, such as {direct[0]}; the "
            f"limit is {MOST_SHARED} numbers. Give a penalty on the weights as `weight_decay`, or "
            "leave them out of `parameters`."
        )
    if usable or not reading.is_already_the_loss:
        return reading
    raise UnsupportedError(
        f"The output is already the loss, so `{name}` has no curvature, and the predictions that "
        "it came from cannot be found. Let `forward` return the predictions or residuals, one "
        "entry a row, and square or compare them in the loss."
    )
