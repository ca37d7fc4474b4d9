"""One analytical correction: pooled terms, then explicit moments, then the validation check."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial

from torch import Tensor

from torch_eoplus.findings import Findings, SourceReport, Uncertainty
from torch_eoplus.methods.base import Estimate, Task
from torch_eoplus.methods.explicit import ExplicitFit, FitOptions
from torch_eoplus.methods.forecast import PredictedRisk
from torch_eoplus.methods.guard import SMALLEST_GAIN, GuardResult, combined_p_value, verdict
from torch_eoplus.methods.intervals import sandwich
from torch_eoplus.methods.local_curvature import DampedCurvature, DenseCurvature, SolveOptions
from torch_eoplus.methods.objective import Objective
from torch_eoplus.methods.paths import Validator, damped_path, search_paths
from torch_eoplus.methods.pooled import WeightedTerms, review_terms
from torch_eoplus.methods.regimes import (
    NEWTON_STEPS,
    moment_context,
    pilot_curvature,
    starting_curvature,
)
from torch_eoplus.methods.selection import feasible_adjustment, select_moments
from torch_eoplus.methods.steps import scoring_steps, single_step, trusted_fraction
from torch_eoplus.moments.base import SideInformation
from torch_eoplus.moments.terms import GradientShaped, Imitation
from torch_eoplus.problem.derivatives.linearization import Linearization
from torch_eoplus.problem.problem import Problem

_ALTERED = (
    "The projection or the validation data changed the shift, which an interval cannot account "
    "for. Fit without `project` and `validation` to get one."
)


class Stages:
    """The state of a correction as it passes through its stages, in the order of the methods.

    Attributes:
        trained: The curvature at θ̂.
        curvature: At the θ that the next stage starts from.
        settled: The θ to fall back on if validation refuses what the later stages add.
        shift: What they add.
    """

    def __init__(
        self, task: Task, solves: SolveOptions, fitting: FitOptions, steps: int | None
    ) -> None:
        self.task, self.fitting, self.steps = task, fitting, steps
        self.may_iterate = steps != 1 and task.constraint is None
        self.trained, self.curvature = starting_curvature(task, solves, steps)
        self.settled = self.curvature.at.theta
        self.shift = 0 * self.settled.double()
        self.objective = Objective.corrected(task.problem)
        self.terms: WeightedTerms = []
        self.reviews: list[GuardResult] = []
        self.passed_over: list[SourceReport] = []
        self.notes: list[str] = []
        self.teachers: dict[str, Imitation] = {}
        self.explicit: tuple[ExplicitFit, Tensor] | None = None
        self.adjustment: Tensor | None = None
        self.score_curves: Tensor | None = None
        self.forecast = PredictedRisk(self.trained, self.curvature)

    @property
    def needs_damping(self) -> bool:
        """Whether the model needs damping."""
        return isinstance(self.curvature, DampedCurvature)

    @cached_property
    def validator(self) -> Validator | None:
        """The judge on validation data, first asked for once the pooled terms are known."""
        validation = self.task.validation
        return None if validation is None else Validator(validation, self.terms)

    def apply_pooled(self, sources: Sequence[GradientShaped], ridge: bool) -> None:
        """Move to the solution of the corrected estimating equation."""
        review, spares = self._choose_terms(sources)
        may_restart = self.teachers and self.needs_damping and self.may_iterate
        if may_restart and self._restart(sources, next(iter(self.teachers.values())).problem):
            return
        if self.may_iterate and self.validator and isinstance(self.curvature, DampedCurvature):
            self._search(self.curvature, self.validator, spares, ridge)
            return
        self.shift = self._unvalidated_shift()
        self.forecast.gain(review.ratio)
        if self.needs_damping and self.terms and not (self.may_iterate and self.steps):
            self.forecast.count_underfitting(self.shift)

    def apply_explicit(
        self,
        sources: Sequence[SideInformation],
        review_fit: Callable[
            [ExplicitFit, bool], tuple[GuardResult, Tensor, Tensor]
        ] = ExplicitFit.review,
    ) -> None:
        """Add Ĥ·M̄, fitted against the corrected gradient so that no gain counts twice."""
        theta = (self.settled + self.shift).to(self.settled)
        needs_geometry = bool(sources) or not self.needs_damping
        if needs_geometry and not theta.equal(self.curvature.at.theta):
            self.curvature = self.curvature.moved_to(Linearization(self.task.problem, theta))
        if not sources:
            return
        curvature = self.curvature
        slopes = self.objective.parts[0].slopes(curvature.at)
        moments, self.passed_over = select_moments(
            sources, moment_context(curvature), curvature, slopes, self.fitting, self.task
        )
        if not moments:
            return
        fit = ExplicitFit(curvature, slopes, moments, self.fitting)
        review, self.adjustment, applied = review_fit(fit, self.task.guard)
        applied = feasible_adjustment(applied, fit.evidence, curvature, self.task)
        self.reviews.append(review)
        self.explicit = (fit, applied)
        shift = applied @ fit.mean
        if (
            self.needs_damping
            and self.may_iterate
            and curvature.options.damping is None
            and applied.any()
        ):
            gradient = self.objective.gradient(self.objective.at(curvature.at.theta, curvature.at))
            shift = shift + (review.scale if self.task.guard else 1) * fit.settling(
                gradient, applied
            )
        self.shift = self.shift + self._trusted(shift)
        self.forecast.gain(review.ratio)

    def conclude(self, method: str = "influence functions") -> Estimate:
        """Check the result on validation data, and report."""
        minimum = (self.settled + self.shift).to(self.settled)
        regularised = self._keep_shrinkage()
        whole = (self.settled + self.shift).to(self.settled)
        theta = self._validated(self.task.projected(whole))
        ratio = self.forecast.ratio
        reports = self._reports(ratio < 1 - SMALLEST_GAIN)
        outcome = verdict(reports, ratio)
        if outcome != "contradicted" and not self.task.guard and bool(self.shift.any()):
            ratio *= math.prod(review.unguarded_ratio / review.ratio for review in self.reviews)
        elif ratio >= 1 - SMALLEST_GAIN and self.task.guard:
            theta, ratio = self.task.problem.theta, 1.0
        constraint = self.task.constraint
        if constraint is not None and not constraint.holds(self.task.problem.theta):
            theta = constraint(theta)
            self.notes.append(
                "The trained parameters are not feasible, so the shift also projects them. The "
                "expected gain does not count that: train under the constraint."
            )
        scales = [review.scale for review in self.reviews if review.scale > 0]
        if isinstance(self.trained, DenseCurvature) and not self.trained.is_definite:
            self.notes.append("The Hessian is indefinite, so the prediction is unreliable.")
        findings = Findings(
            verdict=outcome,
            risk_ratio=ratio,
            p_value=self._p_value(),
            rows=self.task.problem.rows.count,
            method=f"{method}, damped" if self.needs_damping else method,
            sources=tuple(reports),
            guard_scale=min(scales, default=1.0),
            guarded=self.task.guard,
            unconverged=self.forecast.unconverged,
            path=self.validator.path if self.validator else (),
            notes=tuple(self.notes),
        )
        uncertainty: Uncertainty | str = _ALTERED
        if regularised or self.needs_damping or theta.allclose(whole, rtol=1e-6, atol=0):
            uncertainty = sandwich(self.curvature, self.objective, self.explicit, self.terms)
            # Around shrunk parameters, an interval would miss by their bias.
            if regularised and isinstance(uncertainty, Uncertainty):
                uncertainty = replace(uncertainty, centre=minimum)
        elif theta.equal(self.task.problem.theta):
            uncertainty = sandwich(self.trained, Objective.corrected(self.task.problem))
        return Estimate(theta, findings, self.adjustment, uncertainty, self.score_curves)

    def _keep_shrinkage(self) -> bool:
        """Shift from θ̂ itself, where its shrinkage is worth more than finishing the training."""
        forecast, guard = self.forecast, self.task.guard
        short = forecast.weigh_shrinkage(self.shift, guard)
        if short is not None:
            self.settled, self.shift = self.trained.at.theta, (1 - short * guard) * self.shift
            self.notes.append(
                "The model stops short of its minimum by about the sampling error. If that is from "
                "early stopping, a penalty or fine-tuning, it is worth keeping, so it is kept. "
                "Intervals are those of the minimum."
            )
        elif not self.needs_damping and forecast.before > 1.1 * forecast.noise:
            self.notes.append(
                "The shift also finishes the training, which is not the side information's doing: "
                "moments=[] shows that part alone."
            )
        return short is not None

    def _p_value(self) -> float:
        tested = [review.p_value for review in self.reviews if review.p_value is not None]
        if tested:
            return combined_p_value(tested)
        return max((report.p_value for report in self.passed_over), default=1.0)

    def _reports(self, gains: bool) -> list[SourceReport]:
        """Return the sources' reports, in the light of what the validation data chose."""
        path = self.validator.path if self.validator else ()
        imitated = any(point.chosen and point.path.startswith("imitation") for point in path)

        def final(report: SourceReport) -> SourceReport:
            if report.status not in ("used", "no_gain"):
                return report
            used = report.status == "used" or (imitated and report.name in self.teachers)
            return replace(report, status="used" if used and gains else "no_gain")

        return [final(r) for review in self.reviews for r in review.reports] + self.passed_over

    def _choose_terms(
        self, sources: Sequence[GradientShaped]
    ) -> tuple[GuardResult, list[Imitation]]:
        """Set the objective; return the guard's review, and the rows that teachers labelled."""
        if not sources:
            return GuardResult(), []
        context = moment_context(self.curvature)
        named = [(source.name, source.terms(context)) for source in sources]
        review, fit, scale = review_terms(named, self.curvature, self.fitting.clip, self.task.guard)
        self.reviews, self.terms = [review], fit.terms(scale)
        self.objective = Objective.corrected(self.task.problem, self.terms)
        curves = (term.curve for _, terms in named for term in terms if term.curve is not None)
        self.score_curves = next(curves, None)
        self.teachers = {name: t.imitation for name, terms in named for t in terms if t.imitation}
        return review, [part.term.imitation for part in fit.parts if part.term.imitation]

    def _restart(self, sources: Sequence[GradientShaped], spare: Problem) -> bool:
        """Step from the fit to a teacher instead, where θ̂ is on its way to infinity."""
        pilot = pilot_curvature(self.curvature, spare)
        if pilot is None:
            return False
        self.curvature = pilot
        review, _ = self._choose_terms(sources)
        if not self.terms:
            self.curvature = self.trained
            return True
        self.shift = scoring_steps(self.objective, pilot, 2)[0].double() - self.settled
        self.forecast.gain(review.ratio)
        self.notes.append(
            "The labelled rows alone have no clear best fit, as when a group shows one class. "
            "The correction starts from the model's fit to the teacher."
        )
        return True

    def _search(
        self,
        curvature: DampedCurvature,
        validator: Validator,
        spares: list[Imitation],
        ridge: bool,
    ) -> None:
        search = partial(
            search_paths, curvature=curvature, validator=validator, steps=self.steps, ridge=ridge
        )
        search("corrected" if self.terms else "control", self.objective)
        for index, spare in enumerate(spares, start=1):
            objective = Objective.imitating(self.task.problem, self.terms, spare)
            search(
                "imitation" + f" {index}" * (len(spares) > 1), objective, favoured=spare.is_better
            )
        self.settled = validator.theta
        if validator.gain > 0:
            self.forecast.before = self.forecast.after + 2 * validator.gain
            self.notes.append(
                "The steps also finish and regularise the training, which is not the side "
                "information's doing: moments=[] shows that part alone."
            )
        else:
            self.notes.append("No step did clearly better on the validation data.")

    def _unvalidated_shift(self) -> Tensor:
        curvature, theta = self.curvature, None
        if self.may_iterate and self.steps and isinstance(curvature, DampedCurvature):
            *_, theta = (
                self.settled,
                *damped_path(self.objective, curvature, self.steps, relaxing=False),
            )
        elif not self.terms:
            return self.shift
        elif (
            self.may_iterate
            and not self.needs_damping
            and not curvature.at.output_curvature.smoothed
        ):
            last, settled = scoring_steps(self.objective, curvature, self.steps or 2 * NEWTON_STEPS)
            theta = last if settled or self.steps else None
        if theta is None:
            return self._trusted(single_step(self.objective, curvature))
        return theta.double() - self.settled

    def _trusted(self, shift: Tensor) -> Tensor:
        if not (self.needs_damping and self.task.guard and bool(shift.any())):
            return shift
        fraction = trusted_fraction(self.curvature, shift)
        if fraction < 1:
            self.notes.append(
                f"The model is far from linear, so {fraction:.0%} of a step was taken."
            )
        return fraction * shift

    def _validated(self, theta: Tensor) -> Tensor:
        """Return the largest part of the shift that does not raise the validation loss."""
        validator, task = self.validator, self.task
        if validator is None or theta.equal(validator.theta):
            return theta
        fractions = (1.0, 0.5, 0.25, 0.0) if bool(self.shift.any()) else (1.0,)
        for step, fraction in enumerate(fractions, start=1):
            candidate = task.projected(self.settled + fraction * self.shift)
            if candidate.equal(validator.theta) or validator.allows(candidate, "shift", step):
                self.forecast.shorten(fraction)
                break
        else:
            fraction, self.forecast.after = 0.0, self.forecast.before
        if fraction < 1:
            kept = f"allow {fraction:.0%} of" if fraction else "refuse"
            self.notes.append(f"The validation data {kept} the shift: all of it raises their loss.")
        return validator.theta if task.guard else theta
