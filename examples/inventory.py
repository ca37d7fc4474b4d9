"""Order three products from 60 days of sales, when each one's mean demand is known.

Demand is simulated and skewed, so the best orders are known. The means stand for what a chain
knows from its other shops: they carry over between shops, while the spread does not.
"""

import argparse
import math

import torch
from torch import Tensor
from torch.distributions import Gamma

import torch_eoplus as eo

MEANS = torch.tensor([40.0, 120.0, 300.0])
SHAPES = torch.tensor([4.0, 9.0, 16.0])
SHELF = torch.tensor([80.0, 200.0, 370.0])
LOSS = eo.NewsvendorLoss(cost=1.0, price=4.0)
DAYS = 60


def demand(days: int) -> Tensor:
    """Return whole units sold, shape (days, products)."""
    return Gamma(SHAPES, SHAPES / MEANS).sample((days,)).round()


def best_order(sales: Tensor) -> eo.Decision:
    """Return the order that would have earned most on these days, within the shelf space."""
    quantile = sales.sort(0).values[math.ceil(LOSS.quantile * len(sales)) - 1]
    return eo.Decision(quantile.minimum(SHELF))


def main() -> None:
    """Correct one shop's order, then measure the lost profit over many shops."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="20 shops instead of 300")
    shops = 20 if parser.parse_args().quick else 300
    torch.manual_seed(0)
    future = demand(20_000)

    def daily_cost(order: eo.Decision) -> float:
        return len(MEANS) * LOSS(order(future), future).item()

    least, lost = daily_cost(best_order(future)), []
    for shop in range(shops):
        sales = demand(DAYS)
        order = best_order(sales)
        before = daily_cost(order) - least
        corrector = eo.ControlVariateCorrector(
            order,
            LOSS,
            eo.KnownMean(lambda batch: batch, MEANS),
            project=eo.projections.box(0, SHELF),
        )
        correction = corrector.fit(sales)
        if shop == 0:
            print(correction)
            print("\nOrder:", order.value.tolist(), "changes by", correction.shift["value"])
        correction.apply(order)
        lost.append([before, daily_cost(order) - least])
    before, after = torch.tensor(lost).T
    error = (before - after).std() / shops**0.5
    print(f"\nProfit lost a day against the best order, over {shops} shops")
    print(f"  from sales alone       {before.mean():.2f}")
    print(f"  with the known means   {after.mean():.2f}  (standard error of the gap {error:.2f})")


if __name__ == "__main__":
    main()
