"""The generalised method of moments, with the loss's own gradient among the moments."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torch_eoplus.baselines.base import Baseline
from torch_eoplus.baselines.first_order import Expansion, FirstOrder
from torch_eoplus.baselines.local import Local
from torch_eoplus.baselines.objectives import risk
from torch_eoplus.baselines.setting import Setting
from torch_eoplus.errors import InputError, UnsupportedError
from torch_eoplus.fit.newton import moment_context
from torch_eoplus.methods.evidence import MOMENT_CUTOFF, MomentSample
from torch_eoplus.moments.sources import Moments, as_sources
from torch_eoplus.numerics.spectrum import Spectrum
from torch_eoplus.problem.data.tables import as_tensor, require_finite
from torch_eoplus.problem.derivatives.linearization import Linearization
from torch_eoplus.problem.derivatives.means import hessian_product


class GMM(Baseline):
    """Minimise ĝᵀCĝ, where ĝ stacks the objective's gradient and the means of the side information.

    It needs a smooth loss and a model whose rows pin down its parameters.

    Args:
        moments: The side information, in any form that `ControlVariateCorrector` takes.
        weighting: C, a positive semi-definite matrix with a row for each parameter and then for
            each moment. By default the inverse covariance at the plain minimum, which is two-step
            efficient GMM. Another choice can be worse than no side information.
    """

    def __init__(self, moments: Moments, *, weighting: Any = None) -> None:
        super().__init__(1.0)
        self.moments = as_sources(moments)
        if not self.moments:
            raise InputError("`moments` is empty. Give side information such as KnownMean(...).")
        self.weighting = None if weighting is None else _semi_definite(weighting)

    def _solve(self, setting: Setting, strength: float) -> Tensor:
        local, problem = setting.local, setting.problem
        system, plain = _System(self, local), risk(problem)
        identity = torch.diag(torch.ones_like(problem.theta))

        def stacked(point: Tensor) -> tuple[Tensor, Tensor]:
            theta = point.to(problem.theta.dtype)
            means = [problem.rows.mean(moment.values(problem, theta)) for moment in system.moments]
            hessian = hessian_product(problem, theta, identity) + problem.weight_decay * identity
            jacobian = system.jacobian(Linearization(problem, theta))
            return torch.cat([plain(point)[1], *means]), torch.cat([hessian.double(), jacobian])

        # The solver judges progress in the units of the loss, so match its curvature.
        design = system.design(local.dense.matrix)
        curvature = design.T @ system.weighting @ design
        size = float((local.basis @ curvature @ local.basis.T).trace()) / len(local.basis)

        def objective(point: Tensor) -> tuple[float, Tensor]:
            means, jacobian = stacked(point)
            weighted = system.weighting @ means / size
            return float(means @ weighted) / 2, jacobian.T @ weighted

        free = setting.task.constraint is None
        return setting.minimize(objective, size * local.inverse(curvature) if free else None)

    def _expand(self, local: Local) -> Expansion:
        system = _System(self, local)

        def form(_: float, shares: Tensor, plain: Tensor) -> tuple[Tensor, Tensor, Tensor]:
            design = system.design(plain)
            weighted = design.T @ system.weighting
            adjustment = -local.inverse(weighted @ design) @ weighted[:, len(plain) :]
            return system.values, design[len(plain) :], adjustment

        return Expansion(form, [1.0], system.reference)

    def _analyse(self, setting: Setting) -> FirstOrder:
        return replace(super()._analyse(setting), strength=None)


class _System:
    """The stacked moments at the plain minimum, and their weighting."""

    def __init__(self, method: GMM, local: Local) -> None:
        if local.at.output_curvature.smoothed or local.dense.face is not None:
            raise UnsupportedError(
                "GMM needs a gradient that is continuous and zero at the optimum, so it takes no "
                "loss with kinks and no binding constraint. Use ControlVariateCorrector."
            )
        context, self.size = moment_context(local.dense), len(local.theta)
        self.moments = [source.moment(context) for source in method.moments]
        sample = MomentSample(self.moments, local.at)
        self.values, self.reference = torch.cat(sample.values, dim=1), sample.reference
        self.widths = [width for _, width in sample.sources]
        self.slopes = self.jacobian(local.at)
        covariance = local.rows.sampling_covariance(torch.cat([local.gradients, self.values], 1))
        covariance[self.size :, self.size :] += self.reference
        if method.weighting is None:
            root = Spectrum(covariance, MOMENT_CUTOFF).root
            self.weighting = root.T @ root
        elif method.weighting.shape == covariance.shape:
            self.weighting = method.weighting.to(covariance)
        else:
            raise InputError(
                f"`weighting` has shape {tuple(method.weighting.shape)}. For {self.size} "
                f"parameter(s) and {sum(self.widths)} moment(s), give {tuple(covariance.shape)}."
            )

    def design(self, curvature: Tensor) -> Tensor:
        """Return the Jacobian of ĝ at the plain minimum, given the objective's curvature."""
        return torch.cat([curvature, self.slopes])

    def jacobian(self, at: Linearization) -> Tensor:
        """Return the Jacobian of the side information's mean, shape (m, p)."""
        parts = [
            at.theta.new_zeros(width, self.size) if moment.jacobian is None else moment.jacobian(at)
            for moment, width in zip(self.moments, self.widths, strict=True)
        ]
        return torch.cat([part.double() for part in parts])


def _semi_definite(weighting: Any) -> Tensor:
    matrix = as_tensor(weighting, "`weighting`").cpu().double()
    require_finite(matrix, "`weighting`")
    if matrix.ndim == 2 and len(matrix) == matrix.shape[1] and bool(matrix.any()):
        symmetric = (matrix - matrix.T).norm() <= 1e-5 * matrix.norm()
        if symmetric and torch.linalg.eigvalsh(matrix)[0] >= -1e-6 * matrix.norm():
            return (matrix + matrix.T) / 2
    raise InputError(
        "`weighting` is not a symmetric, positive semi-definite matrix. Give one, or leave it out."
    )
