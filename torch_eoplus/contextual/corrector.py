"""Fit weights to a history, and turn queries and forecasts into decisions."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Self

import torch
from torch import Tensor

from torch_eoplus.contextual import files
from torch_eoplus.contextual.estimator import Estimator
from torch_eoplus.contextual.fitted import Fitted, Layout
from torch_eoplus.contextual.inputs import Columns, ordinary_mode, read_matrix, require_rows
from torch_eoplus.contextual.methods import Choice, localized
from torch_eoplus.contextual.neighborhoods import History, OwnWeights, Weights
from torch_eoplus.contextual.recentering import ForecastReport, Recentered
from torch_eoplus.contextual.rules import LocalMethod
from torch_eoplus.contextual.solvers import make_solver
from torch_eoplus.errors import EOPlusWarning, InputError, InputTypeError, LimitError, SolverError
from torch_eoplus.problem.data.frames import warn_of_crossed_indexes
from torch_eoplus.problem.data.tables import as_tensor, require_finite
from torch_eoplus.progress import showing_progress, track
from torch_eoplus.storage import PathLike

MAX_COLUMNS = 256


class WeightedCorrector(Estimator):
    """Decide from the past rows that resemble a query, corrected by a forecast of the mean.

    Weighted empirical optimisation (EO) minimises Σᵢ wᵢ(query)·loss(decision, outcomeᵢ). The
    neighbours' mean is off the true one by noise and by bias, and a forecast reveals how far.

    It is also a scikit-learn regressor, to which `mean` can be routed as metadata.

    Args:
        loss: `NewsvendorLoss`, `PinballLoss`, `torch.nn.MSELoss` and `L1Loss` have closed forms.
            Any other must be convex: a `torch.nn` loss, or `(decisions, outcomes) -> one loss a
            row`.
        weights: `NearestNeighbors()`, `Kernel()`, `Tree()`, `Forest()`, or a function
            `(queries, features) -> non-negative weights of shape (queries, rows)`.
        method: `Recentered()` by default; the paper's `Analytic()`, `Bootstrap()` or `Fixed(-1)`
            from `torch_eoplus`; or a comparator: `Reweighted()`, or `ChiSquareDRO`, `CVaR` or
            `Regularization` from `torch_eoplus.baselines`, with a strength.
        nonnegative: Raise negative decisions to zero.
        initial: A decision to start the search from. It is needed if a decision is not shaped
            like an outcome, or the loss is not finite at the mean outcome.
        progress: Show bars always, never, or (`None`) on a terminal.

    Example:
        ```py
        corrector = WeightedCorrector(NewsvendorLoss(cost=1, price=5), Forest(), nonnegative=True)
        corrector.fit(features, demand, mean=past_forecasts)
        orders = corrector.predict(next_features, mean=next_forecasts)
        ```
    """

    def __init__(
        self,
        loss: Callable[..., Tensor],
        weights: Weights | Callable[[Tensor, Tensor], Any],
        *,
        method: Choice | None = None,
        nonnegative: bool = False,
        initial: Any = None,
        progress: bool | None = None,
    ) -> None:
        if isinstance(loss, type) or not callable(loss):
            raise InputTypeError(
                f"`loss` is {loss!r}. Give an instance, such as NewsvendorLoss(cost=1, price=5), "
                "or a function of decisions and outcomes."
            )
        self.loss, self.weights, self.nonnegative = loss, weights, nonnegative
        self.method: Choice | LocalMethod | None = method
        self.initial, self.progress = initial, progress
        self._parts()
        self._fitted: Fitted | None = None

    def fit(self, features: Any, outcomes: Any, mean: Any = None) -> Self:
        """Keep the history, fit the weights and, given `mean`, check the forecast.

        Tables are tensors, arrays or data frames, whose rows pair by position.

        Args:
            features: Shape (rows, features). Their device is the one used from then on, or the
                CPU if it has no float64.
            outcomes: Shape (rows,) or (rows, columns).
            mean: The forecast of each outcome, made without seeing it. Only the default method
                uses it.
        """
        weights, method = self._parts()
        with ordinary_mode(), showing_progress(self.progress):
            warn_of_crossed_indexes(
                {"`features`": features, "`outcomes`": outcomes, "`mean`": mean}
            )
            points, values = read_matrix(features, "features"), read_matrix(outcomes, "outcomes")
            require_rows(values, "outcomes", points)
            if not len(points):
                raise InputError("`features` has no rows. Give the history to decide from.")
            initial = self._read_initial(values.shape[1])
            columns = Columns.of(outcomes, values)
            layout = Layout(
                Columns.of(features, points),
                columns,
                None if mean is None else columns.paired_with(mean),
                flat=as_tensor(outcomes, "`outcomes`").ndim == 1,
                dtype=values.dtype,
            )
            values = values.to(points.device, torch.float64)
            forecasts = None if mean is None else _read_mean(mean, layout, points)
            solver = make_solver(self.loss, values, layout.outcome_shape, initial)
            history = History.fit(points, values, forecasts, weights)
            nonnegative = bool(self.nonnegative)
            fitted = Fitted(self.loss, method, nonnegative, initial, layout, history, solver, None)
            if isinstance(method, Recentered) and forecasts is not None:
                fitted = replace(fitted, report=method._validate(history, solver, fitted.floor))
            _ = fitted.rule  # A method that does not suit the data fails now, not at prediction.
        self._fitted = fitted
        return self

    def predict(self, features: Any, mean: Any = None) -> Tensor:
        """Return a decision for each row of `features`, on the history's device.

        Args:
            features: The columns seen by `fit`. A DataFrame may have them in any order.
            mean: The forecast for each row. Without it, the result is plain weighted EO.

        Returns:
            Shape (rows,) plus that of an outcome, or of `initial`. The dtype is float32 if the
            outcomes were float32 or narrower, and otherwise float64.
        """
        fitted = self._require_fitted()
        history, solver, layout = fitted.history, fitted.solver, fitted.layout
        with ordinary_mode(), showing_progress(self.progress):
            warn_of_crossed_indexes({"`features`": features, "`mean`": mean})
            queries = layout.features.read(features, "features").to(history.features)
            require_finite(queries, f"`features`, in the {queries.dtype} seen by fit,")
            decisions = history.outcomes.new_zeros(len(queries), solver.loss.decision_size)
            forecasts = decisions if mean is None else _read_mean(mean, layout, queries)
            plain = mean is None and fitted.method._uses_mean
            if self._is_clone:  # Scikit-learn's scorers route nothing to predict.
                _warn_of_unused_forecast(fitted, mean)
            if not plain and isinstance(fitted.method, Recentered) and fitted.report is None:
                warnings.warn(
                    "fit was given no `mean`, so the forecast is trusted unchecked, with the "
                    "paper's analytical adjustment. Give fit the past forecasts, or choose "
                    "method=Analytic().",
                    EOPlusWarning,
                    stacklevel=2,
                )
            if len(queries):
                for rows, near in track(history.neighborhoods(queries), "Deciding"):
                    decisions[rows] = (
                        solver.solve(near) if plain else fitted.rule(near, forecasts[rows])
                    )
            decisions = decisions.to(layout.dtype)
            if not bool(decisions.isfinite().all()):
                raise SolverError("A decision overflowed. Rescale the outcomes and the forecast.")
            return decisions.clamp(fitted.floor).reshape(len(queries), *solver.loss.decision_shape)

    def score(
        self, features: Any, outcomes: Any, mean: Any = None, sample_weight: Any = None
    ) -> float:
        """Return minus the mean loss of the decisions for these rows, so that higher is better.

        Args:
            features: As for `predict`.
            outcomes: What came of each row, with the columns seen by `fit`.
            mean: As for `predict`.
            sample_weight: Each row's weight in the mean.
        """
        fitted = self._require_fitted()
        decisions = self.predict(features, mean)
        if not self._is_clone:  # A clone's predict has warned.
            _warn_of_unused_forecast(fitted, mean)
        warn_of_crossed_indexes({"`features`": features, "`outcomes`": outcomes})
        with ordinary_mode():
            values = fitted.layout.outcomes.read(outcomes, "outcomes").to(decisions.device)
            require_rows(values, "outcomes", decisions)
            shares = _read_shares(sample_weight, decisions)
            return -float(shares @ fitted.solver.loss(decisions.reshape(len(values), -1), values))

    @property
    def n_features_in_(self) -> int:
        """The number of features seen by `fit`, under scikit-learn's name."""
        if self._fitted is None:
            raise AttributeError("n_features_in_ is known only after fit.")
        return self._fitted.layout.features.count

    @property
    def report(self) -> ForecastReport | None:
        """What the default method found, or `None` if `fit` did not check a forecast."""
        return self._require_fitted().report

    def save(self, path: PathLike) -> None:
        """Write one versioned file, atomically. It holds the history's rows, and no code."""
        files.save(self._require_fitted(), path)

    @classmethod
    def load(
        cls,
        path: PathLike,
        *,
        loss: Callable[..., Tensor] | None = None,
        weights: Callable[[Tensor, Tensor], Any] | None = None,
        device: torch.device | str = "cpu",
    ) -> Self:
        """Read a saved corrector. Trees load and predict without scikit-learn.

        Args:
            path: The file that `save` wrote.
            loss: Your own loss again, if it was fitted with one.
            weights: Your own weights function again, if it was fitted with one.
            device: Where to keep the history and decide.
        """
        with ordinary_mode():
            own_weights = None if weights is None else _as_weights(weights)
            fitted = files.load(path, loss, own_weights, device)
        corrector = cls(
            fitted.loss,
            fitted.history.weights,
            nonnegative=fitted.nonnegative,
            initial=fitted.initial,
        )
        corrector.method, corrector._fitted = fitted.method, fitted
        return corrector

    def __repr__(self) -> str:
        weights, method = self._parts()
        name = repr(method).removeprefix("Local")
        return f"WeightedCorrector({self.loss!r}, {weights!r}, method={name})"

    def __setstate__(self, state: dict[str, Any]) -> None:
        # The first release kept the constructor's arguments under private names.
        names = "loss", "weights", "method", "nonnegative", "initial", "progress"
        renamed = {f"_{name}": name for name in names if name not in state}
        vars(self).update({renamed.get(key, key): value for key, value in state.items()})

    def __sklearn_is_fitted__(self) -> bool:
        return self._fitted is not None

    def _parts(self) -> tuple[Weights, LocalMethod | Recentered]:
        """Return the checked weights and method."""
        method = Recentered() if self.method is None else self.method
        return _as_weights(self.weights), localized(method)

    def _require_fitted(self) -> Fitted:
        if self._fitted is None:
            raise InputError("This corrector is not fitted. Call fit(features, outcomes) first.")
        return self._fitted

    def _read_initial(self, columns: int) -> Tensor | None:
        """Return `initial`, having checked the sizes whose squares each query will hold."""
        initial = None
        if self.initial is not None:
            initial = as_tensor(self.initial, "`initial`").cpu().to(torch.float64, copy=True)
            require_finite(initial, "`initial`")
            if not initial.numel():
                raise InputError("`initial` is empty. Give one decision, or leave it out.")
        size = max(columns, 0 if initial is None else initial.numel())
        if size > MAX_COLUMNS:
            raise LimitError(
                f"`outcomes` or `initial` has {size:,} columns, above the limit of {MAX_COLUMNS}. "
                "Fit one corrector for each group of columns."
            )
        return initial


