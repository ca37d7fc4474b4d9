"""Plain decision problems: the newsvendor, moments that jump, and selection among candidates."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from scipy import stats
from torch import Tensor, nn

import torch_eoplus as eo
from benchmarks.models import noise
from benchmarks.report import Run, parser, ratio_text, show

QUANTILE = 0.8
NEWSVENDOR = eo.NewsvendorLoss(cost=1 - QUANTILE, price=1)
DEMANDS = {
    "normal": stats.norm(100, 20),
    "Laplace": stats.laplace(100, 15),
    "gamma, shape 2": stats.gamma(2, scale=50),
    "Poisson, mean 400": stats.poisson(400),
    "Poisson, mean 4": stats.poisson(4),
}


def best_order(demand: Tensor, quantile: float = QUANTILE) -> eo.Decision:
    """Return the empirical optimum."""
    return eo.Decision(demand.kthvalue(math.ceil(quantile * len(demand))).values)


def known_mean(mean: float) -> eo.KnownMean:
    """Return the claim that a lone column has this mean."""
    return eo.KnownMean(lambda batch: batch, mean)


def corrected(model: eo.Decision, loss: Any, moments: Any, data: Any, **options: Any) -> float:
    """Return the decision after the correction."""
    correction = eo.ControlVariateCorrector(model, loss, moments, **options).fit(data)
    return float(model.value.detach() + correction.shift["value"])


def excess_cost(law: Any) -> Callable[[Any], Any]:
    """Return the newsvendor's expected cost above the least, as the integral of F − τ."""
    grid = np.arange(-200, 1000, 0.01)
    costs = np.append(0, np.cumsum(law.cdf(grid[:-1] + 0.005) - QUANTILE) * 0.01)
    return lambda orders: np.interp(orders, grid, costs - costs.min())


def adjustments(kind: str, quantile: float) -> list[float]:
    """Return the paper's H*, and Ĥ on 20 samples of 40,000 rows."""
    torch.manual_seed(0)
    found = [-1.0 if kind == "normal" else (math.log(2 * min(quantile, 1 - quantile)) - 1) / 2]
    for _ in range(20):
        demand = 100 + 20 * noise(kind, 40_000).double()
        loss = eo.NewsvendorLoss(cost=1 - quantile, price=1)
        corrector = eo.ControlVariateCorrector(best_order(demand, quantile), loss, known_mean(100))
        found.append(float(corrector.fit(demand).adjustment()))
    return found


def newsvendor(kind: str) -> list[list[float]]:
    """Return the excess costs of EO, the correction with and without the guard, and H = −1."""
    law, generator, orders = DEMANDS[kind], np.random.default_rng(0), []
    for _ in range(300):
        demand = torch.tensor(law.rvs(200, random_state=generator), dtype=torch.float64)
        order, known = best_order(demand), known_mean(law.mean())
        fits = [corrected(order, NEWSVENDOR, known, demand, guard=on) for on in (False, True)]
        start = order.value.item()
        orders.append([start, *fits, start - float(demand.mean()) + law.mean()])
    return excess_cost(law)(np.array(orders).T).tolist()


def sign_of_residual(model: nn.Module, batch: Tensor) -> Tensor:
    """Say that the median residual is zero, as a user would write it."""
    return torch.sign(batch - model(batch))


def location(moments: Any, kind: str, rows: int) -> list[list[float]]:
    """Return the squared errors of the mean, its two corrections, and the median."""
    torch.manual_seed(0)
    estimates = []
    for _ in range(600 if kind == "Laplace" else 200):
        data = noise(kind, rows).double()
        mean = eo.Decision(data.mean())
        fits = [corrected(mean, nn.MSELoss(), moments, data, guard=on) for on in (False, True)]
        estimates.append([float(data.mean()), *fits, float(data.quantile(0.5))])
    errors = np.array(estimates).T
    if kind == "normal":
        # The mean is independent of every estimate's distance from it, so their product averages 0.
        return (errors[0] ** 2 + (errors - errors[0]) ** 2).tolist()
    return (errors**2).tolist()


