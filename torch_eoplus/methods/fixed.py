"""An adjustment that the user already knows."""

from typing import Any

from torch import Tensor

from torch_eoplus.errors import InputError
from torch_eoplus.methods.base import Estimate, Method, Task
from torch_eoplus.methods.explicit import ExplicitFit, FitOptions
from torch_eoplus.methods.guard import Adjustment, GuardResult, review_moments
from torch_eoplus.methods.local_curvature import SolveOptions
from torch_eoplus.methods.stages import Stages
from torch_eoplus.problem.data.tables import as_tensor, require_finite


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

    def estimate(self, task: Task) -> Estimate:
        """Return θ̂ + H·M̄."""
        stages = Stages(task, SolveOptions(), FitOptions(), steps=1)
        stages.apply_explicit(task.sources, self._review)
        return stages.conclude("a fixed adjustment")

    def _review(self, fit: ExplicitFit, guard: bool) -> tuple[GuardResult, Tensor, Tensor]:
        matrix = self._matrix(fit.curvature.problem.space.size, len(fit.mean)).to(fit.mean)

        def adjust(columns: Tensor) -> Adjustment:
            return fit.assess(matrix[:, columns], columns)

        return review_moments(fit.evidence, fit.sources, adjust, guard)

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
