"""Retraining on resamples: warm-started by default, or with the user's own function."""

import copy
import random
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torch_eoplus.errors import InputTypeError
from torch_eoplus.methods.bootstrap.minimize import HISTORY, Descent, minimize
from torch_eoplus.methods.bootstrap.objectives import BatchedObjective
from torch_eoplus.methods.bootstrap.resamples import Resamples
from torch_eoplus.methods.feasible import FeasibleSteps
from torch_eoplus.methods.local_curvature import DampedCurvature, DenseCurvature
from torch_eoplus.problem.derivatives.linearization import Linearization
from torch_eoplus.problem.model.constraints import Constraint
from torch_eoplus.problem.model.parameters import named_parameters

Train = Callable[[nn.Module, Any], nn.Module | None]
"""`(a copy of the model, resampled rows) -> None`, training in place, or the trained model."""

Product = Callable[[Tensor], Tensor]

ROWS_AT_ONCE = 2**15
"""Rows times replications in one pass. On a CPU, more would leave the cache and run slower."""

_ROWS_AT_ONCE_ON_ACCELERATOR = 2**19
_MOST_STATE_VALUES = 2**25
_MOST_DENSE_PARAMETERS = 512
_NETWORK_ITERATIONS = 30
_PENALTIES = (1, 3, 10, 30, 100, 1000)
_PILOTS = 4
_RUNAWAY = 200
"""A refit this many times further out than sampling explains has found no minimum."""


class Refit(ABC):
    """A way to retrain. It runs on one rank alone, with no communication.

    Attributes:
        objective: The objective whose minimum on the original rows is θ̂, to score a θ by.
        together: How many replications to ask for in one call.
        must_move: Whether never changing θ is a mistake, rather than a fit that ties hold in place.
        is_restrained: Whether the refits are held back so much that they understate the noise.
    """

    objective: BatchedObjective
    together = 1
    must_move = False
    is_restrained = False

    @abstractmethod
    def __call__(self, replications: Sequence[int]) -> tuple[Tensor, list[str | None]]:
        """Return each replication's θ, shape (r, p), and why it failed if it did."""


class WarmRefit(Refit):
    """Minimises each resample's objective from the trained parameters, which the rows pin down."""

    def __init__(
        self, resamples: Resamples, curvature: DenseCurvature, constraint: Constraint | None
    ) -> None:
        self.resamples, self.objective = resamples, BatchedObjective(resamples.problem)
        self.start, self.matrix, root = curvature.at.theta, curvature.matrix, curvature.root
        kinked = curvature.at.output_curvature.smoothed
        # Rounding, which is all that a model with no noise has left.
        rounding = torch.finfo(self.start.dtype).eps ** 2 * float(self._sizes(self.start[None]))
        self.has_minimum = not kinked and constraint is None
        self.furthest = _RUNAWAY * (curvature.noise + 1e4 * rounding)
        self.together = replications_at_once(resamples)
        self.descent = Descent(
            precondition=lambda vectors: (vectors.double() @ root.T @ root).to(vectors),
            tolerance=curvature.noise * (1e-4 if kinked else 1e-8) + rounding,
            iterations=100,
            learns=self.has_minimum,  # At kinks, the kernel curvature beats a learned one.
            feasible=_feasible(constraint, lambda vectors: vectors @ self.matrix, self.start),
        )

    def __call__(self, replications: Sequence[int]) -> tuple[Tensor, list[str | None]]:
        """Return each replication's θ, shape (r, p), and why it failed if it did."""
        shares = self.resamples.shares(replications)
        thetas, finished = minimize(
            lambda thetas, which: self.objective.values_and_gradients(thetas, shares[which]),
            self.start.expand(len(shares), -1),
            self.descent,
        )
        sound = finished & (self._sizes(thetas - self.start) <= self.furthest)
        failure = "it reached no minimum near the trained model, as with separable classes"
        return thetas, [failure if self.has_minimum and not ok else None for ok in sound.tolist()]

    def _sizes(self, shifts: Tensor) -> Tensor:
        return (shifts.double() @ self.matrix * shifts).sum(1)


