"""What a fit found, as plain records that methods fill in and a `Correction` holds."""

from dataclasses import dataclass
from typing import Literal

from torch import Tensor

Verdict = Literal["improves", "no_gain", "contradicted"]
Status = Literal["used", "partly_used", "no_gain", "contradicted", "not_selected"]


@dataclass(frozen=True)
class SourceReport:
    """One source of side information, or one candidate of a family.

    Attributes:
        name: The source's name.
        status: What became of it. "partly_used" means that the data reject the claim, and a
            weaker one took its place.
        p_value: The test of its claim.
        gain: The share of the excess risk that it would remove by itself, if true.
        note: Why it was dropped, or what else to know.
    """

    name: str
    status: Status
    p_value: float
    gain: float
    note: str = ""


@dataclass(frozen=True)
class PathPoint:
    """One candidate that the validation data judged. Losses are changes from the trained model.

    Attributes:
        path: Which sequence of steps it belongs to.
        step: Its place there, from 1.
        loss: The change in the user's own loss.
        corrected_loss: The change in the loss that uses the side information.
        chosen: Whether it was taken.
    """

    path: str
    step: int
    loss: float
    corrected_loss: float
    chosen: bool = False


@dataclass(frozen=True)
class Findings:
    """The diagnostics of a correction.

    Attributes:
        verdict: "improves", "no_gain" or "contradicted".
        risk_ratio: The predicted excess risk, relative to the uncorrected model's.
        p_value: The test that all the side information is true.
        rows: The number of training rows.
        method: How the shift was found, in a few words.
        sources: A report on each source.
        guard_scale: The part of the side information's shift that the guard would keep.
        guarded: Whether the guard acted, or only reported.
        unconverged: The training loss that more optimisation would remove, as a multiple of the
            excess risk that sampling noise causes. None if it was not measured.
        path: The candidates that the validation data judged.
        notes: Anything else to know.
    """

    verdict: Verdict
    risk_ratio: float
    p_value: float
    rows: int
    method: str
    sources: tuple[SourceReport, ...] = ()
    guard_scale: float = 1.0
    guarded: bool = True
    unconverged: float | None = None
    path: tuple[PathPoint, ...] = ()
    notes: tuple[str, ...] = ()


@dataclass(frozen=True)
class Uncertainty:
    """The sampling distribution of the corrected parameters.

    Attributes:
        covariance: Shape (p, p), in float64.
        degrees_of_freedom: Of the Student t quantile in an interval.
        unique: Whether the data fix the parameters, and not only the outputs.
        centre: The corrected training minimum, if the correction stopped short of it.
    """

    covariance: Tensor
    degrees_of_freedom: float
    unique: bool = True
    centre: Tensor | None = None


@dataclass(frozen=True)
class Estimate:
    """The corrected θ, already projected, and what is known of it.

    Attributes:
        adjustment: H, shape (p, m), if it was formed.
        uncertainty: The sampling distribution, or the reason and the cure for having none.
        score_curves: Shape (outputs, 3, points): residual, density and learned score.
        warnings: The notes that `fit` also warns of.
    """

    theta: Tensor
    findings: Findings
    adjustment: Tensor | None = None
    uncertainty: Uncertainty | str = (
        "This method does not estimate the parameters' covariance. Use Analytic()."
    )
    score_curves: Tensor | None = None
    warnings: tuple[str, ...] = ()
