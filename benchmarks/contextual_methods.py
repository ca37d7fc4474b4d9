"""The newsvendor methods that the simulation and the real study both compare."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch

from torch_eoplus.contextual import WeightedCorrector
from torch_eoplus.contextual.methods import Choice, localized


def orders_by(
    corrector: WeightedCorrector, methods: Mapping[str, Choice], features: Any, mean: Any
) -> dict[str, np.ndarray]:
    """Return what `predict` would under each method, without refitting the weights for each."""
    fitted = corrector._require_fitted()
    queries, mean = (torch.tensor(np.asarray(table, dtype=float)) for table in (features, mean))
    blocks = list(fitted.history.neighborhoods(queries))
    orders = {}
    for name, method in methods.items():
        decide = localized(method)._rule(fitted.history, fitted.solver)
        decisions = torch.cat([decide(near, mean[rows, None]) for rows, near in blocks])
        orders[name] = decisions[:, 0].clamp(fitted.floor).numpy()
    return orders


def residual_quantile(demand: Any, past_forecast: Any, forecast: Any, level: float) -> np.ndarray:
    """Return the forecast plus a quantile of its past residuals: a planner's usual order."""
    residuals = np.asarray(demand) - np.asarray(past_forecast)
    return np.asarray(forecast) + np.quantile(residuals, level, method="inverted_cdf")


def over_grid(name: str, method: Callable[[float], Choice], strengths: Any) -> dict[str, Choice]:
    """Return the method at each strength and at its negative, keyed `name strength`."""
    return {f"{name} {sign * s:g}": method(sign * s) for s in strengths for sign in (1, -1)}


def best_in_hindsight(name: str, costs: Mapping[str, np.ndarray]) -> np.ndarray:
    """Return the costs at the strength that is best on these very rows, which flatters it."""
    return min((cost for key, cost in costs.items() if key.startswith(f"{name} ")), key=np.mean)
