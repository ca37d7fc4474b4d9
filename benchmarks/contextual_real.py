"""The paper's newsvendor study on the Restaurant, Bakery and SID demand series.

The second table sets the paper's methods beside its own figures, with χ² and regularised EO at
their best strength on the test days. The figures differ for several reasons:

- The paper does not name its forecast models, density estimate, strengths or test days.
- Its Restaurant summaries include the predicted day. Here they end the day before.
- The files' weekday column is wrong in Bakery and SID, and is recomputed here.
- It averages 5 to 40 seeds; this is one.
"""

from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats
from tqdm import tqdm

from benchmarks import contextual_data, report
from benchmarks.contextual_data import Series
from benchmarks.contextual_methods import (
    best_in_hindsight,
    orders_by,
    over_grid,
    residual_quantile,
)
from torch_eoplus import Analytic, Fixed, NewsvendorLoss, baselines
from torch_eoplus.contextual import Forest, NearestNeighbors, Recentered, Tree, WeightedCorrector

LOSS = NewsvendorLoss(cost=1, price=5)
WEIGHTS = {"kNN": NearestNeighbors(), "tree": Tree(), "forest": Forest()}
METHODS = {
    "EO-M": Analytic(),
    "fixed": Fixed(-1),
    **over_grid("χ²", baselines.ChiSquareDRO, [0.001, 0.005, 0.01, 0.05, 0.1, 0.5, 1]),
    **over_grid("regularised", baselines.Regularization, [1e-4, 1e-3, 0.01, 0.05, 0.1, 0.5, 1, 5]),
}
# Lam and Wang's table: the cost of EO, then the savings of EO-M, fixed, feature, χ², regularised.
PAPER = {
    ("Restaurant", "kNN"): "−61.0 1.49*** 1.53** −0.03 0.17* 0.10",
    ("Restaurant", "tree"): "−59.7 2.69*** 2.72*** 0.22 0.51** 0.22*",
    ("Restaurant", "forest"): "−62.0 0.33 0.00 1.11*** 0.08 0.09",
    ("Bakery", "kNN"): "−336.5 25.97*** 28.35*** – 0.51*** 0.19***",
    ("Bakery", "tree"): "−356.9 16.20*** 19.95*** – 1.41*** 0.24**",
    ("Bakery", "forest"): "−361.6 5.87*** −3.02 – 0.23* 0.74***",
    ("SID", "kNN"): "−193.1 1.58*** 1.39*** – 0.02*** 0.01**",
    ("SID", "tree"): "−194.5 1.50*** 1.79*** – 0.35*** 0.06***",
    ("SID", "forest"): "−195.1 1.43*** 0.88** – 0.06*** 0.07***",
}
Costs = dict[str, np.ndarray]


def study(series: Series, weights: str) -> dict[str, float]:
    """Return each method's mean cost on the last quarter of a series."""
    past, future = slice(series.split), slice(series.split, None)
    features, demand, forecast = (
        series.features,
        series.demand.to_numpy(),
        series.forecast.to_numpy(),
    )
    corrector = WeightedCorrector(
        LOSS,
        WEIGHTS[weights],
        method=Recentered(time_ordered=True),
        nonnegative=True,
        progress=False,
    )
    corrector.fit(features[past], demand[past], forecast[past])
    orders = orders_by(corrector, METHODS, features[future], forecast[future])
    orders["EO"] = corrector.predict(features[future]).numpy()
    orders["default"] = corrector.predict(features[future], forecast[future]).numpy()
    quantile = residual_quantile(demand[past], forecast[past], forecast[future], LOSS.quantile)
    orders["quantile"] = quantile.clip(0)
    if series.others is not None:
        wider = features.join(series.others)
        orders["feature"] = corrector.fit(wider[past], demand[past]).predict(wider[future]).numpy()
    return {
        name: float(np.mean(LOSS.cost * order - LOSS.price * np.minimum(order, demand[future])))
        for name, order in orders.items()
    }


def run_data_set(run: report.Run, data: Path, name: str, most: int | None) -> dict[str, Costs]:
    """Return each method's cost on each series, for each kind of weights."""

    @cache
    def load() -> list[Series]:  # A resumed run need not forecast a finished data set again.
        return contextual_data.load(contextual_data.find_archive(data), name, most)

    def compute(index: int) -> dict[str, dict[str, float]]:
        return {weights: study(load()[index], weights) for weights in WEIGHTS}

    count = run.case(f"{name} count", lambda: len(load()))
    cases = [run.case(f"{name} {i}", compute, i) for i in tqdm(range(count), name, disable=None)]
    frames = {weights: pd.DataFrame(case[weights] for case in cases) for weights in WEIGHTS}
    return {
        weights: {k: v.to_numpy() for k, v in frame.items()} for weights, frame in frames.items()
    }


def saving(baseline: np.ndarray, cost: np.ndarray) -> str:
    """Format the mean saving over series, with the stars of a one-sided paired t-test."""
    saved = baseline - cost
    p_value = stats.ttest_1samp(saved, 0, alternative="greater").pvalue if saved.std() else 1
    stars = r"\*" * sum(bool(p_value < level) for level in (0.1, 0.05, 0.01))
    return f"{saved.mean():.2f} ± {stats.sem(saved):.2f}{stars}".replace("-", "−")


def tables(run: report.Run, results: dict[tuple[str, str], Costs]) -> None:
    """Print the default against its rivals, and the paper's table beside this one."""
    rivals = {"EO": "weighted EO", "EO-M": "EO-M", "quantile": "residual quantile"}
    rows = [
        [*pair, len(costs["EO"]), *(saving(costs[rival], costs["default"]) for rival in rivals)]
        for pair, costs in results.items()
    ]
    means = np.array(
        [[np.mean(c[rival] - c["default"]) for rival in rivals] for c in results.values()]
    )
    rows.append(["Pairs won", "", "", *(f"{wins} of {len(means)}" for wins in (means > 0).sum(0))])
    rows.append(["Mean of the pairs", "", "", *(f"{mean:.2f}" for mean in means.mean(0))])
    header = ["Data", "Weights", "Series", *(f"Against {rival}" for rival in rivals.values())]
    run.table("contextual-real", header, rows)

    rows = []
    for pair, costs in results.items():
        tuned = [best_in_hindsight(name, costs) for name in ("χ²", "regularised")]
        others = [costs["EO-M"], costs["fixed"], costs.get("feature"), *tuned]
        savings = ["–" if cost is None else saving(costs["EO"], cost) for cost in others]
        rows.append([*pair, "here", f"{costs['EO'].mean():.1f}".replace("-", "−"), *savings])
        rows.append(["", "", "paper", *PAPER[pair].replace("*", r"\*").split()])
    header = [
        "Data",
        "Weights",
        "",
        "Cost of EO",
        "EO-M",
        "Fixed",
        "EO-feature",
        "χ²",
        "Regularised",
    ]
    report.show("contextual-paper", header, rows)


def main() -> None:
    """Run the study."""
    parser = report.parser(__doc__)
    parser.add_argument("--quick", action="store_true", help="three series of each data set")
    contextual_data.add_argument(parser)
    arguments = parser.parse_args()
    if arguments.quick and arguments.write:
        parser.error("the docs report all series, so --write cannot go with --quick")
    run = report.Run("contextual_real_quick" if arguments.quick else "contextual_real", arguments)
    results = {}
    for name in contextual_data.FILES:
        by_weights = run_data_set(run, arguments.data, name, 3 if arguments.quick else None)
        results |= {(name, weights): costs for weights, costs in by_weights.items()}
    tables(run, results)


if __name__ == "__main__":
    main()
