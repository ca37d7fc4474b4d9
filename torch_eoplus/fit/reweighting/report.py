"""What the fit of a biased sample tells the user."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from torch import Tensor

from torch_eoplus.findings import Estimate, Findings, SourceReport, Uncertainty
from torch_eoplus.fit.newton import NEWTON_STEPS, finish_training
from torch_eoplus.fit.promise import Promise, measured
from torch_eoplus.fit.report import finishing_warning
from torch_eoplus.fit.reweighting.balance import balance, left_out
from torch_eoplus.fit.reweighting.tilt import Tilt
from torch_eoplus.fit.stepper import Stepper
from torch_eoplus.fit.task import Task
from torch_eoplus.methods.evidence import combined_p_value
from torch_eoplus.methods.local_curvature import DenseCurvature, LocalCurvature
from torch_eoplus.methods.objective import Objective, OperatingPoint
from torch_eoplus.methods.sandwich import NOT_IDENTIFIED, sandwich
from torch_eoplus.problem.problem import Problem

_VETO = (
    "The validation rows, reweighted alike, are clearly worse off with the shift, so it is zero. "
    "Check that the tables describe the population that you mean."
)
_ALTERED = "The projection or the validation rows changed the shift, so it has no interval."


@dataclass(frozen=True)
class Followed:
    """Where the weights led the model.

    Attributes:
        population, validation: The training and the held-out rows, reweighted.
        minimum: For an identified model, the curvature at the minimum of the weighted loss.
        objective: That loss with the terms of gradient-shaped claims, on which `reports` are.
        optimism: By how much choosing `theta` on the held-out rows flatters their loss.
    """

    theta: Tensor
    population: Problem
    validation: Problem | None
    minimum: DenseCurvature | None
    objective: Objective | None = None
    reports: Sequence[SourceReport] = ()
    optimism: float = 0.0


def report(task: Task, start: Stepper[LocalCurvature], weights: Tilt, fit: Followed) -> Estimate:
    """Return the parameters, unless validation rows speak against them, with their findings."""
    problem, found, theta = task.problem, balance(weights), fit.theta
    if task.finish is False and fit.minimum and isinstance(start.trained, DenseCurvature):
        finished = finish_training(start.trained, NEWTON_STEPS, strict=False) or start.trained
        theta = theta + (problem.theta - finished.at.theta)
    theta = proposed = task.projected(theta)
    expected, notes = _promise(start, fit, theta), left_out(weights, found)
    if task.guard and fit.validation and expected.interval and expected.interval[0] > 1:
        theta, expected, notes = problem.theta, Promise.around(1.0, 0.0), (*notes, _VETO)
    moves = not theta.equal(problem.theta)
    fall = float(fit.population.objective(problem.theta) - fit.population.objective(theta))
    noise = (
        start.curvature.noise * problem.rows.effective_count / fit.population.rows.effective_count
    )
    names = dict.fromkeys(weights.claims.sources)
    sources = [SourceReport(name, "used" if moves else "no_gain", 1.0, 0.0) for name in names]
    warnings = finishing_warning(start, start.curvature.at.theta) if fit.minimum else ()
    findings = Findings(
        verdict="improves" if moves else "no_gain",
        risk_ratio=noise / (noise + 2 * fall) if fall > 0 else 1.0,
        p_value=combined_p_value([source.p_value for source in fit.reports]),
        rows=problem.rows.count,
        method="reweighting" + ", damped" * (fit.minimum is None),
        sources=(*sources, *fit.reports),
        guarded=task.guard,
        notes=warnings + notes,
        loss_ratio=expected.ratio,
        loss_ratio_interval=expected.interval,
        balance=found,
    )
    is_altered = task.constraint is not None and not task.constraint.holds(fit.theta)
    uncertainty = (
        _ALTERED if is_altered or not theta.equal(proposed) else _uncertainty(weights, fit)
    )
    row_weights = (fit.population.rows.shares * problem.rows.count).cpu()
    return Estimate(theta, findings, None, uncertainty, None, warnings, row_weights)


def _promise(start: Stepper[LocalCurvature], fit: Followed, theta: Tensor) -> Promise:
    """Measure on held-out rows; an identified model's own rows serve once their optimism is off."""
    if fit.validation is not None:
        return measured(fit.validation, theta, fit.optimism)
    seen = measured(fit.population, theta) if fit.minimum else Promise()
    if fit.minimum is None or seen.ratio is None or seen.interval is None:
        return Promise()
    own = fit.population
    before = float(own.rows.mean(own.loss(own.outputs, own.targets)))
    optimism = max(fit.minimum.noise - start.curvature.noise, 0) / before
    return Promise(seen.ratio + optimism, (seen.interval[0], seen.interval[1] + optimism))


def _uncertainty(weights: Tilt, fit: Followed) -> Uncertainty | str:
    """Return the sandwich covariance, less the part of the influence that balancing fixes."""
    if fit.minimum is None:
        return NOT_IDENTIFIED

    def balanced(influence: Tensor) -> tuple[Tensor, Tensor, int]:
        slopes, claims = weights.regression(influence.cpu()), weights.claims
        imported = slopes.T @ claims.reference @ slopes
        return claims.times(slopes).to(influence), imported.to(influence), weights.rank

    objective = fit.objective or Objective.corrected(fit.population)
    found = sandwich(OperatingPoint(fit.theta, objective, fit.minimum), balanced=balanced)
    return found if isinstance(found, str) else replace(found, centre=fit.theta)
