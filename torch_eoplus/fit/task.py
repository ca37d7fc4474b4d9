"""What a fit is given."""

from collections.abc import Sequence
from dataclasses import dataclass

from torch import Tensor

from torch_eoplus.moments.base import SideInformation
from torch_eoplus.problem.model.constraints import Constraint
from torch_eoplus.problem.problem import Problem


@dataclass(frozen=True)
class Task:
    """One call of `fit`. Use it inside `problem.session()`."""

    problem: Problem
    sources: Sequence[SideInformation]
    validation: Problem | None = None
    constraint: Constraint | None = None
    guard: bool = True
    finish: bool | None = None

    def projected(self, theta: Tensor) -> Tensor:
        """Return Π(θ) in the dtype of θ̂; θ̂ itself stays as it is."""
        theta = theta.to(self.problem.theta)
        if self.constraint is None or theta.equal(self.problem.theta):
            return theta
        return self.constraint(theta)
