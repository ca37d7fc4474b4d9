"""Decisions from residuals: past outcomes moved from their own forecast to the query's.

Moving the neighbours removes the bias of borrowing from rows whose mean is not the query's. It
also makes every row usable, so the candidates differ in what they take from the neighbours alone.
"""

import math

import torch
from torch import Tensor

from torch_eoplus.contextual.neighborhoods import BLOCK, History, Neighborhood, Scenarios, pick
from torch_eoplus.contextual.solvers import Solver

CANDIDATES = ("plain", "local", "pooled", "local_mean", "local_spread", "forecast_spread")

_POOL_SIZE = 256
"""A loss without a closed form sees this many of the pooled residuals, which bounds its cost."""
_LEAST_SPREAD = 0.2
"""A fitted spread may reach zero; dividing by it would let a few residuals swamp the pool."""


def forecast_slope(outcomes: Tensor, mean: Tensor) -> Tensor:
    """Return how far each column follows its forecast: 0, 1 or the fitted slope, chosen by BIC."""
    varies = (mean != mean[0]).any(0) & (outcomes != outcomes[0]).any(0)
    outcomes, mean = outcomes - outcomes.mean(0), mean - mean.mean(0)
    square = mean.square().sum(0)
    fitted = (outcomes * mean).sum(0) / square
    variance = (mean * (outcomes - fitted * mean) / square).square().sum(0).clamp(1e-300)
    slopes = torch.stack([torch.zeros_like(fitted), torch.ones_like(fitted), fitted])
    criterion = (slopes - fitted).square() / variance
    criterion[2] = math.log(len(outcomes))
    return slopes.gather(0, criterion.argmin(0, keepdim=True))[0].where(varies, 0)


class Candidates:
    """The decisions named in `CANDIDATES`, for a history that has forecasts."""

    def __init__(self, history: History, solver: Solver) -> None:
        assert history.mean is not None
        self.solver = solver
        self.slope = forecast_slope(history.outcomes, history.mean)
        residuals = history.outcomes - self.slope * history.mean
        self.intercept = residuals.mean(0)
        self.residuals = residuals - self.intercept
        typical = self.residuals.abs().mean(0)
        self.sizes = (self.residuals.abs() / typical).where(typical > 0, 1)

        # Counts grow more variable as they grow, so regress a residual's size on the forecast.
        self.mean_forecast = history.mean.mean(0)
        centered = history.mean - self.mean_forecast
        growth = (self.sizes * centered).sum(0) / centered.square().sum(0)
        self.growth = growth.where(self.slope != 0, 0)

        # A loss written for demand may make no sense of a negative scenario.
        self.floor = torch.where(history.outcomes.amin(0) >= 0, 0, -torch.inf).double()
        self.pool = self._summary(self.residuals)
        self.even_pool = self._summary(self.residuals / self._forecast_spread(history.mean))

    def decide(self, name: str, near: Neighborhood, mean: Tensor) -> Tensor:
        """Return one candidate's decisions for a block of queries with forecasts `mean`."""
        if name == "plain":
            return self.solver.solve(near)
        center = self.intercept + self.slope * mean
        if name == "local":
            return self._solve(center[:, None] + pick(self.residuals, near.rows), near.weights)
        if name == "forecast_spread":
            return self._from_pool(self.even_pool, center, self._forecast_spread(mean))
        spread = torch.ones_like(center)
        if name == "local_mean":
            center = center + near.average(pick(self.residuals, near.rows))
        elif name == "local_spread":
            spread = near.average(pick(self.sizes, near.rows))
        return self._from_pool(self.pool, center, spread)

    def _forecast_spread(self, mean: Tensor) -> Tensor:
        return (1 + self.growth * (mean - self.mean_forecast)).clamp(_LEAST_SPREAD)

    def _summary(self, residuals: Tensor) -> Tensor:
        """Return the pool's own decision if it can be shifted, or else representative rows."""
        if self.solver.equivariant:
            return self.solver.solve(Scenarios(residuals[None], _equal_weights(residuals[None])))
        if len(residuals) <= _POOL_SIZE:
            return residuals
        order = (residuals / residuals.std(0).clamp(1e-300)).sum(1).argsort()
        middles = 2 * torch.arange(_POOL_SIZE, device=order.device) + 1
        kept = residuals[order[middles * len(order) // (2 * _POOL_SIZE)]]
        return kept - kept.mean(0) + residuals.mean(0)

    def _from_pool(self, pool: Tensor, center: Tensor, spread: Tensor) -> Tensor:
        if self.solver.equivariant:
            return center + spread * pool
        size = max(1, BLOCK // pool.numel())
        blocks = zip(center.split(size), spread.split(size), strict=True)
        moved = (center[:, None] + spread[:, None] * pool for center, spread in blocks)
        return torch.cat([self._solve(outcomes, _equal_weights(outcomes)) for outcomes in moved])

    def _solve(self, outcomes: Tensor, weights: Tensor) -> Tensor:
        if not self.solver.equivariant:
            outcomes = outcomes.maximum(self.floor)
        return self.solver.solve(Scenarios(outcomes, weights))


def _equal_weights(outcomes: Tensor) -> Tensor:
    return outcomes.new_full(outcomes.shape[:2], 1 / outcomes.shape[1])
