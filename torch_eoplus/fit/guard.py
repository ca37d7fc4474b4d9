"""The guard: test the side information, drop what is contradicted, and scale what is left.

Wrong side information adds a bias that no sample size removes. Refusing on a test alone lets
through the biases that are too small to detect and large enough to hurt, so the shift is also
scaled by the size expected if the claim is true over the size seen.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from scipy import special
from torch import Tensor

from torch_eoplus.findings import SourceReport, Status
from torch_eoplus.fit.newton import moment_context
from torch_eoplus.methods.base import Estimator
from torch_eoplus.methods.evidence import combined_p_value
from torch_eoplus.methods.local_curvature import LocalCurvature
from torch_eoplus.methods.moment_fit import Gain, MomentFit
from torch_eoplus.methods.objective import Objective
from torch_eoplus.methods.pooled import SketchedTerm, fit_pooled
from torch_eoplus.moments.base import Moment
from torch_eoplus.moments.terms import GradientShaped, Imitation

REJECTION_LEVEL = 1e-3
"""Strict, since the scale already limits the harm of a claim that is only a little wrong."""
SMALLEST_GAIN = 0.03
"""A smaller part of the excess risk is not worth the chance that a claim is wrong."""
_LATER_CUT, _FASTER_FALL = 0.55, 1.6
"""Against min(1, 1/x): less harm from a bias in a few dimensions, and less cost in many."""
_LATE_CUT, _LATE_FALL = 1.5, 2.0
"""A late cut starts this many standard deviations above a true claim's excess, and falls fast."""
_LEVELS = (np.arange(60) + 0.5) / 60
"""The quantiles over which the scaling's cost is averaged, which is then right to a few percent."""
_SKEWED = "The noise looks skewed, so symmetry cannot set the level. IndependentNoise() gains more."
_NO_NOISE = "The model fits its training rows exactly, which leaves no noise."
_IF_CERTAIN = (
    "If the side information is certain, guard=False takes the whole shift. Over repeated samples "
    "that leaves {:.0%} of the excess risk, where the guard leaves {:.0%}."
)
_CONFLICT = "Plausible alone, but not together with the other sources."


@dataclass(frozen=True, kw_only=True)
class GuardResult:
    """What the guard makes of some side information. With the guard off it is the same.

    Attributes:
        ratio: The predicted ratio of excess risks with the guard, 1 if nothing is worth using.
        unguarded_ratio: The same for the whole shift, were every claim true.
        scale: The part of the shift to keep, 0 if nothing is worth using.
    """

    ratio: float = 1.0
    unguarded_ratio: float = 1.0
    scale: float = 0.0
    p_value: float | None = None
    reports: Sequence[SourceReport] = ()


@dataclass(frozen=True, kw_only=True)
class ReviewedTerms(GuardResult):
    """Pooled side information, as terms of the loss.

    Attributes:
        objective: The user's, plus the terms as applied.
        imitations: The rows that teachers labelled, for the sources that were not dropped.
        teachers: The names of all sources that have such rows.
    """

    objective: Objective
    imitations: Sequence[Imitation] = ()
    teachers: Sequence[str] = ()
    score_curves: Tensor | None = None


@dataclass(frozen=True, kw_only=True)
class ReviewedMoments(GuardResult):
    """Explicit moments.

    Attributes:
        matrix: H, shape (p, m), zero in the columns of dropped sources.
        applied: H as applied.
        passed_over: Reports on the sources that did not get as far as the guard.
    """

    applied: Tensor
    matrix: Tensor | None = None
    fit: MomentFit | None = None
    passed_over: Sequence[SourceReport] = ()

    @property
    def shift(self) -> Tensor:
        """Ĥ·M̄ as applied."""
        return self.applied.sum(1) if self.fit is None else self.applied @ self.fit.evidence.mean


@dataclass(frozen=True)
class Selection:
    """The explicit moments to use, with reports on the others.

    Attributes:
        is_joint: Whether H is chosen along with M, and so must keep the shift feasible.
    """

    moments: Sequence[Moment] = ()
    passed_over: Sequence[SourceReport] = ()
    is_joint: bool = False


def review_terms(
    sources: Sequence[GradientShaped], curvature: LocalCurvature, clip: float | None, guard: bool
) -> ReviewedTerms:
    """Judge pooled side information. Unless `guard`, apply all of it whatever the judgement."""
    if not sources:
        return ReviewedTerms(objective=Objective.corrected(curvature.problem))
    context = moment_context(curvature)
    everything: list[SketchedTerm] = []
    kept: list[SketchedTerm] = []
    reports, teachers = [], []
    for source in sources:
        terms = source.terms(context)
        parts = [SketchedTerm(term, curvature) for term in terms]
        everything += parts
        teachers += [source.name for term in terms if term.imitation]
        p_value = combined_p_value([part.p_value for part in parts])
        gain, note = 1 - fit_pooled(parts, curvature, clip).gain.ratio, "" if parts else _NO_NOISE
        report = SourceReport(
            source.name, status(p_value >= REJECTION_LEVEL, 1), p_value, gain, note
        )
        if report.status == "contradicted":
            weaker = [SketchedTerm(term.weaker(), curvature) for term in terms if term.weaker]
            parts = [part for part in weaker if part.p_value >= REJECTION_LEVEL]
            report = replace(report, status="partly_used", note=_SKEWED) if parts else report
        kept += parts
        reports.append(report)
    fit = fit_pooled(kept, curvature, clip)
    scale, ratio = shrink(fit.gain, fit.spread, fit.seen, fit.latest_cut)
    if scale == 0:
        reports = [replace(r, status=status(r.status == "used", 0)) for r in reports]
    whole = fit if kept == everything else fit_pooled(everything, curvature, clip)
    used = fit if guard else whole
    return ReviewedTerms(
        ratio=ratio,
        unguarded_ratio=whole.gain.ratio,
        scale=scale,
        p_value=combined_p_value([report.p_value for report in reports]),
        reports=reports,
        objective=Objective.corrected(curvature.problem, used.terms(scale if guard else 1.0)),
        imitations=[part.term.imitation for part in used.parts if part.term.imitation],
        teachers=teachers,
        score_curves=next((p.term.curve for p in everything if p.term.curve is not None), None),
    )


