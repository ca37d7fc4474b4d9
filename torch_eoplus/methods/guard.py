"""The guard: test the side information, drop what is contradicted, and scale what is left.

Wrong side information adds a bias that no sample size removes. Refusing on a test alone lets
through the biases that are too small to detect and large enough to hurt, so the shift is also
scaled by the size expected if the claim is true over the size seen.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from scipy import special
from torch import Tensor

from torch_eoplus.findings import SourceReport, Status, Verdict
from torch_eoplus.numerics.spectrum import Spectrum

_LEVELS = (np.arange(60) + 0.5) / 60
REJECTION_LEVEL = 1e-3
SMALLEST_GAIN = 0.03
MOMENT_CUTOFF = 1e-10
"""Relative eigenvalue below which moments count as collinear, as class shares are."""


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

    def p_value(self) -> float:
        """Return Hotelling's test of a zero mean, which tends to χ² as the units grow."""
        spectrum = Spectrum(self.covariance, MOMENT_CUTOFF)
        rank, spare = spectrum.rank, self.units - spectrum.rank
        if rank == 0 or spare < 1:
            return 1.0
        statistic = max(float(self.mean @ spectrum(self.mean)), 0.0)
        return float(special.fdtrc(rank, spare, statistic * spare / (rank * self.units)))


@dataclass(frozen=True)
class Gain:
    """A predicted ratio of excess risks, with its standard error."""

    ratio: float = 1.0
    error: float = 0.0

    @property
    def worthwhile(self) -> bool:
        """Whether the gain is over 3% and over its own sampling error."""
        return 1 - self.ratio > max(SMALLEST_GAIN, self.error)


@dataclass(frozen=True)
class Adjustment:
    """An adjustment for some of the moments.

    Attributes:
        matrix: H, shape (p, m).
        sizes: HᵀAH, shape (m, m), so that M̄ᵀ·sizes·M̄ is twice the excess risk that H·M̄ spans.
        gain: What H would achieve if the claims were true.
    """

    matrix: Tensor
    sizes: Tensor
    gain: Gain


@dataclass(frozen=True)
class GuardResult:
    """What the guard makes of some side information. With the guard off it is the same.

    Attributes:
        ratio: The predicted ratio of excess risks with the guard, 1 if nothing is worth using.
        unguarded_ratio: The same for the whole shift, were every claim true.
        scale: The part of the shift to keep, 0 if nothing is worth using.
    """

    ratio: float = 1.0
    scale: float = 0.0
    p_value: float | None = None
    reports: list[SourceReport] = field(default_factory=list)
    unguarded_ratio: float = 1.0


def review_moments(
    evidence: Evidence,
    sources: Sequence[tuple[str, int]],
    adjust: Callable[[Tensor], Adjustment],
    guard: bool,
) -> tuple[GuardResult, Tensor, Tensor]:
    """Judge explicit moments.

    Args:
        evidence: On all the moments.
        sources: Each source's name and number of columns.
        adjust: Returns the adjustment for the columns with the given indices.
        guard: Whether to act on the review.

    Returns:
        The review; H of shape (p, m), zero in the columns of dropped sources; and H as applied.
    """
    everything = torch.arange(len(evidence.mean), device=evidence.mean.device)
    groups = everything.split([width for _, width in sources])
    whole, p_value = adjust(everything), evidence.p_value()
    alone = len(groups) == 1
    p_values = [p_value] if alone else [evidence[group].p_value() for group in groups]
    gains = [whole.gain] if alone else [adjust(group).gain for group in groups]
    kept = [p >= REJECTION_LEVEL for p in p_values]
    columns = torch.cat(
        [group[: len(group) * keep] for group, keep in zip(groups, kept, strict=True)]
    )
    conflict = (p_value if all(kept) else evidence[columns].p_value()) < REJECTION_LEVEL
    screened, ratio, scale = torch.zeros_like(whole.matrix), 1.0, 0.0
    if len(columns) and not conflict:
        chosen = whole if all(kept) else adjust(columns)
        screened[:, columns] = chosen.matrix
        mean, spread = evidence.mean[columns], chosen.sizes @ evidence[columns].covariance
        scale, ratio = shrink(chosen.gain, spread, float(mean @ chosen.sizes @ mean))
    note = "Plausible alone, but not together with the other sources." if conflict else ""
    reports = [
        SourceReport(name, status(keep and not conflict, scale), p, 1 - gain.ratio, note * keep)
        for (name, _), keep, p, gain in zip(sources, kept, p_values, gains, strict=True)
    ]
    review = GuardResult(ratio, scale, p_value, reports, whole.gain.ratio)
    return (review, screened, scale * screened) if guard else (review, whole.matrix, whole.matrix)


def shrink(gain: Gain, spread: Tensor, seen: float) -> tuple[float, float]:
    """Return the part of the shift to keep, and the risk ratio once that rule's cost is counted.

    Args:
        gain: Of the whole shift.
        spread: The shift's covariance under the claims, in the risk's norm.
        seen: The shift's squared size in that norm.
    """
    expected, squares = float(spread.trace()), float((spread * spread.T).sum())
    if not gain.worthwhile or expected <= 0 or squares <= 0:
        return 0.0, 1.0
    dimensions = max(expected**2 / squares, 1.0)
    ratio = gain.ratio + (1 - gain.ratio) * _cost(round(dimensions, 1))
    if ratio >= 1 - SMALLEST_GAIN:
        return 0.0, 1.0
    return float(kept_part(seen / expected, dimensions)), ratio


def kept_part(excess: Any, dimensions: float) -> Any:
    """Return the guard's scale for a shift whose squared size is `excess` times that expected.

    It is min(1, 1 / excess) up to two dimensions. With ν of them, the excess under a true claim is
    about χ²ᵥ / ν and strays less from 1, so the cut can start later and fall faster.
    """
    sharpness = max(dimensions - 2, 0) / (dimensions + 2)
    return np.maximum(excess / (1 + 0.55 * sharpness), 1) ** -(1 + 1.6 * sharpness)


@lru_cache(maxsize=1024)
def _cost(dimensions: float) -> float:
    """Return the part of a true claim's gain that the scaling gives up on average."""
    typical = special.chdtri(dimensions, _LEVELS) / dimensions
    return float(((1 - kept_part(typical, dimensions)) ** 2 * typical).mean())


def status(plausible: bool, scale: float) -> Status:
    """Return what became of a source."""
    if not plausible:
        return "contradicted"
    return "used" if scale > 0 else "no_gain"


def verdict(reports: Sequence[SourceReport], risk_ratio: float) -> Verdict:
    """Return "contradicted" if a claim was rejected and no other is used; else judge the gain."""
    statuses = {report.status for report in reports}
    if statuses & {"contradicted", "partly_used"} and "used" not in statuses:
        return "contradicted"
    return "improves" if risk_ratio < 1 - SMALLEST_GAIN else "no_gain"


def combined_p_value(p_values: Sequence[float]) -> float:
    """Return Šidák's test that several claims all hold."""
    if len(p_values) < 2:
        return min(p_values, default=1.0)
    return float(-special.expm1(len(p_values) * special.log1p(-min(p_values))))
