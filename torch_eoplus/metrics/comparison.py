"""A model before and after its correction, on the same held-out rows."""

import copy
from dataclasses import dataclass
from typing import Any

import torch
from scipy import special
from torch import Tensor, nn
from torchmetrics import Metric, MetricCollection

from torch_eoplus.arguments import explaining, require_number
from torch_eoplus.correction import Correction, parameters_of
from torch_eoplus.errors import InputError, InputTypeError
from torch_eoplus.problem.data import trees
from torch_eoplus.problem.data.columns import RowValues
from torch_eoplus.problem.data.forward import Forward
from torch_eoplus.problem.data.tables import require_finite
from torch_eoplus.problem.losses.row_loss import Loss
from torch_eoplus.problem.problem import Problem

_UPDATE_ROWS = 4096


@dataclass(frozen=True)
class Comparison:
    """What a correction changes on held-out rows. `print` it for a table.

    Attributes:
        before: The mean loss under "loss", and each metric under its name, for the trained model.
        after: The same for the corrected model.
        change: The mean of each row's loss after less its loss before. Negative is better.
        interval: Lower and upper confidence limits for `change`. They cover the sampling of the
            held-out rows, for this one trained model.
        level: The confidence level.
        rows: The number of rows, over all ranks.
    """

    before: dict[str, Any]
    after: dict[str, Any]
    change: float
    interval: tuple[float, float]
    level: float
    rows: int

    def __str__(self) -> str:
        width = max(map(len, self.before))
        lines = [f"{'':{width}}  {'before':>12}  {'after':>12}"]
        for name, value in self.before.items():
            lines.append(f"{name:{width}}  {_cell(value):>12}  {_cell(self.after[name]):>12}")
        lower, upper = self.interval
        lines.append(
            f"Change in loss on {self.rows:,} rows: {self.change:+.4g}, "
            f"{100 * self.level:g}% interval {lower:+.4g} to {upper:+.4g}"
        )
        return "\n".join(lines)


def compare(
    correction: Correction,
    model: nn.Module,
    loss: Loss,
    data: Any,
    metrics: Metric | MetricCollection | None = None,
    *,
    forward: Forward | None = None,
    weights: RowValues | None = None,
    clusters: RowValues | None = None,
    level: float = 0.95,
    process_group: Any = None,
) -> Comparison:
    """Evaluate the model with and without `correction`, changing neither it nor `metrics`.

    Args:
        correction: From `fit`, or from a callback.
        model: The model that it was fitted on, corrected or not.
        loss: As for the corrector.
        data: Rows that neither training nor the correction has seen, in any form that `fit` takes.
        metrics: Updated with `(output, target)`.
        forward: As for the corrector.
        weights: `batch -> (rows,)`, sampling weights for the loss. Metrics are not weighted.
        clusters: `batch -> (rows,)`, ids shared by rows that are not independent.
        level: The confidence level of the paired Student t interval.
        process_group: A group whose ranks each give a shard of `data`, and get the same result.
    """
    if not isinstance(correction, Correction):
        raise InputTypeError(f"correction is {correction!r}. Give the result of `fit`.")
    if not isinstance(metrics, Metric | MetricCollection | None):
        raise InputTypeError(
            f"metrics is a {type(metrics).__name__}. Give a Metric or a MetricCollection."
        )
    level = require_number("level", level, positive=True, below=1)
    trained, corrected = parameters_of(correction, model)
    problem = Problem(
        model,
        loss,
        data,
        parameters=list(trained),
        forward=forward,
        weights=weights,
        clusters=clusters,
        process_group=process_group,
    )
    with problem.session():
        rows, losses, tables = problem.rows, [], []
        units = rows.effective_count
        if units < 1.5:
            raise InputError("An interval needs at least two rows or clusters. Give more.")
        for values in (trained, corrected):
            outputs = problem.outputs_at(problem.space.flatten(values).to(problem.theta))
            losses.append(problem.loss(outputs, problem.targets).double())
            require_finite(losses[-1], "The loss on data")
            table = {} if metrics is None else _measure(metrics, problem, outputs)
            tables.append({"loss": float(rows.mean(losses[-1])), **table})
        changes = losses[1] - losses[0]
        change = float(rows.mean(changes))
        variance = float(rows.sampling_variance(changes[:, None])) * units / (units - 1)
    margin = float(special.stdtrit(units - 1, (1 + level) / 2)) * variance**0.5
    before, after = tables
    return Comparison(before, after, change, (change - margin, change + margin), level, rows.count)


def _measure(
    metrics: Metric | MetricCollection, problem: Problem, outputs: Tensor
) -> dict[str, Any]:
    """Return a fresh copy's values on all ranks' rows, which is exact for any metric."""
    fresh = _fresh_copy(metrics).to(outputs.device)
    targets = problem.targets
    if outputs.squeeze().shape == targets.squeeze().shape:
        outputs = outputs.reshape(targets.shape)
    own = slice(0 if problem.batches.borrowed else None)
    columns = [problem.ranks.concatenate(x[own]).split(_UPDATE_ROWS) for x in (outputs, targets)]
    cure = (
        f"Give metrics that take the model's raw output, of shape {tuple(outputs.shape)}, and the "
        f"target, of shape {tuple(targets.shape)}."
    )
    with torch.no_grad(), explaining("`metrics`", lambda: cure):
        for output, target in zip(*columns, strict=True):
            fresh.update(output, target)
        result = fresh.compute()
    named = result if isinstance(result, dict) else {type(metrics).__name__: result}
    return {"loss (metric)" if name == "loss" else name: value for name, value in named.items()}


def _fresh_copy(metrics: Metric | MetricCollection) -> Metric | MetricCollection:
    """Return an empty copy that computes on this process alone."""
    # A metric that training has called holds tensors with a graph. Those and a process group
    # cannot be copied, so `deepcopy` is told what stands for them.
    stand_ins: dict[int, Any] = {}
    for module in metrics.modules():
        for value in trees.leaves(list(vars(module).values())).values():
            if isinstance(value, Tensor) and not value.is_leaf:
                stand_ins[id(value)] = value.detach().clone()
        if (group := getattr(module, "process_group", None)) is not None:
            stand_ins[id(group)] = group
    fresh = copy.deepcopy(metrics, stand_ins)
    fresh.reset()
    for metric in fresh.modules():
        if isinstance(metric, Metric):
            metric.distributed_available_fn = lambda: False
    return fresh


def _cell(value: Any) -> str:
    if isinstance(value, Tensor) and value.numel() != 1:
        return f"shape {tuple(value.shape)}"
    return f"{float(value):.6g}" if isinstance(value, Tensor | float) else type(value).__name__
