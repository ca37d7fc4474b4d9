"""Moving a model that its rows pin down."""

from dataclasses import replace

from torch_eoplus.fit.guard import ReviewedMoments, ReviewedTerms
from torch_eoplus.fit.newton import NEWTON_STEPS, scoring_steps, single_step
from torch_eoplus.fit.shrinkage import keeping_shrinkage
from torch_eoplus.fit.stepper import PredictedRisk, Proposal, Stepper, may_iterate
from torch_eoplus.methods.local_curvature import DenseCurvature

_SCORING_STEPS = 2 * NEWTON_STEPS
"""With one fixed curvature, convergence is linear and takes longer than Newton's."""
_NOTABLY_UNFINISHED = 1.1
"""The excess risk, over that of the minimum, from which the report mentions finishing."""
_FINISHED = (
    "The shift also finishes the training, which is not the side information's doing: "
    "moments=[] shows that part alone."
)
_FROM_TEACHER = (
    "The labelled rows alone have no clear best fit, as when a group shows one class. "
    "The correction starts from the model's fit to the teacher."
)


class NewtonStepper(Stepper[DenseCurvature]):
    """Corrects from the training minimum, which `curvature` is at unless told to stay at θ̂."""

    def minimise(self, terms: ReviewedTerms) -> Proposal:
        """Solve the corrected estimating equation, or take one step where it has no solution."""
        curvature, objective, steps = self.curvature, terms.objective, self.options.steps
        base, theta = curvature.at.theta, None
        is_smooth = not curvature.at.output_curvature.smoothed
        if not objective.terms:
            theta = base
        elif is_smooth and may_iterate(self.task, self.options):
            last, settled = scoring_steps(objective, curvature, steps or _SCORING_STEPS)
            theta = last if settled or steps else None
        shift = single_step(objective, curvature) if theta is None else theta.double() - base
        noise, decrement = self._noise_and_decrement()
        before = noise if curvature is self.trained else noise + decrement
        return self._propose(terms, base, shift, PredictedRisk(before, noise).shifted(terms.ratio))

    def add_shift(self, descent: Proposal, moments: ReviewedMoments) -> Proposal:
        """Add Ĥ·M̄ whole, to θ̂ itself if its shrinkage is worth more than finishing."""
        proposal = _shifted(descent, moments)
        if self.curvature is self.trained:
            return proposal
        proposal = keeping_shrinkage(proposal, self.trained, self.curvature, self.task.guard)
        is_notable = proposal.risk.before > _NOTABLY_UNFINISHED * self.curvature.noise
        if proposal.minimum is None and is_notable:
            return replace(proposal, notes=(*proposal.notes, _FINISHED))
        return proposal

    def _noise_and_decrement(self) -> tuple[float, float]:
        if self.curvature is self.trained:
            return super()._noise_and_decrement()
        ends = (self.trained.at, self.curvature.at)
        start, end = (float(at.problem.objective(at.theta, at.outputs)) for at in ends)
        return self.curvature.noise, max(2 * (start - end), 0.0)


class TeacherStepper(Stepper[DenseCurvature]):
    """Corrects from the fit to a teacher, where θ̂ is on its way to infinity.

    The curvature vanishes out there, so no step from θ̂ could find the way back.
    """

    def minimise(self, terms: ReviewedTerms) -> Proposal:
        """Take one step on the corrected objective, whose own minimum may be at infinity too."""
        base, noise = self.trained.at.theta, self.trained.noise
        shift = scoring_steps(terms.objective, self.curvature, steps=1)[0].double() - base
        risk = PredictedRisk(noise, noise).shifted(terms.ratio)
        return replace(self._propose(terms, base, shift, risk), notes=(_FROM_TEACHER,))

    def add_shift(self, descent: Proposal, moments: ReviewedMoments) -> Proposal:
        """Add Ĥ·M̄ whole."""
        return _shifted(descent, moments)


def _shifted(descent: Proposal, moments: ReviewedMoments) -> Proposal:
    risk = descent.risk.shifted(moments.ratio)
    return replace(descent, shift=descent.shift + moments.shift, risk=risk)
