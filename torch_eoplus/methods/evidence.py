"""The one test of E[M] = 0, for every method."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from scipy import special
from torch import Tensor

from torch_eoplus.moments.base import Moment
from torch_eoplus.numerics.spectrum import Spectrum
from torch_eoplus.problem.data.tables import require_finite
from torch_eoplus.problem.derivatives.linearization import Linearization

MOMENT_CUTOFF = 1e-10
"""Relative eigenvalue below which moments count as collinear, as class shares are."""
_CONSTANT = 4e-6
"""A spread this far below the mean is float32 rounding, so the moment does not vary."""
_VARIANCE_SLACK = 1.25
"""A claimed rate may imply this multiple of the variance seen, by chance alone."""
_FEWEST_SPARE = 3
"""With fewer units beyond the columns, Hotelling's test has all but no power."""


@dataclass(frozen=True)
class Evidence:
    """The mean M̄ of some moments, and how it would vary over samples if the claims were true.

    Attributes:
        mean: Shape (m,).
        covariance: Of `mean`, shape (m, m).
        units: The number of independent rows, clusters or replications behind `covariance`.
    """

    mean: Tensor
    covariance: Tensor
    units: float

    def __getitem__(self, columns: Tensor) -> "Evidence":
        return Evidence(self.mean[columns], self.covariance[columns][:, columns], self.units)

    def statistic(self) -> tuple[float, int]:
        """Return M̄ᵀ·covariance⁺·M̄, and its degrees of freedom."""
        spectrum = Spectrum(self.covariance, MOMENT_CUTOFF)
        return max(float(self.mean @ spectrum(self.mean)), 0.0), spectrum.rank

    def p_value(self) -> float:
        """Return Hotelling's test of a zero mean, which tends to χ² as the units grow."""
        statistic, rank = self.statistic()
        spare = self.units - rank
        if rank > 1 and spare < _FEWEST_SPARE:
            # Too few units to judge the columns together, but enough to judge each alone.
            columns = self.covariance.diagonal().nonzero()
            return combined_p_value([self[column].p_value() for column in columns])
        if rank == 0 or spare < 1:
            return 1.0
        return float(special.fdtrc(rank, spare, statistic * spare / (rank * self.units)))


class MomentSample:
    """Some moments on the rows at one θ, with what their sources claim of their own error.

    Attributes:
        sources: Each moment's name and number of columns.
        values: For each moment, shape (rows, its columns).
        reference: The covariance of the error in what the moments are compared with.
    """

    def __init__(self, moments: Sequence[Moment], at: Linearization) -> None:
        self.rows, self.sources, self.values = at.problem.rows, [], []
        none = self.rows.shares[:0]
        references, variances = [none.diag()], [none]
        for moment in moments:
            values = moment.values(at.problem, at.theta).double()
            require_finite(values, f"The moment `{moment.name}`")
            self.sources.append((moment.name, values.shape[1]))
            self.values.append(values)
            zeros = values.new_zeros(values.shape[1])
            reference, variance = moment.reference_covariance, moment.null_variance
            references.append(zeros.diag() if reference is None else reference.to(zeros))
            variances.append(zeros + torch.nan if variance is None else variance.to(zeros))
        self.reference, self._null_variance = torch.block_diag(*references), torch.cat(variances)
        self.mean = torch.cat([none, *map(self.rows.mean, self.values)])

    def varies(self, mean: Tensor, covariance: Tensor) -> Tensor:
        """Tell which columns vary beyond rounding, given the sampling covariance of their mean."""
        return covariance.diagonal() * self.rows.effective_count > (_CONSTANT * mean).square()

    def evidence(self, mean: Tensor, covariance: Tensor, units: float) -> Evidence:
        """Return the evidence, given a method's estimate of the mean's sampling covariance."""
        varies, binary = self.varies(mean, covariance), ~self._null_variance.isnan()
        covariance = covariance * varies * varies[:, None]
        # A constant has no variance of its own to be judged by, and a rare event that the sample
        # is short of has too little.
        claimed = torch.where(binary, self._null_variance, mean**2 * ~varies)
        seen = _VARIANCE_SLACK * covariance.diagonal()
        lacking = (claimed / self.rows.effective_count - seen).clamp(min=0)
        # Class shares sum to one, so the other classes lack an unseen one's variance between them.
        lacking += binary * (lacking * binary * ~varies).sum() / binary.sum().clamp(min=1)
        return Evidence(mean, covariance + self.reference + lacking.diag(), units)


def evidence_at(moment: Moment, at: Linearization) -> Evidence:
    """Return the evidence on a moment at a θ that has no sampling error."""
    sample = MomentSample([moment], at)
    rows = sample.rows.paced_by(*sample.values)
    covariance = rows.sampling_covariance(sample.values[0])
    return sample.evidence(sample.mean, covariance, rows.effective_count)


def combined_p_value(p_values: Sequence[float]) -> float:
    """Return Šidák's test that several claims all hold."""
    if len(p_values) < 2:
        return min(p_values, default=1.0)
    return float(-special.expm1(len(p_values) * special.log1p(-min(p_values))))
