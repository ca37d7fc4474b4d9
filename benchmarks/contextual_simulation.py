"""The paper's simulated contextual newsvendor, then uneven noise and bad forecasts."""

import itertools
import math

import numpy as np
import pandas as pd
from scipy import stats
from sklearn.ensemble import RandomForestRegressor

from benchmarks import report
from benchmarks.contextual_methods import (
    best_in_hindsight,
    orders_by,
    over_grid,
    residual_quantile,
)
from torch_eoplus import Analytic, Bootstrap, Fixed, NewsvendorLoss, baselines
from torch_eoplus.contextual import Kernel, NearestNeighbors, Reweighted, WeightedCorrector

QUERIES = 200
NOISES = {"normal": stats.norm(), "Laplace": stats.laplace(scale=math.sqrt(0.5))}
PRICES = (5, 20)
WEIGHTS = {"kNN": NearestNeighbors(standardize=False), "kernel": Kernel(standardize=False)}
FORECASTS = ("exact", "noisy", "forest")
BAD_FORECASTS = ("noise", "+2 sd", "−2 sd")
WITH_FORECAST = {
    "bootstrap": Bootstrap(),
    "mean shift": Fixed(-1),
    "reweighted": Reweighted(),
}
WITHOUT_FORECAST = {
    **over_grid("χ²", baselines.ChiSquareDRO, np.arange(1, 11) * 0.003),
    **over_grid("CVaR", baselines.CVaR, np.arange(1, 20) * 0.05),
    **over_grid(
        "regularised", baselines.Regularization, [0.001, 0.003, 0.01, *np.arange(1, 10) * 0.03]
    ),
}
# Excess costs: a row for each repeat, and a column for each (setting, forecast, method).
Results = pd.DataFrame


def mean_demand(features: np.ndarray) -> np.ndarray:
    """Return 5 + Bᵀu + sin‖u‖. The paper does not give B; here it is all ones."""
    return 5 + features.sum(1) + np.sin(np.linalg.norm(features, axis=1))


def uneven_spread(features: np.ndarray) -> np.ndarray:
    """Return a standard deviation between 0.25 and 1.75, which averages 1."""
    return 0.25 + 1.5 * features[:, 0]


def unit_cost(noise: str, price: int, margin: np.ndarray) -> np.ndarray:
    """Return the exact expected cost of ordering `margin` against noise of variance 1."""
    if noise == "normal":
        unmet = stats.norm.pdf(margin) - margin * stats.norm.sf(margin)
    else:
        unmet = np.maximum(-margin, 0) + np.exp(-math.sqrt(2) * np.abs(margin)) / math.sqrt(8)
    return margin + price * unmet


class Market:
    """One draw of a history and of queries, which follow it in every array."""

    def __init__(self, seed: int, rows: int, noise: str, uneven: bool) -> None:
        self.random = np.random.default_rng([seed, rows, list(NOISES).index(noise), uneven])
        self.rows, self.noise = rows, noise
        self.features = self.random.random((rows + QUERIES, 5))
        self.mean = mean_demand(self.features)
        self.spread = uneven_spread(self.features) if uneven else np.ones(len(self.mean))
        self.demand = (self.mean + self.spread * self._noise(len(self.mean)))[:rows]

    def _noise(self, count: int) -> np.ndarray:
        return NOISES[self.noise].rvs(count, random_state=self.random)

    def forecast(self, kind: str) -> np.ndarray:
        """Return one kind of forecast for every row."""
        if kind == "forest":
            elsewhere = self.random.beta(1.5, 1.5, (10 * self.rows, 5))
            model = RandomForestRegressor(50, min_samples_leaf=5, random_state=0)
            model.fit(elsewhere, mean_demand(elsewhere) + self._noise(len(elsewhere)))
            return model.predict(self.features)
        error, deviation = self.random.normal(size=len(self.mean)), self.demand.std()
        return {
            "exact": self.mean,
            "noisy": self.mean + 5 / self.rows * error,
            "noise": self.demand.mean() + deviation * error,
            "+2 sd": self.mean + 2 * deviation,
            "−2 sd": self.mean - 2 * deviation,
        }[kind]

    def excess_cost(self, price: int, orders: np.ndarray) -> float:
        """Return the mean over the queries of the expected cost above the best order's."""
        mean, spread = self.mean[self.rows :], self.spread[self.rows :]
        best = unit_cost(self.noise, price, NOISES[self.noise].ppf(1 - 1 / price))
        return float(
            np.mean(spread * (unit_cost(self.noise, price, (orders - mean) / spread) - best))
        )


