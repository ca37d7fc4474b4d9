"""The paper's bootstrap adjustment, Ĥ = −Cov(θ, M̄)·Var(M̄)⁺ over the replications."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torch_eoplus.methods.bootstrap.replications import Replications
from torch_eoplus.methods.evidence import evidence_on, reference_covariance
from torch_eoplus.methods.explicit import overfitting
from torch_eoplus.methods.guard import MOMENT_CUTOFF, Adjustment, Gain
from torch_eoplus.methods.local_curvature import LocalCurvature
from torch_eoplus.moments.base import Moment
from torch_eoplus.numerics.spectrum import Spectrum
from torch_eoplus.problem.data.ranks import Ranks
from torch_eoplus.problem.data.rows import Rows
from torch_eoplus.problem.data.tables import require_finite


class BootstrapFit:
    """The regression of the refitted parameters on the resampled moments.

    Attributes:
        sources: Each moment's name and number of columns.
        means: Each replication's M̄ less their mean, shape (B, m).
        sketch: Each one's θ less their mean, in the curvature's coordinates.
        noise: Twice the excess risk that resampling causes.
    """

    def __init__(
        self, replications: Replications, moments: Sequence[Moment], curvature: LocalCurvature
    ) -> None:
        self.curvature, at = curvature, curvature.at
        values = [moment.values(at.problem, at.theta).double() for moment in moments]
        for moment, value in zip(moments, values, strict=True):
            require_finite(value, f"The moment `{moment.name}`")
        self.sources = [(m.name, v.shape[1]) for m, v in zip(moments, values, strict=True)]
        # The empty moment lets the control, which has no other, take the same path.
        moments = [*moments, Moment("", lambda problem, _: problem.rows.shares[:, None][:, :0])]
        values.append(moments[-1].values(at.problem, at.theta))
        self.mean = torch.cat([curvature.rows.mean(value) for value in values])
        self.columns = torch.arange(len(self.mean), device=self.mean.device)
        summary = replications.summarise(moments, self.mean)
        self.count = len(summary.means)
        self._draws = Rows(self.mean.new_ones(self.count), None, Ranks(None, self.mean.device))
        self.means, self.sketch = map(self._draws.centred, (summary.means, summary.sketch))
        self.noise = float(self.sketch.square().sum()) / self.count
        restrained = replications.refit.is_restrained and curvature.noise > self.noise
        self._seen = self.noise / curvature.noise if restrained else 1.0
        self._covariance = summary.covariance
        self._reference = reference_covariance(moments, values)
        # The variance is known only as well as both the rows and the replications allow.
        units = 1 / (1 / self.count + 1 / curvature.rows.effective_count)
        variance, rows = self.means.T @ self.means / self.count, curvature.rows.effective_count
        self.evidence = replace(
            evidence_on(moments, values, self.mean, variance, rows), units=units
        )

    def adjust(self, columns: Tensor) -> Adjustment:
        """Return the best H for some of the moments."""
        spectrum = Spectrum(self.evidence[columns].covariance, MOMENT_CUTOFF)
        matrix = -spectrum(self._covariance[:, columns])
        remainder, imported = self._errors(matrix, columns)
        ratio, error = self._draws.variance_ratio(remainder, self.sketch)
        ratio += float(imported.square().sum()) / self.noise if self.noise > 0 else 0
        gain = Gain(
            1 - self._seen * (1 - ratio * self.inflation(spectrum.rank)), self._seen * error
        )
        return Adjustment(matrix, self.curvature.sizes(matrix.T), gain)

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
        rows = self.curvature.rows.effective_count
        return overfitting(self.count, fitted) * overfitting(rows, fitted)

    def _errors(self, matrix: Tensor, columns: Tensor) -> tuple[Tensor, Tensor]:
        """Return the corrected replications, and a root of the covariance that H imports."""
        coordinates = self.curvature.coordinates(matrix.T) if len(columns) else self.sketch[:0]
        values, vectors = torch.linalg.eigh(self._reference[columns][:, columns])
        imported = (vectors * values.clamp(min=0).sqrt()).T @ coordinates
        return self.sketch + self.means[:, columns] @ coordinates, imported
