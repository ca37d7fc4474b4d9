"""Steps of conjugate gradients from the approximate solution: to improve it, and to judge it."""

import warnings
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import torch
from scipy.stats import rankdata
from torch import Tensor

from torch_eoplus.errors import EOPlusWarning
from torch_eoplus.influence.accuracy import agreed
from torch_eoplus.influence.approximate.factors import Factors
from torch_eoplus.influence.approximate.lines import Lines
from torch_eoplus.influence.inverse import SolveReport
from torch_eoplus.progress import track

_MOST_CHECK_STEPS = 12

_SETTLED = 0.02
"""The check ends once a step changes the rank correlation by less than this, and..."""

_NEARLY_SOLVED = 0.3
"""...the residual, in the norm of the approximate inverse, is under this part of the vector."""

_POOR_RANK, _POOR_ERROR = 0.5, 3.0
"""Beyond them the order is mostly noise, or the scores are several times too large."""


class Step(NamedTuple):
    """A solution, its scores on this rank's rows, its residual, and that residual's size."""

    solution: Tensor
    scores: Tensor
    residual: Tensor
    distance: Tensor


def steps(lines: Lines, factors: Factors, damping: float, vector: Tensor) -> Iterator[Step]:
    """Yield the approximate solution for a vector of norm 1, and then ever better ones.

    Each costs one exact product with the curvature, which is a pass over the rows.
    """
    residual, direction = vector, factors.solve(vector[None])[0]
    first = size = residual @ direction
    solution, scores = torch.zeros_like(vector), vector.new_zeros(())
    while True:
        product, changes = lines.respond(direction)
        product += damping * direction
        length = (size / (direction @ product)).nan_to_num(0, 0, 0)
        left = residual - length * product
        preconditioned = factors.solve(left[None])[0]
        size, previous = left @ preconditioned, size
        distance = (size / first).abs().sqrt()
        if scores.ndim == 0:
            yield Step(direction, changes, vector - product, distance)
        solution, scores = solution + length * direction, scores + length * changes
        if residual is not vector:
            yield Step(solution, scores, left, distance)
        residual, direction = (
            left,
            preconditioned + (size / previous).nan_to_num(0, 0, 0) * direction,
        )


def check(
    lines: Lines, factors: Factors, damping: float, vector: Tensor, taken: int
) -> SolveReport:
    """Compare the scores after `taken` steps with those that further steps settle on."""
    ranks = lines.problem.ranks
    later = islice(steps(lines, factors, damping, vector / vector.norm()), taken, None)
    start = next(later)
    given, correlation, error = ranks.concatenate(start.scores), 1.0, 0.0
    for step in track(islice(later, _MOST_CHECK_STEPS), "Checking"):
        better, before = ranks.concatenate(step.scores), correlation
        figures = _rank_correlation(given, better), (given - better).norm() / better.norm()
        correlation, error, distance = agreed(ranks, *(f.cpu() for f in (*figures, step.distance)))
        if abs(before - correlation) < _SETTLED and distance < _NEARLY_SOLVED:
            break
    if correlation < _POOR_RANK or error > _POOR_ERROR:
        warnings.warn(
            f"The approximate scores are far from the exact ones: their rank correlation is "
            f"{correlation:.2f}, and their relative error {error:.2g}. The damping is probably "
            "small beside the curvature. Raise `damping`, `effort` or `cache_bytes`.",
            EOPlusWarning,
            stacklevel=2,
        )
    return SolveReport("approximate", float(start.residual.norm()), 0, correlation, error)


def _rank_correlation(one: Tensor, other: Tensor) -> Tensor:
    if len(one) == 1:
        return torch.ones_like(one[0])
    places = torch.from_numpy(rankdata(torch.stack([one, other]).cpu().numpy(), axis=1))
    return torch.corrcoef(places)[0, 1].nan_to_num(1)
