"""The entry point: a trained model and side information in, a `Correction` out."""

import warnings
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

from torch import Tensor, nn

from torch_eoplus.arguments import require_one_of
from torch_eoplus.correction import Correction
from torch_eoplus.errors import EOPlusWarning, InputError, InputTypeError, SolverError
from torch_eoplus.fit.correct import correct_unconstrained_first
from torch_eoplus.fit.reweighting.correct import correct_biased
from torch_eoplus.fit.reweighting.options import BiasedSample
from torch_eoplus.fit.task import Task
from torch_eoplus.methods.analytic import Analytic
from torch_eoplus.methods.base import Method
from torch_eoplus.moments.sources import Moments, as_sources
from torch_eoplus.problem.data.columns import RowValues
from torch_eoplus.problem.data.forward import Forward
from torch_eoplus.problem.losses.row_loss import Loss
from torch_eoplus.problem.model.constraints import Constraint, Projection
from torch_eoplus.problem.model.parameters import Selection
from torch_eoplus.problem.problem import Problem
from torch_eoplus.problem.snapshot import Snapshot
from torch_eoplus.progress import showing_progress

_FEWEST_HELD_OUT = 8
"""With fewer, the standard error that a step must beat is itself mostly chance."""


class ControlVariateCorrector:
    """Turns side information into the shift θ̂ + Ĥ·M̄ of a trained model's parameters.

    Args:
        model: The trained model. `fit` leaves it as it found it.
        loss: What it was trained with: a `torch.nn` loss with any reduction, its functional form,
            or `(output, target) -> one loss a row`. A row's outputs are averaged.
        moments: The side information: a built-in such as `KnownMean`, a callback
            `(model, batch) -> (rows,) or (rows, m)` whose true mean is zero, or a list of them.
            An empty list is the control: the same steps with no side information.
        method: `Analytic()` (the default), `Bootstrap()` or `Fixed(adjustment)`.
        parameters: Names, submodules or "last_layer". By default all that require grad.
        forward: `(model, batch) -> (output, target)`. By default a tuple or list gives
            `(model(batch[0]), batch[1])` and a lone tensor `(model(batch), batch)`; a mapping
            has its target under "labels", "target" or "y".
        weight_decay: The objective is the mean loss plus `weight_decay / 2 · ‖θ‖²`, as in
            `torch.optim.SGD`.
        project: The projection on the feasible parameters: takes and returns a name-to-tensor dict.
        guard: Whether to drop contradicted or useless side information, and to scale down a shift
            that is larger than chance explains. Off, the diagnostics are reported all the same.
        progress: Whether to show progress bars. By default, for long work on a terminal.
        sample: "random" if the rows are a random sample of the population that the side
            information describes. "biased", or a `BiasedSample`, if they may not be: the rows are
            then reweighted to meet the claims, and the model is moved to fit the population.
        finish: Whether the shift may also finish the training. By default it does, unless the rows
            or the loss look unlike training's, and warns if that is most of the shift. True
            finishes whatever they look like; False never does, and takes a single step.
    """

    # For correctors that were pickled without these options.
    sample: str | BiasedSample = "random"
    finish: bool | None = None

    def __init__(
        self,
        model: nn.Module,
        loss: Loss,
        moments: Moments,
        *,
        method: Method | None = None,
        parameters: Selection = None,
        forward: Forward | None = None,
        weight_decay: float = 0.0,
        project: Projection | None = None,
        guard: bool = True,
        progress: bool | None = None,
        sample: str | BiasedSample = "random",
        finish: bool | None = None,
    ) -> None:
        if not isinstance(sample, BiasedSample):
            require_one_of("sample", sample, ("random", "biased"))
        if finish is not None and not isinstance(finish, bool):
            raise InputTypeError(f"finish is {finish!r}. Give True, False or None.")
        if method is not None and not isinstance(method, Method):
            raise InputTypeError(f"method is {method!r}. Give Analytic(), Bootstrap() or Fixed(H).")
        if not callable(loss):
            raise InputTypeError(f"The loss is {loss!r}. Give one such as torch.nn.MSELoss().")
        self.model, self.loss, self.moments = model, loss, as_sources(moments)
        self.method = Analytic() if method is None else method
        # model.head.parameters() is a generator, and would be empty on a second fit.
        self.parameters = list(parameters) if isinstance(parameters, Iterator) else parameters
        self.forward, self.weight_decay, self.project = forward, weight_decay, project
        self.guard, self.progress, self.sample, self.finish = guard, progress, sample, finish

    def fit(
        self,
        data: Any,
        *,
        validation: Any = None,
        weights: RowValues | None = None,
        clusters: RowValues | None = None,
        time_ordered: bool = False,
        process_group: Any = None,
    ) -> Correction:
        """Compute the correction, without applying it.

        Args:
            data: The rows that the model was trained on: a tensor, array or pandas object, a tuple
                or dict of them, a `Dataset`, a `DataLoader`, or an iterable of batches.
            validation: Held-out rows. They choose a network's steps, and refuse a shift that raises
                their loss.
            weights: `batch -> (rows,)`, the sampling weights that training used.
            clusters: `batch -> (rows,)`, ids shared by rows that are not independent.
            time_ordered: Whether the rows of every data set are in time order, so that neighbours
                may be correlated. A cluster is then one period, and a rank's shard one stretch.
            process_group: A `torch.distributed` group, each of whose ranks calls `fit` with the
                same model and its own shard of every data set.
        """
        with showing_progress(self.progress), ExitStack() as session:
            problem = Problem(
                self.model,
                self.loss,
                data,
                parameters=self.parameters,
                forward=self.forward,
                weight_decay=self.weight_decay,
                weights=weights,
                clusters=clusters,
                time_ordered=time_ordered,
                process_group=process_group,
                session=session,
            )
            if problem.rows.effective_count < 1.5:
                raise InputError(
                    "The data has a single row or cluster, so its sampling error is unknown. "
                    "Give all the training rows, and each independent unit its own cluster id."
                )
            held_out = None if validation is None else _held_out(problem, validation)
            constraint = None if self.project is None else Constraint(self.project, problem.space)
            task = Task(problem, self.moments, held_out, constraint, self.guard, self.finish)
            if self.sample == "random":
                estimate = correct_unconstrained_first(task, self.method)
            else:
                sample = self.sample if isinstance(self.sample, BiasedSample) else BiasedSample()
                estimate = correct_biased(task, self.method, sample)
            # Ranks on unlike hardware may round differently.
            theta = problem.ranks.broadcast(estimate.theta.cpu()).to(estimate.theta)
            selected = tuple((name, tuple(shape)) for name, shape in problem.asked_for.items())
            estimate = replace(estimate, theta=theta, selected=selected)
            if not bool(estimate.theta.isfinite().all()):
                raise SolverError("The shift is not finite. Rescale the data, or raise `damping`.")
        for text in estimate.warnings:
            warnings.warn(text, EOPlusWarning, stacklevel=2)
        return Correction(Snapshot.of(problem), estimate)


def _held_out(problem: Problem, validation: Any) -> Problem:
    """Return the problem on the validation rows, warning of ones that cannot judge a step."""
    other = problem.on(validation, "validation")

    def mean_loss(one: Problem) -> Tensor:
        return one.rows.mean(one.loss(one.outputs, one.targets))

    is_same = bool(mean_loss(other).isclose(mean_loss(problem), 1e-7, 0))
    if other.rows.effective_count < _FEWEST_HELD_OUT:
        fault = f"has under {_FEWEST_HELD_OUT} independent rows, so chance picks the step"
    elif other.rows.count == problem.rows.count and is_same:
        fault = "looks like the training rows, which approve of any overfitting"
    else:
        return other
    advice = "Give enough rows that the model was not trained on, or no `validation`."
    warnings.warn(f"`validation` {fault}. {advice}", EOPlusWarning, stacklevel=3)
    return other
