"""The baselines against independent solvers, and against their first-order forms H(λ)·M̄.

The first table has the largest difference in a coefficient, on two sets of 41 rows; SciPy's SLSQP
solves the dual or epigraph form. The others have the share of the exact shift that H(λ)·M̄ misses:
on 500 skewed rows as λ falls, and on four draws of triangular noise as the rows grow.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from torch import Tensor, nn

from benchmarks import report
from benchmarks.paper_references import (
    ANCHOR,
    CASES,
    LOSSES,
    ROWS,
    cubes,
    linear,
    regression,
    shift_of,
)
from torch_eoplus import baselines


def fourth_power(model: nn.Module, batch: tuple[Tensor, Tensor]) -> Tensor:
    """A penalty whose population minimum is the loss's, under symmetric noise."""
    return (batch[1] - model(batch[0])[:, 0]) ** 4


SMALL_STRENGTH: dict[str, Callable[[float], baselines.Baseline]] = {
    "χ²-DRO": baselines.ChiSquareDRO,
    "KL-DRO": baselines.KLDRO,
    "Wasserstein": baselines.WassersteinDRO,
    "Regularization, G = e⁴": partial(baselines.Regularization, penalty=fourth_power),
    "Transfer": partial(baselines.Transfer, anchor={"weight": ANCHOR[None]}),
    "Shrinkage": baselines.Shrinkage,
}
MANY_ROWS: dict[str, tuple[baselines.Baseline, str]] = {
    "χ²-DRO, λ = 0.2": (baselines.ChiSquareDRO(0.2), "OLS"),
    "χ²-DRO, λ = −0.2": (baselines.ChiSquareDRO(-0.2), "OLS"),
    "χ²-DRO, λ = 4": (baselines.ChiSquareDRO(4), "OLS"),
    "χ²-DRO, λ = 0.2, LAD": (baselines.ChiSquareDRO(0.2), "LAD"),
    "KL-DRO, λ = 0.3": (baselines.KLDRO(0.3), "OLS"),
    "CVaR, λ = 0.6": (baselines.CVaR(0.6), "OLS"),
    "Regularization, G = e⁴, λ = 0.5": (baselines.Regularization(0.5, penalty=fourth_power), "OLS"),
    "GMM, M = x·e³": (baselines.GMM(cubes), "OLS"),
}


def solver_distances(name: str, loss: str) -> list[float]:
    """Return the largest difference over two data sets, in float64 and in float32."""
    case, found = CASES[name], []
    for seed in range(2):
        expected = case.reference(*regression(ROWS, seed)[:2], loss)
        found.append([case.distance(loss, d, expected, seed) for d in (torch.double, torch.float)])
    return np.max(found, axis=0).tolist()


def remainder(
    baseline: baselines.Baseline, loss: str, rows: int, skewed: bool, draws: int
) -> float:
    """Return the size of θ(λ) − θ₀ − H(λ)·M̄, relative to that of θ(λ) − θ₀."""
    missed = moved = 0.0
    for seed in range(draws):
        inputs, targets, start = regression(rows, seed, skewed)
        if loss == "LAD":
            plain = baselines.ChiSquareDRO(0).fit(linear(start), LOSSES[loss], (inputs, targets))
            start = start + shift_of(plain)
        problem = (linear(start), LOSSES[loss], (inputs, targets))
        exact = shift_of(baseline.fit(*problem))
        missed += np.sum((inputs @ (exact - shift_of(baseline.first_order(*problem)))) ** 2)
        moved += np.sum((inputs @ exact) ** 2)
    return float(np.sqrt(missed / moved))


def main() -> None:
    """Print the three tables."""
    run = report.Run("paper_baselines", report.parser(__doc__).parse_args())
    lines = [
        [name, loss, case.solver]
        + [f"{gap:.0e}" for gap in run.case(f"{name} {loss}", solver_distances, name, loss)]
        for name, case in CASES.items()
        for loss in case.losses
    ]
    report.show("paper-solvers", ["Baseline", "Loss", "Against", "float64", "float32"], lines)

    strengths = (1e-1, 1e-2, 1e-3)
    lines = [
        [name]
        + [
            f"{run.case(f'{name} {s}', remainder, make(s), 'OLS', 500, True, 1):.0e}"
            for s in strengths
        ]
        for name, make in SMALL_STRENGTH.items()
    ]
    report.show("paper-small-strength", ["Baseline", *(f"λ = {s:g}" for s in strengths)], lines)

    sizes = (250, 2000, 16000)
    lines = [
        [name] + [f"{run.case(f'{name} {n}', remainder, *case, n, False, 4):.2g}" for n in sizes]
        for name, case in MANY_ROWS.items()
    ]
    report.show("paper-many-rows", ["Baseline", *(f"{n:,} rows" for n in sizes)], lines)


if __name__ == "__main__":
    main()
