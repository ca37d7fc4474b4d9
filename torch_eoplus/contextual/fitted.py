"""Everything that fitting found."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torch_eoplus.contextual.adjustments import LocalAnalytic
from torch_eoplus.contextual.inputs import Columns
from torch_eoplus.contextual.neighborhoods import History
from torch_eoplus.contextual.recentering import ForecastReport, Recentered, blended
from torch_eoplus.contextual.rules import LocalMethod, Rule
from torch_eoplus.contextual.solvers import Solver
from torch_eoplus.problem.losses.row_loss import Loss


@dataclass(frozen=True)
class Layout:
    """The shapes and names of the user's tables, and the dtype of the decisions."""

    features: Columns
    outcomes: Columns
    mean: Columns | None
    flat: bool
    dtype: torch.dtype

    @property
    def outcome_shape(self) -> tuple[int, ...]:
        """The shape of one outcome as the user gave it."""
        return () if self.flat else (self.outcomes.count,)


@dataclass(frozen=True)
class Fitted:
    """A history, with the options it was fitted under."""

    loss: Loss
    method: LocalMethod | Recentered
    nonnegative: bool
    initial: Tensor | None
    layout: Layout
    history: History
    solver: Solver
    report: ForecastReport | None

    @property
    def floor(self) -> float:
        """The least entry of a decision."""
        return 0 if self.nonnegative else -math.inf

    @cached_property
    def rule(self) -> Rule:
        """The method's way to decide. With no past forecasts the default is the paper's."""
        if isinstance(self.method, LocalMethod):
            return self.method._rule(self.history, self.solver)
        if self.report is None:
            return LocalAnalytic()._rule(self.history, self.solver)
        return blended(self.history, self.solver, self.report.shares)

    def __getstate__(self) -> dict[str, Any]:
        # The cached rule is a closure, which could not be sent to another process.
        return {name: value for name, value in vars(self).items() if name != "rule"}
