"""Claims about the shape of regression noise."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torch_eoplus.errors import InputError, UnsupportedError
from torch_eoplus.moments.base import Moment, MomentContext
from torch_eoplus.moments.limits import check_size
from torch_eoplus.moments.scores import Score, huber_like_score, learn_score
from torch_eoplus.moments.terms import GradientShaped, RowObjective, Term, Tilt
from torch_eoplus.problem.data.rows import Rows
from torch_eoplus.problem.derivatives.linearization import Linearization
from torch_eoplus.problem.derivatives.means import hessian_product
from torch_eoplus.problem.derivatives.row_gradients import RowGradients
from torch_eoplus.problem.losses.smoothing import robust_scale
from torch_eoplus.problem.problem import Problem


class SymmetricNoise(GradientShaped):
    """Given the input, the residual is as likely to be −e as e.

    For a regression loss that is symmetric too, such as MSE, L1 or Huber.

    Args:
        powers: Odd powers of the residual to use as ψ; `(3,)` is the paper's EO-Chi2. By default
            ψ is learned for each output, for heavy and light tails alike.
    """

    def __init__(self, powers: Sequence[int] | None = None) -> None:
        powers = powers.tolist() if isinstance(powers, Tensor | np.ndarray) else powers
        if powers is not None and (
            not isinstance(powers, Sequence)
            or not powers
            or any(power < 1 or power % 2 != 1 for power in powers)
        ):
            raise InputError(
                f"powers is {powers!r}. Only odd powers have mean zero under symmetry: "
                "give a sequence such as (3,) or (3, 5)."
            )
        self.powers = None if powers is None else tuple(int(power) for power in powers)
        self.full_when_small = powers is not None

    def terms(self, context: MomentContext) -> list[Term]:
        """Return the learned loss, or one term for each power."""
        _require_symmetric_loss(context, self.name)
        if self.powers is None:
            return _learned_terms(context, odd=True)
        return [_power_term(context, power) for power in self.powers]

    def moment(self, context: MomentContext) -> Moment:
        """Return (∂output/∂θ)ᵀ·eᵏ for each power k, with its exact Jacobian."""
        powers = self.powers
        if powers is None:
            return super().moment(context)
        _require_symmetric_loss(context, self.name)
        check_size(self.name, context.problem, len(powers) * context.problem.space.size)

        def values(problem: Problem, theta: Tensor) -> Tensor:
            at = Linearization(problem, theta)
            errors = residuals(problem, at.outputs)
            return torch.cat([at.row_gradients(errors**power) for power in powers], dim=1)

        def jacobian(at: Linearization) -> Tensor:
            identity = torch.diag(torch.ones_like(at.theta))
            potentials = [partial(_power_potential, power=power) for power in powers]
            return torch.cat(
                [hessian_product(at.problem, at.theta, identity, p) for p in potentials]
            )

        return Moment(self.name, values, jacobian)


class IndependentNoise(GradientShaped):
    """The residual is independent of the input, and may be skewed.

    The shape of the fitted function is corrected with a learned score. Its level stays where the
    loss puts it: at the mean residual for MSE, at a quantile for a pinball loss.
    """

    def terms(self, context: MomentContext) -> list[Term]:
        """Return the learned loss."""
        require_residuals(context, self.name)
        return _learned_terms(context, odd=False)


@dataclass(frozen=True)
class _ScoreLoss(RowObjective):
    """The learned loss, at the curvature of the user's loss, less the user's loss.

    If `levels` are given, both are taken of the residuals about their mean plus that level, which
    leaves the model's overall level to the user's loss alone.
    """

    scores: Sequence[Score]
    curvature: Tensor
    levels: Tensor | None
    problem: Problem

    def values(self, outputs: Tensor) -> Tensor:
        errors, outputs = self._recentred(outputs)
        learned = torch.stack([s.integral(e) for s, e in zip(self.scores, errors.T, strict=True)])
        return self.curvature @ learned - self.problem.loss(outputs, self.problem.targets)

    def slopes(self, outputs: Tensor) -> RowGradients:
        errors, outputs = self._recentred(outputs)
        psi = torch.stack([score(e) for score, e in zip(self.scores, errors.T, strict=True)], dim=1)
        own = self.problem.loss.slopes(outputs, self.problem.targets).reshape(psi.shape)
        slopes = -self.curvature * psi - own
        if self.levels is None:
            return RowGradients(slopes)
        centred = self.problem.rows.centred(slopes)
        return RowGradients(centred, centred)

    def curvatures(self, outputs: Tensor) -> Tensor | None:
        if self.levels is not None:
            return None
        errors = residuals(self.problem, outputs)
        slopes = [score.derivative(e) for score, e in zip(self.scores, errors.T, strict=True)]
        return self.curvature * (torch.stack(slopes, dim=1) - 1)

    def _recentred(self, outputs: Tensor) -> tuple[Tensor, Tensor]:
        errors = residuals(self.problem, outputs)
        if self.levels is None:
            return errors, outputs
        drift = self.problem.rows.mean(errors) - self.levels
        return errors - drift, outputs + drift.reshape(outputs.shape[1:]).to(outputs)


def residuals(problem: Problem, outputs: Tensor) -> Tensor:
    """Return target − output, shape (rows, k), in float64."""
    rows = len(outputs)
    return problem.targets.reshape(rows, -1).double() - outputs.reshape(rows, -1).double()


def _learned_terms(context: MomentContext, *, odd: bool) -> list[Term]:
    at, problem = context.linearization, context.problem
    rows = problem.rows
    errors = raw = residuals(problem, at.outputs)
    level = rows.mean(errors)
    if context.leverage is not None:
        errors = errors / (1 - context.leverage.clamp(max=0.75)).sqrt()
    scales = robust_scale(errors, rows)
    size = rows.mean(problem.targets.reshape(errors.shape).double().square()).sqrt()
    informative = scales > 30 * torch.finfo(at.theta.dtype).eps * size
    if not bool(informative.any()):
        return []
    one = errors.new_ones(1)
    plain = Score(1.0, (1,), one[:0], one[:0], one)
    columns = list(zip(errors.T, scales.tolist(), informative.tolist(), strict=True))
    fits = [learn_score(e, s, rows, odd=odd) if known else (plain, 0.0) for e, s, known in columns]
    scores = [score for score, _ in fits]
    # The criterion for h sees the raw residuals, on which a bounded ψ looks worse than it is.
    understated = [
        (1 + part) * _variance_ratio(score, e, rows) / _variance_ratio(score, r, rows)
        for (score, part), e, r, known in zip(fits, errors.T, raw.T, informative, strict=True)
        if known
    ]
    optimism = sum(understated) / len(understated) - 1
    fixed = [huber_like_score(e, s, rows) if known else plain for e, s, known in columns]
    curvature = _mean_curvature(at)
    curve = torch.stack(
        [_curve(score, e, problem) for score, e in zip(scores, errors.T, strict=True)]
    )

    def term(levels: Tensor | None) -> Term:
        probe = _ScoreLoss(fixed, curvature, levels, problem)
        on = partial(_ScoreLoss, scores, curvature, levels)
        return Term(on, bounds=(0.0, 1.0), probe=probe, optimism=optimism, curve=curve)

    # Skew contradicts symmetry through the level alone, unless it changes with the input.
    return [replace(term(None), weaker=lambda: term(level)) if odd else term(level)]


def _variance_ratio(score: Score, errors: Tensor, rows: Rows) -> float:
    variances = rows.sampling_variance(torch.stack([score(errors), errors], dim=1)).tolist()
    return variances[0] / variances[1] if min(variances) > 0 else 1.0


def _power_term(context: MomentContext, power: int) -> Term:
    """Return eᵏ less the multiple of the loss's own slope that removes its dependence on θ."""
    at = context.linearization
    mean, trained = context.problem.rows.mean, residuals(context.problem, at.outputs)
    multiple = mean(power * trained ** (power - 1)) / _mean_curvature(at)
    # A power that restates the loss's own slope cancels to rounding noise.
    remainder = mean((trained**power + multiple * at.slopes).abs())
    informative = remainder > 1e-3 * mean((trained**power).abs())

    def on(problem: Problem) -> Tilt:
        outputs = at.outputs if problem is context.problem else problem.outputs_at(at.theta)
        errors = residuals(problem, outputs)
        slopes = problem.loss.slopes(outputs, problem.targets).reshape(errors.shape)
        return Tilt((errors**power + multiple * slopes) * informative)

    return Term(on)