def _as_weights(weights: Any) -> Weights:
    if isinstance(weights, Weights):
        return weights
    if isinstance(weights, type) or not callable(weights):
        raise InputTypeError(
            f"`weights` is {weights!r}. Give an instance, such as NearestNeighbors() or Forest(), "
            "or a function of queries and features."
        )
    return OwnWeights(weights)


def _warn_of_unused_forecast(fitted: Fitted, mean: Any) -> None:
    if mean is None and fitted.history.mean is not None and fitted.method._uses_mean:
        warnings.warn(
            "fit was given `mean` and this call was not, so these decisions do not use the "
            "forecast. In scikit-learn, call set_config(enable_metadata_routing=True), leave "
            "`scoring` out, and predict with best_estimator_.predict(features, mean=...).",
            EOPlusWarning,
            stacklevel=3,
        )


def _read_shares(sample_weight: Any, decisions: Tensor) -> Tensor:
    """Return each row's share of a score."""
    given = decisions.new_ones(len(decisions)) if sample_weight is None else sample_weight
    weights = Columns(1, None).read(given, "sample_weight")[:, 0].to(decisions.device).double()
    require_rows(weights, "sample_weight", decisions)
    if bool((weights < 0).any()) or not bool(weights.any()):
        raise InputError("A score needs a row of positive `sample_weight`, and none of negative.")
    return weights / weights.sum()


def _read_mean(mean: Any, layout: Layout, features: Tensor) -> Tensor:
    columns = layout.mean or layout.outcomes.paired_with(mean)
    forecasts = columns.read(mean, "mean")
    require_rows(forecasts, "mean", features)
    return forecasts.to(features.device, torch.float64)
