"""One case for each kind of side information that has no benchmark of its own."""

import copy
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import torch
from torch import Tensor, nn

import torch_eoplus as eo
from benchmarks import datasets, models, report

ROWS, LEVEL = 300, 0.9

Rows = tuple[Tensor, ...]
"""Inputs, targets, and the targets' true mean given the inputs."""


@cache
def census() -> Rows:
    """Return log income by education and experience, with its mean in each of their cells."""
    inputs, targets = datasets.regression(None, "census2000")
    cells = inputs.unique(dim=0, return_inverse=True)[1]
    return inputs, targets[:, 0], (cells.bincount(targets[:, 0]) / cells.bincount())[cells]


@cache
def uneven() -> Rows:
    """Return a linear truth whose noise has the spread exp(x₀ / 2)."""
    generator = torch.Generator().manual_seed(0)
    inputs, noise = torch.randn(30_000, 4, generator=generator).double().split([3, 1], dim=1)
    return inputs, inputs.sum(1) + (inputs[:, 0] / 2).exp() * noise[:, 0], inputs.sum(1)


def sample(population: Rows, size: int) -> Rows:
    """Draw with replacement."""
    rows = torch.randint(len(population[0]), (size,))
    return tuple(column[rows] for column in population)


def products(batch: Rows) -> Tensor:
    """Return the target, and its product with each input."""
    return models.with_ones(batch[0]) * batch[1][:, None]


def weighted_residuals(rate: float, model: nn.Module, batch: Rows) -> Tensor:
    """Return the gradient of least squares with the weights exp(−rate·x₀)."""
    residuals = batch[1] - model(batch[0])[:, 0]
    return models.with_ones(batch[0]) * (residuals * (-rate * batch[0][:, 0]).exp())[:, None]


def tail() -> eo.TailProbability:
    """Return the true share of incomes above their 85th percentile."""
    incomes = census()[1]
    threshold = incomes.quantile(0.85)
    return eo.TailProbability(threshold, (incomes > threshold).double().mean())


def cell_means() -> eo.InvariantMean:
    """Return the true conditional mean."""
    return eo.InvariantMean(lambda batch: batch[2])


CASES: dict[str, tuple[Callable[[], Rows], bool, Callable[[], Any]]] = {
    "`TailProbability`, a quantile": (census, True, tail),
    "`AuxiliaryMean`": (census, False, lambda: eo.AuxiliaryMean(products, sample(census(), 3000))),
    "`InvariantMean`": (census, False, cell_means),
    "`InvariantMean`, a quantile": (census, True, cell_means),
    "A callback": (uneven, False, lambda: partial(weighted_residuals, 1.0)),
    "`MomentFamily`": (
        uneven,
        False,
        lambda: eo.MomentFamily({str(r): partial(weighted_residuals, r) for r in (-1, -0.5, 1)}),
    ),
}
"""By name: the population, whether the model is one quantile, and the side information."""


def fitted(rows: Rows, is_quantile: bool) -> nn.Module:
    """Return the minimum of the loss on the rows."""
    if is_quantile:
        return eo.Decision(rows[1].quantile(LEVEL, interpolation="nearest"))
    return models.linear_model(models.least_squares(*rows[:2]))


def losses(name: str, seeds: range) -> dict[str, Any]:
    """Return the least loss on the population, and each draw's with and without the correction."""
    read, is_quantile, source = CASES[name]
    population, loss = read(), eo.PinballLoss(LEVEL) if is_quantile else nn.MSELoss()

    def risk(model: nn.Module) -> float:
        with torch.no_grad():
            return float(loss(model(population[0]).flatten(), population[1]).mean())

    draws = []
    for seed in seeds:
        torch.manual_seed(seed)
        rows = sample(population, ROWS)
        model, side = fitted(rows, is_quantile), source()
        draws.append([risk(model)])
        for guard in (True, False):
            better = copy.deepcopy(model)
            eo.ControlVariateCorrector(model, loss, side, guard=guard).fit(rows).apply(better)
            draws[-1].append(risk(better))
    return {"least": risk(fitted(population, is_quantile)), "draws": draws}


def main() -> None:
    """Run the benchmark."""
    parser = report.parser(__doc__)
    parser.add_argument("--first-seed", type=int, default=200_000)
    parser.add_argument("--draws", type=int, default=80)
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    run, rows = report.Run("side_information", arguments), []
    seeds = range(arguments.first_seed, arguments.first_seed + arguments.draws)
    for name in CASES:
        result = run.case(name, losses, name, seeds)
        totals = torch.tensor(result["draws"], dtype=torch.float64).T.numpy()
        before, *after = totals - result["least"]
        excess = (report.ratio_text(one, before) for one in after)
        rows.append([name, report.ratio_text(totals[1], totals[0], 3), *excess])
    run.table("side-information", ["Source", "Test loss", "Excess risk", "`guard=False`"], rows)


if __name__ == "__main__":
    main()
