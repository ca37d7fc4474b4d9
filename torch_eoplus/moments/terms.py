"""Side information shaped like a gradient, M = (∂output/∂θ)ᵀ·ψ, as terms added to the loss."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_eoplus.moments.base import Moment, MomentContext, SideInformation
from torch_eoplus.moments.limits import check_size
from torch_eoplus.problem.derivatives.linearization import Linearization
from torch_eoplus.problem.derivatives.row_gradients import RowGradients
from torch_eoplus.problem.problem import Problem


class RowObjective(ABC):
    """A mean over a problem's rows, as a function of their outputs in the model's own shape."""

    @abstractmethod
    def values(self, outputs: Tensor) -> Tensor:
        """Return shape (rows,)."""

    @abstractmethod
    def slopes(self, outputs: Tensor) -> RowGradients:
        """Return the rows' gradients, whose mean is the gradient of the mean."""

    def curvatures(self, outputs: Tensor) -> Tensor | None:
        """Return each slope's derivative in its own output, or None where that averages zero."""
        return None


@dataclass(frozen=True)
class Tilt(RowObjective):
    """ψᵢ·outputᵢ with ψ fixed."""

    psi: Tensor

    def values(self, outputs: Tensor) -> Tensor:
        """Return shape (rows,)."""
        return (self.psi * outputs.reshape(self.psi.shape).double()).sum(1)

    def slopes(self, outputs: Tensor) -> RowGradients:
        """Return ψ."""
        return RowGradients(self.psi)


@dataclass(frozen=True)
class Imitation:
    """Rows with a teacher's predictions as their targets.

    Attributes:
        is_better: Whether the teacher beats the model even on the model's own training rows.
        is_exact: Whether it is claimed to be the true mean, to which labels add nothing.
    """

    problem: Problem
    is_better: bool = False
    is_exact: bool = False


@dataclass(frozen=True)
class Term:
    """An addition to the objective whose gradient has mean zero at the best θ, if the claim holds.

    Attributes:
        on: Returns its part on labelled rows, for training or validation.
        reference: Its part on unlabelled rows, if any.
        bounds: The range of its coefficient h.
        probe: What to test the claim with, where the term itself may be learned to be zero.
        optimism: The part by which the rows that it was learned on understate its variance.
        imitation: What a flexible model may be fitted to instead.
        weaker: A term that needs less to be true, tried when the data reject this one.
        null_slopes: Shape (rows, k), with the covariance that ψ has if the claim fixes it.
        reweights: Whether it changes the curvature by more than chance, as row weights do.
        latest_cut: If given, the guard leaves a shift whole until it is clearly too large, or this
            many times the squared size expected. That keeps more gain, and risks more harm.
        curve: Shape (k, 3, points): residual, its density and the learned score, for plots.
    """

    on: Callable[[Problem], RowObjective]
    reference: tuple[Problem, RowObjective] | None = None
    bounds: tuple[float, float] = (-float("inf"), float("inf"))
    probe: RowObjective | None = None
    optimism: float = 0.0
    imitation: Imitation | None = None
    weaker: Callable[[], "Term"] | None = None
    curve: Tensor | None = None
    null_slopes: Tensor | None = None
    reweights: bool = False
    latest_cut: float | None = None


class GradientShaped(SideInformation):
    """Side information with one moment for each parameter, which the pooled adjustment can take."""

    full_when_small = False
    """Whether the full adjustment is the better one once rows far outnumber its entries."""

    @abstractmethod
    def terms(self, context: MomentContext) -> list[Term]:
        """Return one term for each function ψ; none if the residuals carry no information."""

    def moment(self, context: MomentContext) -> Moment:
        """Return the rows' gradients of the terms: p columns for each."""
        terms = self.terms(context) or [Term(lambda problem: Tilt(0 * flat_outputs(problem)))]
        home = context.linearization
        check_size(self.name, context.problem, len(terms) * len(home.theta))
        references = [_reference(term, home) for term in terms]
        objectives = [term.on(context.problem) for term in terms]

        def values(problem: Problem, theta: Tensor) -> Tensor:
            at_home = problem is home.problem and theta is home.theta
            at = home if at_home else Linearization(problem, theta)
            parts = objectives if problem is home.problem else [term.on(problem) for term in terms]
            gradients = [part.slopes(at.outputs).dense(at) for part in parts]
            return torch.cat(gradients, dim=1) + torch.cat([mean for mean, _ in references])

        def jacobian(at: Linearization) -> Tensor:
            return torch.cat([gauss_newton_jacobian(at, objective) for objective in objectives])

        return Moment(self.name, values, jacobian, torch.block_diag(*(c for _, c in references)))


def flat_outputs(problem: Problem) -> Tensor:
    """Return the outputs at θ̂ as (rows, k) in float64."""
    return problem.outputs.reshape(len(problem.outputs), -1).double()


def gauss_newton_jacobian(at: Linearization, objective: RowObjective) -> Tensor:
    """Return mean(Jᵢᵀ·diag(curvaturesᵢ)·Jᵢ), shape (p, p)."""
    identity = torch.diag(torch.ones_like(at.theta))
    curvatures = objective.curvatures(at.outputs)
    return 0 * identity if curvatures is None else at.pull(at.push(identity) * curvatures)


def _reference(term: Term, home: Linearization) -> tuple[Tensor, Tensor]:
    """Return the mean gradient of the term's unlabelled part, and its sampling covariance."""
    if term.reference is None:
        zeros = torch.zeros_like(home.theta, dtype=torch.float64)
        return zeros, zeros.diag()
    problem, objective = term.reference
    check_size(problem.name, problem, len(home.theta))
    at = Linearization(problem, home.theta)
    gradients = objective.slopes(at.outputs).dense(at)
    return problem.rows.mean(gradients), problem.rows.sampling_covariance(gradients)
