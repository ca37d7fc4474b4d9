"""Time and memory of forest-weighted orders, against `quantile-forest`."""

import multiprocessing
import resource
import sys
import time
import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from quantile_forest import RandomForestQuantileRegressor

from benchmarks import report
from benchmarks.contextual_simulation import mean_demand, uneven_spread, unit_cost
from torch_eoplus import NewsvendorLoss
from torch_eoplus.contextual import Forest, WeightedCorrector

LOSS = NewsvendorLoss(cost=1, price=5)
QUERIES = 10_000
Predictor = Callable[[np.ndarray], np.ndarray]


def seconds(predict: Predictor, queries: np.ndarray) -> float:
    """Return the least CPU time of three calls."""
    times = []
    for _ in range(3):
        start = time.process_time()
        predict(queries)
        times.append(time.process_time() - start)
    return min(times)


def measure(predict: Predictor, scaling: bool) -> dict[str, float]:
    """Return the time, the process's peak memory so far, and the orders' excess cost."""
    queries = np.random.default_rng(1).random((10 * QUERIES, 5))
    few = queries[:QUERIES]
    result = {"seconds": seconds(predict, few)}
    if scaling:
        result["growth"] = seconds(predict, queries) / result["seconds"]
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    result["memory"] = peak / 2 ** (30 if sys.platform == "darwin" else 20)
    spread = uneven_spread(few)
    cost = unit_cost("normal", 5, (predict(few) - mean_demand(few)) / spread)
    best = unit_cost("normal", 5, np.linspace(0, 2, 2001)).min()
    return result | {"excess": float(np.mean(spread * (cost - best)))}


def history(rows: int) -> tuple[np.ndarray, np.ndarray]:
    """Return features and demand from the simulation with uneven noise."""
    random = np.random.default_rng(0)
    features = random.random((rows, 5))
    return features, mean_demand(features) + uneven_spread(features) * random.normal(size=rows)


def ours(rows: int) -> dict[str, dict[str, float]]:
    """Measure plain and corrected orders."""
    torch.set_num_threads(1)
    features, demand = history(rows)
    corrector = WeightedCorrector(LOSS, Forest()).fit(features, demand, mean_demand(features))
    return {
        "`Forest()`, plain": measure(lambda q: corrector.predict(q).numpy(), True),
        "`Forest()`, with the exact forecast": measure(
            lambda q: corrector.predict(q, mean_demand(q)).numpy(), True
        ),
    }


def peer(rows: int) -> dict[str, dict[str, float]]:
    """Measure `quantile-forest` on a forest with the same options, with both kinds of leaves."""
    forest = RandomForestQuantileRegressor(
        min_samples_leaf=5, min_samples_split=10, random_state=0, warm_start=True
    )
    predict = partial(forest.predict, quantiles=LOSS.quantile)
    forest.fit(*history(rows))
    sampled = measure(predict, False)
    with warnings.catch_warnings(action="ignore"):  # It warns that no new tree is grown.
        forest.set_params(max_samples_leaf=None).fit(*history(rows))
    return {
        "`quantile-forest`, every row of a leaf": measure(predict, False),
        "`quantile-forest`, one row of a leaf (its default)": sampled,
    }


def main() -> None:
    """Run each library in a process of its own, so that its peak memory is its own."""
    parser = report.parser(__doc__)
    parser.add_argument("--rows", type=int, default=100_000, help="rows in the history")
    arguments = parser.parse_args()
    run = report.Run("contextual_speed", arguments)
    results = {}
    for library in (ours, peer):
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            key = f"{library.__name__} {arguments.rows}"
            results |= run.case(key, pool.apply, library, (arguments.rows,))
    rows = [
        [
            name,
            f"{result['seconds']:.2f}",
            f"{result['growth']:.1f}×" if "growth" in result else "",
            f"{result['memory']:.2f}",
            f"{result['excess']:.4f}",
        ]
        for name, result in results.items()
    ]
    header = ["Orders from", "Seconds", "Ten times the queries", "Peak GiB", "Excess cost"]
    run.table("contextual-speed", header, rows)


if __name__ == "__main__":
    main()
