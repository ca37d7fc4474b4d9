"""Ruling out moments that another domain rejects (the paper's Φ(δ)), or that cannot gain."""

from functools import cached_property
from typing import Any

from torch import Tensor, nn

from torch_eoplus.errors import ModelMismatchError, UnsupportedError
from torch_eoplus.findings import SourceReport
from torch_eoplus.fit.guard import REJECTION_LEVEL, status
from torch_eoplus.methods.evidence import Evidence, evidence_at
from torch_eoplus.methods.explicit import ExplicitFit, FitOptions
from torch_eoplus.methods.local_curvature import DenseCurvature, LocalCurvature, SolveOptions
from torch_eoplus.moments.base import Moment, MomentContext, SideInformation
from torch_eoplus.numerics.spectrum import Spectrum
from torch_eoplus.problem.derivatives.linearization import Linearization
from torch_eoplus.problem.derivatives.row_gradients import RowGradients
from torch_eoplus.problem.model.parameters import named_parameters

_PINNED = "The fit sits on many tied targets, so sampling hardly moves it and a shift only loses."
_RESTATED = "It restates the loss's own gradient, which training has already brought to zero."
_MOST_ON_KINKS = 0.03
"""A fit sits on about one kink a parameter, where a row has its slope by convention alone."""
_ROUNDING = 1e-9
"""The part of a moment's mean square that rounding may leave unexplained, with a smooth loss."""


class Domain:
    """Another data set, in which a true candidate has mean zero at that domain's best θ."""

    def __init__(
        self, context: MomentContext, model: nn.Module | None, data: Any, name: str
    ) -> None:
        self.name, self._fit = name, context.fit
        self.problem = context.problem.on(data, name, weighted=False)
        self._is_known = model is not None
        theta = context.linearization.theta if model is None else self._parameters_of(model)
        self._at = Linearization(self.problem, theta)

    def evidence(self, source: SideInformation) -> Evidence:
        """Return the candidate's mean here, and how it would vary if the candidate were true."""
        moment = source.moment(MomentContext(self._at))
        if self._is_known or moment.jacobian is None:
            return evidence_at(moment, self._at)
        # The effective moment allows for the error of this domain's own fit.
        at = self._fitted.at
        return ExplicitFit(
            self._fitted,
            RowGradients(at.slopes.double()),
            [source.moment(MomentContext(at))],
            FitOptions(),
        ).evidence

    @cached_property
    def _fitted(self) -> DenseCurvature:
        if self._fit is None:
            raise UnsupportedError(
                f"A candidate depends on the parameters, and this model has no clear best fit to "
                f"{self.name}. Give that domain as (its own best model, its data)."
            )
        return DenseCurvature(Linearization(self.problem, self._fit(self.problem)), SolveOptions())

    def _parameters_of(self, model: nn.Module) -> Tensor:
        given, space = named_parameters(model, aliases=True), self.problem.space
        for name, shape in space.shapes.items():
            if name not in given or given[name].shape != shape:
                raise ModelMismatchError(
                    f"The model of {self.name} has no parameter {name} of shape {tuple(shape)}. "
                    "Give a model of the same architecture as the one being corrected."
                )
        return space.flatten(given).detach().to(self.problem.theta)


def futility(moment: Moment, curvature: LocalCurvature) -> SourceReport | None:
    """Return a report on a moment whose estimated gain could only be an artefact."""
    kernel = curvature.at.output_curvature.kernel
    pinned = kernel is not None and kernel.pinned
    if not (pinned or restates_gradient(moment, curvature)):
        return None
    p_value = evidence_at(moment, curvature.at).p_value()
    outcome = status(p_value >= REJECTION_LEVEL, 0.0)
    return SourceReport(moment.name, outcome, p_value, 0.0, _PINNED if pinned else _RESTATED)


def restates_gradient(moment: Moment, curvature: LocalCurvature) -> bool:
    """Tell whether the moment is a linear function of the rows' gradients, as sign(e) is for L1.

    Its effective part is then zero, and all that an estimate finds is the error of its Jacobian.
    """
    if moment.jacobian is None or not curvature.exact:
        return False
    at, rows = curvature.at, curvature.rows
    values, gradients = moment.values(at.problem, at.theta).double(), curvature.own_sketch
    if values.shape[1] > gradients.shape[1]:
        return False
    slopes = Spectrum(rows.cross_moment(gradients, gradients))(rows.cross_moment(values, gradients))
    left = rows.mean((values - gradients @ slopes.T).square())
    on_kinks = min(2 * len(at.theta) / rows.count, _MOST_ON_KINKS)
    share = on_kinks if at.output_curvature.smoothed else _ROUNDING
    return bool((left < share * rows.mean(values.square())).all())
