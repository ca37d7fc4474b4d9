"""The paper's analytical adjustment for explicit moments, with no rows-by-parameters matrix."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torch_eoplus.methods.evidence import MOMENT_CUTOFF
from torch_eoplus.methods.local_curvature import LocalCurvature
from torch_eoplus.methods.moment_fit import Adjustment, Gain, MomentFit, overfitting
from torch_eoplus.moments.base import Moment
from torch_eoplus.moments.limits import check_size
from torch_eoplus.numerics.spectrum import Spectrum
from torch_eoplus.problem.data.tables import require_finite
from torch_eoplus.problem.derivatives.row_gradients import RowGradients

_MOST_COTANGENT_VALUES = 2**24
_CANCELLED, _ROUNDINGS = 1e-7, 300
"""M̃ this far below M, or within these roundings, only restates the loss's gradient."""


@dataclass(frozen=True)
class FitOptions:
    """How H is fitted: with centred second moments or the paper's, and within the bound `clip`."""

    centred: bool = True
    clip: float | None = None


class ExplicitFit(MomentFit):
    """Ĥ = A⁻¹·mean(gᵢM̃ᵢᵀ)·V⁺, where M̃ᵢ = Mᵢ − J·A⁻¹gᵢ and V = mean(M̃ᵢM̃ᵢᵀ).

    It takes one block of solves for the columns of mean(gᵢM̃ᵢᵀ), which give the shift and the
    guard's trace together, and one for J where M depends on θ.

    Args:
        slopes: The rows' gradients gᵢ.

    Attributes:
        effective: M̃, shape (rows, m).
    """

    def __init__(
        self,
        curvature: LocalCurvature,
        slopes: RowGradients,
        moments: Sequence[Moment],
        options: FitOptions,
    ) -> None:
        super().__init__(curvature, moments)
        self.slopes, self.options = slopes, options
        at, rows, sample = curvature.at, self.rows, self.sample
        check_size("The side information", at.problem, len(self.columns))
        self._jacobians = [None if m.jacobian is None else m.jacobian(at) for m in moments]
        effective = torch.cat(
            list(map(self._effective, moments, sample.values, self._jacobians)), 1
        )
        rounding = max(_ROUNDINGS * torch.finfo(at.theta.dtype).eps, _CANCELLED) ** 2
        squares = torch.cat([rows.mean(values.square()) for values in sample.values])
        informative = rows.mean(effective.square()) > rounding * squares
        mean, self.effective = sample.mean * informative, effective * informative
        self.rows = rows = rows.paced_by(self.effective, slopes.total)
        covariance = rows.sampling_covariance(self.effective)
        self._varies = sample.varies(mean, covariance)
        self.evidence = sample.evidence(mean, covariance, rows.effective_count)

    def adjust(self, columns: Tensor) -> Adjustment:
        """Return the best H for some of the moments."""
        second_moment = self._second_moment[columns][:, columns]
        spectrum = Spectrum(second_moment, MOMENT_CUTOFF, moore_penrose=not self.options.centred)
        matrix = spectrum(self._solved[columns].T)
        if self.options.clip is not None:
            matrix = matrix.clamp(-self.options.clip, self.options.clip)
        return self.assess(matrix, columns, spectrum.rank)

    def assess(self, matrix: Tensor, columns: Tensor, fitted: int = 0) -> Adjustment:
        """Predict the gain of H, `fitted` of whose columns were estimated on these same rows."""
        coordinates = self.curvature.coordinates(matrix.T)
        remainder = self.sketch - self.effective[:, columns] @ coordinates
        ratio, error = self.rows.variance_ratio(remainder, self.sketch)
        imported = (coordinates * (self.sample.reference[columns][:, columns] @ coordinates)).sum()
        ratio += float(imported) / self._noise if self._noise > 0 else 0
        units = self.rows.fitting_count
        # With no rows to spare the fit is perfect, and says nothing.
        gain = Gain(ratio * overfitting(units, fitted), error) if fitted + 2 < units else Gain()
        return Adjustment(matrix, self.curvature.sizes(matrix.T), gain)

    def response(self, step: Tensor) -> Tensor:
        """Return J·step."""
        changes = [
            step.new_zeros(len(group)) if jacobian is None else jacobian.double() @ step
            for group, jacobian in zip(self.groups, self._jacobians, strict=True)
        ]
        return torch.cat(changes)

    @cached_property
    def sketch(self) -> Tensor:
        """The rows' gradients in the curvature's coordinates."""
        return self.curvature.sketch(self.slopes)

    @cached_property
    def _noise(self) -> float:
        return float(self.rows.sampling_variance(self.sketch).sum())

    def _effective(self, moment: Moment, values: Tensor, jacobian: Tensor | None) -> Tensor:
        at = self.curvature.at
        if jacobian is None or not bool(jacobian.any()):
            return values
        require_finite(jacobian, f"The derivative of the moment `{moment.name}`")
        directions = self.curvature.solve(jacobian)
        derivatives = [self.slopes.along(at.push(b), self.rows) for b in self._blocks(directions)]
        decay = at.problem.weight_decay * directions @ at.theta.double()
        return values - torch.cat(derivatives, dim=1) - decay

    @cached_property
    def _regressors(self) -> Tensor:
        """zᵢ such that mean(gᵢzᵢᵀ) estimates the covariance of g and M̃."""
        if not self.options.centred and self.rows.are_independent:
            return self.effective
        sums = self.rows.cluster_sums(self.rows.centred(self.effective))
        return self.rows.centred(sums) * self._varies

    @cached_property
    def _second_moment(self) -> Tensor:
        own = self.rows.cross_moment(self._regressors, self.effective)
        if self.options.centred:
            own = own * self._varies
        return (own + own.T) / 2 + self.rows.effective_count * self.sample.reference

    @cached_property
    def _solved(self) -> Tensor:
        """A⁻¹·mean(gᵢM̃ᵢᵀ), transposed to (m, p)."""
        at = self.curvature.at
        blocks = self._blocks(self._regressors.T)
        covariance = torch.cat([self.slopes.weighted(at, block) for block in blocks])
        if at.problem.weight_decay:
            decay = at.problem.weight_decay * at.theta
            covariance = covariance + self.rows.mean(self._regressors)[:, None] * decay
        return self.curvature.solve(covariance)

    def _blocks(self, stack: Tensor) -> tuple[Tensor, ...]:
        values = self.rows.count * self.curvature.at.width
        return stack.split(max(1, _MOST_COTANGENT_VALUES // values))
