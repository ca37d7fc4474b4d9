"""What rows say of a moment's mean, allowing for what its source claims of its own error."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torch_eoplus.methods.guard import Evidence
from torch_eoplus.moments.base import Moment
from torch_eoplus.problem.derivatives.linearization import Linearization


def evidence_at(moment: Moment, at: Linearization) -> Evidence:
    """Return the evidence on a moment at a θ that has no sampling error."""
    rows, values = at.problem.rows, moment.values(at.problem, at.theta).double()
    covariance = rows.sampling_covariance(values)
    return evidence_on([moment], [values], rows.mean(values), covariance, rows.effective_count)


def evidence_on(
    moments: Sequence[Moment],
    values: Sequence[Tensor],
    mean: Tensor,
    covariance: Tensor,
    units: float,
) -> Evidence:
    """Return the evidence from a mean's sampling `covariance`, with what the claims add to it.

    `values` give each moment's number of columns.
    """
    pairs = list(zip(moments, (value.new_zeros(value.shape[1]) for value in values), strict=True))
    claimed = torch.cat(
        [zeros + torch.nan if m.null_variance is None else m.null_variance for m, zeros in pairs]
    )
    varies = covariance.diagonal() > (1e-6 * mean).square() / units
    # A constant has no variance of its own to be judged by.
    stand_in = torch.where(claimed.isnan(), mean.square(), claimed) / units * ~varies
    own = covariance * varies * varies[:, None] + stand_in.diag()
    return Evidence(mean, own + reference_covariance(moments, values), units)


def reference_covariance(moments: Sequence[Moment], values: Sequence[Tensor]) -> Tensor:
    """Return the covariance of the error in what the moments are compared with."""
    blocks = [
        value.new_zeros(value.shape[1]).diag()
        if moment.reference_covariance is None
        else moment.reference_covariance.to(value)
        for moment, value in zip(moments, values, strict=True)
    ]
    return torch.block_diag(*blocks)
