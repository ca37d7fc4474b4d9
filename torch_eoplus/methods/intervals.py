"""The sandwich covariance of the corrected parameters."""

import torch
from torch import Tensor

from torch_eoplus.findings import Uncertainty
from torch_eoplus.methods.explicit import ExplicitFit, overfitting
from torch_eoplus.methods.geometry import MOST_EXACT_DIRECTIONS, DenseGeometry, Geometry
from torch_eoplus.methods.objective import Objective

NOT_IDENTIFIED = (
    "The rows do not pin down these parameters, or the solve was damped, so an interval would "
    "mean nothing. Intervals need a converged model with at least 5 rows a parameter and no "
    "damping, such as a linear or logistic one."
)
_TOO_LARGE = (
    f"Intervals are formed for at most {MOST_EXACT_DIRECTIONS} parameters, and 2**27 rows times "
    "outputs times parameters. Select fewer with `parameters=`."
)
_TOO_FEW = "There are too few independent rows or clusters for an interval. Use fewer moments."
_FEWEST_DEGREES = 5


def sandwich(
    geometry: Geometry, objective: Objective, explicit: tuple[ExplicitFit, Tensor] | None
) -> Uncertainty | str:
    """Return the covariance of the minimiser of `objective` plus H·M̄, or why there is none."""
    if not isinstance(geometry, DenseGeometry) or not geometry.is_definite:
        return NOT_IDENTIFIED
    if not geometry.exact:
        return _TOO_LARGE
    rows, at = geometry.rows, geometry.at
    influence = geometry.sketch(objective.parts[0].slopes(at))
    imported = _unlabelled_covariance(geometry, objective)
    if objective.parts[0].terms:
        bread = torch.linalg.pinv(_whitened_curvature(geometry, objective), hermitian=True)
        influence, imported = influence @ bread, bread @ imported @ bread
    fitted = len(objective.parts[0].terms)
    if explicit is not None:
        fit, matrix = explicit
        coordinates = geometry.coordinates(matrix.T)
        influence = influence - fit.effective @ coordinates
        imported = imported + coordinates.T @ fit.reference @ coordinates
        fitted += int(matrix.any(0).sum())
    units = rows.effective_count
    freedom = units - fitted - (geometry.spectrum.rank / at.width if rows.clusters is None else 1)
    if freedom < _FEWEST_DEGREES:
        return _TOO_FEW
    # Residuals are smaller than the errors, the more so where a row has high leverage.
    influence = rows.centred(influence) / (
        1 - geometry.leverage.mean(1, keepdim=True).clamp(max=0.9)
    )
    inflation = overfitting(units, fitted) * (1 if rows.clusters is None else units / (units - 1))
    covariance = inflation * rows.sampling_covariance(influence) + imported
    free = len(at.theta) if geometry.face is None else len(geometry.face)
    return Uncertainty(
        geometry.root.T @ covariance @ geometry.root, freedom, geometry.spectrum.rank == free
    )


def _whitened_curvature(geometry: DenseGeometry, objective: Objective) -> Tensor:
    """Return the objective's curvature in coordinates where the user's own is the identity."""
    at = geometry.at
    curvature = torch.diag(torch.ones_like(geometry.spectrum.values))
    for h, term in objective.parts[0].terms:
        extra = term.curvatures(at.outputs)
        if extra is not None:
            curvature = curvature + h * geometry.whitened(extra)
    return curvature


def _unlabelled_covariance(geometry: DenseGeometry, objective: Objective) -> Tensor:
    total = torch.diag(torch.zeros_like(geometry.spectrum.values))
    if len(objective.parts) > 1:
        point = objective.at(geometry.at.theta, geometry.at)
        for part, at in zip(objective.parts[1:], point.linearizations[1:], strict=True):
            total += part.problem.rows.sampling_covariance(geometry.sketch(part.slopes(at), at))
    return total
