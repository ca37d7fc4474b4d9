"""The corrected refits' loss on held-out rows, which the paper's joint bootstrap minimises."""

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_eoplus.methods.bootstrap.replications import Replications
from torch_eoplus.methods.feasible import FeasibleSteps
from torch_eoplus.methods.local_curvature import LocalCurvature
from torch_eoplus.numerics.spectrum import Spectrum
from torch_eoplus.problem.model.constraints import Constraint

_TRIALS, _TOLERANCE = 20, 1e-10
"""Newton's method starts within Monte Carlo error of the minimum, and stops at this much noise."""


@dataclass(frozen=True)
class HeldOutLoss:
    """The mean over replications of the held-out objective at θ + H·offset.

    Attributes:
        offsets: Each successful replication's M̄ less the centre, shape (B, m).
    """

    replications: Replications
    offsets: Tensor

    def change(self, matrix: Tensor, constraint: Constraint | None) -> float:
        """Return what H adds to the loss of the projected refits, for a sample of the full size."""
        replications = self.replications
        if replications.uncorrected_loss is None:
            replications.uncorrected_loss = self._value(0 * matrix, constraint)
        change = self._value(matrix, constraint) - replications.uncorrected_loss
        return change * replications.resamples.share

    def minimiser(
        self,
        start: Tensor,
        columns: Tensor,
        curvature: LocalCurvature,
        variance: Spectrum,
        reference: Tensor,
    ) -> Tensor:
        """Return the H for some columns with the least loss, by steps with the curvature A ⊗ V.

        Args:
            variance: V, of those columns' mean.
            reference: The part of V that is a published figure's error, which no resample shows.
        """

        def objective(matrix: Tensor) -> tuple[float, Tensor]:
            value, gradient = self._value_and_gradient(matrix, columns)
            imported = curvature.product(matrix.T).T @ reference
            return value + float((imported * matrix).sum()) / 2, gradient + imported

        matrix, length = start, 1.0
        value, gradient = objective(matrix)
        for _ in range(_TRIALS):
            step = -length * variance(curvature.solve(gradient.T).T)
            if -float((step * gradient).sum()) <= _TOLERANCE * curvature.noise:
                break
            trial = objective(matrix + step)
            if trial[0] < value:
                matrix, (value, gradient) = matrix + step, trial
            else:
                length /= 2
        return matrix

    def _value(self, matrix: Tensor, constraint: Constraint | None) -> float:
        replications, total = self.replications, matrix.new_zeros(())
        feasible = constraint and FeasibleSteps(constraint, torch.clone, replications.theta)
        for thetas, offsets, shares in self._groups():
            moved = (thetas + offsets @ matrix.T).to(thetas)
            moved = feasible.project(moved) if feasible else moved
            total += replications.refit.objective.values(moved, shares).sum()
        return float(replications.ranks.sum(total)) / len(self.offsets)

    def _value_and_gradient(self, matrix: Tensor, columns: Tensor) -> tuple[float, Tensor]:
        replications, total, gradient = self.replications, matrix.new_zeros(()), 0 * matrix
        for thetas, offsets, shares in self._groups():
            moved = (thetas + offsets[:, columns] @ matrix.T).to(thetas)
            values, gradients = replications.refit.objective.values_and_gradients(moved, shares)
            total += values.sum()
            gradient += gradients.double().T @ offsets[:, columns]
        scale, ranks = replications.resamples.share / len(self.offsets), replications.ranks
        return scale * float(ranks.sum(total)), scale * ranks.sum(gradient)

    def _groups(self) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        """Yield a few of this rank's refits at a time, with their offsets and held-out shares."""
        replications = self.replications
        succeeded = [i for i in range(replications.count) if i not in replications.failures]
        place = {index: position for position, index in enumerate(succeeded)}
        for indices, thetas in replications:
            offsets = self.offsets[[place[index] for index in indices]]
            yield thetas, offsets, replications.resamples.held_out_shares(indices)
