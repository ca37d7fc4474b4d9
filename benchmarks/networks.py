"""Networks under heavy-tailed noise, against Huber retraining and the control; and on real data."""

import time
from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn

import torch_eoplus as eo
from benchmarks import datasets, models, report

ACTIVATIONS = {"Tanh": nn.Tanh, "ReLU": nn.ReLU}
HEAVY = ("Laplace", "t₃", "10% outliers")
CORRECTIONS = {
    "`SymmetricNoise()`": (eo.SymmetricNoise(), eo.Analytic(), True),
    "Control": ([], eo.Analytic(), True),
    "`ridge=False`": (eo.SymmetricNoise(), eo.Analytic(ridge=False), True),
    "No validation": (eo.SymmetricNoise(), eo.Analytic(), False),
}


def signal(inputs: Tensor, seed: int) -> Tensor:
    """Return one of two functions of eight inputs in [0, 1], standardised."""
    x = inputs.T
    if seed % 2:  # The end of a planar arm with four joints.
        angles, lengths = (2 * x[:4]).cumsum(0), 0.5 + x[4:]
        values = (lengths * angles.cos()).sum(0)
    else:
        values = (1 + 3 * x[0] * x[1]).log() * (4 * x[2]).cos() + x[3] / (0.5 + x[4]) - x[5] ** 3
    return datasets.standardised(values[:, None])


def compare(
    start: nn.Module, splits: list[models.Data], corrections: list[str]
) -> dict[str, float]:
    """Return the error on the last split of training, of Huber training, and of each correction."""
    data, validation, test = splits
    clock = time.process_time()
    model = models.train(start, nn.MSELoss(), data, validation)
    results = {"training time": time.process_time() - clock}
    results["before"] = models.squared_error(model, test)
    with torch.no_grad():
        scale = float((model(data[0]) - data[1]).abs().median()) / 0.6745
    huber = models.train(start, nn.HuberLoss(delta=1.345 * scale), data, validation)
    results["Huber retraining"] = models.squared_error(huber, test)
    for name in corrections:
        moments, method, validated = CORRECTIONS[name]
        corrector = eo.ControlVariateCorrector(model, nn.MSELoss(), moments, method=method)
        clock = time.process_time()
        correction = corrector.fit(data, validation=validation if validated else None)
        results[f"{name} time"] = time.process_time() - clock
        results[name] = models.squared_error(model, test, correction)
    return results


def simulated(activation: str, kind: str, seed: int) -> dict[str, float]:
    """Use 2,000 training and 500 validation rows, and test against the noiseless function."""
    torch.manual_seed(seed)
    inputs = torch.rand(7500, 8)
    truth = signal(inputs, seed)
    inputs, targets = datasets.standardised(inputs), truth + 0.4 * models.noise(kind, 7500)[:, None]
    splits = [(inputs[rows], targets[rows]) for rows in (slice(2000), slice(2000, 2500))]
    splits.append((inputs[2500:], truth[2500:]))
    return compare(models.mlp(8, ACTIVATIONS[activation]), splits, list(CORRECTIONS))


def real(table: models.Data, seed: int) -> dict[str, float]:
    """Train on 60% of the rows, up to 2,000; validate on a quarter as many; test on the rest."""
    torch.manual_seed(seed)
    order, size = torch.randperm(len(table[0])), min(2000, int(0.6 * len(table[0])))
    parts = order.tensor_split([size, size + size // 4])
    splits = [(table[0][rows].float(), table[1][rows].float()) for rows in parts]
    start = models.mlp(table[0].shape[1], list(ACTIVATIONS.values())[seed % 2])
    return compare(start, splits, list(CORRECTIONS)[:2])


def cells(results: list[dict[str, float]], names: list[str], digits: int = 2) -> list[str]:
    """Return each method's error over the uncorrected model's."""
    before = [result["before"] for result in results]
    return [report.ratio_text([r[name] for r in results], before, digits) for name in names]


def simulated_tables(run: report.Run, seeds: range) -> None:
    """Report the simulated cases, their mean under heavy tails, and the time."""
    names = [*CORRECTIONS, "Huber retraining"]
    rows, heavy, everything = [], [], []
    for kind in (*HEAVY, "normal"):
        for activation in ACTIVATIONS:
            results = [
                run.case(f"{activation} {kind} {s}", simulated, activation, kind, s) for s in seeds
            ]
            rows.append([kind, activation, *cells(results, names)])
            everything += results
            if kind in HEAVY:
                before = np.mean([result["before"] for result in results])
                heavy += [{name: value / before for name, value in r.items()} for r in results]
    rows.insert(6, ["**Mean of these six**", "", *cells(heavy, names)])
    run.table("networks", ["Noise", "Activation", *names], rows)
    training = [result["training time"] for result in everything]
    times = [report.ratio_text([r[f"{n} time"] for r in everything], training) for n in CORRECTIONS]
    run.table("network-time", list(CORRECTIONS), [times])


def main() -> None:
    """Run the simulated cases, or with --data the real ones."""
    parser = report.parser(__doc__)
    parser.add_argument("--data", type=Path, help="the folder of real data")
    parser.add_argument("--first-seed", type=int, default=200_000)
    parser.add_argument("--seeds", type=int, default=10)
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    seeds = range(arguments.first_seed, arguments.first_seed + arguments.seeds)
    if arguments.data is None:
        simulated_tables(report.Run("networks", arguments), seeds)
        return
    run, rows = report.Run("real_networks", arguments), []
    names = [*list(CORRECTIONS)[:2], "Huber retraining"]
    for name in datasets.REGRESSIONS:
        table = datasets.regression(arguments.data, name)
        results = [run.case(f"{name} {seed}", real, table, seed) for seed in seeds]
        rows.append([name, *cells(results, names, 3)])
    run.table("real-networks", ["Data", *names], rows)


if __name__ == "__main__":
    main()
