"""Networks under heavy-tailed noise, and on real data, against tuned Huber retraining."""

from pathlib import Path

import torch
from torch import Tensor, nn

import torch_eoplus as eo
from benchmarks import datasets, models, outcomes, report, tuning

ACTIVATIONS = (nn.Tanh, nn.ReLU)
FILES = (*datasets.PACKAGED, "california", "kin8nm", "sp500_returns")
ON_REAL_DATA = ("`SymmetricNoise()`", "Control", "`KnownMean`")
RIVAL = "Tuned Huber"
HEAVY = ("Laplace", "t₃", "10% outliers")
NOISES = (*HEAVY, "normal")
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
    start: nn.Module, splits: list[models.Data], corrections: dict[str, tuple], is_heavy: bool
) -> outcomes.Draw:
    """Return the error on the last split of training, of the rival, and of each correction."""
    data, validation, test = splits
    model, draw = outcomes.trained(start, data, validation, test)
    for name, (moments, method, validated) in corrections.items():
        corrector = eo.ControlVariateCorrector(model, nn.MSELoss(), moments, method=method)
        draw[name] = outcomes.of_correction(
            corrector, data, validation if validated else None, test
        )
    with torch.no_grad():
        scale = float((model(data[0]) - data[1]).abs().median()) / 0.6745
    draw[RIVAL] = outcomes.of_rival(tuning.huber(start, data, validation, scale, is_heavy), test)
    return draw


def simulated(kind: str, seed: int) -> outcomes.Draw:
    """Use 2,000 training and 500 validation rows, and test against the noiseless function."""
    torch.manual_seed(seed + 1000 * NOISES.index(kind))
    inputs = torch.rand(7500, 8)
    truth = signal(inputs, seed)
    inputs, targets = datasets.standardised(inputs), truth + 0.4 * models.noise(kind, 7500)[:, None]
    splits = [(inputs[rows], targets[rows]) for rows in (slice(2000), slice(2000, 2500))]
    splits.append((inputs[2500:], truth[2500:]))
    start = models.mlp(8, ACTIVATIONS[seed // 2 % 2])
    return compare(start, splits, CORRECTIONS, kind in HEAVY)


def real(table: models.Data, seed: int) -> outcomes.Draw:
    """Train on 60% of the rows, up to 1,000; validate on a quarter as many; test on others."""
    torch.manual_seed(seed)
    order, size = torch.randperm(len(table[0]))[:12_500], min(1000, int(0.6 * len(table[0])))
    parts = order.tensor_split([size, size + size // 4])
    splits = [(table[0][rows].float(), table[1][rows].float()) for rows in parts]
    start = models.mlp(table[0].shape[1], ACTIVATIONS[seed % 2])
    corrections = {name: CORRECTIONS[name] for name in ON_REAL_DATA[:2]}
    corrections[ON_REAL_DATA[2]] = (means_by_quartile(table), eo.Analytic(), True)
    return compare(start, splits, corrections, False)


def means_by_quartile(table: models.Data) -> eo.KnownMean:
    """Return the whole file's mean target in each quartile of the first input."""
    edges = table[0][:, 0].float().quantile(torch.tensor([0.25, 0.5, 0.75])).unique()
    edges = edges[edges < table[0][:, 0].float().max()]  # Ties may leave nothing above one.

    def within(batch: models.Data) -> Tensor:
        groups = torch.bucketize(batch[0][:, 0].float().contiguous(), edges)
        return nn.functional.one_hot(groups, len(edges) + 1).bool()

    means = [float(table[1][group].mean()) for group in within(table).T]
    return eo.KnownMean(lambda batch: batch[1], means, within=within)


def cells(draws: list[outcomes.Draw], names: list[str], digits: int) -> list[str]:
    """Return each method's error over the uncorrected model's."""
    return [outcomes.mean_text(outcomes.ratios(draws, name), digits) for name in names]


def simulated_table(run: report.Run, seeds: range) -> None:
    """Report the simulated cases, their mean under heavy tails, and the time."""
    names = [*CORRECTIONS, RIVAL]
    groups = {kind: [run.case(f"{kind} {s}", simulated, kind, s) for s in seeds] for kind in NOISES}
    heavy = [draw for kind in HEAVY for draw in groups[kind]]
    rows = [[kind, *cells(draws, names, 2)] for kind, draws in groups.items()]
    rows.insert(len(HEAVY), ["**Mean of these**", *cells(heavy, names, 2)])
    rows.append(["Time, in trainings", *(outcomes.seconds_text(heavy, name) for name in names)])
    run.table("networks", ["Noise", *names], rows)


def real_tables(run: report.Run, folder: Path | None, seeds: range) -> None:
    """Report test MSE on real files, and what `loss_ratio` promised."""
    names, groups = [*ON_REAL_DATA, RIVAL], {}
    for name in datasets.available(folder, FILES):
        table = datasets.regression(folder, name)
        groups[name] = [run.case(f"{name} {seed}", real, table, seed) for seed in seeds]
    packaged = [draw for name in groups if name in datasets.PACKAGED for draw in groups[name]]
    everything = groups["**Mean**"] = [draw for draws in groups.values() for draw in draws]
    groups["Packaged files"] = packaged
    rows = [[name, *cells(draws, names, 3)] for name, draws in groups.items()]
    rows.append(["Time, in trainings", *(outcomes.seconds_text(everything, n) for n in names)])
    run.table("real-networks", ["Data", *names], rows)
    rows = [[name, *outcomes.promise_cells(everything, [name])] for name in ON_REAL_DATA]
    run.table("promise-real-networks", ["Source", *outcomes.PROMISE_HEADER], rows)


def main() -> None:
    """Run the simulated cases; or with --real or --data, the real ones."""
    parser = report.parser(__doc__)
    datasets.add_argument(parser)
    parser.add_argument("--real", action="store_true", help="use the packaged real data")
    parser.add_argument("--first-seed", type=int, default=200_000)
    parser.add_argument("--seeds", type=int, default=6)
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    seeds = range(arguments.first_seed, arguments.first_seed + arguments.seeds)
    if arguments.real or arguments.data:
        real_tables(report.Run("real_networks", arguments), arguments.data, seeds)
    else:
        simulated_table(report.Run("networks", arguments), seeds)


if __name__ == "__main__":
    main()
