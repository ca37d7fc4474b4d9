"""What the fit asks of a method."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field

from torch import Tensor

from torch_eoplus.findings import Uncertainty
from torch_eoplus.methods.local_curvature import SolveOptions
from torch_eoplus.methods.moment_fit import MomentFit
from torch_eoplus.methods.objective import OperatingPoint
from torch_eoplus.moments.base import Moment, SideInformation
from torch_eoplus.moments.terms import GradientShaped
from torch_eoplus.problem.model.constraints import Constraint
from torch_eoplus.problem.problem import Problem


@dataclass(frozen=True)
class Options:
    """A method's choices for the rest of the fit. `Analytic` explains the first four.

    Attributes:
        ignores_slack: Whether to try first without a constraint that does not bind at θ̂.
        trained_on_loss: Whether the model is meant to be at the minimum of the given loss.
    """

    solves: SolveOptions = field(default_factory=SolveOptions)
    steps: int | None = None
    clip: float | None = None
    ridge: bool = False
    ignores_slack: bool = False
    trained_on_loss: bool = True


@dataclass
class Estimator(ABC):
    """A method at one θ, where it fits Ĥ for whichever explicit moments it is given.

    Attributes:
        description: How Ĥ was found, in a few words.
        warnings: What went wrong on the way.
    """

    point: OperatingPoint
    constraint: Constraint | None
    description: str = field(init=False)
    warnings: tuple[str, ...] = field(init=False, default=())

    @abstractmethod
    def fit(self, moments: Sequence[Moment]) -> MomentFit:
        """Return Ĥ for the moments."""

    @abstractmethod
    def score(self, moments: Sequence[Moment]) -> tuple[MomentFit, float]:
        """Return the fit to some candidates, and the ratio of excess risks to rank them by."""

    @abstractmethod
    def uncertainty(
        self, point: OperatingPoint, fit: MomentFit | None, applied: Tensor
    ) -> Uncertainty | str:
        """Return the sampling distribution of `point` plus `applied`·M̄, or why there is none."""


class Method(ABC):
    """A way to find Ĥ. It knows nothing of the guard, validation or the report."""

    @property
    @abstractmethod
    def options(self) -> Options:
        """Its choices for the rest of the fit."""

    @abstractmethod
    def estimator(self, point: OperatingPoint, constraint: Constraint | None) -> Estimator:
        """Return the method at one θ."""

    def split(
        self, sources: Sequence[SideInformation], problem: Problem
    ) -> tuple[list[GradientShaped], list[SideInformation]]:
        """Return the sources that get the pooled Ĥ = h·A⁻¹, and those that get a full one."""
        return [], list(sources)
