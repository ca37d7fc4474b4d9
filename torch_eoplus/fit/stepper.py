"""What a stepper is asked, and the proposal that it returns."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Generic, Self, TypeVar

from torch import Tensor

from torch_eoplus.fit.guard import ReviewedMoments, ReviewedTerms
from torch_eoplus.fit.task import Task
from torch_eoplus.fit.validation import Validator
from torch_eoplus.methods.base import Options
from torch_eoplus.methods.local_curvature import LocalCurvature
from torch_eoplus.methods.objective import OperatingPoint


@dataclass(frozen=True)
class PredictedRisk:
    """Twice the excess risk, before and after the correction.

    Attributes:
        removed: The part of the difference that is due to the shift, and shortens with it.
    """

    before: float
    after: float
    removed: float = 0.0

    @property
    def ratio(self) -> float:
        """After over before, at most 1."""
        return min(self.after / self.before, 1.0) if self.before > 0 else 1.0

    def shifted(self, ratio: float) -> Self:
        """Count a shift that leaves `ratio` of the excess risk."""
        removed = self.removed + self.after * (1 - ratio)
        return replace(self, after=self.after * ratio, removed=removed)

    def shortened(self, fraction: float) -> Self:
        """Count that only `fraction` of the shift is taken."""
        return replace(self, after=self.after + (1 - fraction) ** 2 * self.removed)


@dataclass(frozen=True)
class Proposal:
    """Corrected parameters that have yet to be accepted.

    Attributes:
        base: The θ to fall back on if the shift is refused.
        shift: What the side information adds to it, in float64.
        point: Where the pooled terms led, and explicit moments are fitted.
        minimum: The corrected training minimum, if the proposal stops short of it on purpose.
        is_cut: Whether the last check shortened the shift.
    """

    base: Tensor
    shift: Tensor
    risk: PredictedRisk
    point: OperatingPoint
    validator: Validator | None
    notes: tuple[str, ...] = ()
    minimum: Tensor | None = None
    is_cut: bool = False

    @property
    def theta(self) -> Tensor:
        """The proposed parameters."""
        return (self.base + self.shift).to(self.base)


Kind = TypeVar("Kind", bound=LocalCurvature, covariant=True)


@dataclass(frozen=True)
class Stepper(ABC, Generic[Kind]):
    """How far a model can be moved. It owns its curvature and its special cases.

    Attributes:
        trained: The curvature at θ̂.
        curvature: At the θ to correct from.
    """

    task: Task
    options: Options
    trained: LocalCurvature
    curvature: Kind

    suffix = ""
    """What the report adds to the method's name."""

    @abstractmethod
    def minimise(self, terms: ReviewedTerms) -> Proposal:
        """Move towards the minimum of the objective with the pooled terms."""

    @abstractmethod
    def add_shift(self, descent: Proposal, moments: ReviewedMoments) -> Proposal:
        """Add as much of Ĥ·M̄ as suits the model."""

    @property
    def unconverged(self) -> float | None:
        """The loss that more training would remove, over the excess risk due to sampling."""
        noise, decrement = self._noise_and_decrement()
        kernel = self.trained.at.output_curvature.kernel
        # On a tie, the one-sided gradient of an optimum says nothing of convergence.
        if noise == 0 or (kernel and kernel.pinned) or not self.options.trained_on_loss:
            return None
        return decrement / noise

    def _noise_and_decrement(self) -> tuple[float, float]:
        return self.trained.noise, self.trained.newton_decrement

    def _propose(
        self, terms: ReviewedTerms, base: Tensor, shift: Tensor, risk: PredictedRisk
    ) -> Proposal:
        point = OperatingPoint((base + shift).to(base), terms.objective, self.curvature)
        return Proposal(base, shift, risk, point, self._validator(terms))

    def _validator(self, terms: ReviewedTerms) -> Validator | None:
        validation = self.task.validation
        return None if validation is None else Validator.of(validation, terms.objective.terms)


def may_iterate(task: Task, options: Options) -> bool:
    """Tell whether the fit may take more than the paper's one step, as a projection forbids."""
    return options.steps != 1 and task.constraint is None
