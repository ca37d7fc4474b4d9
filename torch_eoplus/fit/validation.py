"""Judging candidates on held-out rows."""

from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from torch_eoplus.findings import PathPoint
from torch_eoplus.methods.objective import Objective, Part
from torch_eoplus.methods.pooled import WeightedTerms
from torch_eoplus.problem.problem import Problem


@dataclass(frozen=True)
class Validator:
    """The candidates judged so far, with θ̂ as the one to beat.

    The corrected loss ranks them with less noise, but it trusts the side information, so a
    candidate must also not raise the user's own loss.

    Attributes:
        start: Each row's own and corrected loss at θ̂, shape (rows, 2).
        theta: The chosen candidate.
        gain: The most corrected loss that a candidate removed.
        best: That candidate's change in each row's corrected loss.
    """

    corrected: Part
    start: Tensor
    theta: Tensor
    gain: float = 0.0
    best: Tensor | float = 0.0
    path: tuple[PathPoint, ...] = ()

    @classmethod
    def of(cls, validation: Problem, terms: WeightedTerms) -> Self:
        """Return the validator before any candidate."""
        # A teacher's term is left out: the steps have seen its spare rows, and would overfit them.
        held_out = [(h, term) for h, term in terms if term.reference is None]
        corrected = Objective.corrected(validation, held_out).parts[0]
        return cls(corrected, _losses(corrected, validation.theta), validation.theta)

    def judge(self, theta: Tensor, path: str, step: int, favoured: bool = False) -> Self:
        """Choose the candidate if it is the best yet and gains more than its standard error.

        One that is `favoured` on other evidence need only be within a standard error of the best.
        """
        changes, rows = _losses(self.corrected, theta) - self.start, self.corrected.problem.rows
        loss, change = rows.mean(changes).tolist()
        errors = rows.sampling_variance(torch.stack([changes[:, 1], changes[:, 1] - self.best], 1))
        error, error_to_best = errors.sqrt().tolist()
        needed = self.gain - error_to_best if favoured else max(self.gain, error)
        chosen = loss <= 0 and -change > max(needed, 0)
        judged = self._recorded(theta, PathPoint(path, step, loss, change, chosen))
        is_best = chosen and -change > self.gain
        return replace(judged, gain=-change, best=changes[:, 1]) if is_best else judged

    def allow(self, theta: Tensor, path: str, step: int) -> Self:
        """Choose the candidate, whatever its rank, if it does not raise the user's own loss."""
        changes = _losses(self.corrected, theta) - self.start
        loss, change = self.corrected.problem.rows.mean(changes).tolist()
        return self._recorded(theta, PathPoint(path, step, loss, change, loss <= 0))

    def _recorded(self, theta: Tensor, point: PathPoint) -> Self:
        if not point.chosen:
            return replace(self, path=(*self.path, point))
        earlier = (replace(other, chosen=False) for other in self.path)
        return replace(self, theta=theta, path=(*earlier, point))


def _losses(corrected: Part, theta: Tensor) -> Tensor:
    problem = corrected.problem
    outputs = problem.outputs_at(theta)
    own = problem.loss(outputs, problem.targets).double()
    return torch.stack([own, corrected.values(outputs)], dim=1)
