"""The `Bootstrap` method."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor

from torch_eoplus.arguments import require_count
from torch_eoplus.errors import EOPlusWarning, InputError, InputTypeError, LimitError
from torch_eoplus.findings import Uncertainty
from torch_eoplus.methods.base import Estimate, Method, Task
from torch_eoplus.methods.bootstrap.refits import ProximalRefit, Refit, Train, UserRefit, WarmRefit
from torch_eoplus.methods.bootstrap.regression import BootstrapFit
from torch_eoplus.methods.bootstrap.replications import Replications
from torch_eoplus.methods.bootstrap.resamples import Resamples
from torch_eoplus.methods.explicit import MOST_ADJUSTMENT_VALUES, FitOptions
from torch_eoplus.methods.feasible import FeasibleSteps
from torch_eoplus.methods.guard import review_moments
from torch_eoplus.methods.local_curvature import (
    DampedCurvature,
    DenseCurvature,
    LocalCurvature,
    SolveOptions,
)
from torch_eoplus.methods.regimes import moment_context
from torch_eoplus.methods.screening import without_futile
from torch_eoplus.methods.selection import Assessment, choose_moments, feasible_adjustment
from torch_eoplus.methods.stages import Stages
from torch_eoplus.moments.base import Moment
from torch_eoplus.moments.family import MomentFamily
from torch_eoplus.numerics.spectrum import Spectrum

_FEWEST_BY_DEFAULT, _MOST_BY_DEFAULT, _FOR_EACH_MOMENT = 200, 2000, 20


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

    def estimate(self, task: Task) -> Estimate:
        """Return the corrected parameters, leaving the model as it is."""
        return _BootstrapStages(task, self).run()


class _BootstrapStages(Stages):
    """The stages of a correction, with refits in place of influence functions."""

    def __init__(self, task: Task, method: Bootstrap) -> None:
        # A model fitted by the user's own criterion is not meant to be at the loss's minimum.
        super().__init__(task, SolveOptions(), FitOptions(), None if method.refit is None else 1)
        self.method = method
        self._replications: Replications | None = None
        if method.refit is not None:
            self.forecast.unconverged = None

    def run(self) -> Estimate:
        task = self.task
        moments, self.passed_over = choose_moments(
            task.sources, moment_context(self.curvature), task, self._assess
        )
        if self.method.refit is None:
            moments, futile = without_futile(moments, self.curvature, task.guard)
            self.passed_over += futile
        if not moments and self.needs_damping:
            return self.conclude("bootstrap")
        fit = self._fit(moments)
        applied = fit.mean.new_zeros(len(self.settled), 0)
        if moments:
            review, self.adjustment, applied = review_moments(
                fit.evidence, fit.sources, fit.adjust, task.guard
            )
            applied = feasible_adjustment(applied, fit.evidence, self._free, task)
            self.reviews.append(review)
            shift = applied @ fit.mean
            if self.needs_damping and self.may_iterate and bool(applied.any()):
                scale = review.scale if task.guard else 1
                shift = shift + scale * self._settling(moments, fit.mean, applied)
            self.shift = self._trusted(shift)
            self.forecast.gain(review.ratio)
        self._report_failures()
        estimate = self.conclude(f"bootstrap of {fit.count:,} replications")
        if isinstance(estimate.uncertainty, str):
            return estimate
        if estimate.uncertainty.centre is None and estimate.theta.equal(task.problem.theta):
            applied = 0 * applied
        return replace(estimate, uncertainty=self._uncertainty(fit, applied, estimate.uncertainty))

    @cached_property
    def _free(self) -> LocalCurvature:
        """The curvature in all directions, since a refit may leave a constraint's face."""
        curvature = self.curvature
        if isinstance(curvature, DenseCurvature) and curvature.face is not None:
            return DenseCurvature(curvature.at, curvature.options)
        return curvature

    def _settling(self, moments: Sequence[Moment], mean: Tensor, matrix: Tensor) -> Tensor:
        """Finish a network's training along the columns of H, as `ExplicitFit.settling` does."""
        curvature, problem, directions = self.curvature, self.task.problem, matrix.T[matrix.any(0)]
        inverse = Spectrum(directions @ curvature.product(directions).T, 1e-6)
        step = -inverse(directions @ curvature.gradient.double()) @ directions
        theta = (self.settled + step).to(self.settled)
        moved = torch.cat([problem.rows.mean(moment.values(problem, theta)) for moment in moments])
        return step + matrix @ (moved - mean)

    def _fit(self, moments: Sequence[Moment]) -> BootstrapFit:
        width = self._width(moments)
        if width * len(self.settled) > MOST_ADJUSTMENT_VALUES:
            raise LimitError(
                f"H would have {len(self.settled):,} × {width:,} entries; the limit is "
                f"{MOST_ADJUSTMENT_VALUES:,}. Use fewer `parameters` or fewer `moments`."
            )
        if self._replications is None:
            self._replications = self._replicate(width)
        fit = BootstrapFit(self._replications, moments, self._free)
        require_enough(fit.count, width)
        return fit

    def _replicate(self, width: int) -> Replications:
        method, task = self.method, self.task
        count = min(max(_FOR_EACH_MOMENT * width, _FEWEST_BY_DEFAULT), _MOST_BY_DEFAULT)
        count = method.replications or count
        require_enough(count, width)
        resamples = Resamples(task.problem, method.seed)
        refit: Refit
        if method.refit is not None:
            refit = UserRefit(resamples, method.refit)
        elif isinstance(self._free, DampedCurvature):
            refit = ProximalRefit(resamples, self._free, task.constraint)
        else:
            assert isinstance(self._free, DenseCurvature)
            refit = WarmRefit(resamples, self._free, task.constraint)
        selects = any(isinstance(source, MomentFamily) for source in task.sources)
        return Replications(resamples, refit, self._free, count, keep=selects)

    def _width(self, moments: Sequence[Moment]) -> int:
        at = self.curvature.at
        return sum(moment.values(at.problem, at.theta).shape[1] for moment in moments)

    def _assess(self, others: list[Moment], candidate: Moment) -> Assessment:
        """Score a candidate by the held-out loss of the corrected refits.

        The paper splits a resample, and holds out one part. Given the data, that part is a fresh
        draw from the rows, so its expected loss is the loss on all of them. Using that takes the
        noise of the split out of the choice, and lets the other part be a whole resample.
        """
        fit = self._fit([*others, candidate])
        own = fit.columns[len(fit.columns) - fit.sources[-1][1] :]
        matrix = fit.adjust(fit.columns).matrix
        change = 2 * (self._held_out_loss(fit.means, matrix) - self._uncorrected_loss)
        ratio = 1 + (change + fit.imported_risk(matrix)) / fit.noise if fit.noise > 0 else 1.0
        ratio *= fit.inflation(len(fit.columns))
        return Assessment(ratio, 1 - fit.adjust(own).gain.ratio, fit.evidence[own])

    @cached_property
    def _uncorrected_loss(self) -> float:
        assert self._replications is not None
        nothing = self.shift.new_zeros(self._replications.count + len(self.shift), 0)
        return self._held_out_loss(nothing, nothing[: len(self.shift)])

    def _held_out_loss(self, means: Tensor, matrix: Tensor) -> float:
        replications, constraint = self._replications, self.task.constraint
        assert replications is not None
        problem = replications.resamples.problem
        objective = replications.refit.objective
        feasible = FeasibleSteps(constraint, torch.clone, self.settled) if constraint else None
        succeeded = [i for i in range(replications.count) if i not in replications.failures]
        place = {index: position for position, index in enumerate(succeeded)}
        total = matrix.new_zeros(())
        for indices, thetas in replications:
            moved = (thetas + means[[place[index] for index in indices]] @ matrix.T).to(thetas)
            moved = feasible.project(moved) if feasible else moved
            total += objective.values(moved, problem.rows.shares[None]).sum()
        return float(self.task.problem.ranks.sum(total)) / len(succeeded)

    def _report_failures(self) -> None:
        assert self._replications is not None
        failures, count = self._replications.failures, self._replications.count
        if failures:
            index, reason = next(iter(failures.items()))
            note = (
                f"{len(failures)} of {count} refits failed and were left out. "
                f"Replication {index} failed because {reason}."
            )
            self.notes.append(note)
            warnings.warn(note, EOPlusWarning, stacklevel=5)

    def _uncertainty(
        self, fit: BootstrapFit, applied: Tensor, analytic: Uncertainty
    ) -> Uncertainty | str:
        """Return the replications' covariance, for a model to which intervals apply."""
        curvature = self._free
        assert isinstance(curvature, DenseCurvature)
        units = curvature.rows.effective_count
        spent = (
            curvature.spectrum.rank / curvature.at.width if curvature.rows.clusters is None else 1
        )
        freedom = min(units - spent, fit.count - 1) - int(applied.any(0).sum())
        if not curvature.exact or freedom < 5:
            return "There are too few replications or rows for an interval. Use more of them."
        # Resampling sees residuals, which are smaller than the errors.
        covariance = fit.covariance(applied) * units / (units - spent)
        covariance = curvature.root.T @ covariance @ curvature.root
        return replace(analytic, covariance=covariance, degrees_of_freedom=freedom)


def require_enough(count: int, width: int) -> None:
    """Refuse too few replications for `width` moments."""
    needed = 2 * width + 4
    if count < needed:
        raise InputError(
            f"{count:,} replications cannot estimate H for {width:,} moment(s): at least "
            f"{needed:,} are needed, and {_FOR_EACH_MOMENT * width:,} or more are advised. Raise "
            "`replications`, use fewer `moments`, or use Analytic()."
        )
