"""Moving a flexible model, such as a network."""

from dataclasses import replace

from torch import Tensor

from torch_eoplus.fit.guard import ReviewedMoments, ReviewedTerms
from torch_eoplus.fit.newton import HALVINGS, single_step
from torch_eoplus.fit.paths import damped_path, search_paths, search_teacher
from torch_eoplus.fit.stepper import PredictedRisk, Proposal, Stepper, may_iterate
from torch_eoplus.fit.validation import Validator
from torch_eoplus.methods.local_curvature import DampedCurvature, LocalCurvature
from torch_eoplus.methods.objective import Objective, OperatingPoint
from torch_eoplus.numerics.spectrum import Spectrum

_MOST_BEND = 0.4
"""The squared part of a step's effect that its derivative may miss, before the step is halved."""
_COLLINEAR = 1e-6
"""Relative eigenvalue below which two of H's columns differ only by the error of their solves."""
_STEPS_TRAIN = (
    "The steps also finish and regularise the training, which is not the side information's "
    "doing: moments=[] shows that part alone."
)
_NO_STEP = "No step did clearly better on the validation data."


class DampedStepper(Stepper[DampedCurvature]):
    """Corrects from θ̂, by damped steps that validation rows or the model's linearity limit."""

    suffix = ", damped"

    def minimise(self, terms: ReviewedTerms) -> Proposal:
        """Search along paths with validation rows; else take the steps asked for, or one."""
        curvature, objective, steps = self.curvature, terms.objective, self.options.steps
        base, iterates = curvature.at.theta, may_iterate(self.task, self.options)
        validator = self._validator(terms) if iterates else None
        if validator is not None:
            return self._search(terms, validator)
        risk = PredictedRisk(curvature.noise, curvature.noise).shifted(terms.ratio)
        if iterates and steps:
            *_, theta = damped_path(objective, curvature, steps, relaxing=False)
            return self._propose(terms, base, theta.double() - base, risk)
        if not objective.terms:
            return self._propose(terms, base, 0 * base.double(), risk)
        shift, notes = self._trusted(curvature, single_step(objective, curvature))
        risk = self._with_underfitting(risk, shift)
        return replace(self._propose(terms, base, shift, risk), notes=notes)

    def add_shift(self, descent: Proposal, moments: ReviewedMoments) -> Proposal:
        """Add Ĥ·M̄, as far as the model is nearly linear."""
        if not moments.applied.any():
            return descent
        shift = moments.shift
        finishes = may_iterate(self.task, self.options) and self.options.solves.damping is None
        # Finishing would only make a classifier surer of the rows that it already has right.
        if finishes and not self.task.problem.loss.is_log_loss:
            scale = moments.scale if self.task.guard else 1
            shift = shift + scale * newton_step_in_span(descent.point, moments)
        shift, notes = self._trusted(descent.point.curvature, shift)
        risk = descent.risk.shifted(moments.ratio)
        return replace(descent, shift=descent.shift + shift, risk=risk, notes=descent.notes + notes)

    def _search(self, terms: ReviewedTerms, validator: Validator) -> Proposal:
        """Follow teachers that beat the model, or else its own paths; and then other teachers."""
        curvature, objective, options = self.curvature, terms.objective, self.options
        validator = self._imitate(terms, validator, better=True)
        if not validator.gain > 0:
            name = "corrected" if objective.terms else "control"
            validator = search_paths(name, objective, curvature, validator, options)
        validator = self._imitate(terms, validator, better=False)
        theta, notes = validator.theta, (_STEPS_TRAIN if validator.gain > 0 else _NO_STEP,)
        risk = PredictedRisk(curvature.noise + 2 * validator.gain, curvature.noise)
        point = OperatingPoint(theta, objective, curvature)
        return Proposal(theta, 0 * theta.double(), risk, point, validator, notes)

    def _imitate(self, terms: ReviewedTerms, validator: Validator, *, better: bool) -> Validator:
        for index, spare in enumerate(terms.imitations, start=1):
            if spare.is_better == better:
                name = "imitation" + f" {index}" * (len(terms.imitations) > 1)
                pupil = Objective.imitating(self.task.problem, terms.objective.terms, spare)
                validator = search_teacher(
                    name, pupil, spare, self.curvature, validator, self.options
                )
        return validator

    def _trusted(self, curvature: LocalCurvature, shift: Tensor) -> tuple[Tensor, tuple[str, ...]]:
        fraction = linear_fraction(curvature, shift) if self.task.guard and shift.any() else 1.0
        note = f"The model is far from linear, so {fraction:.0%} of a step was taken."
        return fraction * shift, (note,) if fraction < 1 else ()

    def _with_underfitting(self, risk: PredictedRisk, shift: Tensor) -> PredictedRisk:
        """Count the error that one step leaves an underfitted model, or adds by going uphill."""
        noise, decrement = self._noise_and_decrement()
        if decrement <= noise:
            return risk
        uphill = max(2 * float(self.trained.gradient.double() @ shift), 0.0)
        after = risk.after + (decrement + uphill) * (1 - noise / decrement)
        return replace(risk, before=risk.before + decrement - noise, after=after)


def newton_step_in_span(point: OperatingPoint, moments: ReviewedMoments) -> Tensor:
    """Return the step that finishes the training in the directions that H corrects.

    H·M̄ removes the error of the training optimum. A network that stopped short of it does not
    have that error yet, and would be pushed past the truth. The other directions keep the
    regularisation that stopping early gave them.
    """
    assert moments.fit is not None
    curvature, objective, matrix = point.curvature, point.objective, moments.applied
    gradient = objective.gradient(objective.at(point.theta, curvature.at)).double()
    directions = matrix.T[matrix.any(0)]
    inverse = Spectrum(directions @ curvature.product(directions).T, _COLLINEAR)
    step = -inverse(directions @ gradient) @ directions
    return step + matrix @ moments.fit.response(step)


def linear_fraction(curvature: LocalCurvature, shift: Tensor) -> float:
    """Return the largest of 1, 1/2, ... of a shift over which the model is nearly linear."""
    at, rows = curvature.at, curvature.rows
    response = at.push(shift[None])[0]

    def size(change: Tensor) -> float:
        return float(rows.mean(at.output_curvature.root_transposed(change).square()).sum())

    for halvings in range(HALVINGS):
        fraction = 0.5**halvings
        moved = at.problem.outputs_at(at.theta + fraction * shift.to(at.theta)) - at.outputs
        if size(moved.reshape(response.shape) / fraction - response) <= _MOST_BEND * size(response):
            return fraction
    return 0.0
