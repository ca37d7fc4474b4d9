"""Exponential tilting: the weights nearest to the design's under which the claims hold."""

import copy
import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_eoplus.fit.reweighting.claims import Claims
from torch_eoplus.fit.reweighting.options import BiasedSample
from torch_eoplus.numerics.spectrum import Spectrum
from torch_eoplus.problem.data.rows import Rows
from torch_eoplus.problem.problem import Problem

FEWEST_IN_A_CELL = 5
"""With fewer rows, the claimed mean often lies outside them all, and no weights reach it."""
_NEWTON_STEPS, _HALVINGS = 50, 30
_SETTLED = 1e-15
_LEAST_MASS = 0.5
_COLLINEAR = 1e-10


@dataclass(frozen=True)
class Tilt:
    """Row i's weight is multiplied by min(exp(level + λ·Mᵢ), bound).

    Attributes:
        used: Which columns were balanced.
        multipliers: λ, zero in the other columns.
        penalty: The ridge on λ of the used columns, which leaves a gap of −penalty·λ.
        factors: Each local row's multiple, on the CPU. Their weighted mean is one.
        free: Whether the bound leaves that row alone.
    """

    claims: Claims
    used: Tensor
    multipliers: Tensor
    penalty: Tensor
    factors: Tensor
    free: Tensor

    @property
    def rank(self) -> int:
        """How many independent claims were balanced."""
        return Spectrum(self.claims.own_covariance[self.used][:, self.used], _COLLINEAR).rank

    def regression(self, values: Tensor) -> Tensor:
        """Return the (m, r) coefficients of the part of (rows, r) values that balancing removes."""
        weights, used = self.claims.shares * self.factors * self.free, self.used
        total = self.claims.rows.ranks.sum
        values = values - total(weights @ values) / total(weights.sum())
        products = self.claims.sums(weights[:, None] * values)
        inverse = Spectrum(
            self.claims.covariance(weights)[used][:, used] + self.penalty, _COLLINEAR
        )
        return torch.zeros_like(products).index_put_((used,), inverse(products[used].T).T)


def tilt(claims: Claims, options: BiasedSample) -> Tilt:
    """Minimise the convex dual of the calibration problem by Newton's method."""
    shares, total = claims.shares, claims.rows.ranks.sum
    used = (claims.own_covariance.diagonal() > 0) & (claims.counts >= FEWEST_IN_A_CELL)
    covariance, gap = claims.own_covariance[used][:, used], claims.sums(shares)[used]
    unreachable = _unreachable(covariance, gap)
    penalty = _penalty(claims, used, gap - unreachable, options.ridge)
    ceiling = math.log(options.max_weight or math.inf)

    def spread(multipliers: Tensor) -> Tensor:
        return torch.zeros_like(claims.claimed).index_put_((used,), multipliers)

    def dual(level: Tensor, multipliers: Tensor) -> tuple[float, Tensor, Tensor]:
        scores = (level + claims.times(spread(multipliers))).where(shares > 0, 0)
        factors = scores.clamp(max=ceiling).exp()
        value = total(shares @ (factors * (1 + (scores - ceiling).clamp(min=0))))
        value += multipliers @ (penalty @ multipliers / 2 - unreachable) - level
        return float(value), factors, scores < ceiling

    level, multipliers = shares.new_zeros(()), torch.zeros_like(gap)
    value, factors, free = dual(level, multipliers)
    for _ in range(_NEWTON_STEPS):
        weights, moving = shares * factors, shares * factors * free
        excess, mass = total(weights.sum()) - 1, total(moving.sum())
        if not mass > 0:
            break
        centre = claims.sums(moving)[used] / mass
        slope = claims.sums(weights)[used] - unreachable + penalty @ multipliers - centre * excess
        step = -Spectrum(claims.covariance(moving)[used][:, used] + penalty, _COLLINEAR)(slope)
        rise = -excess / mass - centre @ step
        if excess**2 / mass - slope @ step < _SETTLED:
            break
        for length in (0.5**halvings for halvings in range(_HALVINGS)):
            trial = dual(level + length * rise, multipliers + length * step)
            if trial[0] < value:
                level, multipliers = level + length * rise, multipliers + length * step
                value, factors, free = trial
                break
        else:
            break
    # Chasing a total that is out of reach can send every weight to zero.
    mass = total(shares @ factors)
    factors = factors / mass if mass > _LEAST_MASS else torch.ones_like(factors)
    return Tilt(claims, used, spread(multipliers), penalty, factors, free)


def reweighted(problem: Problem, factors: Tensor) -> Problem:
    """Return the same problem with each row's weight multiplied by its factor."""
    other, rows = copy.copy(problem), problem.rows
    weights = rows.shares * factors.to(rows.shares.device)
    other.rows = Rows(weights, rows.clusters, rows.ranks, rows.timeline is not None)
    return other


def _unreachable(covariance: Tensor, gap: Tensor) -> Tensor:
    """Return the part of the gap that no weights change, as when a cell of shares has no rows."""
    scale = covariance.diagonal().sqrt()
    values, vectors = torch.linalg.eigh(covariance / scale / scale[:, None])
    fixed = vectors[:, values < _COLLINEAR * len(values)]
    return scale * (fixed @ (fixed.T @ (gap / scale)))


def _penalty(claims: Claims, used: Tensor, gap: Tensor, ridge: float) -> Tensor:
    """Return the ridge. A claim's own error counts for less, the more bias the gaps show."""
    variance, reference = claims.own_covariance.diagonal()[used], claims.reference[used][:, used]
    chance = 1 / claims.rows.effective_count
    seen = ((gap.square() - reference.diagonal()) / variance).clamp(min=0).mean().nan_to_num()
    return (ridge * chance * variance).diag() + reference / seen.clamp(min=chance)
