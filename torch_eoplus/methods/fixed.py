"""An adjustment that the user already knows."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from torch_eoplus.errors import InputError
from torch_eoplus.methods.analytic import AnalyticEstimator
from torch_eoplus.methods.base import Estimator, Method, Options
from torch_eoplus.methods.explicit import ExplicitFit, FitOptions
from torch_eoplus.methods.moment_fit import Adjustment
from torch_eoplus.methods.objective import OperatingPoint
from torch_eoplus.moments.base import Moment
from torch_eoplus.problem.data.tables import as_tensor, require_finite
from torch_eoplus.problem.model.constraints import Constraint


class Fixed(Method):
    """Use a given H. The verdict and the guard still judge it on the data.

    Args:
        adjustment: A matrix with a row for each parameter, in the model's order, and a column for
            each moment. A number stands for that multiple of the identity, such as −1 for a
            newsvendor's order with a known mean of normal demand.
    """

    def __init__(self, adjustment: Any) -> None:
        self.adjustment = as_tensor(adjustment, "`adjustment`").cpu().double()
        require_finite(self.adjustment, "`adjustment`")

    @property
    def options(self) -> Options:
        """One step from θ̂ itself."""
        return Options(steps=1)

    def estimator(self, point: OperatingPoint, constraint: Constraint | None) -> Estimator:
        return _FixedEstimator(point, constraint, FitOptions(), self)

    def _matrix(self, size: int, moments: int) -> Tensor:
        return as_matrix(self.adjustment, (size, moments), ("parameter(s)", "moment(s)"))


def as_matrix(given: Tensor, shape: tuple[int, int], names: tuple[str, str]) -> Tensor:
    """Return a user's H in the `shape`, whose rows and columns an error calls by the `names`."""
    if given.ndim == 0 and shape[0] == shape[1]:
        return given.expand(shape[0]).diag()
    if given.shape != shape and not (min(shape) == 1 and given.shape == (max(shape),)):
        raise InputError(
            f"The fixed `adjustment` has shape {tuple(given.shape)}, for {shape[0]} {names[0]} and "
            f"{shape[1]} {names[1]}. Give a matrix of shape {shape}."
        )
    return given.reshape(shape)


@dataclass
class _FixedEstimator(AnalyticEstimator):
    method: Fixed
    description = "a fixed adjustment"

    def fit(self, moments: Sequence[Moment]) -> ExplicitFit:
        return _FixedFit(self.point, moments, self.method)


class _FixedFit(ExplicitFit):
    def __init__(self, point: OperatingPoint, moments: Sequence[Moment], method: Fixed) -> None:
        super().__init__(point.curvature, point.gradients, moments, FitOptions())
        self.matrix = method._matrix(len(point.theta), len(self.columns)).to(self.effective)

    def adjust(self, columns: Tensor) -> Adjustment:
        return self.assess(self.matrix[:, columns], columns)