def _power_potential(output: Tensor, target: Tensor, power: int) -> Tensor:
    errors = (target.reshape(output.shape) - output).reshape(len(output), -1)
    return -(errors ** (power + 1)).sum(1) / (power + 1)


def _mean_curvature(at: Linearization) -> Tensor:
    return at.problem.rows.mean(at.output_curvature(torch.ones_like(at.slopes)))


def _curve(score: Score, errors: Tensor, problem: Problem) -> Tensor:
    low, high = (float(problem.rows.quantile(errors[:, None], level)) for level in (0.002, 0.998))
    bins = 60
    width = (high - low) / bins or 1.0
    grid = low + width * (torch.arange(bins, device=errors.device).double() + 0.5)
    index = (((errors - low) / width).floor() + 1).clamp(0, bins + 1).long()
    shares = grid.new_zeros(bins + 2).index_add_(0, index, problem.rows.shares)
    return torch.stack([grid, problem.ranks.sum(shares)[1:-1] / width, score(grid)])


def require_residuals(context: MomentContext, name: str) -> None:
    """Refuse a loss that is not a function of target − output."""
    problem, outputs = context.problem, context.linearization.outputs
    if outputs.numel() == problem.targets.numel() and problem.loss.family in (None, "elementwise"):
        targets = problem.targets.to(outputs)
        sizes = residuals(problem, outputs).abs() + 1e-2 * outputs.reshape(len(outputs), -1).abs()
        move = float(problem.rows.mean(sizes).max()) or 1.0
        moved = problem.loss.slopes(outputs + 2 * move, targets + move)
        if _agree(context, moved, problem.loss.slopes(outputs + move, targets)):
            return
    raise UnsupportedError(
        f"{name} is a claim about the residuals of a regression, but this loss is not a function "
        "of target − output. For a classifier, use KnownMean, InvariantMean or PredictionPowered."
    )


def _require_symmetric_loss(context: MomentContext, name: str) -> None:
    require_residuals(context, name)
    problem, outputs = context.problem, context.linearization.outputs
    zeros = torch.zeros_like(problem.targets, dtype=outputs.dtype)
    errors = residuals(problem, outputs).abs().reshape(outputs.shape).to(outputs) + 1e-20
    if not _agree(
        context, problem.loss.slopes(errors, zeros), -problem.loss.slopes(-errors, zeros)
    ):
        raise UnsupportedError(
            f"{name} locates the centre of the noise, but this loss is asymmetric and aims "
            "elsewhere. Use IndependentNoise, InvariantMean or KnownMean."
        )


def _agree(context: MomentContext, left: Tensor, right: Tensor) -> bool:
    mean = context.problem.rows.mean
    return float(mean((left - right).abs()).sum()) <= 0.02 * float(mean(right.abs()).sum())
