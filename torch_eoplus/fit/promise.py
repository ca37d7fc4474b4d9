"""The change in plain test loss to expect of a correction."""

import math
from dataclasses import dataclass

import torch
from scipy import special
from torch import Tensor

from torch_eoplus.fit.acceptance import Accepted
from torch_eoplus.fit.stepper import Stepper
from torch_eoplus.methods.local_curvature import DenseCurvature, LocalCurvature
from torch_eoplus.problem.problem import Problem

_MARGIN = float(special.ndtri(0.95))
"""Standard errors on each side of a 90% interval."""


@dataclass(frozen=True)
class Promise:
    """Test loss after over before, with its 90% interval. None where it is unknown."""

    ratio: float | None = None
    interval: tuple[float, float] | None = None

    @classmethod
    def around(cls, ratio: float, error: float) -> "Promise":
        """Return the promise of an estimate with this standard error."""
        return cls(ratio, (max(ratio - _MARGIN * error, 0.0), ratio + _MARGIN * error))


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

    If they also chose `theta`, its loss there is too low by `optimism`.
    """
    rows, outputs = validation.rows, (validation.outputs, validation.outputs_at(theta))
    losses = torch.stack([validation.loss(one, validation.targets) for one in outputs], 1).double()
    before, after = rows.mean(losses).tolist()
    if before <= 0 or bool(rows.mean(losses < 0).any()):
        return Promise()  # A ratio of losses that can be negative means nothing.
    ratio = after / before
    variance = rows.sampling_variance(losses[:, 1:] - ratio * losses[:, :1])
    return Promise.around(ratio + optimism / before, math.sqrt(float(variance)) / before)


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
