"""Baselines that minimise the mean loss under the worst reweighting of the rows."""

import math
from abc import abstractmethod

import numpy as np
import torch
from scipy import optimize
from torch import Tensor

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
        if _reaches_largest(losses, rows, 1 + strength):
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
        if strength > 700 or _reaches_largest(losses, rows, math.exp(strength)):
            return None
        largest = losses[rows.shares > 0].max()
        gaps = (losses - largest).clamp(max=0)

        def excess(log_rate: float) -> float:
            exponents = math.exp(log_rate) * gaps
            total = rows.shares @ exponents.expm1()
            tilted = rows.shares @ (exponents * exponents.exp()) / (1 + total)
            return float(tilted - total.log1p()) - strength

        low = high = math.log(2 * strength / float(rows.mean(rows.centred(gaps).square()))) / 2
        while excess(low) > 0:
            low, high = low - 1, low
        while excess(high) < 0:
            low, high = high, high + 1
        rate = math.exp(optimize.brentq(excess, low, high, xtol=1e-14))
        total = rows.mean((rate * gaps).exp())
        return lambda values: (rate * (values - largest).clamp(max=0)).exp() / total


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
        return lambda values: ((values - low) / (high - low)).clamp(0, 1) / (1 - strength)


def _reaches_largest(losses: Tensor, rows: Rows, most_weight: float) -> bool:
    """Tell whether the radius allows all the weight to lie on the largest loss."""
    return float(on_largest(losses, rows).max()) <= most_weight * (1 + 1e-9)
