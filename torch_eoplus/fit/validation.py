"""Judging candidates on held-out rows."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from torch_eoplus.findings import PathPoint
from torch_eoplus.methods.objective import Objective, Part
from torch_eoplus.methods.pooled import WeightedTerms
from torch_eoplus.numerics.draws import seeded
from torch_eoplus.problem.data.rows import Rows
from torch_eoplus.problem.problem import Problem

_LEAST_EVIDENCE = 0.5
"""Standard errors that a gain must exceed. Early stopping on the same rows already flatters θ̂."""
_CLEAR_RISE = 1.0
"""Standard errors by which a shift may seem worse. A smaller rise is mostly that flattery."""
_DOUBT = 1.5
"""Of the validation losses' sampling error, by which they are redrawn to weigh a path's steps."""
_DRAWS = 1024
"""Of those losses, half of them mirror images. A step's weight is then right to 2%."""


@dataclass(frozen=True)
class Trial:
    """A candidate on the validation rows, against θ̂.

    Attributes:
        changes: In each row's own and corrected loss, shape (rows, 2).
        loss: The mean change in the user's own loss.
        corrected_loss: The mean change in the corrected loss.
    """

    theta: Tensor
    changes: Tensor
    loss: float = 0.0
    corrected_loss: float = 0.0


@dataclass(frozen=True)
class Validator:
    """The candidates judged so far, with θ̂ as the one to beat.

    The corrected loss ranks them with less noise, but it trusts the side information, so a
    candidate must also not raise the user's own loss.

    Attributes:
        start: Each row's own and corrected loss at θ̂, shape (rows, 2).
        chosen: The candidate that holds the field.
        optimism: By how much choosing it on these rows is expected to flatter its own loss.
    """

    corrected: Part
    start: Tensor
    chosen: Trial
    optimism: float = 0.0
    path: tuple[PathPoint, ...] = ()

    @classmethod
    def of(cls, validation: Problem, terms: WeightedTerms, theta: Tensor | None = None) -> Self:
        """Return the validator before any candidate, with `theta` in the place of θ̂ if given."""
        # A teacher's term is left out: the steps have seen its spare rows, and would overfit them.
        held_out = [(h, term) for h, term in terms if term.reference is None]
        corrected = Objective.corrected(validation, held_out).parts[0]
        theta = validation.theta if theta is None else theta
        start = _losses(corrected, theta)
        return cls(corrected, start, Trial(theta, 0 * start))

    @property
    def theta(self) -> Tensor:
        """The chosen parameters."""
        return self.chosen.theta

    @property
    def gain(self) -> float:
        """The corrected loss that they remove."""
        return -self.chosen.corrected_loss

    @property
    def rows(self) -> Rows:
        """The validation rows."""
        return self.corrected.problem.rows

    def measure(self, theta: Tensor) -> Trial:
        """Return a candidate's losses."""
        changes = _losses(self.corrected, theta) - self.start
        return Trial(theta, changes, *self.rows.mean(changes).tolist())

    def judge(
        self,
        steps: Sequence[Trial],
        name: str,
        favoured: bool = False,
        evidence: float = _LEAST_EVIDENCE,
    ) -> Self:
        """Judge a path by the mean of its steps, each weighted by its chance of being the best.

        The step that looks best owes much to the luck of these rows, and the mean far less. Its
        gain must exceed `evidence` standard errors. A path that is `favoured` on other grounds need
        only gain something, and be within a standard error of the chosen candidate.
        """
        points = [PathPoint(name, i, s.loss, s.corrected_loss) for i, s in enumerate(steps, 1)]
        judged = replace(self, path=(*self.path, *points))
        points = [point for point in points if abs(point.loss + point.corrected_loss) < torch.inf]
        if not points:
            return judged
        finite = [steps[point.step - 1] for point in points]
        chances, optimism = redrawn_choice(finite, self.rows)
        trial = self._blend(finite, chances)
        against = torch.stack([trial.changes, trial.changes - self.chosen.changes], dim=1)[..., 1]
        error, error_to_chosen = self.rows.sampling_variance(against).sqrt().tolist()
        needed = max(self.gain, evidence * error)
        if favoured:
            needed = max(self.gain - error_to_chosen, 0)
        wins = trial.loss <= 0 and -trial.corrected_loss > needed
        step = round(sum(chance * p.step for chance, p in zip(chances, points, strict=True)))
        return judged._recorded(trial, f"{name}, mean", step, wins, optimism)

    def allow(self, theta: Tensor, name: str, step: int) -> Self:
        """Choose the candidate, whatever its rank, unless it clearly raises the user's own loss.

        It rests on other evidence than these rows, which are too few to confirm a small gain.
        """
        trial = self.measure(theta)
        variance = self.rows.sampling_variance((trial.changes - self.chosen.changes)[:, :1])
        wins = trial.loss - self.chosen.loss <= _CLEAR_RISE * float(variance) ** 0.5
        return self._recorded(trial, name, step, wins, self.optimism)

    def _blend(self, steps: Sequence[Trial], chances: Sequence[float]) -> Trial:
        """Return the weighted mean of the steps, or failing that the best single one.

        The mean fails if a hill lies between the steps, or if it raises the user's own loss.
        """
        pairs = list(zip(chances, steps, strict=True))
        mean = self.measure(sum((c * step.theta for c, step in pairs), 0 * steps[0].theta))
        expected = sum(chance * step.corrected_loss for chance, step in pairs)
        if mean.corrected_loss <= expected and mean.loss <= 0:
            return mean
        return min(steps, key=lambda step: (step.loss > 0, step.corrected_loss))

    def _recorded(self, trial: Trial, name: str, step: int, wins: bool, optimism: float) -> Self:
        point = PathPoint(name, step, trial.loss, trial.corrected_loss, wins)
        if not wins:
            return replace(self, path=(*self.path, point))
        earlier = (replace(other, chosen=False) for other in self.path)
        return replace(self, chosen=trial, optimism=optimism, path=(*earlier, point))


def redrawn_choice(trials: Sequence[Trial], rows: Rows) -> tuple[list[float], float]:
    """Return how often each trial is the best when the mean losses are drawn again with noise.

    The second result is how far that choice follows the noise in the user's own loss, which is
    what it would lose on fresh rows. It is cross-fitting in the normal limit, so it needs no
    folds, and holds for clusters and time order alike.
    """
    own, corrected = torch.stack([trial.changes for trial in trials], dim=2).unbind(1)
    values, vectors = torch.linalg.eigh(rows.sampling_covariance(torch.cat([own, corrected], 1)))
    draws = seeded(torch.randn, _DRAWS // 2, len(values)).to(values)
    root = vectors * values.clamp(min=0).sqrt() @ vectors.T
    own_noise, noise = (torch.cat([draws, -draws]) @ root).chunk(2, dim=1)
    best = (rows.mean(corrected) + _DOUBT * noise).argmin(1, keepdim=True)
    chances = torch.zeros_like(noise).scatter_(1, best, 1).mean(0)
    return chances.tolist(), -float(own_noise.gather(1, best).mean()) / _DOUBT


def _losses(corrected: Part, theta: Tensor) -> Tensor:
    problem = corrected.problem
    outputs = problem.outputs_at(theta)
    own = problem.loss(outputs, problem.targets).double()
    return torch.stack([own, corrected.values(outputs)], dim=1)
