"""Pictures of a correction and of influence scores. Each draws on `axes`, or on new ones."""

from collections.abc import Sequence
from typing import Any

from torch_eoplus.correction import Correction
from torch_eoplus.errors import InputError, needs_extra
from torch_eoplus.problem.data.tables import as_tensor, require_finite
from torch_eoplus.summary import STATUS_WORDS

with needs_extra("plots", "torch_eoplus.plots"):
    from matplotlib import pyplot
    from matplotlib.axes import Axes
    from matplotlib.ticker import MaxNLocator, PercentFormatter

__all__ = ["balance", "gains", "influential_rows", "learned_score", "validation_path"]

_STATUS_COLOURS = {"used": "C0", "partly_used": "C1", "contradicted": "C3"}


def gains(correction: Correction, *, axes: Axes | None = None) -> Axes:
    """Draw the excess risk that each source would remove alone, and what became of it."""
    sources = correction.findings.sources
    if not sources:
        raise InputError("This correction has no side information to plot. Fit with `moments`.")
    axes = axes or _new_axes(1.4 + 0.4 * (len(sources) + 1))
    values = [*(max(source.gain, 0) for source in sources), max(1 - correction.risk_ratio, 0)]
    colours = [*(_STATUS_COLOURS.get(source.status, "0.7") for source in sources), "0.2"]
    bars = axes.barh(range(len(values)), values, color=colours)
    notes = [f"{STATUS_WORDS[source.status]}, p = {source.p_value:.2g}" for source in sources]
    axes.bar_label(bars, [*notes, correction.verdict.replace("_", " ")], padding=4)
    names = [*(source.name for source in sources), "The correction"]
    axes.set_yticks(range(len(values)), names, parse_math=False)
    axes.set(xlabel="Predicted share of excess risk removed", ylim=(len(values) - 0.4, -0.6))
    axes.set(xlim=(0, 1.45), xticks=[0, 0.25, 0.5, 0.75, 1])
    axes.xaxis.set_major_formatter(PercentFormatter(1))
    return axes


def balance(correction: Correction, *, k: int = 30, axes: Axes | None = None) -> Axes:
    """Draw the `k` widest gaps between a biased sample and its tables, before and after."""
    if correction.balance is None:
        raise InputError('This correction reweighted no rows. Fit with sample="biased".')
    cells = [cell for cell in correction.balance.cells if cell.spread > 0]
    cells = sorted(cells, key=lambda cell: -abs(cell.before - cell.claimed) / cell.spread)[:k]
    axes = axes or _new_axes(1.4 + 0.25 * len(cells))
    for when, colour in (("before", "C1"), ("after", "C0")):
        gaps = [(getattr(cell, when) - cell.claimed) / cell.spread for cell in cells]
        axes.plot(gaps, range(len(cells)), "o", color=colour, label=when.capitalize())
    names = [f"{cell.source}: {cell.label}" for cell in cells]
    axes.set_yticks(range(len(cells)), names, parse_math=False)
    axes.axvline(0, color="black", linewidth=0.8)
    axes.set(xlabel="Gap to the table, in standard deviations", ylim=(len(cells) - 0.4, -0.6))
    axes.set_title(f"Worth {correction.balance.effective_rows:,.0f} rows of equal weight")
    axes.legend()
    return axes


def learned_score(correction: Correction, *, output: int = 0, axes: Axes | None = None) -> Axes:
    """Draw one output's residuals, and the learned score against that of squared error."""
    curves = correction.score_curves
    if curves is None:
        raise InputError(
            "This correction learned no score. Fit with SymmetricNoise() or IndependentNoise()."
        )
    if not 0 <= output < len(curves):
        raise InputError(f"output is {output}. Give a number from 0 to {len(curves) - 1}.")
    residuals, density, score = curves[output].cpu().numpy()
    axes = axes or _new_axes()
    behind = axes.twinx()
    bars = behind.bar(residuals, density, residuals[1] - residuals[0], color="0.85")
    behind.set(yticks=[], zorder=axes.get_zorder() - 1)
    axes.patch.set_visible(False)
    lines = axes.plot(residuals, score, "C0", residuals, residuals, "k--")
    axes.legend([*lines, bars], ["Learned score", "Squared error", "Residuals"], loc="upper left")
    axes.set(xlabel="Residual", ylabel="Pull on the fit")
    return axes


def validation_path(correction: Correction, *, axes: Axes | None = None) -> Axes:
    """Draw the validation loss along each path of steps, and mark the step that was taken."""
    points = correction.findings.path
    if not points:
        raise InputError("No step was judged on validation data. Fit with `validation=`.")
    axes = axes or _new_axes()
    for index, name in enumerate(dict.fromkeys(point.path for point in points)):
        path = [point for point in points if point.path == name]
        steps, colour = [point.step for point in path], f"C{index}"
        axes.plot(steps, [point.loss for point in path], ".-", color=colour, label=name)
        axes.plot(steps, [point.corrected_loss for point in path], ":", color=colour)
    axes.plot([], [], "k:", label="with side information")
    axes.axhline(0, color="0.5", linewidth=1, label="trained model")
    for point in (point for point in points if point.chosen):
        axes.plot(point.step, point.loss, "k*", markersize=13, label="chosen")
    # A ridge path starts far above the trained model, which would flatten the part that matters.
    lowest = min(min(point.loss, point.corrected_loss) for point in points)
    bests = [min(p.loss for p in points if p.path == point.path) for point in points]
    if lowest < 0:
        top = min(axes.get_ylim()[1], max(-3 * lowest, 1.5 * max(bests)))
        axes.set_ylim(lowest - 0.05 * (top - lowest), top)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.set(xlabel="Step", ylabel="Change in validation loss")
    axes.legend()
    return axes


def influential_rows(
    scores: Any, *, k: int = 10, names: Sequence[object] | None = None, axes: Axes | None = None
) -> Axes:
    """Draw the `k` training rows whose scores are largest in size.

    Args:
        scores: One a training row, or a matrix from `Influence.scores`, averaged over test rows.
        k: How many rows to show.
        names: A label for every training row. By default its position.
        axes: Where to draw.
    """
    values = as_tensor(scores, "`scores`").cpu().double()
    require_finite(values, "`scores`")
    values = values.mean(0) if values.ndim == 2 else values
    labels = list(range(values.numel()) if names is None else names)
    if values.ndim != 1 or len(labels) != len(values) or k < 1:
        raise InputError(
            f"There are {len(labels)} names for scores of shape {tuple(values.shape)}, and k is "
            f"{k}. Give one score and one name for each training row, and k ≥ 1."
        )
    rows = values.abs().topk(min(k, len(values))).indices.tolist()
    top = values[rows].tolist()
    axes = axes or _new_axes(1.2 + 0.3 * len(rows))
    axes.barh(range(len(rows)), top, color=["C0" if value > 0 else "C3" for value in top])
    axes.set_yticks(range(len(rows)), [str(labels[row]) for row in rows], parse_math=False)
    axes.axvline(0, color="black", linewidth=0.8)
    axes.set(
        xlabel="Influence (positive helps)", ylabel="Training row", ylim=(len(rows) - 0.4, -0.6)
    )
    return axes


def _new_axes(height: float = 4.0) -> Axes:
    return pyplot.figure(figsize=(7, height), layout="constrained").add_subplot()
