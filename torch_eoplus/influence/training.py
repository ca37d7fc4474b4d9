"""The training rows as the solvers need them, and test rows read in the same way."""

import copy
from collections.abc import Iterator
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor, nn

from torch_eoplus.errors import InputError, UnsupportedError
from torch_eoplus.influence.approximate.lines import Lines, OutputLines
from torch_eoplus.influence.bounded import BoundedProblem
from torch_eoplus.influence.curvature import (
    Curvature,
    GaussNewton,
    Hessian,
    has_affordable_curvature,
)
from torch_eoplus.influence.gradients import Gradients
from torch_eoplus.influence.language.curvature import TextCurvature, TextLines
from torch_eoplus.influence.language.texts import Texts, is_language_model, is_own_loss
from torch_eoplus.influence.measurement import Measurement, measured
from torch_eoplus.problem.data.forward import Forward, default_forward
from torch_eoplus.problem.derivatives.jacobians.row_chunks import profile
from torch_eoplus.problem.derivatives.linearization import Linearization
from torch_eoplus.problem.losses.kinks import LossSurface
from torch_eoplus.problem.losses.row_loss import Loss
from torch_eoplus.problem.model.parameters import Selection, select_parameters
from torch_eoplus.problem.problem import Problem

_WORKING_BYTES = 64
"""Of the budget for each number that a pass works on: a quarter of it, for four float32 copies."""

_LEAST_WORKING = 2**18
"""Below this many numbers, a pass would spend its time in Python."""

_GROWTH = 16
"""A forward pass is taken to hold this many numbers for each of its inputs, in that unit."""


class Training:
    """Reads the model, the loss and the rows. All its methods need `problem.session()`.

    A language model's outputs are too many to hold, so its problem's output is each text's loss.
    """

    at: Linearization
    curvature: Curvature
    gradients: Gradients

    def __init__(
        self,
        model: nn.Module,
        loss: Loss | None,
        data: Any,
        *,
        parameters: Selection,
        forward: Forward | None,
        budget: int,
        **options: Any,
    ) -> None:
        self._working = max(_LEAST_WORKING, budget // _WORKING_BYTES)
        self._forward, self._texts, growth = forward or default_forward, None, _GROWTH
        if forward is None and is_own_loss(loss) and is_language_model(model):
            parameters = list(parameters) if isinstance(parameters, Iterator) else parameters
            self._texts = Texts(model, select_parameters(model, parameters).values())
            # The stand-in loss is never differentiated: the slope in such an output is one.
            forward, self._forward, loss = self._texts.losses, self._texts.logits, nn.MSELoss()
            growth = self._texts.token_size // 16
        self.problem = BoundedProblem(
            model,
            loss,
            data,
            parameters=parameters,
            forward=forward,
            piece_elements=self._working // max(1, growth),
            with_graph=self._texts is None,
            keeps_unreached=True,
            **options,
        )

    def differentiate(self, curvature: str, budget: int) -> None:
        """Set `at`, which keeps up to `budget` bytes of the Jacobian, and all that rests on it."""
        self.problem.batches.warn_of_lost_order()
        self._working = min(self.problem.ranks.gather(self._working))
        self.at = at = self._linearized(self.problem, budget)
        slopes = at.slopes if self._texts is None else torch.ones_like(at.outputs)[:, None]
        self.gradients = Gradients(self.problem, slopes)
        if curvature == "hessian":
            self._require_hessian()
            self.curvature = Hessian(at)
        elif self._texts is None:
            self.curvature = GaussNewton(at)
        elif not bool(self.problem.rows.mean(self.problem.targets) > 0):
            raise InputError(
                "Every label of data is -100, so there is no loss. Check the collator."
            )
        else:
            self.curvature = TextCurvature(at, TextLines(self.gradients, self._texts))

    @cached_property
    def lines(self) -> Lines:
        """Those of the Gauss-Newton curvature."""
        if isinstance(self.curvature, TextCurvature):
            return self.curvature.lines
        assert isinstance(self.curvature, GaussNewton)
        return OutputLines(self.gradients, self.curvature)

    def test_rows(self, data: Any, measurement: Measurement | None) -> Gradients:
        """Return the gradients of the rows' loss, or of their `measurement`."""
        like = copy.copy(self.problem)
        if measurement is not None:
            like.forward = partial(measured, measurement, self._forward)
        has_loss = measurement is None and self._texts is None
        problem = like.on(data, "test_data", weighted=False, labelled=has_loss, local=True)
        at = self._linearized(problem, 0)
        values = problem.loss(problem.outputs, problem.targets) if has_loss else problem.outputs
        ranks = self.problem.ranks
        if ranks.size > 1 and not _is_same(ranks.gather(values.cpu())):
            raise InputError("test_data differs between ranks. Give every rank all the test rows.")
        return Gradients(problem, at.slopes if has_loss else torch.ones_like(values)[:, None])

    def row_losses(self) -> Tensor:
        """Return the loss of each of this rank's rows."""
        problem = self.problem
        return problem.outputs if self._texts else problem.loss(problem.outputs, problem.targets)

    def _linearized(self, problem: Problem, budget: int) -> Linearization:
        known = profile(problem)
        known.working = min(known.working, self._working)
        return Linearization(problem, budget=budget)

    def _require_hessian(self) -> None:
        at = self.at
        if self._texts is not None:
            raise UnsupportedError(
                "A language model's Hessian is not available. Use curvature='gauss_newton'."
            )
        surface = LossSurface(at.problem.loss, at.outputs, at.problem.targets, at.problem.rows)
        if (
            has_affordable_curvature(at)
            and at.output_curvature.smoothed
            and not surface.is_rounded()
        ):
            raise UnsupportedError(
                "The loss has kinks, or turns as sharp, whose curvature autograd's Hessian misses. "
                "Use curvature='gauss_newton', which estimates it from the residuals' density."
            )


def _is_same(values: list[Tensor]) -> bool:
    """Different devices may round differently."""
    first, *rest = values
    return all(o.shape == first.shape and (o - first).norm() <= 1e-3 * first.norm() for o in rest)
