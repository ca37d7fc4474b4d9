"""The paper's analytical adjustment for explicit moments, with no rows-by-parameters matrix."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torch_eoplus.errors import LimitError
from torch_eoplus.methods.guard import (
    MOMENT_CUTOFF,
    Adjustment,
    Evidence,
    Gain,
    GuardResult,
    review_moments,
)
from torch_eoplus.methods.local_curvature import LocalCurvature
from torch_eoplus.moments.base import Moment
from torch_eoplus.moments.terms import check_size
from torch_eoplus.numerics.spectrum import Spectrum
from torch_eoplus.problem.data.tables import require_finite
from torch_eoplus.problem.derivatives.row_gradients import RowGradients

MOST_ADJUSTMENT_VALUES = 2**28
_MOST_COTANGENT_VALUES = 2**24


@dataclass(frozen=True)
class FitOptions:
    """How H is fitted: with centred second moments or the paper's, and within the bound `clip`."""

    centred: bool = True
    clip: float | None = None


class ExplicitFit:
    """Ĥ = A⁻¹·mean(gᵢM̃ᵢᵀ)·V⁺, where M̃ᵢ = Mᵢ − J·A⁻¹gᵢ and V = mean(M̃ᵢM̃ᵢᵀ).

    It takes one block of solves for the columns of mean(gᵢM̃ᵢᵀ), which give the shift and the
    guard's trace together, and one for J where M depends on θ.

    Args:
        slopes: The rows' gradients gᵢ.

    Attributes:
        effective: M̃, shape (rows, m).
        reference: The covariance of the error in what the moments are compared with.
    """

    def __init__(
        self,
        curvature: LocalCurvature,
        slopes: RowGradients,
        moments: Sequence[Moment],
        options: FitOptions,
    ) -> None:
        self.curvature, self.slopes, self.options = curvature, slopes, options
        self.rows, at = curvature.rows, curvature.at
        values = [moment.values(at.problem, at.theta).double() for moment in moments]
        self.sources = [(m.name, v.shape[1]) for m, v in zip(moments, values, strict=True)]
        self._check_sizes()
        for moment, value in zip(moments, values, strict=True):
            require_finite(value, f"The moment `{moment.name}`")
        raw = torch.cat(values, dim=1)
        self._jacobians = [None if m.jacobian is None else m.jacobian(at) for m in moments]
        effective = torch.cat(list(map(self._effective, moments, values, self._jacobians)), dim=1)
        # A column that restates the loss's own gradient cancels to rounding noise.
        rounding = max(300 * torch.finfo(at.theta.dtype).eps, 1e-7) ** 2
        informative = self.rows.mean(effective.square()) > rounding * self.rows.mean(raw.square())
        self.mean, self.effective = self.rows.mean(raw) * informative, effective * informative
        self.reference = torch.block_diag(*map(_reference_covariance, moments, values))
        null_variance = torch.cat(list(map(_null_variance, moments, values)))
        self.evidence = self._evidence(null_variance)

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
        imported = (coordinates * (self.reference[columns][:, columns] @ coordinates)).sum()
        ratio += float(imported) / self._noise if self._noise > 0 else 0
        units = self.rows.effective_count
        # With no rows to spare the fit is perfect, and says nothing.
        gain = Gain(ratio * overfitting(units, fitted), error) if fitted + 2 < units else Gain()
        return Adjustment(matrix, self.curvature.sizes(matrix.T), gain)

    def review(self, guard: bool) -> tuple[GuardResult, Tensor, Tensor]:
        """Return the guard's review, H, and H as applied."""
        return review_moments(self.evidence, self.sources, self.adjust, guard)

    def settling(self, gradient: Tensor, matrix: Tensor) -> Tensor:
        """Return the Newton step on a leftover `gradient`, in the directions that H corrects.

        H·M̄ removes the error of the training optimum. A network that stopped short of it does not
        have that error yet, and would be pushed past the truth. The other directions keep the
        regularisation that stopping early gave them.
        """
        directions = self._solved[matrix.any(0)]
        curvature = directions @ self.curvature.product(directions).T
        step = -Spectrum(curvature, 1e-6)(directions @ gradient.double()) @ directions
        changes = [
            step.new_zeros(width) if jacobian is None else jacobian.double() @ step
            for (_, width), jacobian in zip(self.sources, self._jacobians, strict=True)
        ]
        return step + matrix @ torch.cat(changes)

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
        if not self.options.centred and self.rows.clusters is None:
            return self.effective
        sums = self.rows.cluster_sums(self.rows.centred(self.effective))
        return self.rows.centred(sums) * ~self._constant

    @cached_property
    def _second_moment(self) -> Tensor:
        own = self.rows.cross_moment(self._regressors, self.effective)
        if self.options.centred:
            own = own * ~self._constant
        return (own + own.T) / 2 + self.rows.effective_count * self.reference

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

    @cached_property
    def _constant(self) -> Tensor:
        """Which moments do not vary, beyond rounding."""
        variance = self.rows.mean(self.rows.centred(self.effective).square())
        return variance <= (30 * torch.finfo(self.curvature.at.theta.dtype).eps * self.mean) ** 2

    def _evidence(self, null_variance: Tensor) -> Evidence:
        units = self.rows.effective_count
        covariance = self.rows.sampling_covariance(self.effective * ~self._constant)
        binary = ~null_variance.isnan()
        if not bool((binary | self._constant).any()):
            return Evidence(self.mean, covariance + self.reference, units)
        # A constant has no variance of its own to be judged by, and a rare event that the sample
        # is short of has too little.
        claimed = torch.where(binary, null_variance, self.mean**2 * self._constant)
        lacking = (claimed / units - 1.25 * covariance.diagonal()).clamp(min=0)
        # Class shares sum to one, so the other classes lack an unseen one's variance between them.
        lacking += binary * (lacking * binary * self._constant).sum() / binary.sum().clamp(min=1)
        return Evidence(self.mean, covariance + self.reference + lacking.diag(), units)

    def _blocks(self, stack: Tensor) -> tuple[Tensor, ...]:
        values = self.rows.count * self.curvature.at.width
        return stack.split(max(1, _MOST_COTANGENT_VALUES // values))

    def _check_sizes(self) -> None:
        problem, width = self.curvature.problem, sum(width for _, width in self.sources)
        check_size("The side information", problem, width)
        if width * problem.space.size > MOST_ADJUSTMENT_VALUES:
            raise LimitError(
                f"H would have {problem.space.size:,} × {width:,} entries; the limit is "
                f"{MOST_ADJUSTMENT_VALUES:,}. Use fewer `parameters` or fewer `moments`."
            )


def overfitting(units: float, fitted: int) -> float:
    """Return the true residual variance of a regression on `fitted` columns over that seen."""
    if fitted == 0:
        return 1.0
    spare = max(units - fitted - 2, 1e-3)
    return max((units - 1) / (spare + 1) * (units - 2) / spare, 1.0)


def _reference_covariance(moment: Moment, values: Tensor) -> Tensor:
    given, width = moment.reference_covariance, values.shape[1]
    return values.new_zeros(width, width) if given is None else given.to(values)


def _null_variance(moment: Moment, values: Tensor) -> Tensor:
    given = moment.null_variance
    return values.new_full(values.shape[1:], torch.nan) if given is None else given.to(values)
