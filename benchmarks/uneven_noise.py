"""Noise whose spread depends on the inputs: against the true weights, a forest, and retraining."""

from collections.abc import Callable
from itertools import product

import numpy as np
import torch
from sklearn.ensemble import RandomForestRegressor
from torch import Tensor, nn

import torch_eoplus as eo
from benchmarks import datasets, models, networks, outcomes, report, tuning

SPREADS: dict[str, Callable[[Tensor], Tensor]] = {
    "exp(0.6·x₁)": lambda x: (0.6 * x[0]).exp(),
    "exp(0.25·x₁)": lambda x: (0.25 * x[0]).exp(),
    "exp(0.3·(x₁ + … + x₄))": lambda x: (0.3 * x[:4].sum(0)).exp(),
    "1, or 4 where x₁ > 0.3": lambda x: 1 + 3.0 * (x[0] > 0.3),
    "0.3 + abs(x₁ − x₂)": lambda x: 0.3 + (x[0] - x[1]).abs(),
    "0.3 + abs(x₁·x₂)": lambda x: 0.3 + (x[0] * x[1]).abs(),
    "1.3 + sin(2·x₁)": lambda x: 1.3 + (2 * x[0]).sin(),
    "1": lambda x: torch.ones_like(x[0]),
}
CASES = [
    *((shape, 1000, 8, "normal", 0.0) for shape in SPREADS),
    ("exp(0.6·x₁)", 300, 4, "normal", 0.0),
    ("1", 300, 4, "t₄", 0.0),
    *(("exp(0.6·x₁)", 1000, 8, "normal", bend) for bend in (0.07, 0.2)),
]


def weighted_least_squares(inputs: Tensor, targets: Tensor, spreads: Tensor) -> Tensor:
    """Return the coefficients, intercept last."""
    design = models.with_ones(inputs) / spreads[:, None]
    return torch.linalg.solve(design.T @ design, design.T @ (targets / spreads))


def forest_spreads(inputs: Tensor, residuals: Tensor) -> Tensor:
    """Return a forest's out-of-bag predictions of the residuals' sizes."""
    forest = RandomForestRegressor(
        30, min_samples_leaf=20, max_features=0.5, oob_score=True, random_state=0
    )
    forest.fit(inputs.numpy(), residuals.abs().flatten().numpy())
    return torch.tensor(forest.oob_prediction_).to(inputs)


def linear(case: tuple[str, int, int, str, float], seed: int) -> dict[str, float]:
    """Return each estimate's excess risk. The bend is uncorrelated with every input."""
    shape, rows, width, kind, bend = case
    torch.manual_seed(seed)
    truth, inputs = torch.randn(width + 1).double(), torch.randn(rows, width).double()
    spreads = SPREADS[shape](inputs.T)
    targets = models.with_ones(inputs) @ truth + spreads * models.noise(kind, rows)
    targets += bend * (inputs[:, 0].square() - 1)
    theta = models.least_squares(inputs, targets)
    corrector = eo.ControlVariateCorrector(
        models.linear_model(theta), nn.MSELoss(), eo.UnevenNoise()
    )
    forest = forest_spreads(inputs, targets - models.with_ones(inputs) @ theta)
    estimates = {
        "before": theta,
        "ours": models.corrected_coefficients(corrector.fit((inputs, targets)), theta),
        "forest": weighted_least_squares(inputs, targets, forest),
        "true": weighted_least_squares(inputs, targets, spreads),
    }
    return {name: float((one - truth).square().sum()) for name, one in estimates.items()}


def network(table: models.Data | None, seed: int) -> outcomes.Draw:
    """Return the test loss of training, its corrections, and retraining with a forest's weights."""
    torch.manual_seed(seed)
    if table is None:
        inputs = torch.rand(6000, 8)
        truth, inputs = networks.signal(inputs, seed), datasets.standardised(inputs)
        table = inputs, truth + 0.3 * (0.7 * inputs[:, 6:7]).exp() * torch.randn(6000, 1)
    order, size = torch.randperm(len(table[0]))[:6000], min(1000, int(0.6 * len(table[0])))
    parts = order.tensor_split([size, size + size // 4])
    data, validation, test = [(table[0][rows].float(), table[1][rows].float()) for rows in parts]
    start = models.mlp(data[0].shape[1], (nn.Tanh, nn.ReLU)[seed // 2 % 2])
    model, draw = outcomes.trained(start, data, validation, test)
    for name, side in (("`UnevenNoise()`", eo.UnevenNoise()), ("Control", [])):
        corrector = eo.ControlVariateCorrector(model, nn.MSELoss(), side)
        draw[name] = outcomes.of_correction(corrector, data, validation, test)
    spreads = forest_spreads(data[0], data[1] - model(data[0]).detach()).float()

    def slopes(errors: Tensor, rows: Tensor, power: Tensor) -> Tensor:
        weights = spreads**-power
        return 2 * errors * weights[:, rows] / weights.mean(1, keepdim=True)

    rival = tuning.tuned(start, data, validation, slopes, product((0, 3e-4, 1e-3), (1, 2)))
    return draw | {"Tuned weighting": outcomes.of_rival(rival, test)}


def column(results: list[dict[str, float]], name: str) -> np.ndarray:
    """Return one figure from every draw."""
    return np.array([result[name] for result in results])


def main() -> None:
    """Run the benchmark."""
    parser = report.parser(__doc__)
    datasets.add_argument(parser)
    parser.add_argument("--first-seed", type=int, default=200_000)
    parser.add_argument("--draws", type=int, default=40)
    parser.add_argument("--seeds", type=int, default=4, help="for each network")
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    run, first, rows = report.Run("uneven_noise", arguments), arguments.first_seed, []
    for case in CASES:
        seeds = range(first, first + arguments.draws)
        found = [run.case(f"{case} {seed}", linear, case, seed) for seed in seeds]
        before, ours, forest, true = (
            column(found, n) for n in ("before", "ours", "forest", "true")
        )
        shape, size, width, kind, bend = case
        name = shape + f", {kind} noise" * (kind != "normal") + f", bend {bend}" * (bend > 0)
        share = report.ratio_text(before - ours, before - true) if shape != "1" and not bend else ""
        ratios = [report.ratio_text(one, before) for one in (ours, forest, true)]
        rows.append([name, f"{size:,} × {width}", *ratios, share])
    header = ["`UnevenNoise()`", "A forest's spreads", "True spreads", "Share of their gain"]
    run.table("uneven-linear", ["Spread", "Rows × inputs", *header], rows)

    rows, everything, methods = [], [], ["`UnevenNoise()`", "Control", "Tuned weighting"]
    for name in ["simulated", *datasets.available(arguments.data, datasets.REGRESSIONS)]:
        table = None if name == "simulated" else datasets.regression(arguments.data, name)
        seeds = range(first, first + arguments.seeds)
        draws = [run.case(f"{name} network {seed}", network, table, seed) for seed in seeds]
        rows.append([name, *networks.cells(draws, methods, 3)])
        everything += draws
    rows.append(["Time, in trainings", *(outcomes.seconds_text(everything, m) for m in methods)])
    run.table("uneven-networks", ["Data", *methods], rows)


if __name__ == "__main__":
    main()
