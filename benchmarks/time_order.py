"""Tests and intervals on autocorrelated rows, with `time_ordered` and without it."""

import warnings
from dataclasses import dataclass

import numpy as np
import torch
from scipy import signal
from torch import Tensor, nn

import torch_eoplus as eo
from benchmarks import models, report

SLOPE = 0.3


@dataclass(frozen=True)
class Case:
    """A linear model on inputs and noise that are autoregressions with variance one."""

    side: str
    rows: int
    correlation: float = 0.7
    inputs: int = 3
    bootstrap: bool = False


CASES = [
    Case("Known mean", 100),
    Case("Known mean", 300),
    Case("Known mean", 2000),
    Case("Known mean", 500, inputs=15),
    Case("Known mean", 500, bootstrap=True),
    Case("Means of four groups", 1000),
    Case("Symmetry", 500),
    Case("Teacher", 500),
    Case("Known mean", 2000, 0.9),
    Case("Known mean", 300, 0.0),
    Case("Symmetry", 500, 0.0),
]


def series(rows: int, columns: int, correlation: float) -> Tensor:
    """Return stationary normal autoregressions of order one, with variance one."""
    shocks = torch.randn(rows, columns, dtype=torch.float64)
    shocks[1:] *= (1 - correlation**2) ** 0.5
    return torch.from_numpy(signal.lfilter([1], [1, -correlation], shocks.numpy(), axis=0))


def sample(case: Case, rows: int) -> tuple[Tensor, Tensor, Tensor]:
    """Return inputs, targets, and a teacher that knows half of the noise's variance."""
    inputs, seen, unseen = series(rows, case.inputs + 2, case.correlation).tensor_split(
        [-2, -1], dim=1
    )
    mean = SLOPE * inputs.sum(1)
    # A product of two normal series has heavy tails, and the product of their autocorrelations.
    heavy = series(rows, 2, case.correlation**0.5).prod(1)
    noise = heavy if case.side == "Symmetry" else (seen + unseen)[:, 0] / 2**0.5
    return inputs, mean + noise, mean + seen[:, 0] / 2**0.5


def side_information(case: Case) -> object:
    """Return a true claim."""
    if case.side == "Symmetry":
        return eo.SymmetricNoise()
    if case.side == "Teacher":
        inputs, _, taught = sample(case, 5 * case.rows)
        return eo.PredictionPowered(lambda batch: batch[2], (inputs, taught))
    if case.side == "Known mean":
        return eo.KnownMean(lambda batch: batch[1], 0.0)
    step = 2 * SLOPE * (2 / np.pi) ** 0.5
    return eo.KnownMean(
        lambda batch: batch[1],
        [-step, 0, 0, step],
        within=lambda batch: 2 * (batch[0][:, :1] > 0) + (batch[0][:, 1:2] > 0) == torch.arange(4),
    )


def limits(correction: eo.Correction) -> Tensor:
    """Return the 95% intervals, shape (2, p)."""
    pairs = correction.confidence_intervals().values()
    return torch.cat([torch.stack(pair).flatten(1) for pair in pairs], dim=1)


def draws(case: Case, seeds: range) -> dict[str, list[float]]:
    """Return what each draw's fit gave in time order; and for the first quarter, without it."""
    columns: dict[str, list[float]] = {}
    truth = torch.tensor([SLOPE] * case.inputs + [0.0])
    for index, seed in enumerate(seeds):
        torch.manual_seed(seed)
        data, side = sample(case, case.rows), side_information(case)
        theta = models.least_squares(*data[:2])
        method = eo.Bootstrap(replications=100) if case.bootstrap else None
        corrector = eo.ControlVariateCorrector(
            models.linear_model(theta), nn.MSELoss(), side, method=method
        )
        found = {"before": (theta - truth).square().sum()}
        for name, time_ordered in (("on", True), ("off", False))[: 1 + (index < len(seeds) / 4)]:
            correction = corrector.fit(data, time_ordered=time_ordered)
            lower, upper = limits(correction)
            covered = ((lower <= truth) & (truth <= upper)).double()
            error = models.corrected_coefficients(correction, theta) - truth
            found |= {
                f"{name} rejects": correction.p_value < 0.05,
                f"{name} covers": covered.mean(),
                f"{name} intercept": covered[-1],
                f"{name} width": (upper - lower).mean(),
                f"{name} risk": error.square().sum(),
            }
        for key, value in found.items():
            columns.setdefault(key, []).append(float(value))
    return columns


def main() -> None:
    """Run the benchmark."""
    parser = report.parser(__doc__)
    parser.add_argument("--first-seed", type=int, default=100_000)
    parser.add_argument("--draws", type=int, default=200)
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", eo.EOPlusWarning)
    run, table = report.Run("time_order", arguments), []
    seeds = range(arguments.first_seed, arguments.first_seed + arguments.draws)
    for case in CASES:
        found = run.case(repr(case), draws, case, seeds)
        quarter = len(found["off risk"])
        name = case.side + ", `Bootstrap`" * case.bootstrap
        row = [name, f"{case.rows:,} × {case.inputs}", case.correlation]
        for key in ("rejects", "covers", "intercept"):
            row.append(
                "{:.1%} ({:.0%})".format(*(np.mean(found[f"{o} {key}"]) for o in ("on", "off")))
            )
        row.append(report.ratio_text(found["on risk"], found["before"]))
        for key in ("risk", "width"):
            row.append(report.ratio_text(found[f"on {key}"][:quarter], found[f"off {key}"]))
        table.append(row)
    header = ["Claim", "Rows × inputs", "Autocorrelation", "p < 0.05", "Covers", "Intercept alone"]
    header += ["Excess risk", "Over that without", "Width over that without"]
    report.show("time-order, with the intercept and the widths", header, table)
    brief = [[*row[:5], row[6]] for row in (header, *table)]
    run.table("time-order", brief[0], brief[1:])


if __name__ == "__main__":
    main()
