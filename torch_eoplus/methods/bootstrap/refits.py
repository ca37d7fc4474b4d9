"""Retraining on resamples: warm-started by default, or with the user's own function."""

import copy
import random
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torch_eoplus.errors import InputTypeError
from torch_eoplus.methods.bootstrap.objectives import BatchedObjective
from torch_eoplus.methods.bootstrap.resamples import Resamples
from torch_eoplus.methods.feasible import FeasibleSteps
from torch_eoplus.methods.local_curvature import DampedCurvature, DenseCurvature
from torch_eoplus.numerics.minimize import HISTORY, Directions, End, LimitedBFGS, Stop, minimize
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
"""Beyond, a network's dense curvature costs more than the trials that it saves."""
_SMOOTH_TOLERANCE, _KINKED_TOLERANCE, _NETWORK_TOLERANCE = 1e-8, 1e-4, 1e-3
"""Of the sampling noise. Only smooth refits are cheap to make exact; 1% and 3% of a move do."""
_TRIALS, _NETWORK_TRIALS = 100, 30
"""A refit that uses them all is running away; a network's makes most of its move in fewer."""
_STEP_PRECISION = 1e-3
"""Under a constraint each step mends the last one's error, so none need be exact."""
_FLAT_DAMPING = 1e-2
"""Long steps in a network's nearly flat directions would leave the range in which it is linear."""
_PENALTIES, _PILOTS = (1, 3, 10, 30, 100, 1000), 4
"""Multiples of the damping, each tried on a few refits. The least that serves biases them least."""
_RUNAWAY, _WANDER = 200, 100**2
"""A refit this far beyond what sampling explains, or a hundred roundings, has found no minimum."""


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


class _DescendingRefit(Refit):
    """Minimises each resample's objective from θ̂, many at once."""

    stop: Stop

    def __init__(self, resamples: Resamples, start: Tensor, constraint: Constraint | None) -> None:
        self.resamples, self.start, self.constraint = resamples, start, constraint
        self.together = replications_at_once(resamples)

    def _guide(self, product: Product, inverse: Product, learns: bool = True) -> None:
        """Take the products with an estimate of the curvature, and with its inverse."""
        self._inverse, self._learns = inverse, learns
        self._feasible = self.constraint and FeasibleSteps(self.constraint, product, self.start)

    def _objective(self, thetas: Tensor, shares: Tensor) -> tuple[Tensor, Tensor]:
        return self.objective.values_and_gradients(thetas, shares)

    def _minimize(self, replications: Sequence[int]) -> tuple[Tensor, np.ndarray]:
        shares, feasible = self.resamples.shares(replications), self._feasible
        start = self.start.expand(len(shares), -1)
        search = partial(minimize, lambda x, which: self._objective(x, shares[which]), start)
        if feasible:
            steps = Directions(partial(feasible, precision=_STEP_PRECISION))
            return search(steps, self.stop, feasible.project)
        if self._learns:
            return search(LimitedBFGS(self._inverse, start), self.stop)
        return search(Directions(lambda _, gradients: -self._inverse(gradients)), self.stop)


class WarmRefit(_DescendingRefit):
    """For a model that the rows pin down."""

    def __init__(
        self, resamples: Resamples, curvature: DenseCurvature, constraint: Constraint | None
    ) -> None:
        super().__init__(resamples, curvature.at.theta, constraint)
        self.objective, self.matrix = BatchedObjective(resamples.problem), curvature.matrix
        root, kinked = curvature.root, curvature.at.output_curvature.smoothed
        # Rounding, which is all that a model with no noise has left.
        rounding = torch.finfo(self.start.dtype).eps ** 2 * float(self._sizes(self.start[None]))
        self.has_minimum = not kinked and constraint is None
        self.furthest = _RUNAWAY * (curvature.noise + _WANDER * rounding)
        tolerance = _KINKED_TOLERANCE if kinked else _SMOOTH_TOLERANCE
        self.stop = Stop(tolerance * curvature.noise + rounding, trials=_TRIALS)
        self._guide(
            lambda vectors: vectors @ self.matrix,
            lambda vectors: (vectors.double() @ root.T @ root).to(vectors),
            learns=not kinked,  # At kinks, the kernel curvature beats a learned one.
        )

    def __call__(self, replications: Sequence[int]) -> tuple[Tensor, list[str | None]]:
        thetas, ends = self._minimize(replications)
        near = self._sizes(thetas - self.start) <= self.furthest
        sound = (ends <= End.STALLED) & near.cpu().numpy()
        failure = "it reached no minimum near the trained model, as with separable classes"
        return thetas, [failure if self.has_minimum and not ok else None for ok in sound]

    def _sizes(self, shifts: Tensor) -> Tensor:
        return (shifts.double() @ self.matrix * shifts).sum(1)


