"""The paper's correction: the weighted EO solution plus H·(neighbours' mean − forecast)."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torch_eoplus.contextual.inputs import check_count
from torch_eoplus.contextual.neighborhoods import History, Neighborhood, Scenarios, pick
from torch_eoplus.contextual.rules import LocalMethod, Rule
from torch_eoplus.contextual.solvers import Solver
from torch_eoplus.errors import LimitError
from torch_eoplus.methods.evidence import MOMENT_CUTOFF
from torch_eoplus.methods.fixed import as_matrix

MAX_BOOTSTRAP_COUNTS = 2**30


def _perturbed(decisions: Tensor, covariance: Tensor, variance: Tensor, gap: Tensor) -> Tensor:
    """Return θ̂ + H·gap with H = −covariance·variance⁺, whatever the columns' units."""
    diagonal = variance.diagonal(dim1=1, dim2=2)[..., None]
    scale = torch.where(diagonal > 0, diagonal.rsqrt(), 0)
    inverse = torch.linalg.pinv(scale * variance * scale.mT, rtol=MOMENT_CUTOFF, hermitian=True)
    return decisions - (covariance @ (scale * (inverse @ (scale * gap[..., None]))))[..., 0]


@dataclass(frozen=True)
class LocalAnalytic(LocalMethod):
    """The paper's EO-M: H = −E[IF·Mᵀ]·Var[M]⁺ with Mᵢ = wᵢ·(outcomeᵢ − forecast), for each query.

    A quantile's influence function IF divides by the conditional density there, which is
    estimated from the neighbours with a Gaussian kernel.
    """

    def _rule(self, history: History, solver: Solver) -> Rule:
        def decide(near: Neighborhood, mean: Tensor) -> Tensor:
            decisions = solver.solve(near)
            moments = near.weights[..., None] * (near.outcomes - mean[:, None])
            gap = moments.sum(1)
            variance = moments.mT @ moments - gap[..., None] * gap[:, None] / len(history.outcomes)
            return _perturbed(decisions, solver.covariance(near, decisions, moments), variance, gap)

        return decide


@dataclass(frozen=True)
class LocalBootstrap(LocalMethod):
    """H = −Cov(θ̂, M̄)·Var(M̄)⁺ over resamples of the history, for each query.

    A row keeps its weight and counts as often as it was drawn, so trees are not grown again.
    """

    replications: int
    seed: int

    def __post_init__(self) -> None:
        check_count(self, "replications", 2)

    def _rule(self, history: History, solver: Solver) -> Rule:
        counts = self._counts(len(history.outcomes)).to(history.outcomes.device)

        def decide(near: Neighborhood, mean: Tensor) -> Tensor:
            decisions = solver.solve(near)
            # Running sums of the deviations, so that memory does not grow with the replications.
            moved = shifted = cross = square = decisions.new_zeros(())
            for drawn in counts:
                weights = near.weights * pick(drawn, near.rows)
                total = weights.sum(1, keepdim=True)
                again = Scenarios(near.outcomes, (weights / total).where(total > 0, near.weights))
                move = (solver.solve(again) - decisions)[..., None]
                shift = again.average(near.outcomes - near.mean[:, None])[..., None]
                moved, shifted = moved + move, shifted + shift
                cross, square = cross + move * shift.mT, square + shift * shift.mT
            covariance = cross - moved * shifted.mT / len(counts)
            variance = square - shifted * shifted.mT / len(counts)
            # Among tied outcomes the variance is rounding error, and explains nothing.
            varies = (near.outcomes != near.outcomes[:, :1]).any(1)
            variance = variance * varies[..., None] * varies[:, None]
            return _perturbed(decisions, covariance, variance, near.mean - mean)

        return decide

    def _counts(self, rows: int) -> Tensor:
        """Return how often each resample draws each row, shape (replications, rows)."""
        if self.replications * rows > MAX_BOOTSTRAP_COUNTS:
            raise LimitError(
                f"{self.replications:,} resamples of {rows:,} rows pass the limit of "
                f"{MAX_BOOTSTRAP_COUNTS:,} counts. Lower `replications`, or use Analytic()."
            )
        generator = torch.Generator().manual_seed(self.seed % 2**64)
        counts = torch.empty(self.replications, rows, dtype=torch.uint8, device="cpu")
        for drawn in counts:
            draws = torch.randint(rows, (rows,), generator=generator, device="cpu")
            drawn.copy_(draws.bincount(minlength=rows))
        return counts


@dataclass(frozen=True)
class LocalFixed(LocalMethod):
    """One H for every query: a number, or nested lists of shape (decision size, columns)."""

    adjustment: Any

    def _rule(self, history: History, solver: Solver) -> Rule:
        given, size = history.outcomes.new_tensor(self.adjustment), solver.loss.decision_size
        names = "entries of a decision", "of an outcome"
        given = given.squeeze() if given.numel() == 1 else given
        matrix = as_matrix(given, (size, history.outcomes.shape[1]), names)
        return lambda near, mean: solver.solve(near) + (near.mean - mean) @ matrix.T
