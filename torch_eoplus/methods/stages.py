"""One analytical correction: pooled terms, then explicit moments, then the validation check."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property

from torch import Tensor

from torch_eoplus.findings import Findings, SourceReport, Uncertainty
from torch_eoplus.methods.base import Estimate, Task
from torch_eoplus.methods.explicit import ExplicitFit, FitOptions
from torch_eoplus.methods.geometry import DampedGeometry, DenseGeometry, SolveOptions
from torch_eoplus.methods.guard import SMALLEST_GAIN, Review, combined_p_value, verdict
from torch_eoplus.methods.intervals import sandwich
from torch_eoplus.methods.objective import Objective
from torch_eoplus.methods.paths import Referee, damped_path, search_paths
from torch_eoplus.methods.pooled import WeightedTerms, review_terms
from torch_eoplus.methods.regimes import NEWTON_STEPS, site_of, starting_geometry
from torch_eoplus.methods.selection import select_moments
from torch_eoplus.methods.steps import scoring_steps, single_step, trusted_fraction
from torch_eoplus.moments.base import SideInformation
from torch_eoplus.moments.terms import GradientShaped, Term
from torch_eoplus.problem.linearization import Linearization

_ALTERED = (
    "The projection or the validation data changed the shift, which an interval cannot account "
    "for. Fit without `project` and `validation` to get one."
)


class Stages:
    """The state of a correction as it passes through its stages, in the order of the methods.

    Attributes:
        geometry: At the θ that the next stage starts from.
        settled: The θ to fall back on if validation refuses what the later stages add.
        shift: What they add.
    """

    def __init__(
        self, task: Task, solves: SolveOptions, fitting: FitOptions, steps: int | None
    ) -> None:
        self.task, self.fitting, self.steps = task, fitting, steps
        self.trained, self.geometry = starting_geometry(task, solves, steps)
        self.settled = self.geometry.at.theta
        self.shift = 0 * self.settled.double()
        self.objective = Objective.corrected(task.problem)
        self.terms: WeightedTerms = []
        self.reviews: list[Review] = []
        self.passed_over: list[SourceReport] = []
        self.notes: list[str] = []
        self.explicit: tuple[ExplicitFit, Tensor] | None = None
        self.adjustment: Tensor | None = None
        self.score_curves: Tensor | None = None
        # Twice the excess risk, before and after.
        noise, finished = self.geometry.noise, self.geometry is not self.trained
        leftover = self._training_gain() if finished else self.trained.leftover
        self.before, self.after = noise + leftover * finished, noise
        self.unconverged = leftover / noise if noise > 0 else None
        self.unsettled_gain = 0.0

    @property
    def is_flexible(self) -> bool:
        """Whether the model needs damping."""
        return isinstance(self.geometry, DampedGeometry)

    @cached_property
    def referee(self) -> Referee | None:
        """The judge on validation data, first asked for once the pooled terms are known."""
        validation = self.task.validation
        return None if validation is None else Referee(validation, self.terms)

    def apply_pooled(self, sources: Sequence[GradientShaped], ridge: bool) -> None:
        """Move to the solution of the corrected estimating equation."""
        review, offered = Review(), []
        if sources:
            site = site_of(self.geometry)
            named = [(source.name, source.terms(site)) for source in sources]
            review, fit, scale = review_terms(
                named, self.geometry, self.fitting.clip, self.task.guard
            )
            self.reviews.append(review)
            self.terms = fit.terms(scale)
            self.objective = Objective.corrected(self.task.problem, self.terms)
            offered = [part.term for part in fit.parts]
            curves = (term.curve for _, terms in named for term in terms if term.curve is not None)
            self.score_curves = next(curves, None)
        may_iterate = self.steps != 1 and self.task.constraint is None
        if may_iterate and self.referee and isinstance(self.geometry, DampedGeometry):
            self._search(self.geometry, self.referee, offered, review.ratio, ridge)
            return
        self.shift = self._unvalidated_shift(may_iterate)
        self._gain(review.ratio)

    def apply_explicit(
        self,
        sources: Sequence[SideInformation],
        review_fit: Callable[
            [ExplicitFit, bool], tuple[Review, Tensor, Tensor]
        ] = ExplicitFit.review,
    ) -> None:
        """Add Ĥ·M̄, fitted against the corrected gradient so that no gain counts twice."""
        theta = (self.settled + self.shift).to(self.settled)
        needs_geometry = bool(sources) or not self.is_flexible
        if needs_geometry and not theta.equal(self.geometry.at.theta):
            self.geometry = self.geometry.moved_to(Linearization(self.task.problem, theta))
        if not sources:
            return
        geometry = self.geometry
        slopes = self.objective.parts[0].slopes(geometry.at)
        moments, self.passed_over = select_moments(
            sources, site_of(geometry), geometry, slopes, self.fitting, self.task
        )
        if not moments:
            return
        fit = ExplicitFit(geometry, slopes, moments, self.fitting)
        review, self.adjustment, applied = review_fit(fit, self.task.guard)
        self.reviews.append(review)
        self.explicit = (fit, applied)
        self.shift = self.shift + self._trusted(applied @ fit.mean)
        self._gain(review.ratio)

    def conclude(self, method: str = "influence functions") -> Estimate:
        """Check the result on validation data, and report."""
        whole = (self.settled + self.shift).to(self.settled)
        theta = self._validated(self.task.projected(whole))
        reports = [report for review in self.reviews for report in review.reports]
        reports += self.passed_over
        ratio = min(self.after / self.before, 1.0) if self.before > 0 else 1.0
        outcome = verdict(reports, ratio)
        if outcome != "contradicted" and not self.task.guard:
            ratio *= math.prod(review.unguarded_ratio / review.ratio for review in self.reviews)
        elif ratio >= 1 - SMALLEST_GAIN and self.task.guard:
            theta, ratio = self.task.problem.theta, 1.0
        scales = [review.scale for review in self.reviews if review.scale > 0]
        if isinstance(self.trained, DenseGeometry) and not self.trained.is_definite:
            self.notes.append("The Hessian is indefinite, so the prediction is unreliable.")
        findings = Findings(
            verdict=outcome,
            risk_ratio=ratio,
            p_value=combined_p_value([r.p_value for r in self.reviews if r.p_value is not None]),
            rows=self.task.problem.rows.count,
            method=f"{method}, damped" if self.is_flexible else method,
            sources=tuple(reports),
            guard_scale=min(scales, default=1.0),
            guarded=self.task.guard,
            unconverged=self.unconverged,
            path=self.referee.path if self.referee else (),
            notes=tuple(self.notes),
        )
        uncertainty: Uncertainty | str = _ALTERED
        if self.is_flexible or theta.allclose(whole, rtol=1e-6, atol=0):
            uncertainty = sandwich(self.geometry, self.objective, self.explicit)
        elif theta.equal(self.task.problem.theta):
            uncertainty = sandwich(self.trained, Objective.corrected(self.task.problem), None)
        return Estimate(theta, findings, self.adjustment, uncertainty, self.score_curves)

    def _search(
        self,
        geometry: DampedGeometry,
        referee: Referee,
        offered: list[Term],
        ratio: float,
        ridge: bool,
    ) -> None:
        objectives = {"corrected" if self.terms else "control": self.objective}
        for spare in (term.imitation for term in offered if term.imitation is not None):
            name = f"imitation {len(objectives)}" if len(objectives) > 1 else "imitation"
            objectives[name] = Objective.imitating(self.task.problem, self.terms, spare)
        search_paths(objectives, geometry, referee, self.steps, ridge)
        self.settled = referee.theta
        if referee.gain > 0:
            self.after *= ratio
            self.before = self.after + 2 * referee.gain
            self.notes.append(
                "The steps also finish and regularise the training, which is not the side "
                "information's doing: moments=[] shows that part alone."
            )
        else:
            self.notes.append("No step did clearly better on the validation data.")

    def _unvalidated_shift(self, may_iterate: bool) -> Tensor:
        geometry, theta = self.geometry, None
        if may_iterate and self.steps and isinstance(geometry, DampedGeometry):
            *_, theta = (
                self.settled,
                *damped_path(self.objective, geometry, self.steps, relaxing=False),
            )
        elif not self.terms:
            return self.shift
        elif may_iterate and not self.is_flexible and not geometry.at.metric.smoothed:
            theta = scoring_steps(self.objective, geometry, self.steps or 2 * NEWTON_STEPS)
        if theta is None:
            return self._trusted(single_step(self.objective, geometry))
        return theta.double() - self.settled

    def _trusted(self, shift: Tensor) -> Tensor:
        if not (self.is_flexible and self.task.guard and bool(shift.any())):
            return shift
        fraction = trusted_fraction(self.geometry, shift)
        if fraction < 1:
            self.notes.append(
                f"The model is far from linear, so {fraction:.0%} of a step was taken."
            )
        return fraction * shift

    def _gain(self, ratio: float) -> None:
        self.unsettled_gain += self.after * (1 - ratio)
        self.after *= ratio

    def _validated(self, theta: Tensor) -> Tensor:
        """Return the largest part of the shift that does not raise the validation loss."""
        referee, task = self.referee, self.task
        if referee is None or theta.equal(referee.theta):
            return theta
        fractions = (1.0, 0.5, 0.25, 0.0) if bool(self.shift.any()) else (1.0,)
        for step, fraction in enumerate(fractions, start=1):
            candidate = task.projected(self.settled + fraction * self.shift)
            if candidate.equal(referee.theta) or referee.allows(candidate, "shift", step):
                self.after += (1 - fraction) ** 2 * self.unsettled_gain
                break
        else:
            fraction, self.after = 0.0, self.before
        if fraction < 1:
            kept = f"allow {fraction:.0%} of" if fraction else "refuse"
            self.notes.append(f"The validation data {kept} the shift: all of it raises their loss.")
        return referee.theta if task.guard else theta

    def _training_gain(self) -> float:
        problem, ends = self.task.problem, (self.trained.at, self.geometry.at)
        start, end = (float(problem.objective(at.theta, at.outputs)) for at in ends)
        return max(2 * (start - end), 0.0)
