"""From a proposal to the parameters that are returned: projection, validation, the last veto."""

from dataclasses import dataclass

from torch import Tensor

from torch_eoplus.findings import PathPoint
from torch_eoplus.fit.guard import SMALLEST_GAIN
from torch_eoplus.fit.stepper import Proposal
from torch_eoplus.fit.task import Task

_FRACTIONS = (1.0, 0.5, 0.25, 0.0)
"""The parts of a shift that validation tries. Finer ones would only fit its noise."""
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


def accept(proposal: Proposal, task: Task) -> Accepted:
    """Return the feasible part of the proposal that is worth taking; all of it with no guard."""
    accepted = _validated(proposal, task)
    theta, ratio, notes = accepted.theta, accepted.ratio, accepted.notes
    if task.guard and ratio >= 1 - SMALLEST_GAIN:
        theta, ratio = task.problem.theta, 1.0
    if task.constraint is not None and not task.constraint.holds(task.problem.theta):
        theta, notes = task.constraint(theta), (*notes, _INFEASIBLE)
    return Accepted(proposal, theta, ratio, accepted.path, proposal.notes + notes)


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
    notes = (f"The validation data {verb} the shift: all of it raises their loss.",) * (kept < 1)
    theta = validator.theta if task.guard else whole
    return Accepted(proposal, theta, ratio, validator.path, notes)
