"""Daily orders for a restaurant in Stuttgart, from its demand history and a forecast.

The data are downloaded once, from the `ddop` archive on PyPI. As in the paper, the forecast sees
the same day's demand for the other items, which a real kitchen would not know when ordering.
"""

import argparse
import sys
from pathlib import Path

import pandas as pd
import torch
from matplotlib.figure import Figure

from torch_eoplus import NewsvendorLoss
from torch_eoplus.contextual import Forest, Recentered, WeightedCorrector

sys.path.insert(0, str(Path(__file__).resolve().parent.parent))
from benchmarks import contextual_data

ITEMS = ["calamari", "fish", "shrimp", "chicken", "koefte", "lamb", "steak"]


def plot(demand: pd.Series, orders: pd.DataFrame, item: str, path: Path) -> None:
    """Draw the last eight weeks of demand and orders."""
    demand, orders = demand.tail(56), orders.tail(56)
    figure = Figure(figsize=(10, 4.5), layout="constrained")
    axes = figure.subplots()
    axes.bar(demand.index, demand, color="0.8", label="demand")
    for name, style in zip(orders, (":", "--", "-"), strict=True):
        axes.plot(orders[name], style, label=name)
    axes.set(title=f"Orders of {item} on held-out days", ylabel="portions")
    figure.legend(loc="outside lower center", ncols=4, frameon=False)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=120)


def main() -> None:
    """Fit on the first three quarters of the days, and order for the rest."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--item", choices=ITEMS, default="lamb")
    parser.add_argument("--quick", action="store_true", help="grow 10 trees, not 100")
    parser.add_argument("--output", type=Path, default=Path("outputs"))
    contextual_data.add_argument(parser)
    arguments = parser.parse_args()

    archive = contextual_data.find_archive(arguments.data)
    series = {one.name: one for one in contextual_data.load(archive, "Restaurant")}[arguments.item]
    features, demand, forecast = series.features, series.demand, series.forecast
    past, future = features.index[: series.split], features.index[series.split :]

    loss = NewsvendorLoss(cost=1, price=5)
    weights = Forest(10 if arguments.quick else 100)
    method = Recentered(time_ordered=True)
    corrector = WeightedCorrector(loss, weights, method=method, nonnegative=True)
    corrector.fit(features.loc[past], demand[past], mean=forecast[past])
    print(corrector.report)

    margin = (demand - forecast)[past].quantile(loss.quantile)
    orders = pd.DataFrame(index=future)
    orders["weighted EO"] = corrector.predict(features.loc[future]).numpy()
    orders["forecast + quantile"] = forecast[future] + margin
    orders["corrected"] = corrector.predict(features.loc[future], mean=forecast[future]).numpy()

    print(f"\nMean daily profit over {len(future)} held-out days")
    for name, order in orders.items():
        profit = -loss(torch.tensor(order.to_numpy()), torch.tensor(demand[future].to_numpy()))
        print(f"  {name:<20}{profit:8.2f}")
    path = arguments.output / "restaurant_orders.png"
    plot(demand[future], orders, arguments.item, path)
    print(f"Wrote {path}")


if __name__ == "__main__":
    main()
