"""The analytical approach: the adjustment from influence functions."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from torch import Tensor

from torch_eoplus.arguments import require_count, require_number, require_one_of
from torch_eoplus.findings import Uncertainty
from torch_eoplus.methods.base import Estimator, Method, Options
from torch_eoplus.methods.explicit import ExplicitFit, FitOptions
from torch_eoplus.methods.local_curvature import CurvatureChoice, SolveOptions
from torch_eoplus.methods.moment_fit import MomentFit
from torch_eoplus.methods.objective import OperatingPoint
from torch_eoplus.methods.sandwich import sandwich
from torch_eoplus.moments.base import Moment, SideInformation
from torch_eoplus.moments.terms import GradientShaped
from torch_eoplus.problem.model.constraints import Constraint
from torch_eoplus.problem.problem import Problem

_ROWS_AN_ENTRY = 50
"""Rows for each entry of H at which "auto" takes the full adjustment over the pooled one."""


class Analytic(Method):
    """Estimate the shift from influence functions, with no retraining.

    Args:
        adjustment: For side information with one moment a parameter: "pooled" fits H = h·A⁻¹,
            "full" fits every entry, and "auto" chooses. Other moments always get a full H.
        curvature: "gauss_newton", "hessian", or your own estimate for the mean loss: a number, a
            diagonal, a matrix, or a function of the model that returns one.
        damping: Added to the curvature's diagonal. By default none where the rows pin down the
            parameters, and elsewhere an amount that does not depend on the data's units.
        steps: The most steps along a path. 1 is the paper's estimator, which leaves unfinished
            training alone. By default as many as the model and the validation data allow.
        clip: The paper's bound B on the size of each entry of H, and of a pooled h.
        ridge: Whether validation may also choose among steps that shrink a network's weights.
            Turn it off to stay near the trained model, as for a pretrained one.
        solver: "auto", "cholesky" or "cg".
        tolerance: The relative residual that conjugate gradients must reach.
        max_iterations: The iterations after which they give up, with an error.
    """

    def __init__(
        self,
        *,
        adjustment: str = "auto",
        curvature: CurvatureChoice = "gauss_newton",
        damping: float | None = None,
        steps: int | None = None,
        clip: float | None = None,
        ridge: bool = True,
        solver: str = "auto",
        tolerance: float | None = None,
        max_iterations: int = 1000,
    ) -> None:
        require_one_of("adjustment", adjustment, ("auto", "full", "pooled"))
        require_one_of("solver", solver, ("auto", "cholesky", "cg"))
        if isinstance(curvature, str):
            require_one_of("curvature", curvature, ("gauss_newton", "hessian"))
        if damping is not None:
            damping = require_number("damping", damping)
        if steps is not None:
            steps = require_count("steps", steps)
        if clip is not None:
            clip = None if clip == math.inf else require_number("clip", clip, positive=True)
        if tolerance is not None:
            tolerance = require_number("tolerance", tolerance, positive=True, below=1)
        max_iterations = require_count("max_iterations", max_iterations)
        self.adjustment, self.steps, self.ridge = adjustment, steps, ridge
        self._solves = SolveOptions(curvature, damping, solver, tolerance, max_iterations)
        self._fitting = FitOptions(clip=clip)

    @classmethod
    def plug_in(
        cls, *, curvature: CurvatureChoice = "hessian", clip: float | None = None
    ) -> "Analytic":
        """Return the paper's analytical algorithm to the letter.

        That is a full H, the Hessian, pseudo-inverses, uncentred second moments and one step. It
        does harm once parameters reach about a tenth of the rows.
        """
        method = cls(adjustment="full", curvature=curvature, damping=0.0, steps=1, clip=clip)
        method._solves = replace(method._solves, moore_penrose=True)
        method._fitting = replace(method._fitting, centred=False)
        return method

    @property
    def options(self) -> Options:
        return Options(self._solves, self.steps, self._fitting.clip, self.ridge, self.steps != 1)

    def estimator(self, point: OperatingPoint, constraint: Constraint | None) -> Estimator:
        return AnalyticEstimator(point, constraint, self._fitting)

    def split(
        self, sources: Sequence[SideInformation], problem: Problem
    ) -> tuple[list[GradientShaped], list[SideInformation]]:
        pooled = [s for s in sources if isinstance(s, GradientShaped) and self._pools(s, problem)]
        return pooled, [source for source in sources if source not in pooled]

    def _pools(self, source: GradientShaped, problem: Problem) -> bool:
        if self.adjustment != "auto":
            return self.adjustment == "pooled"
        needed = _ROWS_AN_ENTRY * problem.space.size**2
        return not (source.full_when_small and problem.rows.effective_count >= needed)


@dataclass
class AnalyticEstimator(Estimator):
    """Ĥ from the rows' gradients at one θ."""

    fitting: FitOptions
    description = "influence functions"

    def fit(self, moments: Sequence[Moment]) -> ExplicitFit:
        return ExplicitFit(self.point.curvature, self.point.gradients, moments, self.fitting)

    def score(self, moments: Sequence[Moment]) -> tuple[MomentFit, float]:
        """Score candidates by the predicted gain of their best feasible H."""
        fit = ExplicitFit(self.point.curvature, self.point.gradients, moments, self.fitting)
        joint = fit.adjust(fit.columns)
        return fit, joint.gain.ratio + fit.nearest_feasible(joint.matrix, self.constraint)[1]

    def uncertainty(
        self, point: OperatingPoint, fit: MomentFit | None, applied: Tensor
    ) -> Uncertainty | str:
        """Return the sandwich covariance."""
        return sandwich(point, (fit, applied) if isinstance(fit, ExplicitFit) else None)
