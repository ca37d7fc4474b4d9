"""The `Bootstrap` method."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

from torch import Tensor

from torch_eoplus.arguments import require_count, require_number
from torch_eoplus.errors import InputError, InputTypeError
from torch_eoplus.findings import Uncertainty
from torch_eoplus.methods.base import Estimator, Method, Options
from torch_eoplus.methods.bootstrap.refits import ProximalRefit, Refit, Train, UserRefit, WarmRefit
from torch_eoplus.methods.bootstrap.regression import BootstrapFit
from torch_eoplus.methods.bootstrap.replications import Replications
from torch_eoplus.methods.bootstrap.resamples import Resamples
from torch_eoplus.methods.local_curvature import DampedCurvature, DenseCurvature, LocalCurvature
from torch_eoplus.methods.moment_fit import MomentFit
from torch_eoplus.methods.objective import OperatingPoint
from torch_eoplus.methods.sandwich import FEWEST_DEGREES, sandwich
from torch_eoplus.moments.base import Moment
from torch_eoplus.problem.model.constraints import Constraint

_FEWEST_BY_DEFAULT, _MOST_BY_DEFAULT, _FOR_EACH_MOMENT = 200, 2000, 20
"""With 20 replications a moment, estimating Ĥ adds about 5% to the variance that it leaves."""
_SHORT_BLOCKS = 1.5
"""Refits are shared, unless a candidate's persistence needs blocks this many times longer."""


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
        split: The paper's joint algorithm to the letter: refit on this share of each resample, and
            choose H and a family's candidate by the loss on the rest. That is noisier, and slower.
    """

    split_share: float | None = None

    def __init__(
        self,
        *,
        replications: int | None = None,
        refit: Train | None = None,
        seed: int = 0,
        split: float | None = None,
    ) -> None:
        if replications is not None:
            replications = require_count("replications", replications)
        if refit is not None and not callable(refit):
            raise InputTypeError(f"refit is {refit!r}. Give a function (model, data) that trains.")
        self.replications, self.refit = replications, refit
        self.seed = require_count("seed", seed, 0)
        if split is not None:
            self.split_share = require_number("split", split, positive=True, below=1)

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
        draw from the rows, so its expected loss is the loss on all of them. The default uses that,
        which takes the noise of the split out of the choice and lets whole resamples be refitted.
        """
        fit = self.fit(moments, keep=True)
        matrix = fit.adjust(fit.columns).matrix
        change = 2 * fit.held_out.change(matrix, self.constraint)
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
        units = fit.units
        spent = curvature.spectrum.rank / curvature.at.width if fit.rows.are_independent else 1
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

    def _replicate(self, width: int, block: int, keep: bool) -> Replications:
        if self._replications and block <= _SHORT_BLOCKS * self._replications.resamples.block:
            return self._replications
        method, curvature = self.method, self._curvature
        count = min(max(_FOR_EACH_MOMENT * width, _FEWEST_BY_DEFAULT), _MOST_BY_DEFAULT)
        count = method.replications or count
        require_enough(count, width)
        resamples = Resamples(curvature.problem, method.seed, block, method.split_share)
        refit: Refit
        if method.refit is not None:
            refit = UserRefit(resamples, method.refit)
        elif isinstance(curvature, DampedCurvature):
            refit = ProximalRefit(resamples, curvature, self.constraint)
        else:
            assert isinstance(curvature, DenseCurvature)
            refit = WarmRefit(resamples, curvature, self.constraint)
        keep = keep or resamples.is_split
        self._replications = Replications(resamples, refit, curvature, count, keep=keep)
        return self._replications


def require_enough(count: int, width: int) -> None:
    """Refuse too few replications for `width` moments."""
    needed = 2 * width + 4
    if count < needed:
        raise InputError(
            f"{count:,} replications cannot estimate H for {width:,} moment(s): at least "
            f"{needed:,} are needed, and {_FOR_EACH_MOMENT * width:,} or more are advised. Raise "
            "`replications`, use fewer `moments`, or use Analytic()."
        )
