"""The `Bootstrap` method."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import torch
from torch import Tensor

from torch_eoplus.arguments import require_count
from torch_eoplus.errors import InputError, InputTypeError
from torch_eoplus.findings import Uncertainty
from torch_eoplus.methods.base import Estimator, Method, Options
from torch_eoplus.methods.bootstrap.refits import ProximalRefit, Refit, Train, UserRefit, WarmRefit
from torch_eoplus.methods.bootstrap.regression import BootstrapFit
from torch_eoplus.methods.bootstrap.replications import Replications
from torch_eoplus.methods.bootstrap.resamples import Resamples
from torch_eoplus.methods.feasible import FeasibleSteps
from torch_eoplus.methods.local_curvature import DampedCurvature, DenseCurvature, LocalCurvature
from torch_eoplus.methods.moment_fit import MomentFit
from torch_eoplus.methods.objective import OperatingPoint
from torch_eoplus.methods.sandwich import FEWEST_DEGREES, sandwich
from torch_eoplus.moments.base import Moment
from torch_eoplus.problem.model.constraints import Constraint

_FEWEST_BY_DEFAULT, _MOST_BY_DEFAULT, _FOR_EACH_MOMENT = 200, 2000, 20
"""With 20 replications a moment, estimating Ĥ adds about 5% to the variance that it leaves."""


class Bootstrap(Method):
    """Estimate H by retraining on resamples: Ĥ = −Cov(θ, M̄)·Var(M̄)⁺ over the replications.

    It needs no derivative of the side information, and the curvature of the loss only guides the
    refits and measures risk. So it suits a loss or a moment that is hard to differentiate, and a
    model that was fitted by another criterion than the loss.

    Args:
        replications: The number of resamples, at least 2m + 4 for m moments. By default 20 for
            each moment, between 200 and 2,000.
        refit: `(model, data) -> None`, your own training. It gets a copy of the trained model in
            eval mode and the resampled rows as one batch, and trains that copy in place or returns
            another model. By default the objective is minimised from the trained parameters.
        seed: Of the resamples, and of the global generators during each `refit`.
    """

    def __init__(
        self, *, replications: int | None = None, refit: Train | None = None, seed: int = 0
    ) -> None:
        if replications is not None:
            replications = require_count("replications", replications)
        if refit is not None and not callable(refit):
            raise InputTypeError(f"refit is {refit!r}. Give a function (model, data) that trains.")
        self.replications, self.refit = replications, refit
        self.seed = require_count("seed", seed, 0)

    @property
    def options(self) -> Options:
        """A model fitted by the user's own criterion is not moved to the loss's minimum."""
        return Options() if self.refit is None else Options(steps=1, trained_on_loss=False)

    def estimator(self, point: OperatingPoint, constraint: Constraint | None) -> Estimator:
        return _BootstrapEstimator(point, constraint, self)


@dataclass
class _BootstrapEstimator(Estimator):
    """Ĥ from one set of refits, which are made when first needed."""

    method: Bootstrap
    _replications: Replications | None = None
    description = "bootstrap"

    def fit(self, moments: Sequence[Moment], *, keep: bool = False) -> BootstrapFit:
        """Return Ĥ for the moments. With `keep`, the refits are held for the next ones."""
        fit = BootstrapFit(self._curvature, moments, partial(self._replicate, keep=keep))
        require_enough(fit.count, len(fit.columns))
        self.description = f"bootstrap of {fit.count:,} replications"
        self.warnings = fit.replications.warnings
        return fit

    def score(self, moments: Sequence[Moment]) -> tuple[MomentFit, float]:
        """Score candidates by the held-out loss of the corrected refits.

        The paper splits a resample, and holds out one part. Given the data, that part is a fresh
        draw from the rows, so its expected loss is the loss on all of them. Using that takes the
        noise of the split out of the choice, and lets the other part be a whole resample.
        """
        fit = self.fit(moments, keep=True)
        matrix = fit.adjust(fit.columns).matrix
        change = 2 * (self._held_out_loss(fit.means, matrix) - self._uncorrected_loss)
        ratio = 1 + (change + fit.imported_risk(matrix)) / fit.noise if fit.noise > 0 else 1.0
        return fit, ratio * fit.inflation(len(fit.columns))

    def uncertainty(
        self, point: OperatingPoint, fit: MomentFit | None, applied: Tensor
    ) -> Uncertainty | str:
        """Return the replications' covariance, for a model to which intervals apply."""
        analytic, curvature = sandwich(point), self._curvature
        if isinstance(analytic, str):
            return analytic
        fit = fit or self.fit([])
        assert isinstance(fit, BootstrapFit) and isinstance(curvature, DenseCurvature)
        units = fit.rows.effective_count
        spent = curvature.spectrum.rank / curvature.at.width if fit.rows.clusters is None else 1
        freedom = min(units - spent, fit.count - 1) - int(applied.any(0).sum())
        if not curvature.exact or freedom < FEWEST_DEGREES:
            return "There are too few replications or rows for an interval. Use more of them."
        # Resampling sees residuals, which are smaller than the errors.
        covariance = fit.covariance(applied) * units / (units - spent)
        covariance = curvature.root.T @ covariance @ curvature.root
        return replace(analytic, covariance=covariance, degrees_of_freedom=freedom)

    @cached_property
    def _curvature(self) -> LocalCurvature:
        """The curvature in all directions, since a refit may leave a constraint's face."""
        curvature = self.point.curvature
        if isinstance(curvature, DenseCurvature) and curvature.face is not None:
            return DenseCurvature(curvature.at, curvature.options)
        return curvature

    def _replicate(self, width: int, keep: bool) -> Replications:
        if self._replications is not None:
            return self._replications
        method, curvature = self.method, self._curvature
        count = min(max(_FOR_EACH_MOMENT * width, _FEWEST_BY_DEFAULT), _MOST_BY_DEFAULT)
        count = method.replications or count
        require_enough(count, width)
        resamples = Resamples(curvature.problem, method.seed)
        refit: Refit
        if method.refit is not None:
            refit = UserRefit(resamples, method.refit)
        elif isinstance(curvature, DampedCurvature):
            refit = ProximalRefit(resamples, curvature, self.constraint)
        else:
            assert isinstance(curvature, DenseCurvature)
            refit = WarmRefit(resamples, curvature, self.constraint)
        self._replications = Replications(resamples, refit, curvature, count, keep=keep)
        return self._replications

    @cached_property
    def _uncorrected_loss(self) -> float:
        assert self._replications is not None
        size = len(self.point.theta)
        nothing = self.point.theta.new_zeros(self._replications.count + size, 0).double()
        return self._held_out_loss(nothing, nothing[:size])

    def _held_out_loss(self, means: Tensor, matrix: Tensor) -> float:
        replications, constraint = self._replications, self.constraint
        assert replications is not None
        shares, objective = replications.resamples.problem.rows.shares, replications.refit.objective
        feasible = FeasibleSteps(constraint, torch.clone, self.point.theta) if constraint else None
        succeeded = [i for i in range(replications.count) if i not in replications.failures]
        place = {index: position for position, index in enumerate(succeeded)}
        total = matrix.new_zeros(())
        for indices, thetas in replications:
            moved = (thetas + means[[place[index] for index in indices]] @ matrix.T).to(thetas)
            moved = feasible.project(moved) if feasible else moved
            total += objective.values(moved, shares[None]).sum()
        return float(replications.ranks.sum(total)) / len(succeeded)


def require_enough(count: int, width: int) -> None:
    """Refuse too few replications for `width` moments."""
    needed = 2 * width + 4
    if count < needed:
        raise InputError(
            f"{count:,} replications cannot estimate H for {width:,} moment(s): at least "
            f"{needed:,} are needed, and {_FOR_EACH_MOMENT * width:,} or more are advised. Raise "
            "`replications`, use fewer `moments`, or use Analytic()."
        )
