"""The James-Stein form of shrinkage."""

import torch
from torch import Tensor

from torch_eoplus.baselines.base import Baseline
from torch_eoplus.baselines.first_order import Expansion
from torch_eoplus.baselines.local import Local
from torch_eoplus.baselines.setting import Setting
from torch_eoplus.errors import InputError


class Shrinkage(Baseline):
    """Scale the trained parameters to (1 − λ / ‖θ̂‖²)·θ̂: the paper's G(λ) is −λ.

    With p parameters whose errors are independent with variance v, λ = (p − 2)·v is James and
    Stein's choice. Its gain is of second order.

    Args:
        strength: λ. A negative value expands θ̂.
    """

    def _solve(self, setting: Setting, strength: float) -> Tensor:
        theta = setting.problem.theta.double()
        return theta * (1 - strength / _square(theta))

    _solution = _solve  # The formula holds at any strength, with no minimum to reflect in.

    def _expand(self, local: Local) -> Expansion:
        theta, square = local.theta, _square(local.theta)
        identity = torch.diag(torch.ones_like(theta))
        own = theta.expand_as(local.gradients)
        jacobian = identity - 2 * torch.outer(theta, theta) / square
        return Expansion(
            lambda strength, shares, plain: (own, jacobian, -strength / square * identity),
            [1e-3 * square],
            valid_if_unbiased=False,
        )


def _square(theta: Tensor) -> float:
    if not bool(theta.any()):
        raise InputError("Shrinkage divides by ‖θ̂‖², which is zero. Train the model first.")
    return float(theta @ theta)
