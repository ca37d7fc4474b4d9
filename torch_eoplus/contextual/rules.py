"""What a method of `WeightedCorrector` has to provide."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import ClassVar

from torch import Tensor

from torch_eoplus.contextual.neighborhoods import History, Neighborhood
from torch_eoplus.contextual.solvers import Solver

# Takes a block of neighbourhoods and the forecasts at their queries; returns the decisions.
Rule = Callable[[Neighborhood, Tensor], Tensor]


class LocalMethod(ABC):
    """A way to turn neighbourhoods into decisions: a frozen dataclass, whose fields are saved."""

    _uses_mean: ClassVar[bool] = True

    @abstractmethod
    def _rule(self, history: History, solver: Solver) -> Rule:
        """Prepare to decide with this history and loss."""


def public_name(kind: type) -> str:
    """Return the name by which users and saved files know a class: `LocalFixed` is `Fixed`."""
    return kind.__name__.removeprefix("Local")
