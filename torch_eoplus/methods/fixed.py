"""An adjustment that the user already knows."""

from collections.abc import Sequence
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
        self.adjustment = as_tensor(adjustment, "`adjustment`").double()
        require_finite(self.adjustment, "`adjustment`")

    @property
    def options(self) -> Options:
        """One step from θ̂ itself."""
        return Options(steps=1)

    def estimator(self, point: OperatingPoint, constraint: Constraint | None) -> Estimator:
        """Return the method at one θ."""
        return _FixedEstimator(point, constraint, self)

    def _matrix(self, size: int, moments: int) -> Tensor:
        given = self.adjustment
        if given.ndim == 0 and size == moments:
            return given.expand(size).diag()
        is_vector = given.ndim == 1 and min(size, moments) == 1 and len(given) == size * moments
        if given.shape != (size, moments) and not is_vector:
            raise InputError(
                f"The fixed adjustment has shape {tuple(given.shape)}, for {size} parameter(s) and "
                f"{moments} moment(s). Give a matrix of shape ({size}, {moments})."
            )
        return given.reshape(size, moments)


class _FixedEstimator(AnalyticEstimator):
    description = "a fixed adjustment"

    def __init__(self, point: OperatingPoint, constraint: Constraint | None, method: Fixed) -> None:
        super().__init__(point, constraint, FitOptions())
        self.method = method

    def fit(self, moments: Sequence[Moment]) -> ExplicitFit:
        return _FixedFit(self.point, moments, self.method)


class _FixedFit(ExplicitFit):
    def __init__(self, point: OperatingPoint, moments: Sequence[Moment], method: Fixed) -> None:
        super().__init__(point.curvature, point.gradients, moments, FitOptions())
        self.matrix = method._matrix(len(point.theta), len(self.columns)).to(self.effective)

    def adjust(self, columns: Tensor) -> Adjustment:
        return self.assess(self.matrix[:, columns], columns)
