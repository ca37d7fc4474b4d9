"""Turning sources into the explicit moments to use: the joint choice of H and M."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from torch_eoplus.findings import SourceReport
from torch_eoplus.fit.guard import REJECTION_LEVEL, Selection
from torch_eoplus.fit.newton import moment_context
from torch_eoplus.fit.screening import Domain, futility, restates_gradient
from torch_eoplus.methods.base import Estimator, Options
from torch_eoplus.methods.evidence import Evidence, evidence_at
from torch_eoplus.moments.base import Moment, MomentContext, SideInformation
from torch_eoplus.moments.family import MomentFamily

_REJECTED = 1e3
"""Added to the score of a rejected candidate, which is above any risk ratio that matters."""
_SCANNED, _REFINED = 8, 60
"""Candidates for each dimension of φ: enough to find the basin, and then to settle in it."""
_PRECISION = {"xatol": 3e-3, "fatol": 1e-3}
"""Of φ in its box and of the risk ratio, both well within the sampling error of the choice."""


def select_moments(
    sources: Sequence[SideInformation], estimator: Estimator, guard: bool, options: Options
) -> Selection:
    """Give each family's place to the candidate that adds most to the other sources."""
    if not sources:
        return Selection()
    context = moment_context(estimator.point.curvature)
    chosen = [None if isinstance(s, MomentFamily) else s.moment(context) for s in sources]
    is_joint, moments, reports = any(moment is None for moment in chosen), [], []
    for index, source in enumerate(sources):
        if isinstance(source, MomentFamily):
            others = [moment for moment in chosen if moment is not None]
            contest = _Contest(source, context, others, estimator, guard, options)
            chosen[index], passed_over = contest.decide()
            reports += passed_over
    for moment in filter(None, chosen):
        futile = guard and options.trained_on_loss and futility(moment, estimator.point.curvature)
        if futile:
            reports.append(futile)
        else:
            moments.append(moment)
    return Selection(moments, reports, is_joint)


@dataclass(frozen=True)
class _Entry:
    """A judged candidate. A lower score is better, and `report` says why it might lose."""

    moment: Moment
    score: float
    report: SourceReport


@dataclass(frozen=True)
class _Contest:
    """The selection within one family, beside the moments of the `others`."""

    family: MomentFamily
    context: MomentContext
    others: list[Moment]
    estimator: Estimator
    guard: bool
    options: Options

    @cached_property
    def domains(self) -> list[Domain]:
        """The other data sets that screen the candidates."""
        pairs = enumerate(self.family.domains)
        return [Domain(self.context, model, data, f"domain {i}") for i, (model, data) in pairs]

    def decide(self) -> tuple[Moment | None, list[SourceReport]]:
        """Return the winner, if any candidate is plausible, and reports on the others."""
        if self.family.bounds is None:
            entries = [self._judge(name, source) for name, source in self.family.members.items()]
        else:
            entries = [self._search(self.family.bounds[0].numel())]
        best = min(entries, key=lambda entry: entry.score)
        winner = best.moment if best.score < _REJECTED else None
        return winner, [entry.report for entry in entries if entry.moment is not winner]

    def _judge(self, name: str, source: SideInformation, *, thorough: bool = True) -> _Entry:
        """Score a candidate. Unless `thorough`, skip the gain of one that a domain rejects."""
        moment = replace(source.moment(self.context), name=name)
        tests = [(domain.evidence(source), domain.name) for domain in self.domains]
        worst = min(tests, key=lambda test: test[0].p_value(), default=None)
        if worst and worst[0].p_value() < self.family.delta / len(tests):
            gain = self._assess([], moment)[1] if thorough else math.nan
            distance = max(_distance(evidence) for evidence, _ in tests)
            return _rejected(moment, 2 * _REJECTED + math.log1p(distance), gain, *worst)
        ratio, gain, own = self._assess(self.others, moment)
        if self.guard and own.p_value() < REJECTION_LEVEL:
            score = _REJECTED + math.log1p(_distance(own))
            return _rejected(moment, score, gain, own, "the training rows")
        # A bias too small for a domain to reject still costs, by its square over the variance here.
        biases = (max(_distance(e) - 1, 0) * own.units / e.units for e, _ in tests)
        score = ratio + max(gain, 0) * max(biases, default=0.0)
        report = SourceReport(name, "not_selected", own.p_value(), gain)
        return _Entry(moment, min(score, _REJECTED / 2), report)

    def _assess(self, others: list[Moment], candidate: Moment) -> tuple[float, float, Evidence]:
        """Return the risk ratio with the others, the gain alone, and the evidence on it."""
        curvature = self.estimator.point.curvature
        if self.options.trained_on_loss and restates_gradient(candidate, curvature):
            return 1.0, 0.0, evidence_at(candidate, curvature.at)
        fit, ratio = self.estimator.score([*others, candidate])
        return ratio, 1 - fit.adjust(fit.groups[-1]).gain.ratio, fit.evidence[fit.groups[-1]]

    def _search(self, dimensions: int) -> _Entry:
        """Scan φ's box, then refine by Nelder-Mead, since a moment may jump in φ."""
        from scipy import optimize, stats  # Importing scipy.stats takes most of a second.

        best: list[_Entry] = []

        def score(position: np.ndarray) -> float:
            # Mirrored at the box's walls. Clipped to them, the simplex would collapse on one.
            inside = 1 - np.abs(position % 2 - 1)
            name, source = self.family.member(inside.tolist(), self.context.linearization.theta)
            entry = self._judge(name, source, thorough=False)
            best[:] = [min([*best, entry], key=lambda one: one.score)]
            return entry.score

        count = _SCANNED * dimensions
        points = stats.qmc.Halton(dimensions, scramble=False).random(count + 1)[1:]
        start = min(points, key=score)
        # The first simplex spans half the distance between the scanned points.
        inwards = np.diag(np.where(start < 0.5, 1, -1)) * 0.5 * count ** (-1 / dimensions)
        simplex = np.vstack([start, start + inwards])
        options = {"initial_simplex": simplex, "maxfev": _REFINED * dimensions, **_PRECISION}
        optimize.minimize(score, start, method="Nelder-Mead", options=options)
        if not math.isnan(best[0].report.gain):
            return best[0]
        gain = self._assess([], best[0].moment)[1]
        return replace(best[0], report=replace(best[0].report, gain=gain))


def _rejected(moment: Moment, score: float, gain: float, evidence: Evidence, by: str) -> _Entry:
    note = f"Dropped, since its mean on {by} is too far from zero."
    report = SourceReport(moment.name, "contradicted", evidence.p_value(), gain, note)
    return _Entry(moment, score, report)


def _distance(evidence: Evidence) -> float:
    """Return the test statistic for each degree of freedom: about 1 for a true claim."""
    statistic, rank = evidence.statistic()
    return statistic / max(rank, 1)
