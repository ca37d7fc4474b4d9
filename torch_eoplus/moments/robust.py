"""The moments behind distributionally robust training: gradients weighted by their own loss."""

from abc import abstractmethod
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from torch_eoplus.errors import InputError, LimitError
from torch_eoplus.moments.base import Moment, MomentContext
from torch_eoplus.moments.limits import check_size
from torch_eoplus.moments.terms import GradientShaped, Term, Tilt
from torch_eoplus.problem.derivatives.jumps import output_bandwidth
from torch_eoplus.problem.derivatives.linearization import Linearization
from torch_eoplus.problem.derivatives.means import hessian_product
from torch_eoplus.problem.losses.smoothing import smoothed_derivative
from torch_eoplus.problem.problem import Problem

Weighting = Callable[[Tensor], Tensor]
"""Losses of shape (rows,) to weights of shape (..., rows)."""

MOST_OUTPUTS = 128
_LEVELS = (0.15, 0.25, 0.35, 0.45, 0.55, 0.65, 0.75, 0.85, 0.93, 0.98)
_NOISE_PENALTY = 2.0


class _LossWeighted(GradientShaped):
    """M = w(ℓ)·∇ℓ, for a weighting w that is fixed at θ̂."""

    full_when_small = True

    @abstractmethod
    def _weighting(self, at: Linearization) -> tuple[str, Weighting]:
        """Return the name for reports, and w."""

    def terms(self, context: MomentContext) -> list[Term]:
        """Return the weighted slope less the multiple of the slope that frees it of θ."""
        at = context.linearization
        weighting = self._weighting(at)[1]
        multiple = at.problem.rows.mean(_own_derivatives(at, weighting)) / _mean_curvature(at)

        def on(problem: Problem) -> Tilt:
            outputs = at.outputs if problem is context.problem else problem.outputs_at(at.theta)
            slopes = problem.loss.slopes(outputs, problem.targets).reshape(-1, at.width)
            return Tilt(_weighted_slopes(problem, outputs, weighting) - multiple * slopes)

        return [Term(on)]

    def moment(self, context: MomentContext) -> Moment:
        """Return w(ℓ)·∇ℓ, with a Jacobian that counts the jumps of w and of ∇ℓ."""
        home = context.linearization
        check_size(self.name, context.problem, len(home.theta))
        name, weighting = self._weighting(home)

        def values(problem: Problem, theta: Tensor) -> Tensor:
            at_home = problem is home.problem and theta is home.theta
            at = home if at_home else Linearization(problem, theta)
            return at.row_gradients(_weighted_slopes(problem, at.outputs, weighting))

        return Moment(name, values, partial(self._jacobian, weighting=weighting))

    def _jacobian(self, at: Linearization, weighting: Weighting) -> Tensor:
        responses = at.push(torch.diag(torch.ones_like(at.theta)))
        columns = (_derivative(at, weighting, j) * responses[:, :, j, None] for j in _outputs(at))
        return at.pull(sum(columns, next(columns))).T


class LossCovariance(_LossWeighted):
    """At the best parameters, a row's loss is uncorrelated with its gradient.

    The moment is (ℓ − mean ℓ)·∇ℓ, along which χ²-DRO and KL-DRO move the fit. The claim holds for
    a symmetric regression loss under symmetric noise, and seldom otherwise.
    """

    def _weighting(self, at: Linearization) -> tuple[str, Weighting]:
        mean = at.problem.rows.mean(_losses(at))
        return self.name, lambda losses: losses - mean

    def _jacobian(self, at: Linearization, weighting: Weighting) -> Tensor:
        if at.output_curvature.smoothed:
            return super()._jacobian(at, weighting)

        def potential(output: Tensor, target: Tensor) -> Tensor:
            return weighting(at.problem.loss(output, target)).square().to(output.dtype) / 2

        identity = torch.diag(torch.ones_like(at.theta))
        return hessian_product(at.problem, at.theta, identity, potential)


