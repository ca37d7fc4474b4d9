"""The user's projection Π as a function of θ, and the directions in which it leaves θ free."""

from collections.abc import Callable, Mapping

import torch
from torch import Tensor

from torch_eoplus.arguments import explaining
from torch_eoplus.errors import InputError
from torch_eoplus.problem.parameters import ParameterSpace
from torch_eoplus.problem.tables import require_finite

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
        projected = self.space.flatten(result).detach().to(theta)
        require_finite(projected, "The result of `project`")
        return projected

    def free_directions(self, theta: Tensor, gradient: Tensor) -> Tensor | None:
        """Return an orthonormal basis (d, p) of the face that θ lies on, or None for no face.

        Just downhill of a constrained optimum, the derivative of Π is the projector on that face.
        """
        size = float(theta.abs().max()) or 1.0
        try:
            inside = self(theta.double())
        except RuntimeError:  # The projection holds constants of the model's own dtype.
            return None
        if float((inside - theta).abs().max()) > 1e-5 * size:
            return None
        downhill = inside - 1e-6 * size * gradient.double() / gradient.abs().max().clamp(min=1e-30)
        steps = torch.diag(torch.full_like(inside, 1e-10 * size))
        derivative = torch.stack([self(downhill + s) - self(downhill - s) for s in steps])
        values, vectors = torch.linalg.eigh((derivative + derivative.T) / (4e-10 * size))
        free = values > 0.75
        return None if bool(free.all()) else vectors[:, free].T
