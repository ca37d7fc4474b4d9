"""Retraining on resamples: warm-started by default, or with the user's own function."""

import copy
import random
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torch_eoplus.errors import InputTypeError
from torch_eoplus.methods.bootstrap.minimize import HISTORY, Descent, minimize
from torch_eoplus.methods.bootstrap.objectives import BatchedObjective
from torch_eoplus.methods.bootstrap.resamples import Resamples
from torch_eoplus.methods.feasible import FeasibleSteps
from torch_eoplus.methods.geometry import DampedGeometry, DenseGeometry, Geometry
from torch_eoplus.problem.constraints import Constraint
from torch_eoplus.problem.parameters import named_parameters

Train = Callable[[nn.Module, Any], nn.Module | None]
"""`(a copy of the model, resampled rows) -> None`, training in place, or the trained model."""

ROWS_AT_ONCE = 2**15
"""Rows times replications in one pass. On a CPU, more would leave the cache and run slower."""

_ROWS_AT_ONCE_ON_ACCELERATOR = 2**19
_MOST_STATE_VALUES = 2**25
_MOST_DENSE_PARAMETERS = 512
_NETWORK_ITERATIONS = 30
_RUNAWAY = 200
"""A refit this many times further out than sampling explains has found no minimum."""


class Refit(ABC):
    """A way to retrain. It runs on one rank alone, with no communication.

    Attributes:
        together: How many replications to ask for in one call.
        must_move: Whether never changing θ is a mistake, rather than a fit that ties hold in place.
    """

    together = 1
    must_move = False

    @abstractmethod
    def __call__(self, replications: Sequence[int]) -> tuple[Tensor, list[str | None]]:
        """Return each replication's θ, shape (r, p), and why it failed if it did."""


class WarmRefit(Refit):
    """Minimises each resample's objective from the trained parameters.

    A model that its rows do not pin down, such as a network, would overfit without end. It is held
    near θ̂ by the quadratic penalty that the analytical approach uses as its damping.
    """

    def __init__(
        self, resamples: Resamples, geometry: Geometry, constraint: Constraint | None
    ) -> None:
        self.resamples, self.objective = resamples, BatchedObjective(resamples.problem)
        self.anchor = self.start = geometry.at.theta
        self.penalty = torch.zeros_like(self.anchor)
        if isinstance(geometry, DampedGeometry):
            self.penalty = geometry.damping - resamples.problem.weight_decay
        self.product, precondition = _curvature_model(geometry)
        feasible = FeasibleSteps(constraint, self.product, self.anchor) if constraint else None
        kinked, identified = geometry.at.metric.smoothed, isinstance(geometry, DenseGeometry)
        tolerance = geometry.noise * (1e-3 if not identified else 1e-4 if kinked else 1e-8)
        # Rounding, which is all that a model with no noise has left.
        size = float(self.product(self.anchor[None].double())[0] @ self.anchor.double())
        tolerance += torch.finfo(self.anchor.dtype).eps ** 2 * size
        iterations = 100 if identified else _NETWORK_ITERATIONS
        # With kinks, the kernel curvature beats a learned one, but it is only exact for a line.
        learns = constraint is None and not (kinked and identified)
        self.descent = Descent(precondition, tolerance, iterations, learns, feasible)
        self.has_minimum = identified and not kinked and constraint is None
        self.furthest = _RUNAWAY * (geometry.noise + 1e4 * tolerance)
        self.together = replications_at_once(resamples)
        if not identified:
            # What training left undone is common to all resamples, so it is done once.
            self.start = self._minimize(resamples.problem.rows.shares[None])[0][0]

    def __call__(self, replications: Sequence[int]) -> tuple[Tensor, list[str | None]]:
        """Return each replication's θ, shape (r, p), and why it failed if it did."""
        thetas, finished = self._minimize(self.resamples.shares(replications))
        if not self.has_minimum:
            return thetas, [None] * len(thetas)
        shifts = (thetas - self.anchor).double()
        sound = finished & ((shifts * self.product(shifts)).sum(1) <= self.furthest)
        failure = "it reached no minimum near the trained model, as with separable classes"
        return thetas, [None if good else failure for good in sound.tolist()]

    def _minimize(self, shares: Tensor) -> tuple[Tensor, Tensor]:
        def objectives(thetas: Tensor, which: Tensor) -> tuple[Tensor, Tensor]:
            values, gradients = self.objective.values_and_gradients(thetas, shares[which])
            shifts = thetas - self.anchor
            pull = self.penalty * shifts
            return values + (pull * shifts).sum(1).double() / 2, gradients + pull

        return minimize(objectives, self.start.expand(len(shares), -1), self.descent)


