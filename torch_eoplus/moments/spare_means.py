"""Known means that spare inputs carry over to the model's own predictions."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torch_eoplus.errors import EOPlusError, InputError
from torch_eoplus.moments.base import Moment, MomentContext
from torch_eoplus.moments.cells import CellRows
from torch_eoplus.moments.limits import check_size
from torch_eoplus.numerics.spectrum import Spectrum
from torch_eoplus.problem.data.tables import as_tensor, is_table
from torch_eoplus.problem.problem import Problem


def with_spare_rows(
    moment: Moment,
    statistic: Tensor,
    unlabeled: Any,
    context: MomentContext,
) -> Moment:
    """Return member·(statistic − prediction) plus the spare rows' member·(prediction − mean).

    That has mean zero however poor the model is, and is free of the noise of which inputs were
    drawn. Where the model has an offset for a cell, the first part averages zero, and the shift
    brings the mean prediction in the cell to the known mean.

    Args:
        moment: member·(statistic − mean).
        statistic: On the training rows, shape (rows, m), or (rows, 1) if all cells share it.
        unlabeled: The spare rows.
        context: The model whose predictions are used.
    """
    home, theta, cells = context.problem, context.linearization.theta, moment.cells
    assert cells is not None and cells.membership is not None
    membership = cells.membership
    in_sequences = isinstance(next(iter(home.batches)), tuple | list)
    data = (unlabeled,) if in_sequences and is_table(unlabeled) else unlabeled
    if isinstance(data, tuple) and len(data) > 1 and is_table(data[1]):
        data = (data[0], _filled(data[1]), *data[2:])
    spare = home.on(data, "unlabeled", weighted=None, labelled=False)
    check_size(moment.name, spare, moment.width)
    if spare.rows.effective_count < 2:
        raise InputError("`unlabeled` has a single row or cluster. Give all the spare inputs.")
    line = _line(home, statistic)

    def predicted(problem: Problem) -> Tensor:
        means = _mean_targets(problem, problem.outputs_at(theta))
        return membership(problem) * (means @ line[:, 1:].T + line[:, 0] - cells.claimed)

    imputed = predicted(spare)
    gap, covariance = spare.rows.mean(imputed), spare.rows.sampling_covariance(imputed)

    def on(problem: Problem) -> CellRows:
        residuals = moment.values(problem, theta) - predicted(problem)
        return replace(CellRows.of(residuals, membership(problem) > 0), offset=-gap)

    if moment.reference_covariance is not None:
        covariance = covariance + moment.reference_covariance
    return Moment.of_cells(moment.name, replace(cells, on=on), covariance)


def _filled(targets: Any) -> Any:
    """Return zeros for targets that are all missing, which the reader would refuse."""
    with suppress(EOPlusError):
        values = as_tensor(targets, "`unlabeled`")
        return torch.zeros_like(values) if bool(values.isnan().all()) else targets
    return targets


def _line(problem: Problem, statistic: Tensor) -> Tensor:
    """Return the regression of each statistic on the target, intercept first.

    It is exact where the statistic is the target, in whichever units, or its class.
    """
    targets, width = (
        problem.targets.reshape(len(statistic), -1).double(),
        problem.outputs[0].numel(),
    )
    if targets.shape[1] == 1 and width > 1 and not problem.targets.is_floating_point():
        targets = (targets == torch.arange(width, device=targets.device)).double()
    if targets.shape[1] != width:
        raise InputError(
            f"The model has {width} output(s) and the target {targets.shape[1]} value(s) a row, so "
            "its mean prediction is unknown. Leave `unlabeled` out."
        )
    design = torch.cat([torch.ones_like(targets[:, :1]), targets], 1)
    cross = problem.rows.cross_moment
    return Spectrum(cross(design, design))(cross(statistic, design))


def _mean_targets(problem: Problem, outputs: Tensor) -> Tensor:
    """Return the targets that the outputs expect, shape (rows, k)."""
    loss, flat = problem.loss, outputs.reshape(len(outputs), -1).double()
    if loss.family in ("logits", "log_probabilities"):
        return outputs.double().softmax(1).reshape(flat.shape)
    if loss.is_binary_logit:
        return flat.sigmoid()
    return flat.exp() if loss.option("log_input", False) else flat
