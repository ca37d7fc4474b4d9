"""Mistakes in the set-up, found before training rather than after it."""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import islice

import torch

from torch_eoplus.corrector import ControlVariateCorrector
from torch_eoplus.errors import (
    InputError,
    NotFiniteError,
    SolverError,
    UnsupportedError,
)
from torch_eoplus.lightning.frameworks import Trainer
from torch_eoplus.methods.base import Method
from torch_eoplus.methods.bootstrap.method import Bootstrap, require_enough
from torch_eoplus.methods.fixed import Fixed
from torch_eoplus.moments.base import MomentContext, SideInformation
from torch_eoplus.moments.family import MomentFamily
from torch_eoplus.moments.terms import GradientShaped
from torch_eoplus.problem.data import trees
from torch_eoplus.problem.data.columns import RowValues
from torch_eoplus.problem.data.trees import Batch
from torch_eoplus.problem.derivatives.linearization import Linearization
from torch_eoplus.problem.model.constraints import Constraint
from torch_eoplus.problem.model.parameters import select_parameters
from torch_eoplus.problem.problem import Problem

_SHARDED = {"FSDPStrategy", "DeepSpeedStrategy", "ModelParallelStrategy", "XLAFSDPStrategy"}
_WHOLE = {"SingleDeviceStrategy", "DDPStrategy"}
_SAMPLE_ROWS = 32


def check_strategy(trainer: Trainer) -> None:
    """Refuse a strategy under which a process does not hold the whole model."""
    # By name, since each of the two packages has classes of its own.
    kinds = {kind.__name__ for kind in type(trainer.strategy).__mro__}
    if kinds & _SHARDED or (trainer.world_size > 1 and not kinds & _WHOLE):
        raise UnsupportedError(
            f"{type(trainer.strategy).__name__} shards the model, or is not torch.distributed. "
            "Use one device, 'ddp' or 'ddp_spawn'; or load the consolidated checkpoint after "
            "training and give it to ControlVariateCorrector."
        )


def check_module(corrector: ControlVariateCorrector) -> None:
    """Refuse a module that cannot be run, or whose weights would round the shift away."""
    module = corrector.model
    if corrector.forward is None and module.forward.__qualname__ == "LightningModule.forward":
        raise InputError(
            f"{type(module).__name__} has no `forward`, and the callback does not call "
            "`training_step`. Define it, or give forward=lambda model, batch: (output, target)."
        )
    for name, parameter in select_parameters(module, corrector.parameters).items():
        if torch.finfo(parameter.dtype).bits < 32:
            raise UnsupportedError(
                f"The parameter {name} is {parameter.dtype}, too coarse to hold a shift. "
                "Keep the weights in float32, as precision='bf16-mixed' and '16-mixed' do."
            )


def rehearse(
    corrector: ControlVariateCorrector,
    data: Iterable[Batch],
    validation: Iterable[Iterable[Batch]],
    labels: dict[str, RowValues | None],
) -> None:
    """Call the loss and every function of the user's on a few of this rank's rows."""
    # An untrained model may give values that a trained one will not.
    with suppress(NotFiniteError, SolverError, torch.linalg.LinAlgError, _NoRowsError):
        problem = Problem(
            corrector.model,
            corrector.loss,
            _first_rows(data),
            parameters=corrector.parameters,
            forward=corrector.forward,
            weight_decay=corrector.weight_decay,
        )
        with problem.session():
            if corrector.project is not None:
                Constraint(corrector.project, problem.space)(problem.theta)
            context = MomentContext(Linearization(problem))
            widths = [_evaluate(source, context) for source in corrector.moments]
            _check_method(corrector.method, problem.space.size, widths)
            _label(problem, labels)
            for held_out in validation:
                _label(problem.on(_first_rows(held_out), "validation"), labels)


def _label(problem: Problem, labels: dict[str, RowValues | None]) -> None:
    # Apart from the problem itself, which would refuse a few rows that all weigh nothing.
    for name, function in labels.items():
        problem.label(function, f"`{name}`")


def _evaluate(source: SideInformation, context: MomentContext) -> int | None:
    """Call the source's functions, and return its number of moments if that is already known."""
    problem = context.problem
    with suppress(NotFiniteError):
        if isinstance(source, MomentFamily):
            members = list(source.members.values())
            if source.bounds is not None:
                members.append(source.member([0.5] * source.bounds[0].numel(), problem.theta)[1])
            for member in members:
                _evaluate(member, context)
        elif isinstance(source, GradientShaped):
            for term in source.terms(context):
                term.on(problem)
        else:
            return source.rehearse(context)
    return None


def _check_method(method: Method, parameters: int, widths: list[int | None]) -> None:
    known = sum(filter(None, widths))
    if isinstance(method, Bootstrap) and method.replications is not None:
        require_enough(method.replications, known)
    if isinstance(method, Fixed) and widths and None not in widths:
        method._matrix(parameters, known)


class _NoRowsError(Exception):
    """This rank's shard is empty, which other ranks may make up for."""


def _first_rows(batches: Iterable[Batch]) -> Iterator[Batch]:
    rows = 0
    for batch in islice(batches, _SAMPLE_ROWS):
        yield batch
        rows += trees.plain_rows(batch) or _SAMPLE_ROWS
        if rows >= _SAMPLE_ROWS:
            return
    if rows == 0:
        raise _NoRowsError
