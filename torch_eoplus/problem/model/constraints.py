"""The user's projection Π as a function of θ, and the directions in which it leaves θ free."""

from collections.abc import Callable, Mapping

import torch
from torch import Tensor

from torch_eoplus.arguments import explaining
from torch_eoplus.errors import InputError
from torch_eoplus.problem.data.tables import as_tensor, require_finite
from torch_eoplus.problem.model.parameters import ParameterSpace

Projection = Callable[[dict[str, Tensor]], Mapping[str, Tensor]]


class Constraint:
    """Applies a name-to-tensor `project` to the flat vector θ."""

    def __init__(self, project: Projection, space: ParameterSpace) -> None:
        self.project, self.space = project, space

    def __call__(self, theta: Tensor) -> Tensor:
        """Return Π(θ)."""
        cure = "Give a function of a name-to-tensor dict, such as projections.non_negative()."
        with explaining("`project`", lambda: cure):
            result = self.project(self.space.unflatten(theta.clone()))
        shapes = self.space.shapes
        if not isinstance(result, Mapping) or shapes != {
            name: getattr(value, "shape", None) for name, value in result.items()
        }:
            raise InputError(
                "`project` must return a dict with the names and shapes that it was given: "
                f"{ {name: tuple(shape) for name, shape in shapes.items()} }."
            )
        tensors = {
            name: as_tensor(value, "The result of `project`") for name, value in result.items()
        }
        projected = self.space.flatten(tensors).to(theta)
        require_finite(projected, "The result of `project`")
        return projected

    def holds(self, theta: Tensor) -> bool:
        """Tell whether θ is feasible, up to rounding."""
        return bool((self(theta) - theta).abs().max() <= 1e-5 * theta.abs().max())

    def is_slack(self, theta: Tensor) -> bool:
        """Tell whether θ lies inside the feasible set, away from its edge."""
        spread = torch.arange(len(theta), device=theta.device).cos().to(theta) + 2
        move = 1e-4 * (float(theta.abs().max()) or 1.0) * spread
        return all(self(point).equal(point) for point in (theta + move, theta - move))

    def free_directions(self, theta: Tensor, gradient: Tensor, curvature: float) -> Tensor | None:
        """Return an orthonormal basis (d, p) of the face that θ lies on, or None for no face.

        Just downhill of a constrained optimum, the derivative of Π is the projector on that face.
        A gradient step for the largest `curvature` also reaches a face that training only neared.
        """
        size = float(theta.abs().max()) or 1.0
        try:
            inside = self(theta.double())
        except RuntimeError:  # The projection holds constants of the model's own dtype.
            return None
        if float((inside - theta).abs().max()) > 1e-5 * size:
            return None
        least = 1e-6 * size / max(float(gradient.abs().max()), 1e-30)
        reach = min(1 / curvature, 1e4 * least) if curvature > 0 else 0.0
        downhill = inside - max(least, reach) * gradient.double()
        steps = torch.diag(torch.full_like(inside, 1e-10 * size))
        derivative = torch.stack([self(downhill + s) - self(downhill - s) for s in steps])
        values, vectors = torch.linalg.eigh((derivative + derivative.T) / (4e-10 * size))
        free = values > 0.75
        return None if bool(free.all()) else vectors[:, free].T