def review_moments(chosen: Selection, estimator: Estimator, guard: bool) -> ReviewedMoments:
    """Judge explicit moments. Unless `guard`, apply all of them whatever the judgement."""
    if not chosen.moments:
        nothing = estimator.point.theta[:, None][:, :0].double()
        return ReviewedMoments(applied=nothing, passed_over=chosen.passed_over)
    fit = estimator.fit(chosen.moments)
    evidence, groups = fit.evidence, fit.groups
    whole, p_value = fit.adjust(fit.columns), evidence.p_value()
    alone = len(groups) == 1
    p_values = [p_value] if alone else [evidence[group].p_value() for group in groups]
    gains = [whole.gain] if alone else [fit.adjust(group).gain for group in groups]
    kept = [p >= REJECTION_LEVEL for p in p_values]
    columns = torch.cat([g[: len(g) * keep] for g, keep in zip(groups, kept, strict=True)])
    conflict = (p_value if all(kept) else evidence[columns].p_value()) < REJECTION_LEVEL
    screened, ratio, scale = torch.zeros_like(whole.matrix), 1.0, 0.0
    if len(columns) and not conflict:
        best = whole if all(kept) else fit.adjust(columns)
        screened[:, columns] = best.matrix
        mean, spread = evidence.mean[columns], best.sizes @ evidence[columns].covariance
        scale, ratio = shrink(best.gain, spread, float(mean @ best.sizes @ mean))
    note = _CONFLICT if conflict else ""
    reports = [
        SourceReport(m.name, status(keep and not conflict, scale), p, 1 - gain.ratio, note * keep)
        for m, keep, p, gain in zip(chosen.moments, kept, p_values, gains, strict=True)
    ]
    applied = scale * screened if guard else whole.matrix
    if chosen.is_joint:
        applied = fit.nearest_feasible(applied, estimator.constraint)[0]
    return ReviewedMoments(
        ratio=ratio,
        unguarded_ratio=whole.gain.ratio,
        scale=scale,
        p_value=p_value,
        reports=reports,
        applied=applied,
        matrix=screened if guard else whole.matrix,
        fit=fit,
        passed_over=chosen.passed_over,
    )


def cost_of_guarding(*results: GuardResult) -> tuple[str, ...]:
    """Say what `guard=False` would gain, if the guard shortened a shift and rejected nothing."""
    statuses = {report.status for result in results for report in result.reports}
    used = [result for result in results if result.scale > 0]
    if statuses & {"contradicted", "partly_used"} or all(result.scale == 1 for result in used):
        return ()
    whole = math.prod(result.unguarded_ratio for result in used)
    return (_IF_CERTAIN.format(whole, math.prod(result.ratio for result in used)),)


def is_worthwhile(gain: Gain) -> bool:
    """Tell whether the gain is over `SMALLEST_GAIN` and over its own sampling error."""
    return 1 - gain.ratio > max(SMALLEST_GAIN, gain.error)


def shrink(
    gain: Gain, spread: Tensor, seen: float, latest_cut: float | None = None
) -> tuple[float, float]:
    """Return the part of the shift to keep, and the risk ratio once that rule's cost is counted.

    Args:
        gain: Of the whole shift.
        spread: The shift's covariance under the claims, in the risk's norm.
        seen: The shift's squared size in that norm.
        latest_cut: As in `kept_part`.
    """
    expected, squares = float(spread.trace()), float((spread * spread.T).sum())
    if not is_worthwhile(gain) or squares <= 0:
        return 0.0, 1.0
    dimensions = max(expected**2 / squares, 1.0)
    ratio = gain.ratio + (1 - gain.ratio) * _cost(round(dimensions, 1), latest_cut)
    if ratio >= 1 - SMALLEST_GAIN:
        return 0.0, 1.0
    return float(kept_part(seen / expected, dimensions, latest_cut)), ratio


def kept_part(excess: Any, dimensions: float, latest_cut: float | None = None) -> Any:
    """Return the guard's scale for a shift whose squared size is `excess` times that expected.

    It is min(1, 1 / excess) up to two dimensions. With ν of them, the excess under a true claim is
    about χ²ᵥ / ν and strays less from 1, so the cut can start later and fall faster.

    With `latest_cut`, it is 1 until the excess is unusual for a true claim, or that large.
    """
    if latest_cut is not None:
        cut = min(1 + _LATE_CUT * (2 / dimensions) ** 0.5, latest_cut)
        return np.maximum(excess / cut, 1) ** -_LATE_FALL
    sharpness = max(dimensions - 2, 0) / (dimensions + 2)
    return np.maximum(excess / (1 + _LATER_CUT * sharpness), 1) ** -(1 + _FASTER_FALL * sharpness)


@lru_cache(maxsize=1024)
def _cost(dimensions: float, latest_cut: float | None) -> float:
    """Return the part of a true claim's gain that the scaling gives up on average."""
    typical = special.chdtri(dimensions, _LEVELS) / dimensions
    return float(((1 - kept_part(typical, dimensions, latest_cut)) ** 2 * typical).mean())


def status(plausible: bool, scale: float) -> Status:
    """Return what became of a source."""
    if not plausible:
        return "contradicted"
    return "used" if scale > 0 else "no_gain"
