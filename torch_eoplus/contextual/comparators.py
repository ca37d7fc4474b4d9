"""The paper's comparators for one query.

Those with a strength λ ignore the forecast. For a negative λ they give 2·θ̂(0) − θ̂(−λ).
"""

from abc import abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from torch_eoplus.contextual.neighborhoods import History, Neighborhood, Scenarios
from torch_eoplus.contextual.rules import LocalMethod, Rule
from torch_eoplus.contextual.search import convex_minima
from torch_eoplus.contextual.solvers import Solver
from torch_eoplus.problem.losses.decisions import NewsvendorLoss

_TILT_RIDGE = 1e-8
"""Keeps the tilt finite where no weights reach the forecast, and hardly moves it elsewhere."""


@dataclass(frozen=True)
class _Penalized(LocalMethod):
    strength: float
    _uses_mean: ClassVar[bool] = False

    @abstractmethod
    def _objective(self, losses: Tensor, weights: Tensor, decisions: Tensor) -> Tensor:
        """Return each query's objective at strength |λ|, from losses (queries, width)."""

    @abstractmethod
    def _order(self, loss: NewsvendorLoss, near: Scenarios) -> Tensor:
        """Return the minimiser of `_objective` for a newsvendor with one product."""

    def _rule(self, history: History, solver: Solver) -> Rule:
        def decide(near: Neighborhood, mean: Tensor) -> Tensor:
            def objective(decisions: Tensor, which: Tensor) -> Tensor:
                losses = solver.loss(decisions[:, None], near.outcomes[which])
                return self._objective(losses, near.weights[which], decisions)

            plain, loss = solver.solve(near), solver.loss.function
            if self.strength == 0:
                return plain
            if type(loss) is NewsvendorLoss and plain.shape[1] == 1:
                decisions = self._order(loss, near)
            else:
                decisions = convex_minima(objective, plain, solver.first_move(near))
            return decisions if self.strength > 0 else 2 * plain - decisions

        return decide


def _running_moments(values: Tensor, weights: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return the weight, mean and variance of every prefix along axis 1."""
    mass = weights.cumsum(1)
    gaps = values - values[:, :1]
    mean, square = ((weights * x).cumsum(1) / mass.clamp(1e-300) for x in (gaps, gaps.square()))
    return mass, values[:, :1] + mean, (square - mean.square()).clamp(0)


class LocalChiSquareDRO(_Penalized):
    """Minimise the worst mean loss over weights within χ² divergence `strength` of the query's."""

    def _objective(self, losses: Tensor, weights: Tensor, decisions: Tensor) -> Tensor:
        # The worst weights live on some prefix of the largest losses, where they are linear in
        # the loss. Plain mean + √(λ·variance) is the case in which that prefix is everything.
        losses, order = losses.sort(1, descending=True)
        mass, mean, variance = _running_moments(losses, weights.gather(1, order))
        radius = mass * (1 + abs(self.strength)) - 1
        spread = (radius * variance).clamp(1e-300).sqrt()
        feasible = (radius >= 0) & (radius * (mean - losses) <= spread * (1 + 1e-9))
        return torch.where(feasible, mean + spread, -torch.inf).amax(1)

    def _order(self, loss: NewsvendorLoss, near: Scenarios) -> Tensor:
        # At a newsvendor's optimum no weight is clipped, so the objective is mean + √(λ·variance).
        # Between two demands it has one stationary point.
        strength = abs(self.strength)
        demands, weights = near.ordered
        mass, mean, variance = _running_moments(demands, weights)
        split, short = (mass * (1 - mass)).clamp(0), (loss.quantile - mass).clamp(0)
        room = (split * (strength * split - short.square())).clamp(1e-300)
        stationary = mean + short * (mass * variance / room).sqrt()
        rises = (strength * split > short.square()) | (short == 0)
        orders = stationary.where(rises, torch.inf)
        orders = orders.clamp(demands, torch.cat([demands[:, 1:], demands[:, -1:]], 1))
        spread = (strength * (mass * variance + split * (orders - mean).square())).sqrt()
        costs = mass * (orders - mean) - loss.quantile * orders + spread
        return orders.gather(1, costs.argmin(1, keepdim=True))[:, 0]


class LocalCVaR(_Penalized):
    """Minimise the mean of the worst 1 − `strength` of the losses."""

    def _objective(self, losses: Tensor, weights: Tensor, decisions: Tensor) -> Tensor:
        losses, order = losses.sort(1, descending=True)
        weights, tail = weights.gather(1, order), 1 - abs(self.strength)
        room = tail - (weights.cumsum(1) - weights)
        return (weights.minimum(room.clamp(0)) * losses).sum(1) / tail

    def _order(self, loss: NewsvendorLoss, near: Scenarios) -> Tensor:
        # The worst days are those of least demand, whatever the order.
        return near.quantile(loss.quantile * (1 - abs(self.strength)))


class LocalRegularization(_Penalized):
    """Minimise the mean loss plus `strength`·‖decision‖²."""

    def _objective(self, losses: Tensor, weights: Tensor, decisions: Tensor) -> Tensor:
        return (weights * losses).sum(1) + abs(self.strength) * decisions.square().sum(1)

    def _order(self, loss: NewsvendorLoss, near: Scenarios) -> Tensor:
        # The first order at which the slope, price·(F − τ) + 2λ·order, is no longer negative.
        demands, weights = near.ordered
        reach = loss.price / (2 * abs(self.strength))
        roots = reach * (loss.quantile - weights.cumsum(1))
        return roots.maximum(demands).amin(1).clamp(max=reach * loss.quantile)


@dataclass(frozen=True)
class Reweighted(LocalMethod):
    """Tilt the weights exponentially until the neighbours' mean is the forecast, then decide.

    A forecast beyond all neighbours puts the weight on those nearest to it.
    """

    def _rule(self, history: History, solver: Solver) -> Rule:
        def decide(near: Neighborhood, mean: Tensor) -> Tensor:
            target = mean.clamp(near.outcomes.amin(1), near.outcomes.amax(1))
            gaps = (near.outcomes - target[:, None]) / near.spread.clamp(1e-300)[:, None]
            log_weights = near.weights.log()

            def logits(tilt: Tensor, which: Tensor | slice) -> Tensor:
                return log_weights[which] + (gaps[which] * tilt[:, None]).sum(2)

            def dual(tilt: Tensor, which: Tensor) -> Tensor:
                return logits(tilt, which).logsumexp(1) + _TILT_RIDGE * tilt.square().sum(1)

            tilt = convex_minima(dual, torch.zeros_like(mean), torch.ones_like(mean))
            return solver.solve(Scenarios(near.outcomes, logits(tilt, slice(None)).softmax(1)))

        return decide