class TailWeighted(_LossWeighted):
    """At the best parameters, the rows with the largest losses have a mean gradient of zero too.

    The moment is (1 − 1{ℓ > its `level` quantile} / (1 − level))·∇ℓ, along which CVaR training
    moves the fit. The claim holds for a symmetric regression loss under symmetric noise.

    Args:
        level: The share of rows below the tail. By default the one that gains most on the data.
    """

    def __init__(self, level: float | None = None) -> None:
        if level is not None and not 0 < level < 1:
            raise InputError(f"level is {level}. Give a fraction strictly between 0 and 1.")
        self.level = level

    def _weighting(self, at: Linearization) -> tuple[str, Weighting]:
        level = _best_level(at) if self.level is None else self.level
        weighting = _tail_weighting(at, (level,))
        return f"{self.name}(level={level:g})", lambda losses: weighting(losses)[0]


def _tail_weighting(at: Linearization, levels: tuple[float, ...]) -> Weighting:
    losses = _losses(at)[:, None]
    thresholds = torch.stack([at.problem.rows.quantile(losses, level) for level in levels])
    tails = 1 - thresholds.new_tensor(levels)[:, None]
    return lambda losses: 1 - (losses > thresholds) / tails


def _best_level(at: Linearization) -> float:
    """Return the level whose moment explains most of the slopes, beyond what noise would."""
    rows, slopes = at.problem.rows, at.slopes.double()
    # A threshold inside the kernel's window on a kink would only measure that kernel's bias.
    levels = _LEVELS[2:] if at.output_curvature.smoothed else _LEVELS
    weighting = _tail_weighting(at, levels)
    # Both have shape (rows, levels, k), and the second is in multiples of the loss's curvature.
    psi = _weighted_slopes(at.problem, at.outputs, weighting).transpose(0, 1)
    response = _own_derivatives(at, weighting).transpose(0, 1) / _mean_curvature(at)
    effective = rows.centred(psi - rows.mean(response) * slopes[:, None])
    units = 1 / _mean_curvature(at)
    products = effective * slopes[:, None] - rows.centred(response) * rows.mean(slopes.square())
    covariance = (products * units).sum(2)
    signal = rows.mean(covariance).square() - _NOISE_PENALTY * rows.sampling_variance(covariance)
    gains = signal / rows.mean((effective.square() * units).sum(2))
    return levels[int(gains.nan_to_num(-torch.inf, -torch.inf).argmax())]


def _losses(at: Linearization) -> Tensor:
    return at.problem.loss(at.outputs, at.problem.targets).double()


def _mean_curvature(at: Linearization) -> Tensor:
    return at.problem.rows.mean(at.output_curvature.diagonal()).clamp(min=1e-300)


def _weighted_slopes(problem: Problem, outputs: Tensor, weighting: Weighting) -> Tensor:
    """Return ψ = w(ℓ)·∂ℓ/∂output, shape (..., rows, k)."""
    slopes = problem.loss.slopes(outputs, problem.targets).reshape(len(outputs), -1)
    return weighting(problem.loss(outputs, problem.targets).double())[..., None] * slopes


def _derivative(at: Linearization, weighting: Weighting, output: int) -> Tensor:
    """Return the smoothed derivative of ψ in one output, in the shape of ψ."""
    bandwidth = output_bandwidth(at)
    move = bandwidth.diag()[output].reshape(at.outputs.shape[1:]).to(at.outputs)

    def path(t: float) -> Tensor:
        return _weighted_slopes(at.problem, at.outputs + t * move, weighting)

    derivative = smoothed_derivative(path).nan_to_num(0, 0, 0) / bandwidth[output]
    kernel = at.output_curvature.kernel
    if kernel is None:
        return derivative
    # Pooled like the loss's curvature, so that the noise of the two cancels.
    pooled = [kernel.pooled(one, at.problem.rows) for one in derivative.view(-1, *at.slopes.shape)]
    return torch.stack(pooled).reshape(derivative.shape)


def _own_derivatives(at: Linearization, weighting: Weighting) -> Tensor:
    """Return the derivative of each entry of ψ in its own output."""
    return torch.stack([_derivative(at, weighting, j)[..., j] for j in _outputs(at)], dim=-1)


def _outputs(at: Linearization) -> range:
    if at.width > MOST_OUTPUTS:
        raise LimitError(
            f"A moment weighted by the loss is smoothed in each of a row's {at.width:,} outputs; "
            f"the limit is {MOST_OUTPUTS}. Use SymmetricNoise, which treats them one by one."
        )
    return range(at.width)
