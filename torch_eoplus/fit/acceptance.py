"""From a proposal to the parameters that are returned: a last check, projection, validation."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torch_eoplus.findings import PathPoint
from torch_eoplus.fit.guard import SMALLEST_GAIN
from torch_eoplus.fit.newton import HALVINGS
from torch_eoplus.fit.newton_stepper import TeacherStepper
from torch_eoplus.fit.stepper import Proposal, Stepper
from torch_eoplus.fit.task import Task
from torch_eoplus.methods.local_curvature import LocalCurvature

_FRACTIONS = (1.0, 0.5, 0.25, 0.0)
"""The parts of a shift that validation tries. Finer ones would only fit its noise."""
_MOST_RISE = 6
"""Times the excess risk due to sampling. By the algebra, a guarded shift stays under half of it."""
_CUT = (
    "The shift raises the real training loss far more than the fit predicted, so {:.0%} of it was "
    "kept. Look for thin cells, extreme rows, or a moment that is far from linear."
)
_INFEASIBLE = (
    "The trained parameters are not feasible, so the shift also projects them. The expected gain "
    "does not count that: train under the constraint."
)


@dataclass(frozen=True)
class Accepted:
    """The parameters to return, with the guarded ratio of excess risks and how they were chosen."""

    proposal: Proposal
    theta: Tensor
    ratio: float
    path: tuple[PathPoint, ...] = ()
    notes: tuple[str, ...] = ()
    optimism: float = 0.0


def checked(proposal: Proposal, stepper: Stepper[LocalCurvature]) -> Proposal:
    """Halve the shift until the real loss agrees with the fit, trusting none of its algebra.

    A true claim can only remove sampling error, so its shift raises the training loss by about the
    excess risk. That presumes a start near the minimum of this loss.
    """
    task, problem, at = stepper.task, stepper.task.problem, stepper.curvature.at
    presumes = stepper.options.trained_on_loss and not isinstance(stepper, TeacherStepper)
    if not (task.guard and presumes and proposal.shift.any()):
        return proposal
    base = (
        task.projected(proposal.base) if task.constraint is None else task.constraint(proposal.base)
    )
    start = problem.objective(base, at.outputs if base.equal(at.theta) else None)
    allowed = (
        _MOST_RISE * stepper.curvature.noise / 2 + 10 * torch.finfo(base.dtype).eps * start.abs()
    )

    def is_as_predicted(fraction: float) -> bool:
        theta = task.projected(proposal.base + fraction * proposal.shift)
        return bool(problem.objective(theta) - start <= allowed)

    fraction = next(filter(is_as_predicted, (0.5**n for n in range(HALVINGS))), 0.0)
    if fraction == 1:
        return proposal
    return replace(
        proposal,
        shift=fraction * proposal.shift,
        risk=proposal.risk.shortened(fraction),
        notes=(*proposal.notes, _CUT.format(fraction)),
        is_cut=True,
    )


def accept(proposal: Proposal, task: Task) -> Accepted:
    """Return the feasible part of the proposal that is worth taking; all of it with no guard."""
    accepted = _validated(proposal, task)
    theta, ratio, notes = accepted.theta, accepted.ratio, accepted.notes
    if task.guard and ratio >= 1 - SMALLEST_GAIN:
        theta, ratio = task.problem.theta, 1.0
    if task.constraint is not None and not task.constraint.holds(task.problem.theta):
        theta, notes = task.constraint(theta), (*notes, _INFEASIBLE)
    return Accepted(
        proposal, theta, ratio, accepted.path, proposal.notes + notes, accepted.optimism
    )


def _validated(proposal: Proposal, task: Task) -> Accepted:
    """Return the largest part of the shift that does not raise the validation loss."""
    whole, validator = task.projected(proposal.theta), proposal.validator
    if validator is None:
        return Accepted(proposal, whole, proposal.risk.ratio)
    kept, ratio = 0.0, 1.0
    for step, fraction in enumerate(_FRACTIONS if proposal.shift.any() else (1.0,), start=1):
        candidate = task.projected(proposal.base + fraction * proposal.shift)
        if not candidate.equal(validator.theta):
            validator = validator.allow(candidate, "shift", step)
        if candidate.equal(validator.theta):
            kept, ratio = fraction, proposal.risk.shortened(fraction).ratio
            break
    verb = f"allow {kept:.0%} of" if kept else "refuse"
    notes = (f"The validation data {verb} the shift: all of it clearly raises their loss.",) * (
        kept < 1
    )
    theta = validator.theta if task.guard else whole
    return Accepted(proposal, theta, ratio, validator.path, notes, validator.optimism)
