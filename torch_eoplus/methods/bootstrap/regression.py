"""The paper's bootstrap adjustment, Ĥ = −Cov(θ, M̄)·Var(M̄)⁺ over the replications."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torch_eoplus.methods.bootstrap.held_out import HeldOutLoss
from torch_eoplus.methods.bootstrap.replications import Replications
from torch_eoplus.methods.evidence import MOMENT_CUTOFF
from torch_eoplus.methods.local_curvature import LocalCurvature
from torch_eoplus.methods.moment_fit import Adjustment, Gain, MomentFit, overfitting
from torch_eoplus.moments.base import Moment
from torch_eoplus.numerics.spectrum import Spectrum
from torch_eoplus.problem.data.ranks import Ranks
from torch_eoplus.problem.data.rows import Rows


class BootstrapFit(MomentFit):
    """The regression of the refitted parameters on the resampled moments.

    Args:
        replicate: Returns the replications, given the number of columns to fit and the periods
            that a block needs.

    Attributes:
        means: Each replication's M̄ less their mean, shape (B, m). Those of a part of a resample
            are scaled to the whole's error, as all below are.
        held_out: The loss of the corrected refits.
        units: How many independent rows, clusters or blocks a resample has.
        sketch: Each one's θ less their mean, in the curvature's coordinates.
        noise: Twice the excess risk that resampling causes.
    """

    def __init__(
        self,
        curvature: LocalCurvature,
        moments: Sequence[Moment],
        replicate: Callable[[int, int], Replications],
    ) -> None:
        super().__init__(curvature, moments)
        sample, mean = self.sample, self.sample.mean
        self.rows = self.rows.paced_by(*sample.values, curvature.at.slopes)
        self.replications = replications = replicate(len(mean), self.rows.block_length)
        resamples, self.units = replications.resamples, self.rows.effective_count
        if self.rows.timeline is not None:
            self.units = min(self.units, self.rows.timeline.length / resamples.block)
        means, sketch, covariance = replications.summarise(moments, mean)
        self.count, self._covariance = len(means), covariance * resamples.share
        self._draws = Rows(mean.new_ones(self.count), None, Ranks(None, mean.device))
        self.means, self.sketch = (
            self._draws.centred(x) * resamples.share**0.5 for x in (means, sketch)
        )
        self.held_out = HeldOutLoss(
            replications, means - mean if resamples.is_split else self.means
        )
        self.noise = float(self.sketch.square().sum()) / self.count
        restrained = replications.refit.is_restrained and curvature.noise > self.noise
        self._seen = self.noise / curvature.noise if restrained else 1.0
        variance = self.means.T @ self.means / self.count
        varies = sample.varies(mean, variance)
        self._variance = variance * varies * varies[:, None] + sample.reference
        # The variance is known only as well as both the rows and the replications allow.
        units = 1 / (1 / self.count + 1 / self.units)
        self.evidence = sample.evidence(mean, variance, units)

    def adjust(self, columns: Tensor) -> Adjustment:
        """Return the best H for some of the moments."""
        spectrum = Spectrum(self._variance[columns][:, columns], MOMENT_CUTOFF)
        matrix = -spectrum(self._covariance[:, columns])
        if self.replications.resamples.is_split:
            reference = self.sample.reference[columns][:, columns]
            matrix = self.held_out.minimiser(matrix, columns, self.curvature, spectrum, reference)
        remainder, imported = self._errors(matrix, columns)
        ratio, error = self._draws.variance_ratio(remainder, self.sketch)
        ratio += float(imported.square().sum()) / self.noise if self.noise > 0 else 0
        ratio *= self.inflation(spectrum.rank)
        gain = Gain(1 - self._seen * (1 - ratio), self._seen * error)
        return Adjustment(matrix, self.curvature.sizes(matrix.T), gain)

    def response(self, step: Tensor) -> Tensor:
        """Return M̄ after the step less M̄ before, which needs no derivative."""
        problem, theta = self.curvature.problem, self.curvature.at.theta
        moved = [m.values(problem, (theta + step).to(theta)) for m in self.moments]
        return torch.cat(list(map(self.rows.mean, moved))) - self.sample.mean

    def imported_risk(self, matrix: Tensor) -> float:
        """Return twice the excess risk that H takes in from the error of a published mean."""
        return float(self._errors(matrix, self.columns)[1].square().sum())

    def covariance(self, matrix: Tensor) -> Tensor:
        """Return the covariance of θ̂ + H·M̄ in the curvature's coordinates."""
        remainder, imported = self._errors(matrix, self.columns)
        inflation = self.inflation(int(matrix.any(0).sum())) / (self.count - 1)
        return inflation * remainder.T @ remainder + imported.T @ imported

    def inflation(self, fitted: int) -> float:
        """Return the true variance over that seen, when `fitted` columns of H were estimated."""
        return overfitting(self.count, fitted) * overfitting(self.units, fitted)

    def _errors(self, matrix: Tensor, columns: Tensor) -> tuple[Tensor, Tensor]:
        """Return the corrected replications, and a root of the covariance that H imports."""
        coordinates = self.curvature.coordinates(matrix.T) if len(columns) else self.sketch[:0]
        values, vectors = torch.linalg.eigh(self.sample.reference[columns][:, columns])
        imported = (vectors * values.clamp(min=0).sqrt()).T @ coordinates
        return self.sketch + self.means[:, columns] @ coordinates, imported
