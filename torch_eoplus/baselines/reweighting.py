"""Baselines that minimise the mean loss under the worst reweighting of the rows."""

import math
from abc import abstractmethod

import numpy as np
import torch
from scipy import optimize
from torch import Tensor

from torch_eoplus.arguments import require_number
from torch_eoplus.baselines.base import Baseline
from torch_eoplus.baselines.first_order import Expansion
from torch_eoplus.baselines.local import Local, LossWeights
from torch_eoplus.baselines.objectives import on_largest, risk
from torch_eoplus.baselines.setting import Setting
from torch_eoplus.errors import InputError, UnsupportedError
from torch_eoplus.problem.data.rows import Rows

_FEWEST_CARRYING, _CARRYING_A_PARAMETER = 10, 3
"""With fewer rows under the worst-case weights, their curvature is mostly noise."""
_FEWEST_TIES = 5
"""Up to so many equal losses are rows that the fit passes through, not an atom of the data."""
_STEEPEST = 600
"""The logarithm of a tilt near the end of float64, which leaves weight on the largest loss only."""


class _Reweighting(Baseline):
    """Its estimating equation is mean(w(ℓᵢ)·gᵢ) = 0, with w the worst-case weights.

    H(λ) starts with the factor λ to the `_order`, so that M stays finite as λ → 0.
    """

    _strengths: list[float]
    _order = 0.5

    @abstractmethod
    def _profile(self, losses: Tensor, rows: Rows, strength: float) -> LossWeights | None:
        """Return w as a function of the loss, or None if all weight is on the largest loss."""

    def _weights(self, losses: Tensor, rows: Rows, strength: float) -> Tensor:
        profile = self._profile(losses, rows, strength)
        return on_largest(losses, rows) if profile is None else profile(losses)

    def _solve(self, setting: Setting, strength: float) -> Tensor:
        rows = setting.problem.rows

        def worst_case(losses: Tensor) -> tuple[Tensor, Tensor]:
            weights = self._weights(losses, rows, strength)
            return rows.mean(weights * losses), weights

        return setting.minimize(risk(setting.problem, worst_case))

    def _expand(self, local: Local) -> Expansion:
        rows, centred = local.rows, local.rows.centred(local.gradients)

        def form(strength: float, shares: Tensor, plain: Tensor) -> tuple[Tensor, Tensor, Tensor]:
            profile = self._profile(local.losses, rows, strength)
            weights = self._weights(local.losses, rows, strength)
            carrying = rows.effective_count / float(rows.mean(weights.square()))
            if profile is None or carrying < max(
                _FEWEST_CARRYING, _CARRYING_A_PARAMETER * len(local.basis)
            ):
                raise UnsupportedError(
                    f"At strength {strength:.3g} the worst case rests on too few rows for a "
                    "first-order analysis. Lower the strength, or give more rows."
                )
            losses = local.losses.clone().requires_grad_()
            slopes = torch.autograd.grad(profile(losses).sum(), losses)[0]
            turning = (centred * (shares * slopes)[:, None]).T @ centred
            curvature = local.curvature(shares, profile) + turning
            factor = strength**self._order
            own = (weights - 1)[:, None] * centred / factor
            return own, (curvature - plain) / factor, -factor * local.inverse(curvature)

        return Expansion(form, self._strengths)


class ChiSquareDRO(_Reweighting):
    """Minimise the largest mean(w·ℓ) over weights w ≥ 0 with mean 1 and mean((w − 1)²) ≤ λ.

    That is mean(ℓ) + √(λ·Var ℓ) while no weight reaches zero. Beyond, the bound w ≥ 0 is kept.

    Args:
        strength: The radius λ. A negative value extrapolates; by default, the best one.
    """

    _strengths = np.geomspace(1e-4, 10, 11).tolist()

    def _profile(self, losses: Tensor, rows: Rows, strength: float) -> LossWeights | None:
        if _reaches_largest(losses, rows, strength / 2, 2.0):
            return None
        # Each pass solves the problem without the bound, and drops the rows that break it.
        shares = rows.shares
        while True:
            mass = shares.sum()
            mean = shares @ losses / mass
            variance = shares @ (losses - mean).square() / mass
            spare = strength * mass - (rows.shares - shares).sum()
            slope = (spare.clamp(min=0) / variance).sqrt()
            dropped = (slope * (losses - mean) < -1) & (shares > 0)
            if not bool(dropped.any()):
                return lambda values: (1 + slope * (values - mean)).clamp(min=0) / mass
            shares = shares * ~dropped


class KLDRO(_Reweighting):
    """Minimise the largest mean(w·ℓ) over weights w with mean 1 and mean(w·log w) ≤ λ.

    Args:
        strength: The radius λ. A negative value extrapolates; by default, the best one.
    """

    _strengths = np.geomspace(5e-5, 5, 11).tolist()

    def _profile(self, losses: Tensor, rows: Rows, strength: float) -> LossWeights | None:
        return _tilted(losses, rows, strength, 1.0)