class ProximalRefit(_DescendingRefit):
    """Retrains a flexible model, such as a network, on each resample while holding it near θ̂.

    Such a model is at no minimum, and would train on whatever the resample. So the pull of the
    original rows on its outputs is taken out of the objective, which makes θ̂ their exact minimum.
    A quadratic penalty then keeps the refits where averaging their parameters makes sense.
    """

    def __init__(
        self, resamples: Resamples, curvature: DampedCurvature, constraint: Constraint | None
    ) -> None:
        super().__init__(resamples, curvature.at.theta, constraint)
        problem = resamples.problem
        at = curvature.at if problem is curvature.problem else Linearization(problem, self.start)
        self.objective = BatchedObjective(problem, at.slopes * problem.rows.shares[:, None])
        self.stop = Stop(_NETWORK_TOLERANCE * curvature.noise, trials=_NETWORK_TRIALS)
        least = curvature.damping - problem.weight_decay
        for multiple in _PENALTIES:
            self.penalty, self.is_restrained = multiple * least, multiple > 1
            self._guide(*_products(curvature, self.penalty + problem.weight_decay))
            # Every rank runs the same pilot, and the first decides in case rounding differs.
            if curvature.problem.ranks.broadcast(_is_nearly_linear(at, self._pilot())):
                break

    def __call__(self, replications: Sequence[int]) -> tuple[Tensor, list[str | None]]:
        return self._minimize(replications)[0], [None] * len(replications)  # Steps only descend.

    def _objective(self, thetas: Tensor, shares: Tensor) -> tuple[Tensor, Tensor]:
        values, gradients = super()._objective(thetas, shares)
        shifts, decay = thetas - self.start, self.resamples.problem.weight_decay * self.start
        pull = self.penalty * shifts
        return values + ((pull / 2 - decay) * shifts).sum(1), gradients + pull - decay

    def _pilot(self) -> Tensor:
        starts = range(0, _PILOTS, self.together)
        return torch.cat([self(range(i, min(i + self.together, _PILOTS)))[0] for i in starts])


class UserRefit(Refit):
    """Calls the user's training function on a copy of the model, with the global seeds set."""

    must_move = True

    def __init__(self, resamples: Resamples, train: Train) -> None:
        self.resamples, self.train, self.problem = resamples, train, resamples.problem
        self.objective = BatchedObjective(self.problem)

    def __call__(self, replications: Sequence[int]) -> tuple[Tensor, list[str | None]]:
        results = [self._one(index) for index in replications]
        return torch.stack([theta for theta, _ in results]), [failure for _, failure in results]

    def _one(self, replication: int) -> tuple[Tensor, str | None]:
        model, data, start = self._copy(), self.resamples.data(replication), self.problem.theta
        seed = int(np.random.SeedSequence([self.resamples.seed, replication]).generate_state(1)[0])
        with _seeded(seed):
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


@contextmanager
def _seeded(seed: int) -> Iterator[None]:
    """Seed the global generators. The problem's session restores those of the host.

    Torch seeds every device, and a `refit` may use any, wherever the model is.
    """
    accelerator = torch.accelerator.current_accelerator(check_available=True)
    kind = "cpu" if accelerator is None else accelerator.type
    devices = range(0 if accelerator is None else torch.get_device_module(kind).device_count())
    with torch.random.fork_rng(devices, device_type=kind):
        for seed_generator in (random.seed, np.random.seed, torch.manual_seed):
            seed_generator(seed)
        yield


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


def _products(curvature: DampedCurvature, damping: Tensor) -> tuple[Product, Product]:
    """Return the products with an estimate of the damped curvature, and with its inverse."""
    if len(damping) > _MOST_DENSE_PARAMETERS:
        diagonal = curvature.units + damping
        return diagonal.mul, diagonal.reciprocal().mul
    damped = curvature.gauss_newton.matrix + (damping + _FLAT_DAMPING * curvature.units).diag()
    inverse = damped.inverse().to(curvature.at.theta)
    return partial(torch.matmul, other=damped), partial(torch.matmul, other=inverse)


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
