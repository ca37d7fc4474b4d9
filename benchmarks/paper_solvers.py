"""χ²-DRO and CVaR for many data sets and strengths at once, which grid searches need.

Inputs have shape (draws, rows, p) and targets (draws, rows). Results have shape
(draws, strengths, p). `check` compares them with the library's general solver.
"""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor, nn

from torch_eoplus import baselines

Solver = Callable[[Tensor, Tensor, Tensor], Tensor]


def least_squares(inputs: Tensor, targets: Tensor) -> Tensor:
    """Return shape (draws, p)."""
    return torch.linalg.solve(inputs.mT @ inputs, inputs.mT @ targets[..., None])[..., 0]


def both_signs(solver: Solver, inputs: Tensor, targets: Tensor, magnitudes: Tensor) -> Tensor:
    """Return the solutions along `signed(magnitudes)`, extrapolating for negative strengths."""
    solved = solver(inputs, targets, torch.cat([magnitudes.new_zeros(1), magnitudes]))
    return torch.cat([2 * solved[:, :1] - solved[:, 1:].flip(1), solved], dim=1)


def signed(magnitudes: Tensor) -> Tensor:
    """Return the strengths from the most negative, through zero, to the most positive."""
    return torch.cat([-magnitudes.flip(0), magnitudes.new_zeros(1), magnitudes])


def chi_square_ols(inputs: Tensor, targets: Tensor, radii: Tensor) -> Tensor:
    """Newton's method on mean + √(λ·variance), which needs only the rows' fourth moments."""
    start = least_squares(inputs, targets)
    # With u = (residual, −x) and v = (1, θ − start), a row's loss is (u·v)².
    rows = torch.cat([targets[..., None] - inputs @ start[..., None], -inputs], dim=2)
    pairs = (rows[..., :, None] * rows[..., None, :]).flatten(2)
    second = pairs.mean(1, keepdim=True)
    spread = (pairs - second).mT @ (pairs - second) / pairs.shape[1]
    size, root = rows.shape[2], radii.sqrt()[:, None, None]
    second = second.unflatten(2, (size, size))
    v = rows.new_zeros(len(rows), len(radii), size, 1)
    v[:, :, 0] = 1
    for _ in range(50):
        # Cov(ℓ, uuᵀ), from which the variance and its two derivatives follow.
        mixed = ((v * v.mT).flatten(2) @ spread).unflatten(2, (size, size))
        slope, mean_slope = mixed @ v, second @ v
        deviation, mean = (v.mT @ slope).sqrt(), v.mT @ mean_slope
        bend = 3 * mixed + 2 * (mean * second - mean_slope * mean_slope.mT)
        bend = bend - 2 * slope * slope.mT / deviation**2
        gradient, hessian = mean_slope + root * slope / deviation, second + root * bend / deviation
        step = torch.linalg.solve(hessian[..., 1:, 1:], gradient[..., 1:, :])
        v[:, :, 1:] -= step
        if step.abs().max() < 1e-7:
            _require_positive_weights(root, mean, deviation)
            return start[:, None] + v[:, :, 1:, 0]
    raise RuntimeError("Newton's method did not converge.")


def chi_square_lad(_: Tensor, targets: Tensor, radii: Tensor) -> Tensor:
    """Bisection on the slope of mean + √(λ·variance), for a location alone."""
    ordered = torch.from_numpy(np.sort(targets.numpy()))
    count, root = ordered.shape[1], radii.sqrt()
    sums = nn.functional.pad(ordered.cumsum(1), (1, 0)) / count
    centre, variance = sums[:, -1:], ordered.var(1, correction=0, keepdim=True)
    low, high = (ordered[:, [end]].expand(-1, len(radii)) for end in (0, -1))
    for _ in range(36):
        theta = (low + high) / 2
        below = torch.searchsorted(ordered, theta)
        slope = 2 * below.double() / count - 1
        mean = slope * theta + centre - 2 * sums.gather(1, below)
        deviation = (variance + (theta - centre) ** 2 - mean**2).sqrt()
        rising = slope + root * (theta - centre - mean * slope) / deviation > 0
        low, high = torch.where(rising, low, theta), torch.where(rising, theta, high)
    _require_positive_weights(root, mean, deviation)
    return theta[..., None]


