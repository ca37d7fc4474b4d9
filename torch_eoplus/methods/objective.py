"""The user's objective with the side information's terms added."""

from dataclasses import dataclass, field
from functools import cached_property

import torch
from torch import Tensor

from torch_eoplus.influence.curvature import Curvature, GaussNewton
from torch_eoplus.methods.local_curvature import LocalCurvature
from torch_eoplus.methods.pooled import WeightedTerms
from torch_eoplus.moments.terms import Imitation, RowObjective
from torch_eoplus.problem.derivatives.linearization import Linearization
from torch_eoplus.problem.derivatives.row_gradients import RowGradients
from torch_eoplus.problem.problem import Problem


@dataclass(frozen=True)
class Part:
    """`loss_weight` times the user's loss plus weighted terms, as a mean over some rows."""

    problem: Problem
    loss_weight: float
    terms: list[tuple[float, RowObjective]] = field(default_factory=list)

    def values(self, outputs: Tensor) -> Tensor:
        """Return shape (rows,)."""
        total = torch.zeros_like(self.problem.rows.shares)
        if self.loss_weight:
            total += self.loss_weight * self.problem.loss(outputs, self.problem.targets)
        return sum((h * term.values(outputs) for h, term in self.terms), total)

    def slopes(self, at: Linearization) -> RowGradients:
        """Return the rows' gradients."""
        own = self.problem.rows.shares.new_zeros(len(at.outputs), at.width)
        slopes = RowGradients(own + self.loss_weight * at.slopes if self.loss_weight else own)
        for h, term in self.terms:
            slopes = slopes.plus(h, term.slopes(at.outputs))
        return slopes


@dataclass(frozen=True)
class Point:
    """An objective linearised at one θ: one linearization for each of its parts."""

    theta: Tensor
    total: Tensor
    linearizations: list[Linearization]

    @cached_property
    def value(self) -> float:
        """The objective's `total`, for which the host waits until the device has it."""
        return float(self.total)


class Objective:
    """A sum of parts, the first on labelled rows, plus the weight decay."""

    def __init__(self, parts: list[Part], terms: WeightedTerms = ()) -> None:
        self.parts, self.terms = parts, terms
        self.weight_decay = parts[0].problem.weight_decay

    @classmethod
    def corrected(cls, problem: Problem, terms: WeightedTerms = ()) -> "Objective":
        """Return the objective whose gradient is the corrected estimating equation."""
        parts = [Part(problem, 1.0, [(h, term.on(problem)) for h, term in terms])]
        for h, term in terms:
            if term.reference is not None:
                parts.append(Part(term.reference[0], 0.0, [(h, term.reference[1])]))
        return cls(parts, terms)

    @classmethod
    def imitating(cls, problem: Problem, terms: WeightedTerms, spare: Imitation) -> "Objective":
        """Return the loss on the labels plus that on a teacher's targets, for `mixed` to weigh."""
        own = [(h, term.on(problem)) for h, term in terms if term.reference is None]
        return cls([Part(problem, 1.0, own), Part(spare.problem, 1.0)])

    def mixed(self, *weights: float) -> "Objective":
        """Return the objective with each part multiplied by its weight."""
        return Objective(
            [
                Part(part.problem, w * part.loss_weight, [(w * h, t) for h, t in part.terms if w])
                for w, part in zip(weights, self.parts, strict=True)
            ]
        )

    def at(self, theta: Tensor, first: Linearization | None = None) -> Point:
        """Evaluate at `theta`, given the labelled rows' linearization if it is at hand."""
        linearizations = [first or Linearization(self.parts[0].problem, theta)]
        linearizations += [Linearization(part.problem, theta) for part in self.parts[1:]]
        return self.valued(theta, linearizations)

    def valued(self, theta: Tensor, linearizations: list[Linearization]) -> Point:
        """Evaluate at `theta`, given every part's linearization there."""
        value = self.weight_decay / 2 * theta.double().square().sum()
        for part, at in zip(self.parts, linearizations, strict=True):
            value = value + part.problem.rows.mean(part.values(at.outputs))
        return Point(theta, value, linearizations)

    def gradient(self, point: Point) -> Tensor:
        """Return shape (p,)."""
        pairs = zip(self.parts, point.linearizations, strict=True)
        decay = self.weight_decay * point.theta
        return sum((at.pull(part.slopes(at).total[None])[0] for part, at in pairs), decay)

    def curvature(self, point: Point) -> Curvature:
        """Return the Gauss-Newton matrix of the user's loss; the terms' curvature averages zero."""
        pairs = zip(self.parts, point.linearizations, strict=True)
        weighted = [(part.loss_weight, GaussNewton(at)) for part, at in pairs if part.loss_weight]
        return weighted[0][1] if len(weighted) == 1 else _Mixture(weighted)


@dataclass(frozen=True)
class OperatingPoint:
    """The θ at which a method takes Ĥ, with the objective that led there from `origin`."""

    theta: Tensor
    objective: Objective
    origin: LocalCurvature

    @cached_property
    def curvature(self) -> LocalCurvature:
        """The curvature here. It costs a pass, which a fit with no explicit moment may not need."""
        if self.theta.equal(self.origin.at.theta):
            return self.origin
        return self.origin.moved_to(Linearization(self.origin.problem, self.theta))

    @cached_property
    def gradients(self) -> RowGradients:
        """The labelled rows' gradients of the objective."""
        return self.objective.parts[0].slopes(self.curvature.at)


class _Mixture(Curvature):
    def __init__(self, weighted: list[tuple[float, GaussNewton]]) -> None:
        super().__init__(weighted[0][1].linearization)
        self.weighted = weighted

    def product(self, vectors: Tensor) -> Tensor:
        return torch.stack([weight * one.product(vectors) for weight, one in self.weighted]).sum(0)
