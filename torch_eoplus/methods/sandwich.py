"""The sandwich covariance of the corrected parameters."""

from collections.abc import Callable

import torch
from torch import Tensor

from torch_eoplus.findings import Uncertainty
from torch_eoplus.influence.curvature import GaussNewton
from torch_eoplus.methods.explicit import ExplicitFit
from torch_eoplus.methods.local_curvature import (
    MOST_EXACT_DIRECTIONS,
    DenseCurvature,
    LocalCurvature,
)
from torch_eoplus.methods.moment_fit import overfitting
from torch_eoplus.methods.objective import Objective, OperatingPoint
from torch_eoplus.numerics.spectrum import Spectrum
from torch_eoplus.problem.data.rows import Rows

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
_CLUSTER_EFFECTS = (
    "Some parameter is set by a single cluster, or there are no more clusters than parameters, so "
    "its error cannot be seen. Drop the features that mark one cluster, or use smaller clusters."
)
FEWEST_DEGREES = 5
"""With fewer, a variance is too poorly known for an interval to keep its level."""
_MOST_LEVERAGE = 0.95
"""Beyond it a row is fitted all but exactly, and its residual says nothing of its error."""
_BLIND = 1e-4
"""A variance this far below the typical one was cancelled by the fit, and is not just small."""


def sandwich(
    point: OperatingPoint,
    explicit: tuple[ExplicitFit, Tensor] | None = None,
    balanced: Callable[[Tensor], tuple[Tensor, Tensor, int]] | None = None,
) -> Uncertainty | str:
    """Return the covariance of the minimiser at `point` plus H·M̄, or why there is none.

    For reweighted rows, `balanced` maps their influence to the part that the weights hold fixed,
    the covariance that the claims' own errors add, and the number of claims.
    """
    curvature, objective, terms = point.curvature, point.objective, point.objective.terms
    if not isinstance(curvature, DenseCurvature) or not curvature.is_definite:
        return NOT_IDENTIFIED
    if not curvature.exact:
        return _TOO_LARGE
    rows, at = curvature.rows, curvature.at
    influence = curvature.sketch(point.gradients)
    imported = _unlabelled_covariance(curvature, objective)
    whitened = _whitened_curvature(curvature, objective)
    if whitened is not None:
        bread = torch.linalg.pinv(whitened, hermitian=True)
        influence, imported = influence @ bread, bread @ imported @ bread
    fitted = len(terms)
    if balanced is not None:
        fixed, added, claims = balanced(influence)
        influence, imported, fitted = influence - fixed, imported + added, fitted + claims
    if explicit is not None:
        fit, matrix = explicit
        coordinates = curvature.coordinates(matrix.T)
        influence = influence - fit.effective @ coordinates
        imported = imported + coordinates.T @ fit.sample.reference @ coordinates
        fitted += int(matrix.any(0).sum())
    # Whitening spreads one persistent direction over all columns, so it is sought outside them.
    rows = rows.paced_by(influence @ curvature.root, point.gradients.total)
    units = rows.effective_count
    leverage = curvature.leverage.mean(1)
    # A row that alone sets a parameter, as in a category of one, is fitted with no residual.
    if rows.clusters is None and bool(rows.mean(leverage > _MOST_LEVERAGE)):
        imported = imported + _typical_covariance(curvature, leverage > _MOST_LEVERAGE)
    if rows.are_independent:
        freedom, inflation = units - fitted - curvature.spectrum.rank / at.width, 1.0
    elif rows.clusters is not None and _has_blind_direction(curvature):
        return _CLUSTER_EFFECTS
    elif rows.timeline is not None:
        # The fit draws on all waves, so it costs the slow ones leverage but no degrees of freedom.
        leverage = _cluster_leverage(curvature, rows.as_clusters())
        freedom, inflation = units - 1, (units - 1) / units
    else:
        leverage = _cluster_leverage(curvature, rows)
        absorbed = float(rows.mean(leverage)) * units
        freedom, inflation = units - fitted - max(absorbed, 1), (units - 1) / units
    if freedom < FEWEST_DEGREES:
        return _TOO_FEW
    # Residuals are smaller than the errors, the more so where a row or cluster has high leverage.
    influence = rows.centred(influence) / (1 - leverage.clamp(max=_MOST_LEVERAGE))[:, None]
    optimism = max(sum(h * term.optimism for h, term in terms), 0)
    inflation *= overfitting(rows.fitting_count, fitted) * (1 + optimism)
    covariance = inflation * rows.sampling_covariance(influence) + imported
    free = len(at.theta) if curvature.face is None else len(curvature.face)
    return Uncertainty(
        curvature.root.T @ covariance @ curvature.root, freedom, curvature.spectrum.rank == free
    )


def _whitened_curvature(curvature: DenseCurvature, objective: Objective) -> Tensor | None:
    """Return the objective's curvature in the sketch's coordinates, unless it is the identity."""
    at = curvature.at
    extras = [(h, term.curvatures(at.outputs)) for h, term in objective.parts[0].terms]
    if isinstance(curvature.operator, GaussNewton):
        extras.append((1.0, at.output_curvature.negative))
    changes = [h * extra for h, extra in extras if extra is not None]
    if not changes:
        return None
    identity = torch.diag(torch.ones_like(curvature.spectrum.values))
    return identity + curvature.whitened(sum(changes[1:], changes[0]))


def _typical_covariance(curvature: LocalCurvature, chosen: Tensor | bool = True) -> Tensor:
    """Return the covariance that the chosen rows add if their errors are of the average size."""
    rows = curvature.rows
    return curvature.whitened((rows.shares * chosen)[:, None] * rows.mean(curvature.at.slopes**2))


def _has_blind_direction(curvature: LocalCurvature) -> bool:
    """Tell whether, in some direction, the fit has cancelled every cluster's error."""
    root = Spectrum(_typical_covariance(curvature), 1e-8).root
    rows = Rows(curvature.rows.shares, curvature.rows.clusters, curvature.rows.ranks)
    seen = rows.sampling_covariance(curvature.own_sketch @ root.T)
    return len(seen) > 0 and float(torch.linalg.eigvalsh(seen)[0]) < _BLIND


def _cluster_leverage(curvature: LocalCurvature, rows: Rows) -> Tensor:
    """Return for each row the part of its cluster's gradient that the fit has absorbed."""
    gradients = rows.cluster_sums(rows.centred(curvature.own_sketch))
    changes = torch.einsum("nr,rnk->nk", gradients, curvature.responses.double())
    curved = curvature.at.output_curvature.root_transposed(changes).square().sum(1, keepdim=True)
    absorbed = rows.cluster_sums(curved)[:, 0] / rows.effective_count
    return (absorbed / gradients.square().sum(1)).nan_to_num(0, 0, 0)


def _unlabelled_covariance(curvature: DenseCurvature, objective: Objective) -> Tensor:
    total = torch.diag(torch.zeros_like(curvature.spectrum.values))
    if len(objective.parts) > 1:
        point = objective.at(curvature.at.theta, curvature.at)
        for part, at in zip(objective.parts[1:], point.linearizations[1:], strict=True):
            total += part.problem.rows.sampling_covariance(curvature.sketch(part.slopes(at), at))
    return total
