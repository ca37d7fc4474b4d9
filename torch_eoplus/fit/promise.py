"""The change in plain test loss to expect of a correction."""

import math
from dataclasses import dataclass

import torch
from scipy import special
from torch import Tensor

from torch_eoplus.fit.acceptance import Accepted
from torch_eoplus.fit.stepper import Stepper
from torch_eoplus.methods.local_curvature import DenseCurvature, LocalCurvature
from torch_eoplus.problem.data.rows import Rows
from torch_eoplus.problem.problem import Problem

_UPPER_LEVEL = 0.95
"""Of a 90% interval."""
_FEWEST_DEGREES = 3
"""Of freedom. With fewer, Student's quantile says only that the rows tell nothing."""


@dataclass(frozen=True)
class Promise:
    """Test loss after over before, with its 90% interval. None where it is unknown."""

    ratio: float | None = None
    interval: tuple[float, float] | None = None

    @classmethod
    def around(cls, ratio: float, error: float, degrees: float = math.inf) -> "Promise":
        """Return the promise of an estimate with this standard error and degrees of freedom."""
        margin = float(special.stdtrit(degrees, _UPPER_LEVEL)) * error
        return cls(ratio, (max(ratio - margin, 0.0), ratio + margin))


def promise(stepper: Stepper[LocalCurvature], accepted: Accepted) -> Promise:
    """Measure the ratio on validation rows, or else predict it for an identified model."""
    task = stepper.task
    if accepted.theta.equal(task.problem.theta):
        return Promise.around(1.0, 0.0)
    if task.validation is not None:
        return measured(task.validation, accepted.theta, accepted.optimism)
    if isinstance(stepper.curvature, DenseCurvature):
        return _predicted(stepper.curvature, accepted)
    return Promise()


def measured(validation: Problem, theta: Tensor, optimism: float = 0.0) -> Promise:
    """Return the ratio on held-out rows, from paired differences.

    If they also chose `theta`, its loss there is too low by `optimism`, give or take as much.
    """
    rows, outputs = validation.rows, (validation.outputs, validation.outputs_at(theta))
    losses = torch.stack([validation.loss(one, validation.targets) for one in outputs], 1).double()
    before, after = rows.mean(losses).tolist()
    if before <= 0 or bool(rows.mean(losses < 0).any()):
        return Promise()  # A ratio of losses that can be negative means nothing.
    ratio = after / before
    gaps, luck = (losses[:, 1:] - ratio * losses[:, :1]) / before, optimism / before
    error = math.sqrt(float(rows.sampling_variance(gaps)) + luck**2)
    return Promise.around(ratio + luck, error, _degrees_of_freedom(gaps, rows))


def _degrees_of_freedom(gaps: Tensor, rows: Rows) -> float:
    """Return Satterthwaite's, which are few when a few rows make up the variance."""
    second, fourth = rows.mean(torch.cat([gaps**2, gaps**4], dim=1)).tolist()
    if fourth <= second**2:
        return math.inf
    count = rows.paced_by(gaps).effective_count
    return max(2 * count * second**2 / (fourth - second**2), _FEWEST_DEGREES)


def _predicted(curvature: DenseCurvature, accepted: Accepted) -> Promise:
    """Return the predicted fall in excess risk over the test loss."""
    problem, risk = curvature.problem, accepted.proposal.risk
    losses = problem.loss(problem.outputs, problem.targets)
    before = float(problem.rows.mean(losses)) + curvature.noise
    if before <= 0 or bool(problem.rows.mean(losses < 0)):
        return Promise()
    size = float(curvature.sizes((accepted.theta - problem.theta).double()[None]))
    gain = risk.before * (1 - accepted.ratio) / 2
    # The shift's gain is uncertain through the error that remains along it.
    remaining = risk.before * accepted.ratio / max(curvature.spectrum.rank, 1)
    # The prediction is a mean over samples, while this sample's shift gains half its own size.
    error = math.hypot(math.sqrt(size * remaining), size / 2 - gain)
    return Promise.around(max(1 - gain / before, 0), error / before)