def repeat(seed: int, rows: int, uneven: bool, kinds: tuple[str, ...]) -> dict[str, float]:
    """Return the excess costs on one draw, keyed `setting/forecast/method`."""
    costs = {}
    for noise in NOISES:
        market = Market(seed, rows, noise, uneven)
        past, queries = np.split(market.features, [rows])
        for kind in kinds:
            past_forecast, forecast = np.split(market.forecast(kind), [rows])
            methods = {"EO-M": Analytic()}
            if kind in FORECASTS and not uneven:
                methods |= WITH_FORECAST | (WITHOUT_FORECAST if kind == "exact" else {})
            for price, weights in itertools.product(PRICES, WEIGHTS):
                loss = NewsvendorLoss(cost=1, price=price)
                corrector = WeightedCorrector(loss, WEIGHTS[weights])
                corrector.fit(past, market.demand, past_forecast)
                orders = orders_by(corrector, methods, queries, forecast) | {
                    "EO": corrector.predict(queries).numpy(),
                    "default": corrector.predict(queries, forecast).numpy(),
                    "quantile": residual_quantile(
                        market.demand, past_forecast, forecast, loss.quantile
                    ),
                }
                for method, order in orders.items():
                    key = f"{noise}, p = {price}, {weights}/{kind}/{method}"
                    costs[key] = market.excess_cost(price, order)
    return costs


def relative(results: Results, kind: str, method: str) -> pd.DataFrame:
    """Return a method's excess costs over weighted EO's mean: (repeats, settings)."""
    columns = {}
    for setting in results.columns.unique(0):
        costs = dict(results[setting][kind].items())
        if method not in costs:  # A grid of strengths, of which zero is weighted EO itself.
            costs[method] = best_in_hindsight(method, costs | {f"{method} 0": costs["EO"]})
        columns[setting] = costs[method] / costs["EO"].mean()
    return pd.DataFrame(columns)


def ratio(results: Results, kinds: tuple[str, ...], method: str, setting: str | None = None) -> str:
    """Format the ratio to weighted EO, averaged over `kinds` and over one setting or all."""
    frames = (sum(relative(results, kind, name) for kind in kinds) for name in (method, "EO"))
    return report.ratio_text(
        *(frame[setting] if setting else frame.mean(axis=1) for frame in frames)
    )


def worst_ratio(results: Results, kind: str) -> str:
    """Format the default's ratio in the setting where it is highest."""
    return ratio(results, (kind,), "default", relative(results, kind, "default").mean().idxmax())


def paper_tables(run: report.Run, results: Results) -> None:
    """Print EO-M and the default by setting, then every method by forecast."""
    pairs = list(itertools.product(("EO-M", "default"), FORECASTS))
    rows = [
        [
            setting,
            f"{results[setting]['exact']['EO'].mean():.3f}",
            *(ratio(results, (kind,), method, setting) for method, kind in pairs),
        ]
        for setting in results.columns.unique(0)
    ]
    header = ["Setting", "Excess cost of EO", *(f"{method}, {kind}" for method, kind in pairs)]
    report.show("contextual-settings", header, rows)

    names = {
        "default": "Default",
        "quantile": "Forecast plus residual quantile",
        "EO-M": "EO-M, analytical",
        "bootstrap": "EO-M, bootstrap",
        "mean shift": "Mean shift (fixed H = −1)",
        "reweighted": "Reweighting to the mean",
    }
    groups = [*((kind,) for kind in FORECASTS), FORECASTS]
    rows = [[name, *(ratio(results, g, method) for g in groups)] for method, name in names.items()]
    for method in ("χ²", "CVaR", "regularised"):
        rows.append([f"Weighted EO, {method}", "", "", "", ratio(results, ("exact",), method)])
    run.table("contextual-methods", ["Method", "Exact", "Noisy", "Forest", "All"], rows)


def uneven_table(run: report.Run, by_rows: dict[int, Results]) -> None:
    """Print the default against the residual quantile."""
    rows = []
    for count, results in by_rows.items():
        default, quantile = (relative(results, "exact", m).mean() for m in ("default", "quantile"))
        ratios = (ratio(results, ("exact",), method) for method in ("default", "quantile", "EO-M"))
        rows.append([count, *ratios, f"{(default < quantile).sum()} of {len(default)}"])
    header = ["Rows", "Default", "Residual quantile", "EO-M", "Default beats the quantile in"]
    run.table("contextual-uneven", header, rows)


def bad_table(run: report.Run, results: Results) -> None:
    """Print the harm that each bad forecast does."""
    rows = [
        [
            kind,
            ratio(results, (kind,), "default"),
            worst_ratio(results, kind),
            *(ratio(results, (kind,), method) for method in ("quantile", "EO-M")),
        ]
        for kind in BAD_FORECASTS
    ]
    header = ["Forecast", "Default", "Default, worst setting", "Residual quantile", "EO-M"]
    run.table("contextual-bad", header, rows)


def main() -> None:
    """Run the simulation."""
    parser = report.parser(__doc__)
    parser.add_argument("--repeats", type=int, default=30, help="data sets for each setting")
    parser.add_argument("--rows", type=int, default=200, help="rows in each data set")
    arguments = parser.parse_args()
    run = report.Run("contextual_simulation", arguments)

    def results(*case: object) -> Results:
        frame = pd.DataFrame(
            run.case(repr((seed, *case)), repeat, seed, *case) for seed in range(arguments.repeats)
        )
        frame.columns = pd.MultiIndex.from_tuples(tuple(key.split("/")) for key in frame.columns)
        return frame

    rows = arguments.rows
    paper_tables(run, results(rows, False, FORECASTS))
    uneven_table(run, {count: results(count, True, ("exact",)) for count in (rows, 5 * rows)})
    bad_table(run, results(rows, False, BAD_FORECASTS))


if __name__ == "__main__":
    main()
