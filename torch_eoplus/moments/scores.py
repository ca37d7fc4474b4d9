"""Learning the score ψ of the noise: the increasing function that makes an M-estimator best."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from scipy.optimize import nnls
from torch import Tensor

from torch_eoplus.problem.data.rows import Rows

_WIDTHS = (0.2, 0.5, 1.0, 2.5)
_POWERS = (1, 3, 7)
_LEVELS = (0.03, 0.12, 0.3, 0.7, 0.88, 0.97)
_SHIFTED_WIDTHS = (0.2, 0.6)
_NOISE_PENALTY = 12.0
_POWER_PENALTY = 60.0
"""A high power rests on the few largest residuals, which also understate its noise."""


@dataclass(frozen=True)
class Score:
    """ψ(e) = Σ aⱼ·zᵏ + Σ bⱼ·wⱼ·tanh((z − cⱼ) / wⱼ), times `scale`, where z = e / scale.

    With a, b ≥ 0 and odd k, ψ increases, so the loss whose derivative it is stays convex.
    """

    scale: float
    powers: tuple[int, ...]
    centres: Tensor
    widths: Tensor
    coefficients: Tensor

    def __call__(self, residuals: Tensor) -> Tensor:
        """Return ψ for residuals of shape (rows,)."""
        return self.scale * self.basis(residuals) @ self.coefficients

    def derivative(self, residuals: Tensor) -> Tensor:
        """Return ψ′."""
        return self.basis_derivatives(residuals) @ self.coefficients

    def integral(self, residuals: Tensor) -> Tensor:
        """Return the loss ρ, with ρ′ = ψ."""
        z, shifted = self._standardised(residuals)
        log_cosh = torch.logaddexp(shifted, -shifted) - math.log(2)
        columns = [*(z ** (k + 1) / (k + 1) for k in self.powers), self.widths**2 * log_cosh]
        return self.scale**2 * torch.cat(columns, dim=1) @ self.coefficients

    def basis(self, residuals: Tensor) -> Tensor:
        """Return the functions that ψ mixes, shape (rows, functions)."""
        z, shifted = self._standardised(residuals)
        return torch.cat([*(z**k for k in self.powers), self.widths * shifted.tanh()], dim=1)

    def basis_derivatives(self, residuals: Tensor) -> Tensor:
        """Return their derivatives in z."""
        z, shifted = self._standardised(residuals)
        columns = [*(k * z ** (k - 1) for k in self.powers), 1 - shifted.tanh().square()]
        return torch.cat(columns, dim=1)

    def mixed(self, coefficients: Tensor) -> "Score":
        """Return this mix of the basis, without the functions that it leaves out."""
        used = coefficients > 0
        powers = tuple(k for k, keep in zip(self.powers, used.tolist(), strict=False) if keep)
        bumps = used[len(self.powers) :]
        return Score(
            self.scale, powers, self.centres[bumps], self.widths[bumps], coefficients[used]
        )

    def _standardised(self, residuals: Tensor) -> tuple[Tensor, Tensor]:
        z = residuals.double()[:, None] / self.scale
        return z, (z - self.centres) / self.widths


def learn_score(residuals: Tensor, scale: float, rows: Rows, *, odd: bool) -> tuple[Score, float]:
    """Minimise E[ψ²] − 2E[ψ′] over non-negative mixes, and scale to E[ψ′] = 1.

    The estimator's variance is then E[ψ²]. A narrow function's E[ψ′] rests on few rows, so its
    sampling variance is added as a penalty. Unless `odd`, ψ counts up to a constant.

    Returns:
        The score, and the part by which E[ψ²] on these same rows understates the variance.
    """
    widths = residuals.new_tensor(_WIDTHS)
    centres = torch.zeros_like(widths)
    if not odd:
        knots = torch.cat([rows.quantile(residuals[:, None], level) for level in _LEVELS]) / scale
        centres = torch.cat([centres, knots.repeat(len(_SHIFTED_WIDTHS))])
        shifted = residuals.new_tensor(_SHIFTED_WIDTHS).repeat_interleave(len(knots))
        widths = torch.cat([widths, shifted])
    family = Score(scale, _POWERS, centres, widths, residuals.new_empty(0))
    basis, derivatives = family.basis(residuals), family.basis_derivatives(residuals)
    basis = basis if odd else rows.centred(basis)
    slope = rows.mean(derivatives)
    weights = torch.full_like(slope, _NOISE_PENALTY)
    weights[: len(_POWERS)] = _POWER_PENALTY
    penalty = rows.sampling_covariance(derivatives * weights.sqrt())
    quadratic = rows.cross_moment(basis, basis) + penalty
    coefficients = _non_negative_minimum(quadratic, slope)
    information, used = slope @ coefficients, coefficients > 0
    # As in Takeuchi's criterion, on the functions that the mix uses.
    gradients = (derivatives - basis * (basis @ coefficients)[:, None])[:, used]
    size = quadratic.diagonal()[used].rsqrt()
    inverse = torch.linalg.pinv(quadratic[used][:, used] * size * size[:, None], rtol=1e-8)
    optimism = (inverse * rows.sampling_covariance(gradients * size)).sum() / information
    # Picking among the many shifted functions costs about as much again.
    return family.mixed(coefficients / information), float(optimism) * (1 if odd else 2)


def huber_like_score(residuals: Tensor, scale: float, rows: Rows) -> Score:
    """Return tanh(e / scale), scaled to E[ψ′] = 1: a fixed function with which to test a claim."""
    # Where most residuals tie, their scale is that of θ̂'s own error, too fine to test at.
    scale = max(scale, 0.5 * float(rows.mean(residuals.square())) ** 0.5)
    one = residuals.new_ones(1)
    score = Score(scale, (), 0 * one, one, one)
    return score.mixed(one / rows.mean(score.derivative(residuals)))


def _non_negative_minimum(quadratic: Tensor, linear: Tensor) -> Tensor:
    """Minimise aᵀQa − 2aᵀb over a ≥ 0."""
    size = quadratic.diagonal().clamp(min=1e-30).sqrt()
    scaled = (quadratic / size / size[:, None]).cpu().numpy()
    root = np.linalg.cholesky(scaled + 1e-8 * np.eye(len(scaled)))
    target = np.linalg.solve(root, (linear / size).cpu().numpy())
    return linear.new_tensor(nnls(root.T, target, maxiter=100 * len(target))[0]) / size
