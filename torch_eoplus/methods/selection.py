"""Turning sources into the explicit moments to use: the joint choice of H and M."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torch_eoplus.findings import SourceReport
from torch_eoplus.methods.base import Task
from torch_eoplus.methods.evidence import evidence_at
from torch_eoplus.methods.explicit import ExplicitFit, FitOptions
from torch_eoplus.methods.feasible import FeasibleSteps
from torch_eoplus.methods.guard import MOMENT_CUTOFF, REJECTION_LEVEL, Evidence
from torch_eoplus.methods.local_curvature import LocalCurvature
from torch_eoplus.methods.screening import Domain, restates_gradient, without_futile
from torch_eoplus.moments.base import Moment, MomentContext, SideInformation
from torch_eoplus.moments.family import MomentFamily
from torch_eoplus.numerics.spectrum import Spectrum
from torch_eoplus.problem.derivatives.row_gradients import RowGradients

_REJECTED = 1e3
"""Added to the score of a rejected candidate, which is above any risk ratio that matters."""


@dataclass(frozen=True)
class Assessment:
    """What a method expects of a candidate.

    Attributes:
        ratio: The ratio of excess risks with the candidate and the other sources.
        gain: The share of the excess risk that it would remove alone.
        evidence: On the candidate, from the training rows.
    """

    ratio: float
    gain: float
    evidence: Evidence


Assess = Callable[[list[Moment], Moment], Assessment]
"""`(the other moments, a candidate) -> its assessment`."""


def select_moments(
    sources: Sequence[SideInformation],
    context: MomentContext,
    curvature: LocalCurvature,
    slopes: RowGradients,
    options: FitOptions,
    task: Task,
) -> tuple[list[Moment], list[SourceReport]]:
    """Return the moments to use, and reports on the candidates that were passed over."""

    def assess(others: list[Moment], candidate: Moment) -> Assessment:
        if restates_gradient(candidate, curvature):
            return Assessment(1.0, 0.0, evidence_at(candidate, curvature.at))
        fit = ExplicitFit(curvature, slopes, [*others, candidate], options)
        columns = torch.arange(len(fit.mean), device=fit.mean.device)
        own = columns[len(columns) - fit.sources[-1][1] :]
        joint = fit.adjust(columns)
        alone = fit.adjust(own) if others else joint
        cost = _nearest_feasible(joint.matrix, fit.evidence, curvature, task)[1]
        return Assessment(joint.gain.ratio + cost, 1 - alone.gain.ratio, fit.evidence[own])

    moments, reports = choose_moments(sources, context, task, assess)
    moments, futile = without_futile(moments, curvature, task.guard)
    return moments, reports + futile


def choose_moments(
    sources: Sequence[SideInformation], context: MomentContext, task: Task, assess: Assess
) -> tuple[list[Moment], list[SourceReport]]:
    """Give each family's place to the candidate that adds most to the other sources."""
    chosen = [None if isinstance(s, MomentFamily) else s.moment(context) for s in sources]
    reports: list[SourceReport] = []
    for index, source in enumerate(sources):
        if isinstance(source, MomentFamily):
            others = [moment for moment in chosen if moment is not None]
            contest = _Contest(source, context, task.guard, others, assess)
            chosen[index], passed_over = contest.decide()
            reports += passed_over
    return [moment for moment in chosen if moment is not None], reports


def feasible_adjustment(
    matrix: Tensor, evidence: Evidence, curvature: LocalCurvature, task: Task
) -> Tensor:
    """Return H, changed as little as keeps θ̂ + H·M̄ feasible if it was chosen along with M."""
    if not any(isinstance(source, MomentFamily) for source in task.sources):
        return matrix
    return _nearest_feasible(matrix, evidence, curvature, task)[0]


def _nearest_feasible(
    matrix: Tensor, evidence: Evidence, curvature: LocalCurvature, task: Task
) -> tuple[Tensor, float]:
    """Return the best H whose shift is feasible, and what that adds to the risk ratio.

    This is the H step of the paper's alternating minimisation, solved exactly for each φ. Moving
    the shift by δ costs at least δᵀAδ / M̄ᵀV⁺M̄, so the best δ projects in the norm of A.
    """
    if task.constraint is None:
        return matrix, 0.0
    theta, shift = curvature.at.theta, matrix @ evidence.mean
    weights = Spectrum(evidence.covariance, MOMENT_CUTOFF)(evidence.mean)
    size = float(weights @ evidence.mean)
    if size <= 0 or curvature.noise <= 0:
        return matrix, 0.0
    steps = FeasibleSteps(task.constraint, curvature.product, theta)
    change = steps(theta[None], -curvature.product(shift[None]), 1e-6) - shift
    cost = float((change * curvature.product(change)).sum()) / size / curvature.noise
    return matrix + change.T * weights / size, cost


@dataclass(frozen=True)
class _Entry:
    """A judged candidate. A lower score is better, and `report` says why it might lose."""

    moment: Moment
    score: float
    report: SourceReport


class _Contest:
    """The selection within one family."""

    def __init__(
        self,
        family: MomentFamily,
        context: MomentContext,
        guard: bool,
        others: list[Moment],
        assess: Assess,
    ) -> None:
        self.family, self.context, self.guard = family, context, guard
        self.others, self.assess = others, assess
        self.domains = [
            Domain(context, model, data, f"domain {index}")
            for index, (model, data) in enumerate(family.domains)
        ]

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
            gain = self.assess([], moment).gain if thorough else math.nan
            distance = max(_distance(evidence) for evidence, _ in tests)
            return _rejected(moment, 2 * _REJECTED + math.log1p(distance), gain, *worst)
        found = self.assess(self.others, moment)
        if self.guard and found.evidence.p_value() < REJECTION_LEVEL:
            score = _REJECTED + math.log1p(_distance(found.evidence))
            return _rejected(moment, score, found.gain, found.evidence, "the training rows")
        # A bias too small for a domain to reject still costs, by its square over the variance here.
        biases = (max(_distance(e) - 1, 0) * found.evidence.units / e.units for e, _ in tests)
        score = found.ratio + max(found.gain, 0) * max(biases, default=0.0)
        report = SourceReport(name, "not_selected", found.evidence.p_value(), found.gain)
        return _Entry(moment, min(score, _REJECTED / 2), report)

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

        count = 8 * dimensions
        points = stats.qmc.Halton(dimensions, scramble=False).random(count + 1)[1:]
        start = min(points, key=score)
        inwards = np.diag(np.where(start < 0.5, 1, -1)) * 0.5 * count ** (-1 / dimensions)
        options = {
            "initial_simplex": np.vstack([start, start + inwards]),
            "maxfev": 60 * dimensions,
            "xatol": 3e-3,
            "fatol": 1e-3,
        }
        optimize.minimize(score, start, method="Nelder-Mead", options=options)
        if not math.isnan(best[0].report.gain):
            return best[0]
        gain = self.assess([], best[0].moment).gain
        return replace(best[0], report=replace(best[0].report, gain=gain))


def _rejected(moment: Moment, score: float, gain: float, evidence: Evidence, by: str) -> _Entry:
    note = f"Dropped, since its mean on {by} is too far from zero."
    report = SourceReport(moment.name, "contradicted", evidence.p_value(), gain, note)
    return _Entry(moment, score, report)


def _distance(evidence: Evidence) -> float:
    """Return the test statistic for each degree of freedom: about 1 for a true claim."""
    spectrum = Spectrum(evidence.covariance, MOMENT_CUTOFF)
    return max(float(evidence.mean @ spectrum(evidence.mean)), 0.0) / max(spectrum.rank, 1)