def cvar_ols(inputs: Tensor, targets: Tensor, levels: Tensor) -> Tensor:
    """Exact for a location, where λ·rows must be whole; by smoothing otherwise."""
    if inputs.shape[2] == 1:
        ordered = torch.from_numpy(np.sort(targets.numpy()))
        sums = nn.functional.pad(ordered.cumsum(1), (1, 0))
        counts = [round(level * ordered.shape[1]) for level in levels.tolist()]
        return torch.stack([_cvar_location(ordered, sums, count) for count in counts], 1)[..., None]
    plain = least_squares(inputs, targets)
    solved = [_cvar_newton(inputs, targets, s, plain) if s else plain for s in levels.tolist()]
    return torch.stack(solved, dim=1)


def check(
    solver: Solver,
    baseline: type[baselines.Baseline],
    loss: nn.Module,
    data: tuple[Tensor, Tensor],
    magnitude: float,
) -> float:
    """Return the largest difference from the library at ±λ, on the first of the draws."""
    inputs, targets = data[0][:1], data[1][:1]
    magnitudes = targets.new_tensor([magnitude])
    fast = both_signs(solver, inputs, targets, magnitudes)[0]
    model = nn.Linear(inputs.shape[2], 1, bias=False, dtype=inputs.dtype)
    model.weight.data = fast[1:2].clone()
    fits = [
        baseline(s).fit(model, loss, (inputs[0], targets[0])) for s in (-magnitude, 0, magnitude)
    ]
    return float((torch.cat([fit.shift["weight"] for fit in fits]) + fast[1] - fast).abs().max())


def _require_positive_weights(root: Tensor, mean: Tensor, deviation: Tensor) -> None:
    if (root * mean > deviation).any():
        raise RuntimeError("A worst-case weight may be negative, so the closed form does not hold.")


def _cvar_location(ordered: Tensor, sums: Tensor, left_out: int) -> Tensor:
    """The rows left out are a window of the sorted ones, and θ is the mean of the others.

    As θ rises the window moves up and that mean falls, so the solution is where they cross.
    """
    kept = ordered.shape[1] - left_out
    means = (sums[:, -1:] - sums[:, left_out:] + sums[:, : kept + 1]) / kept
    switches = (ordered[:, :kept] + ordered[:, left_out:]) / 2
    return torch.maximum(torch.minimum(means[:, :-1], switches).amax(1), means[:, -1])


def _cvar_newton(inputs: Tensor, targets: Tensor, level: float, start: Tensor) -> Tensor:
    """Minimise (1 − λ)·η + mean((z + √(z² + μ²)) / 2) of z = ℓ − η, as μ falls to nothing."""
    count, size = inputs.shape[1:]
    columns = inputs.mT.contiguous()

    def evaluate(point: Tensor, smoothing: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        errors = targets - (point[:, None, :size] @ columns)[:, 0]
        gaps = errors.square() - point[:, size:]
        roots = gaps.square().add_(smoothing.square()).sqrt_()
        return (1 - level) * point[:, size] + (gaps + roots).mean(1) / 2, errors, gaps, roots

    losses = (targets - (start[:, None] @ columns)[:, 0]).square()
    threshold = losses.kthvalue(round(level * count), keepdim=True).values
    point, smoothing = torch.cat([start, threshold], dim=1), threshold / 2
    slopes = torch.cat([columns, -torch.ones_like(columns[:, :1])], dim=1)
    while (smoothing > 0.2 * threshold / count).any():
        smoothing = smoothing / 3
        value, errors, gaps, roots = evaluate(point, smoothing)
        for _ in range(2):
            weights, bends = (1 + gaps / roots) / 2, smoothing.square() / (2 * roots**3)
            torch.mul(columns, -2 * errors[:, None], out=slopes[:, :size])
            gradient = (slopes @ weights[..., None])[..., 0] / count
            gradient[:, size] += 1 - level
            hessian = (slopes * bends[:, None]) @ slopes.mT / count
            hessian[:, :size, :size] += 2 * (columns * weights[:, None]) @ inputs / count
            step = torch.linalg.solve(hessian, gradient)
            for _ in range(30):
                trial, errors, gaps, roots = evaluate(point - step, smoothing)
                worse = trial > value * (1 + 1e-12)
                if not worse.any():
                    break
                step = torch.where(worse[:, None], step / 4, step)
            point, value = point - step, trial
    return point[:, :size]
