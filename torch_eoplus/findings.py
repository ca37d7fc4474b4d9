"""What a fit found, as plain records that methods fill in and a `Correction` holds."""

from dataclasses import dataclass
from typing import Literal

from torch import Tensor

Verdict = Literal["improves", "no_gain", "contradicted", "mismatch"]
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
class CellReport:
    """One cell of a table, or one column of another claim, in a sample that was reweighted.

    Attributes:
        source: The name of the side information that it belongs to.
        label: The cell, such as "region=North".
        claimed: Its mean or share in the population.
        before: The same in the rows as they were given. NaN for a mean of no rows.
        after: The same with the new weights.
        spread: The standard deviation of its rows, by which gaps can be compared between cells.
    """

    source: str
    label: str
    claimed: float
    before: float
    after: float
    spread: float


@dataclass(frozen=True)
class Balance:
    """How a biased sample was reweighted.

    Attributes:
        effective_rows: How many rows of equal weight they are now worth, by Kish's rule.
        largest_weight: The most that a row's weight was multiplied by.
        cells: Each cell's gap before and after.
    """

    effective_rows: float
    largest_weight: float
    cells: tuple[CellReport, ...]


@dataclass(frozen=True)
class Findings:
    """The diagnostics of a correction.

    Attributes:
        verdict: "improves", "no_gain", "contradicted" or "mismatch".
        risk_ratio: The predicted excess risk, relative to the uncorrected model's.
        p_value: The test that all the side information is true. 1 if nothing could be tested.
        rows: The number of training rows.
        method: How the shift was found, in a few words.
        sources: A report on each source.
        guard_scale: The part of the side information's shift that the guard would keep.
        guarded: Whether the guard acted, or only reported.
        unconverged: The training loss that more optimisation would remove, as a multiple of the
            excess risk that sampling noise causes. None if it was not measured.
        path: The candidates that the validation data judged.
        notes: Anything else to know.
        loss_ratio: The expected test loss, relative to the uncorrected model's. None if unknown.
        loss_ratio_interval: Its 90% interval.
        balance: For a biased sample, how it was reweighted.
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
    loss_ratio: float | None = None
    loss_ratio_interval: tuple[float, float] | None = None
    balance: Balance | None = None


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
        row_weights: For a biased sample, the weights of this rank's rows.
        selected: The name and shape of each parameter that was asked for, also of one that the
            loss does not reach and `theta` leaves out.
    """

    theta: Tensor
    findings: Findings
    adjustment: Tensor | None = None
    uncertainty: Uncertainty | str = (
        "This method does not estimate the parameters' covariance. Use Analytic()."
    )
    score_curves: Tensor | None = None
    warnings: tuple[str, ...] = ()
    row_weights: Tensor | None = None
    selected: tuple[tuple[str, tuple[int, ...]], ...] = ()
