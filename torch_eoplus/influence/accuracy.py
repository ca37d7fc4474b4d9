"""When a residual is small enough, whatever the units of the parameters.

The Euclidean norm cannot tell: one feature in large units is all of it, and once that one
coordinate is solved the others may be anything.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_eoplus.errors import SolverError
from torch_eoplus.influence.curvature import Curvature, Hessian
from torch_eoplus.problem.data.ranks import Ranks

_GROSS_ERROR = 0.01
"""The relative error that a solve must rule out, however ill-conditioned the matrix."""

_SLACK = 20
"""An error that is proved below this many tolerances needs no look at the diagonal."""

_ROUNDINGS = 3
"""About how many roundings add up in a derivative of the model."""

_BAD_SPREAD = 1e5


class Attempt(NamedTuple):
    """Solutions, with their Euclidean `residual` and the `worst` that `Accuracy` measures."""

    solutions: Tensor
    residual: float
    worst: float
    iterations: int = 0


class Accuracy:
    """Judges solutions x of B·x = b, for B = A + diag(damping), by their true residuals r.

    The error of a score is bounded by that of x in the norm of B, whose square is rᵀB⁻¹r against
    bᵀx. As B is no less than its damping, that is often proved small at no cost. Otherwise r must
    also meet the tolerance with B scaled to a unit diagonal. The scaling does nothing for large
    features that are nearly collinear, so the bound must still rule out `_GROSS_ERROR`.

    Attributes:
        diagonal: That of B, or a stand-in of the same scale, once `examine` has been called.
    """

    def __init__(self, curvature: Curvature, damping: Tensor, tolerance: float) -> None:
        self._curvature, self._floor, self.tolerance = curvature, damping, tolerance
        self._ranks = curvature.linearization.problem.ranks
        self.diagonal: Tensor | None = None

    def examine(self) -> Tensor:
        """Return `diagonal`, which costs a few passes over the rows the first time."""
        if self.diagonal is None:
            self.diagonal = damped_diagonal(self._curvature, self._floor)
            # Where the damping promises less, B is taken to be regular to the precision at hand.
            precise = self._curvature.reaches_float64 and is_badly_spread(self.diagonal)
            rounding = torch.finfo(torch.float64 if precise else torch.float32).eps
            self._floor = self._floor.maximum(rounding * self.diagonal)
        return self.diagonal

    def judge(self, vectors: Tensor, solutions: Tensor, residuals: Tensor) -> list[float]:
        """Return `measure` as all ranks agree on it, with the diagonal if only that can decide."""
        plain, worst = agreed(self._ranks, *self.measure(vectors, solutions, residuals))
        if self.diagonal is None and plain <= self.tolerance < worst:
            self.examine()
            return self.judge(vectors, solutions, residuals)
        return [plain, worst]

    def measure(
        self, vectors: Tensor, solutions: Tensor, residuals: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Return the worst Euclidean residual, and the worst of all that must meet `tolerance`."""
        plain = relative_size(residuals, vectors)
        energies = torch.linalg.vecdot(vectors.to(solutions), solutions).abs()
        bound = _worst(_squares(residuals, self._floor), energies).sqrt()
        if self.diagonal is None:
            return plain, plain.maximum(bound / _SLACK)
        scaled = relative_size(residuals, vectors, self.diagonal)
        slack = max(_SLACK, _GROSS_ERROR / self.tolerance)
        return plain, plain.maximum(scaled).maximum(bound / slack)

    def require_precision(self, vectors: Tensor, solutions: Tensor) -> None:
        """Refuse solutions that the rounding of a float32 model spoils, which no residual shows.

        Large entries that cancel in B·x magnify the rounding: a Hessian's own, or for Gauss-Newton
        that of its root.
        """
        theta = self._curvature.linearization.theta
        if theta.dtype == torch.float64:
            return
        energies = torch.linalg.vecdot(vectors.to(solutions), solutions).abs()
        cancelled = _worst(_squares(solutions, 1 / self.examine()), energies)
        factor = cancelled if isinstance(self._curvature, Hessian) else cancelled.sqrt()
        error = agreed(self._ranks, factor)[0] * _ROUNDINGS * torch.finfo(theta.dtype).eps
        if error > _GROSS_ERROR:
            raise SolverError(
                f"The model's float32 rounding would change the solution by about {error:.0e} of "
                "its size, as happens when features or activations are large and nearly collinear. "
                "Use a float64 model, standardise the features, or raise `damping`."
            )


def damped_diagonal(curvature: Curvature, damping: Tensor) -> Tensor:
    """Return the diagonal with its damping, and 1 for a parameter that has neither."""
    own = curvature.matrix.diagonal().abs() if curvature.is_formed else curvature.diagonal()
    diagonal = own.to(damping) + damping
    return torch.where(diagonal > 0, diagonal, 1)


def is_badly_spread(sizes: Tensor) -> bool:
    """Tell whether positive numbers differ by more than conjugate gradients readily bridge."""
    return bool(sizes.max() > _BAD_SPREAD * sizes.min())


def relative_size(residuals: Tensor, vectors: Tensor, diagonal: Tensor | None = None) -> Tensor:
    """Return the largest residual over its vector, for a matrix scaled by its `diagonal`."""
    return _worst(_squares(residuals, diagonal), _squares(vectors, diagonal)).sqrt()


def agreed(ranks: Ranks, *values: Tensor) -> list[float]:
    """Read some numbers in one synchronisation, and take the first rank's on all."""
    own = torch.stack([value.double() for value in values])
    # A small sum is one collective, where a broadcast is three.
    return ranks.sum(own if ranks.rank == 0 else torch.zeros_like(own)).tolist()


def _squares(vectors: Tensor, scale: Tensor | None = None) -> Tensor:
    scaled = vectors if scale is None else vectors * scale.rsqrt()
    return scaled.norm(dim=1).double().square()


def _worst(errors: Tensor, sizes: Tensor) -> Tensor:
    """Return the largest ratio: 0 for no error, and infinite if it is not a number."""
    return torch.where(errors == 0, 0, errors / sizes).nan_to_num(torch.inf, torch.inf).max()
