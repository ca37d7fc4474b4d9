"""The feasible point of least excess risk, found with the user's Euclidean projection alone."""

from collections.abc import Callable

import torch
from torch import Tensor

from torch_eoplus.problem.model.constraints import Constraint

_MOST_ITERATIONS = 500
"""With momentum, these solve a problem whose condition number is in the thousands."""
_POWER_ITERATIONS, _EIGENVALUE_MARGIN = 20, 1.2
"""These iterations fall a little short of the largest eigenvalue, and too long a step diverges."""


class FeasibleSteps:
    """Minimises gᵀδ + δᵀAδ / 2 subject to θ + δ being feasible, for many θ and g at once.

    Args:
        product: Returns A times (r, p) vectors.
        like: Any θ.
    """

    def __init__(
        self, constraint: Constraint, product: Callable[[Tensor], Tensor], like: Tensor
    ) -> None:
        self.constraint, self.product, self.dtype = constraint, product, like.dtype
        self._batches = True
        constraint(like)  # Its checks would not run under vmap.
        vector = torch.arange(len(like), device=like.device).double().cos()[None] + 0.5
        for _ in range(_POWER_ITERATIONS):
            vector = product(vector / vector.norm().clamp(min=1e-300))
        self._rate = 1 / (_EIGENVALUE_MARGIN * float(vector.norm()) or 1.0)

    def project(self, thetas: Tensor) -> Tensor:
        """Return Π of each row, in the dtype of θ."""
        space, thetas = self.constraint.space, thetas.to(self.dtype)

        def one(theta: Tensor) -> Tensor:
            return space.flatten(self.constraint.project(space.unflatten(theta.clone())))

        if self._batches:
            try:
                return torch.func.vmap(one)(thetas).to(thetas)
            except (RuntimeError, TypeError):  # It branches on values, or leaves torch.
                self._batches = False
        return torch.stack([self.constraint(theta) for theta in thetas])

    def __call__(self, thetas: Tensor, gradients: Tensor, precision: float) -> Tensor:
        """Return δ by accelerated projected gradient, to a relative `precision`."""
        thetas, gradients = thetas.double(), gradients.double()
        step = ahead = torch.zeros_like(thetas)
        age = torch.zeros_like(thetas[:, :1])
        rounding = 4 * torch.finfo(self.dtype).eps * thetas.norm(dim=1)
        for _ in range(_MOST_ITERATIONS):
            downhill = ahead - self._rate * (gradients + self.product(ahead))
            moved = self.project(thetas + downhill).double() - thetas
            change = moved - step
            if bool((change.norm(dim=1) <= precision * moved.norm(dim=1) + rounding).all()):
                return moved
            # Momentum starts again once it has carried a row uphill.
            age = (age + 1) * (((ahead - moved) * change).sum(1, keepdim=True) <= 0)
            step, ahead = moved, moved + age / (age + 3) * change
        return step