def candidates() -> dict[str, Any]:
    """Return claims about rows (demand, demand, an unrelated column); the first is the best."""
    threshold = float(DEMANDS["normal"].ppf(QUANTILE))
    return {
        "true mean": eo.KnownMean(lambda batch: batch[1], 100),
        "true median": eo.TailProbability(100, 0.5),
        "useless": eo.KnownMean(lambda batch: batch[2], 0),
        "false mean": eo.KnownMean(lambda batch: batch[1], 102),
        "false tail": eo.TailProbability(threshold, 0.24),
    }


def selection(method: str, guard: bool, samples: int) -> list[list[float]]:
    """Return the excess costs of EO, the best candidate, screened and unscreened selection."""

    def table(rows: int) -> tuple[Tensor, ...]:
        demand = 100 + 20 * torch.randn(rows, dtype=torch.float64)
        return demand, demand, torch.randn_like(demand)

    torch.manual_seed(0)
    options = {"method": eo.Bootstrap() if method == "bootstrap" else None, "guard": guard}
    claims, orders = candidates(), []
    for _ in range(samples):
        data = table(200)
        screened = eo.MomentFamily(claims, domains=[table(10_000), table(10_000)])
        choices = [claims["true mean"], screened, eo.MomentFamily(claims)]
        order = best_order(data[0])
        fits = [corrected(order, NEWSVENDOR, choice, data, **options) for choice in choices]
        orders.append([order.value.item(), *fits])
    return excess_cost(DEMANDS["normal"])(np.array(orders).T).tolist()


def main() -> None:
    """Run every case, and print the tables."""
    run = Run("decisions", parser(__doc__).parse_args())
    rows: list[list[object]] = []
    for kind in ("normal", "Laplace"):
        for quantile in (0.5, 0.8, 0.95):
            exact, *found = run.case(f"H {kind} {quantile}", adjustments, kind, quantile)
            worst = max(abs(value / exact - 1) for value in found)
            spread = f"{np.mean(found):.3f} ± {np.std(found, ddof=1):.3f}"
            rows.append([kind, quantile, f"{exact:.3f}", spread, f"{worst:.1%}"])
    show("decisions-adjustment", ["Demand", "τ", "H*", "Ĥ", "Largest error"], rows)

    rows = []
    for kind in DEMANDS:
        plain, *others = run.case(f"newsvendor {kind}", newsvendor, kind)
        rows.append([kind, *(ratio_text(costs, plain) for costs in others)])
    run.table("decisions-newsvendor", ["Demand", "guard=False", "Default", "H = −1"], rows)

    rows = []
    for name, moments, size, kinds in (
        ("`TailWeighted()`", eo.TailWeighted(), 500, ("Laplace", "t₄", "normal")),
        ("sign(residual)", sign_of_residual, 2000, ("Laplace", "normal")),
    ):
        for kind in kinds:
            plain, *others = run.case(f"{name} {kind}", location, moments, kind, size)
            rows.append([name, f"{size:,}", kind, *(ratio_text(e, plain) for e in others)])
    header = ["Side information", "Rows", "Noise", "guard=False", "Default", "Median"]
    show("decisions-jumps", header, rows)

    rows = []
    for case in (("analytic", True, 100), ("analytic", False, 100), ("bootstrap", True, 30)):
        plain, *others = np.array(run.case(f"selection {case}", selection, *case))
        kept = ratio_text(plain - others[1], plain - others[0])
        ratios = [ratio_text(costs, plain) for costs in others]
        rows.append([case[0], "on" if case[1] else "off", case[2], *ratios, kept])
    header = ["Method", "Guard", "Samples", "Best true", "Screened", "Unscreened", "Gain kept"]
    run.table("decisions-selection", header, rows)


if __name__ == "__main__":
    main()
