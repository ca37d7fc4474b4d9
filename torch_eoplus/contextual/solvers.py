"""The best decision under weighted scenarios: in closed form where the loss has one."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor, nn

from torch_eoplus.contextual.losses import PairLoss, searchable
from torch_eoplus.contextual.neighborhoods import Scenarios
from torch_eoplus.contextual.search import convex_minima
from torch_eoplus.errors import InputError
from torch_eoplus.problem.losses.decisions import NewsvendorLoss, PinballLoss
from torch_eoplus.problem.losses.row_loss import Loss

_SILVERMAN = 1.06
"""Times the spread and rows^(−1/5): the best bandwidth for a normal density."""
_TILT_MARGIN = 1.1
"""The widest tilt smooths best over kinks; this margin keeps every weight positive."""


@dataclass(frozen=True)
class Solver(ABC):
    """Finds decisions, shape (queries, size), for one loss."""

    loss: PairLoss
    # Whether shifting and stretching the outcomes does the same to the decision.
    equivariant: ClassVar[bool] = True

    @abstractmethod
    def solve(self, scenarios: Scenarios) -> Tensor:
        """Minimise each query's weighted mean loss: the weighted EO solution."""

    @abstractmethod
    def covariance(self, scenarios: Scenarios, decisions: Tensor, values: Tensor) -> Tensor:
        """Return Σᵢ wᵢ·IFᵢ·valuesᵢᵀ, where IFᵢ is scenario i's influence on the decision."""

    def first_move(self, scenarios: Scenarios) -> Tensor:
        """Return the distance over which a numerical search should first look."""
        size = scenarios.mean.abs()
        flat = scenarios.spread <= 1e-6 * size
        return torch.where(flat, torch.where(size > 0, size, 1), scenarios.spread)


class MeanSolver(Solver):
    """Squared loss: the weighted mean."""

    def solve(self, scenarios: Scenarios) -> Tensor:
        return scenarios.mean

    def covariance(self, scenarios: Scenarios, decisions: Tensor, values: Tensor) -> Tensor:
        influence = scenarios.outcomes - decisions[:, None]
        return (scenarios.weights[..., None] * influence).mT @ values


@dataclass(frozen=True)
class QuantileSolver(Solver):
    """Newsvendor, pinball and absolute losses: the weighted quantile at `level`."""

    level: float

    def solve(self, scenarios: Scenarios) -> Tensor:
        return scenarios.quantile(self.level)

    def covariance(self, scenarios: Scenarios, decisions: Tensor, values: Tensor) -> Tensor:
        gap = scenarios.outcomes - decisions[:, None]
        below, tied = (gap < 0).double(), (gap == 0).double()
        # Rows on the kink take the subgradient that makes the influences average to zero.
        share = (self.level - scenarios.average(below)) / scenarios.average(tied)
        score = self.level - below - tied * share[:, None]
        influence = score * _inverse_density(scenarios, gap)[:, None]
        return (scenarios.weights[..., None] * influence).mT @ values


def _inverse_density(scenarios: Scenarios, gap: Tensor) -> Tensor:
    """Return 1 / f̂ at gap zero, from a weighted Gaussian kernel with Silverman's bandwidth."""
    effective_rows = 1 / scenarios.weights.square().sum(1, keepdim=True)
    bandwidth = _SILVERMAN * scenarios.spread * effective_rows**-0.2
    height = scenarios.average(torch.exp(-0.5 * (gap / bandwidth[:, None]).square()))
    return torch.where(bandwidth > 0, math.sqrt(2 * math.pi) * bandwidth / height, 0)


@dataclass(frozen=True)
class ConvexSolver(Solver):
    """Any convex loss, by numerical search from `initial` or else from the mean outcome."""

    initial: Tensor | None
    equivariant: ClassVar[bool] = False

    def solve(self, scenarios: Scenarios) -> Tensor:
        def objective(decisions: Tensor, which: Tensor) -> Tensor:
            losses = self.loss(decisions[:, None], scenarios.outcomes[which])
            return (scenarios.weights[which] * losses).sum(1)

        scale = self.first_move(scenarios)
        start = scenarios.mean if self.initial is None else self.initial.expand_as(scale)
        return convex_minima(objective, start, scale)

    def first_move(self, scenarios: Scenarios) -> Tensor:
        if self.initial is None:
            return super().first_move(scenarios)
        size = torch.where(self.initial == 0, 1, self.initial.abs())
        return size.expand(len(scenarios.weights), -1)

    def covariance(self, scenarios: Scenarios, decisions: Tensor, values: Tensor) -> Tensor:
        # Autograd's Hessian is zero between kinks. Tilting the weights by `values` moves the
        # decision by this same covariance, and a wide tilt smooths over the kinks.
        centered = values - scenarios.average(values)[:, None]
        columns = []
        for tilt in (centered * (scenarios.weights > 0)[..., None]).unbind(2):
            reach = _TILT_MARGIN * tilt.abs().amax(1, keepdim=True)
            change = scenarios.weights * tilt / reach.clamp(1e-300)
            up, down = (
                self.solve(Scenarios(scenarios.outcomes, scenarios.weights + sign * change))
                for sign in (1, -1)
            )
            columns.append((up - down) * reach / 2)
        return torch.stack(columns, 2)


def make_solver(
    loss: Loss, outcomes: Tensor, outcome_shape: tuple[int, ...], initial: Tensor | None
) -> Solver:
    """Choose the solver for `loss`. Subclasses of known losses may differ, and are searched."""
    solver = _closed_form(loss, PairLoss.of(loss, outcomes, outcome_shape, outcome_shape))
    if solver is None:
        start = None if initial is None else initial.to(outcomes).reshape(1, -1)
        return ConvexSolver(searchable(loss, outcomes, outcome_shape, initial), start)
    if initial is not None and initial.shape != outcome_shape:
        raise InputError(
            f"`initial` has shape {tuple(initial.shape)}, but this loss needs decisions shaped "
            f"like an outcome, {outcome_shape}. Leave `initial` out."
        )
    return solver


def _closed_form(loss: Loss, pair_loss: PairLoss) -> Solver | None:
    if type(loss) is NewsvendorLoss or type(loss) is PinballLoss:
        return QuantileSolver(pair_loss, loss.quantile)
    if type(loss) is nn.L1Loss or loss is nn.functional.l1_loss:
        return QuantileSolver(pair_loss, 0.5)
    if type(loss) is nn.MSELoss or loss is nn.functional.mse_loss:
        return MeanSolver(pair_loss)
    return None