class UserRefit(Refit):
    """Calls the user's training function on a copy of the model, with the global seeds set."""

    must_move = True

    def __init__(self, resamples: Resamples, train: Train) -> None:
        self.resamples, self.train, self.problem = resamples, train, resamples.problem

    def __call__(self, replications: Sequence[int]) -> tuple[Tensor, list[str | None]]:
        """Return each replication's θ, shape (r, p), and why it failed if it did."""
        results = [self._one(index) for index in replications]
        return torch.stack([theta for theta, _ in results]), [failure for _, failure in results]

    def _one(self, replication: int) -> tuple[Tensor, str | None]:
        model, data, start = self._copy(), self.resamples.data(replication), self.problem.theta
        # The problem's session restores these generators.
        seed = int(np.random.SeedSequence([self.resamples.seed, replication]).generate_state(1)[0])
        for seed_generator in (random.seed, np.random.seed, torch.manual_seed):
            seed_generator(seed)
        try:
            trained = self.train(model, data)
        except Exception as error:
            return start, f"`refit` raised {error!r}"
        present = named_parameters(trained if isinstance(trained, nn.Module) else model)
        shapes = self.problem.space.shapes
        if any(name not in present or present[name].shape != shapes[name] for name in shapes):
            raise InputTypeError(
                "`refit` returned a model with other parameters than the one that it was given. "
                "Train that model in place, or return one of the same architecture."
            )
        theta = self.problem.space.flatten(present).detach().to(start)
        return theta, None if bool(theta.isfinite().all()) else "its parameters are not finite"

    def _copy(self) -> nn.Module:
        """Return the model at θ̂, with the selected parameters as its trainable ones."""
        module, memo = self.problem.model.module, {}
        values = self.problem.space.unflatten(self.problem.theta.clone())
        selected = {name: nn.Parameter(value.clone()) for name, value in values.items()}
        # The borrowed module holds plain tensors, which an optimizer would not take.
        with self.problem.model.at(selected):
            for tensor in module.parameters():
                trainable = isinstance(tensor, nn.Parameter)
                memo[id(tensor)] = tensor if trainable else nn.Parameter(tensor.clone(), False)
            return copy.deepcopy(module, memo)


def replications_at_once(resamples: Resamples) -> int:
    """Return how many replications share a pass, within limits on activations and on state."""
    problem = resamples.problem
    on_cpu = problem.theta.device.type == "cpu"
    batch = max(span.stop - span.start for span in problem.spans)
    state = (2 * HISTORY + 8) * len(problem.theta) + 4 * len(problem.rows)
    # Activations grow with the model; this many rows fit while it is small.
    heaviness = max(len(problem.theta) // 20_000, 1)
    rows = (ROWS_AT_ONCE if on_cpu else _ROWS_AT_ONCE_ON_ACCELERATOR) // heaviness
    return max(min(rows // batch, _MOST_STATE_VALUES // state), 1)


def _curvature_model(
    geometry: Geometry,
) -> tuple[Callable[[Tensor], Tensor], Callable[[Tensor], Tensor]]:
    """Return products with a stand-in for the curvature, in float64, and with its inverse."""
    if isinstance(geometry, DenseGeometry):
        matrix, root = geometry.matrix, geometry.root
        return lambda v: v @ matrix, lambda v: (v.double() @ root.T @ root).to(v)
    assert isinstance(geometry, DampedGeometry)
    if len(geometry.damping) > _MOST_DENSE_PARAMETERS:
        diagonal = geometry.units + geometry.damping
        return lambda v: v * diagonal, lambda v: v / diagonal
    matrix = geometry.gauss_newton.matrix + geometry.damping.diag()
    # Long steps in nearly flat directions would leave the range in which a network is linear.
    inverse = torch.linalg.inv(matrix + 1e-2 * geometry.units.diag()).to(geometry.damping)
    return lambda v: v @ matrix, lambda v: v @ inverse