class ProximalRefit(Refit):
    """Retrains a flexible model, such as a network, on each resample while holding it near θ̂.

    Such a model is at no minimum, and would train on whatever the resample. So the pull of the
    original rows on its outputs is taken out of the objective, which makes θ̂ their exact minimum.
    A quadratic penalty then keeps the refits where averaging their parameters makes sense.
    """

    def __init__(
        self, resamples: Resamples, curvature: DampedCurvature, constraint: Constraint | None
    ) -> None:
        problem, self.start = resamples.problem, curvature.at.theta
        at = curvature.at if problem is curvature.problem else Linearization(problem, self.start)
        self.resamples, self.together = resamples, replications_at_once(resamples)
        self.objective = BatchedObjective(problem, at.slopes * problem.rows.shares[:, None])
        dense = len(self.start) <= _MOST_DENSE_PARAMETERS
        matrix = curvature.gauss_newton.matrix if dense else None
        least = curvature.damping - problem.weight_decay
        for multiple in _PENALTIES:
            self.penalty, self.is_restrained = multiple * least, multiple > 1
            self.descent = self._descent(curvature, matrix, constraint)
            # Every rank runs the same pilot, and the first decides in case rounding differs.
            if curvature.problem.ranks.broadcast(_is_nearly_linear(at, self._pilot())):
                break

    def __call__(self, replications: Sequence[int]) -> tuple[Tensor, list[str | None]]:
        """Return each replication's θ, shape (r, p). Steps only descend, so none fails."""
        shares = self.resamples.shares(replications)
        decay = self.resamples.problem.weight_decay * self.start

        def objectives(thetas: Tensor, which: Tensor) -> tuple[Tensor, Tensor]:
            values, gradients = self.objective.values_and_gradients(thetas, shares[which])
            shifts = thetas - self.start
            pull = self.penalty * shifts
            return values + ((pull / 2 - decay) * shifts).sum(1), gradients + pull - decay

        thetas, _ = minimize(objectives, self.start.expand(len(shares), -1), self.descent)
        return thetas, [None] * len(shares)

    def _pilot(self) -> Tensor:
        starts = range(0, _PILOTS, self.together)
        return torch.cat([self(range(i, min(i + self.together, _PILOTS)))[0] for i in starts])

    def _descent(
        self, curvature: DampedCurvature, matrix: Tensor | None, constraint: Constraint | None
    ) -> Descent:
        damping = self.penalty + curvature.problem.weight_decay
        product: Product
        precondition: Product
        if matrix is None:
            diagonal = curvature.units + damping
            product, precondition = diagonal.mul, diagonal.reciprocal().mul
        else:
            # Long steps in nearly flat directions would leave the range in which it is linear.
            damped = matrix + (damping + 1e-2 * curvature.units).diag()
            product = partial(torch.matmul, other=damped)
            precondition = partial(torch.matmul, other=damped.inverse().to(self.start))
        feasible = _feasible(constraint, product, self.start)
        tolerance = 1e-3 * curvature.noise
        return Descent(precondition, tolerance, _NETWORK_ITERATIONS, feasible is None, feasible)


class UserRefit(Refit):
    """Calls the user's training function on a copy of the model, with the global seeds set."""

    must_move = True

    def __init__(self, resamples: Resamples, train: Train) -> None:
        self.resamples, self.train, self.problem = resamples, train, resamples.problem
        self.objective = BatchedObjective(self.problem)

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


def _feasible(
    constraint: Constraint | None, product: Product, like: Tensor
) -> FeasibleSteps | None:
    return None if constraint is None else FeasibleSteps(constraint, product, like)


def _is_nearly_linear(at: Linearization, thetas: Tensor) -> bool:
    """Tell whether the model's derivative at θ̂ predicts these refits better than no move does."""
    predicted = at.push(thetas - at.theta)
    moves = torch.stack([at.problem.outputs_at(theta) - at.outputs for theta in thetas])
    moves = moves.reshape(predicted.shape)
    missed, whole = (
        float(at.problem.rows.mean(at.output_curvature.root_transposed(one).square().sum((0, 2))))
        for one in (moves - predicted, moves)
    )
    return missed <= whole