class CressieReadDRO(_Reweighting):
    """Minimise the largest mean(w·ℓ) over weights w ≥ 0 with mean 1 and mean(f(w)) ≤ λ.

    Here f(w) = (wᵏ − k·w + k − 1) / (k·(k − 1)), whose f″(1) is 1 for every k. So a small radius
    gives mean(ℓ) + √(2λ·Var ℓ), whatever the power.

    Args:
        strength: The radius λ. A negative value extrapolates; by default, the best one.
        power: k. 2 is `ChiSquareDRO(2λ)`, 1 is `KLDRO(λ)`, ½ the Hellinger distance and 0 empirical
            likelihood. The lower it is, the more the worst case leans on the few largest losses.
    """

    _strengths = KLDRO._strengths

    def __init__(self, strength: float | None = None, *, power: float) -> None:
        super().__init__(strength)
        self.power = require_number("power", power, signed=True)

    def _profile(self, losses: Tensor, rows: Rows, strength: float) -> LossWeights | None:
        return _tilted(losses, rows, strength, self.power)


class CVaR(_Reweighting):
    """Minimise the mean of the largest losses, leaving out the share λ of smallest ones.

    Args:
        strength: The level λ, between −1 and 1. A negative value extrapolates; by default, the
            best one.
    """

    _strengths = np.linspace(0.05, 0.95, 10).tolist()
    _order = 1.0

    def __init__(self, strength: float | None = None) -> None:
        super().__init__(strength)
        if self.strength is not None and abs(self.strength) >= 1:
            raise InputError(
                f"strength is {strength}. Give the share of rows to leave out, between −1 and 1: "
                "0.9 keeps the worst tenth."
            )

    def _weights(self, losses: Tensor, rows: Rows, strength: float) -> Tensor:
        threshold = rows.quantile(losses[:, None], strength)
        above, level = (losses > threshold).double(), (losses == threshold).double()
        part = (1 - strength - rows.mean(above)) / rows.mean(level).clamp(min=1e-300)
        return (above + part * level) / (1 - strength)

    def _profile(self, losses: Tensor, rows: Rows, strength: float) -> LossWeights | None:
        """Return the step in w as a ramp, whose slope stands for the rows that cross the step."""
        width = min(strength / 2, (1 - strength) / 2, rows.effective_count ** (-1 / 3))
        edges = [rows.quantile(losses[:, None], strength + w) for w in (-width, 0, width)]
        low, _, high = edges
        tied = float(rows.mean(losses[:, None] == torch.cat(edges)).max())
        if bool(low == high) or tied > max(width, _FEWEST_TIES / rows.effective_count):
            raise UnsupportedError(
                f"Many rows tie near the {strength:.3g} quantile of the losses, so CVaR has no "
                "first-order form there. Use another strength, or ChiSquareDRO."
            )
        return lambda values: _clamped((values - low) / (high - low), 0, 1) / (1 - strength)


def _clamped(values: Tensor, low: float, high: float) -> Tensor:
    """Clamp, with a slope of 1 for the rows at a bound: from torch 2.14, `clamp` gives them 0."""
    return values.where((low <= values) & (values <= high), values.clamp(low, high))


def _tilted(losses: Tensor, rows: Rows, radius: float, power: float) -> LossWeights | None:
    """Return the worst weights within a Cressie-Read divergence, or None as `_profile` does.

    They are proportional to (1 + (k − 1)·rate·(ℓ − largest ℓ))₊^(1 / (k − 1)), which is an
    exponential at k = 1. Their divergence grows with the rate, so one root gives them.
    """
    if _reaches_largest(losses, rows, radius, power):
        return None
    present = rows.shares > 0
    shares, seen = rows.shares[present], losses[present]
    largest, spread = seen.max(), rows.mean(rows.centred(losses).square()).sqrt()

    def log_tilts(values: Tensor, log_rate: float) -> Tensor:
        exponents = _clamped(values - largest, -math.inf, 0) / spread * math.exp(log_rate)
        if power == 1:
            return exponents
        cut = (power - 1) * exponents <= -1
        logs = ((power - 1) * exponents).masked_fill(cut, 0).log1p() / (power - 1)
        return logs.masked_fill(cut, -torch.inf)

    def excess(log_rate: float) -> float:
        logs = log_tilts(seen, log_rate)
        logs = logs - (shares @ logs.expm1()).log1p()
        return min(float(shares @ _divergence(logs, power)) / radius - 1, 1e300)

    low = high = math.log(2 * radius) / 2  # Exact as the radius vanishes.
    step = 1.0
    while excess(low) > 0:
        low, high, step = low - step, low, 2 * step
    while excess(high) < 0:
        if high >= _STEEPEST:
            return None
        low, high, step = high, min(high + step, _STEEPEST), 2 * step
    log_rate = optimize.brentq(excess, low, high, xtol=1e-14)
    total = shares @ log_tilts(seen, log_rate).exp()
    return lambda values: log_tilts(values, log_rate).exp() / total


def _divergence(logs: Tensor, power: float) -> Tensor:
    """Return Cressie and Read's f(w) from log w, in forms that hold at the powers 0 and 1 too."""
    if power < 0.5:
        return (_box_cox(logs, power) - logs.expm1()) / (power - 1)
    return (logs.exp() * _box_cox(logs, power - 1) - logs.expm1()) / power


def _box_cox(logs: Tensor, power: float) -> Tensor:
    return (power * logs).expm1() / power if power else logs


def _reaches_largest(losses: Tensor, rows: Rows, radius: float, power: float) -> bool:
    """Tell whether the radius allows all the weight to lie on the largest loss."""
    log_weight = on_largest(losses, rows).max().log() - 1e-9  # Rounding must not hide equality.
    # Unless the power is positive, a weight of zero is infinitely far.
    return bool(
        log_weight <= 0 or (power > 0 and _box_cox(log_weight, power - 1) <= power * radius)
    )
