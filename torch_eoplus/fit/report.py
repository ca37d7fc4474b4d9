"""What a fit tells the user, computed once from the records of its stages."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

from torch import Tensor

from torch_eoplus.findings import Estimate, Findings, SourceReport, Uncertainty, Verdict
from torch_eoplus.fit.acceptance import Accepted
from torch_eoplus.fit.guard import SMALLEST_GAIN, ReviewedMoments, ReviewedTerms, cost_of_guarding
from torch_eoplus.fit.odd_cell import odd_cell
from torch_eoplus.fit.output_map import Scores
from torch_eoplus.fit.promise import promise
from torch_eoplus.fit.stepper import Stepper
from torch_eoplus.methods.base import Estimator
from torch_eoplus.methods.evidence import combined_p_value
from torch_eoplus.methods.local_curvature import DenseCurvature, LocalCurvature
from torch_eoplus.methods.objective import Objective, OperatingPoint
from torch_eoplus.methods.sandwich import NOT_IDENTIFIED

_ALTERED = (
    "The projection, the validation data or the last check changed the shift, which an interval "
    "cannot account for. Fit without `project` and `validation`, or with guard=False, to get one."
)
_BEYOND_SAMPLING = 4
"""Finishing that removes under this multiple of the sampling noise is no sign of a slip."""
_LARGE_PART, _LARGE_PART_OF_A_NETWORK = 0.1, 0.5
"""Of the training loss. A network is stopped early on purpose, and always has more to lose."""
_RETRAINS = (
    "The correction removes {:.0%} of the training loss, so it mostly trains the model further. "
    "Check that the rows, the loss, `weights` and `weight_decay` are those of training. If they "
    "are, pass finish=True to accept this, or finish=False to leave the training as it is."
)
_INDEFINITE = "The Hessian is indefinite, so the prediction is unreliable."


def report(
    stepper: Stepper[LocalCurvature],
    estimator: Estimator,
    terms: ReviewedTerms,
    moments: ReviewedMoments,
    accepted: Accepted,
) -> Estimate:
    """Return the accepted parameters with their findings and their uncertainty."""
    task, trained, results = stepper.task, stepper.trained, (terms, moments)
    uncertainty = _uncertainty(stepper, estimator, moments, accepted)
    sources = [_final(one, terms, accepted) for one in (*terms.reports, *_with_cells(moments))]
    sources += moments.passed_over
    ratio, outcome = accepted.ratio, verdict(sources, accepted.ratio)
    if outcome != "contradicted" and not task.guard and accepted.proposal.shift.any():
        ratio *= math.prod(result.unguarded_ratio / result.ratio for result in results)
    tested = [result.p_value for result in results if result.p_value is not None]
    untested = max((one.p_value for one in moments.passed_over), default=1.0)
    is_indefinite = isinstance(trained, DenseCurvature) and not trained.is_definite
    expected = promise(stepper, replace(accepted, ratio=ratio))
    warnings = estimator.warnings + finishing_warning(stepper, accepted.theta)
    if_certain = cost_of_guarding(*results) if task.guard and outcome == "improves" else ()
    findings = Findings(
        verdict=outcome,
        risk_ratio=ratio,
        p_value=combined_p_value(tested) if tested else untested,
        rows=task.problem.rows.count,
        method=estimator.description + stepper.suffix,
        sources=tuple(sources),
        guard_scale=min((result.scale for result in results if result.scale > 0), default=1.0),
        guarded=task.guard,
        unconverged=stepper.unconverged,
        path=accepted.path,
        notes=warnings + if_certain + accepted.notes + (_INDEFINITE,) * is_indefinite,
        loss_ratio=expected.ratio,
        loss_ratio_interval=expected.interval,
    )
    return Estimate(
        accepted.theta,
        findings,
        moments.matrix,
        uncertainty,
        terms.score_curves,
        warnings,
    )


def refusal(stepper: Stepper[LocalCurvature], cause: str) -> Estimate:
    """Return θ̂ itself, for rows or a loss that do not match the model."""
    problem = stepper.task.problem
    findings = Findings("mismatch", 1.0, 1.0, problem.rows.count, "not corrected", notes=(cause,))
    findings = replace(findings, loss_ratio=1.0, loss_ratio_interval=(1.0, 1.0))
    warning = f"The rows or the loss do not match the model, so the shift is zero. {cause}"
    return Estimate(problem.theta, findings, uncertainty=warning, warnings=(warning,))


def finishing_warning(stepper: Stepper[LocalCurvature], theta: Tensor) -> tuple[str, ...]:
    """Warn if the correction is mostly more training, which lost weights look like too."""
    problem, is_dense = stepper.task.problem, isinstance(stepper.curvature, DenseCurvature)
    if stepper.task.finish or (stepper.unconverged or 0) < _BEYOND_SAMPLING:
        return ()
    before, after = (
        float(problem.objective(problem.theta, problem.outputs)),
        problem.objective(theta),
    )
    part = (before - float(after)) / Scores(stepper.trained.at).size(before) if before else 0.0
    is_large = part > (_LARGE_PART if is_dense else _LARGE_PART_OF_A_NETWORK)
    return (_RETRAINS.format(min(part, 1)),) * is_large


def verdict(reports: Sequence[SourceReport], risk_ratio: float) -> Verdict:
    """Return "contradicted" if a claim was rejected and no other is used; else judge the gain."""
    statuses = {report.status for report in reports}
    if statuses & {"contradicted", "partly_used"} and "used" not in statuses:
        return "contradicted"
    return "improves" if risk_ratio < 1 - SMALLEST_GAIN else "no_gain"


def _with_cells(moments: ReviewedMoments) -> Iterator[SourceReport]:
    """Yield the reports on explicit moments, naming a cell that is wrong by itself."""
    fit = moments.fit
    for index, source in enumerate(moments.reports if fit else ()):
        assert fit is not None
        note = odd_cell(fit.moments[index], fit.evidence[fit.groups[index]], fit.curvature.problem)
        yield replace(source, note=f"{source.note} {note}".strip())


def _final(source: SourceReport, terms: ReviewedTerms, accepted: Accepted) -> SourceReport:
    """Return a source's report in the light of what the validation data chose."""
    if source.status not in ("used", "no_gain"):
        return source
    imitated = any(point.chosen and point.path.startswith("imitation") for point in accepted.path)
    used = source.status == "used" or (imitated and source.name in terms.teachers)
    gains = accepted.ratio < 1 - SMALLEST_GAIN
    return replace(source, status="used" if used and gains else "no_gain")


def _uncertainty(
    stepper: Stepper[LocalCurvature],
    estimator: Estimator,
    moments: ReviewedMoments,
    accepted: Accepted,
) -> Uncertainty | str:
    """Return the sampling distribution of the whole proposal, or of θ̂ if that was kept."""
    proposal, problem = accepted.proposal, stepper.task.problem
    if not isinstance(stepper.curvature, DenseCurvature):
        return NOT_IDENTIFIED
    is_whole = accepted.theta.allclose(proposal.theta, rtol=1e-6, atol=0)
    if not proposal.is_cut and (proposal.minimum is not None or is_whole):
        found = estimator.uncertainty(proposal.point, moments.fit, moments.applied)
        # Around shrunk parameters, an interval would miss by their bias.
        return found if isinstance(found, str) else replace(found, centre=proposal.minimum)
    if accepted.theta.equal(problem.theta):
        plain = OperatingPoint(problem.theta, Objective.corrected(problem), stepper.trained)
        return estimator.uncertainty(plain, moments.fit, 0 * moments.applied)
    return _ALTERED
