"""What a term's unlabelled rows add to its mean, its variance and its test."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torch_eoplus.methods.evidence import Evidence
from torch_eoplus.methods.local_curvature import LocalCurvature
from torch_eoplus.moments.terms import Term
from torch_eoplus.problem.data.rows import Rows
from torch_eoplus.problem.derivatives.linearization import Linearization

_ROUNDING = 1e-9
"""The variance, for a unit mean square, below which a gap between two means is float32's."""


@dataclass(frozen=True)
class SpareRows:
    """A term's sketch and slopes on unlabelled rows; zeros if it has none.

    Attributes:
        mean: Over those rows.
        covariance: Of that mean.
        row_covariance: Of one row.
        input_p_values: The test that their inputs look like the labelled ones, if it is made.
    """

    mean: Tensor
    covariance: Tensor
    row_covariance: Tensor
    input_p_values: tuple[float, ...] = ()

    @classmethod
    def of(cls, term: Term, curvature: LocalCurvature, like: Tensor) -> "SpareRows":
        if term.reference is None:
            zeros = like.new_zeros(like.shape[1], like.shape[1])
            return cls(zeros[0], zeros, zeros)
        problem, objective = term.reference
        at, rows = Linearization(problem, curvature.at.theta), problem.rows
        slopes, responses = objective.slopes(at.outputs), at.push(curvature.directions)
        values = torch.cat([slopes.along(responses, rows), slopes.total], dim=1)
        # A network may gain from other inputs all the same, and validation rows tell if it does.
        tests = (_same_inputs(curvature, responses, rows),) if curvature.exact else ()
        return cls(
            rows.mean(values),
            rows.sampling_covariance(values),
            _row_covariance(values, rows),
            tests,
        )


def _same_inputs(curvature: LocalCurvature, responses: Tensor, spare: Rows) -> float:
    """Test that the first output's mean derivative, for a linear model the input, is the same.

    Another population shows there long before it shows in a teacher's gradients.
    """
    own, other = (one[:, :, 0].T.double() for one in (curvature.responses, responses))
    rows, spare = curvature.rows.paced_by(own), spare.paced_by(other)
    # A rare category that the labelled rows are short of has too little variance there.
    covariance = at_least(rows.sampling_covariance(own), _row_covariance(other, spare) / rows.count)
    covariance = covariance + spare.sampling_covariance(other)
    covariance.diagonal().add_(_ROUNDING * rows.mean(own.square()).mean())
    units = min(rows.effective_count, spare.effective_count)
    return Evidence(rows.mean(own) - spare.mean(other), covariance, units).p_value()


def _row_covariance(values: Tensor, rows: Rows) -> Tensor:
    centred = rows.centred(values)
    return rows.cross_moment(centred, centred)


def at_least(covariance: Tensor, floor: Tensor) -> Tensor:
    """Return `covariance`, raised to `floor` in the directions where it is smaller."""
    values, vectors = torch.linalg.eigh(floor - covariance)
    return covariance + vectors * values.clamp(min=0) @ vectors.T
