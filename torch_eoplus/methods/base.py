"""What a method is given, and what it returns."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

from torch import Tensor

from torch_eoplus.findings import Findings, Uncertainty
from torch_eoplus.moments.base import SideInformation
from torch_eoplus.problem.model.constraints import Constraint
from torch_eoplus.problem.problem import Problem

NO_COVARIANCE = "This method does not estimate the parameters' covariance. Use Analytic()."


@dataclass(frozen=True)
class Task:
    """One call of `fit`. Methods run inside `problem.session()`."""

    problem: Problem
    sources: Sequence[SideInformation]
    validation: Problem | None = None
    constraint: Constraint | None = None
    guard: bool = True

    def projected(self, theta: Tensor) -> Tensor:
        """Return Π(θ) in the dtype of θ̂; θ̂ itself stays as it is."""
        theta = theta.to(self.problem.theta.dtype)
        if self.constraint is None or theta.equal(self.problem.theta):
            return theta
        return self.constraint(theta)


@dataclass(frozen=True)
class Estimate:
    """The corrected θ, already projected, and what is known of it.

    Attributes:
        adjustment: H, shape (p, m), if it was formed.
        uncertainty: The sampling distribution, or the reason and the cure for having none.
        score_curves: Shape (outputs, 3, points): residual, density and learned score.
    """

    theta: Tensor
    findings: Findings
    adjustment: Tensor | None = None
    uncertainty: Uncertainty | str = NO_COVARIANCE
    score_curves: Tensor | None = None


class Method(ABC):
    """A way to turn side information into corrected parameters."""

    @abstractmethod
    def estimate(self, task: Task) -> Estimate:
        """Return the corrected parameters, leaving the model as it is."""
