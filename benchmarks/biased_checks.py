"""Reweighting's accuracy and cost: against `ipfn`, the intervals' coverage, and a million rows."""

import contextlib
import io
import multiprocessing
import resource
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace

import numpy as np
import pandas as pd
import torch
from ipfn import ipfn
from torch import nn

import torch_eoplus as eo
from benchmarks import models, report, surveys

MSE = nn.MSELoss()


def corrected(side: list, data: tuple, sample: str | eo.BiasedSample = "biased") -> tuple:
    """Return least squares' coefficients, and their correction."""
    data = (data[0].double(), data[1].double(), *data[2:])
    theta = models.least_squares(*data[:2])
    corrector = eo.ControlVariateCorrector(models.linear_model(theta), MSE, side, sample=sample)
    return theta, corrector.fit(data)


def gap_to_ipfn(seed: int) -> float:
    """Return the largest relative difference between the two libraries' raking weights."""
    people = surveys.population(None, "census2000")
    torch.manual_seed(seed)
    (data,) = people.draw("both", 1000)
    ours = corrected(people.shares(), data, eo.BiasedSample(max_weight=None, ridge=0))[
        1
    ].row_weights
    counts = pd.crosstab(data[2].a, data[2].b).to_numpy(float)
    totals = [
        1000 * people.frame[by].value_counts(normalize=True).sort_index().to_numpy() for by in "ab"
    ]
    with contextlib.redirect_stdout(io.StringIO()):
        raked = ipfn.ipfn(
            counts.copy(), totals, [[0], [1]], convergence_rate=1e-10, rate_tolerance=0
        ).iteration()
    theirs = raked[data[2].a, data[2].b] / counts[data[2].a, data[2].b]
    return float(np.abs(ours.numpy() / theirs - 1).max())


def coverage(scheme: str, draws: int) -> list[list[bool]]:
    """Tell for each draw which of the population's coefficients the 95% intervals hold."""
    people = surveys.population(None, "census2000")
    truth = models.least_squares(people.inputs.double(), people.targets.double())
    a, b = (torch.tensor(people.frame[by].to_numpy("f")) for by in "ab")
    frame = people.frame.assign(c=pd.qcut(people.frame.y, 5, labels=False))
    people, side, held = replace(people, frame=frame), people.shares(), []
    eagerness = 0.4 * (a - b)
    if scheme == "the target's bands too":
        eagerness += 0.4 * torch.tensor(frame.c.to_numpy("f"))
        side.append(eo.KnownShares(frame.c.value_counts(), by="c"))
    if scheme == "the target itself too":
        eagerness += 0.5 * people.targets[:, 0]
        side.append(eo.KnownMean("y", frame.y.mean()))
    chances = eagerness.exp()
    torch.manual_seed(0)
    for _ in range(draws):
        intervals = corrected(side, people.rows(torch.multinomial(chances, 1000, True)))[
            1
        ].confidence_intervals()
        low, high = (torch.cat([ends[i].flatten() for ends in intervals.values()]) for i in (0, 1))
        held.append(((low < truth) & (truth < high)).tolist())
    return held


def cost(rows: int) -> tuple[float, float]:
    """Return the seconds and the process's peak GiB for shares and means of 200 cells."""
    torch.set_num_threads(1)
    torch.manual_seed(0)
    cell = torch.multinomial(torch.linspace(1, 3, 200), rows, True)
    inputs = torch.randn(rows, 8)
    targets = inputs.sum(1) + cell / 100 + torch.randn(rows)
    names = np.array([f"area {index}" for index in range(200)], dtype=object)
    frame = pd.DataFrame({"area": names[cell], "y": targets})
    means = pd.Series(np.arange(200) / 100 - 0.3, names)
    side = [eo.KnownShares(pd.Series(1, names), by="area"), eo.KnownMean("y", means, by="area")]
    model = models.linear_model(models.least_squares(inputs, targets))
    corrector = eo.ControlVariateCorrector(model, MSE, side, sample="biased")
    corrector.fit((inputs[:20_000], targets[:20_000], frame[:20_000]))  # Loads what is lazy.
    start = time.process_time()
    assert corrector.fit((inputs, targets, frame)).verdict == "improves"
    return time.process_time() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def cost_apart(rows: int) -> tuple[float, float]:
    """Measure in a process of its own, whose peak memory is this fit's."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(cost, rows).result()


def main() -> None:
    """Run the three checks."""
    run = report.Run("biased-checks", report.parser(__doc__).parse_args())
    torch.set_num_threads(1)
    gap = max(run.case(f"ipfn {seed}", gap_to_ipfn, seed) for seed in range(5))
    rows = [["Largest relative gap to `ipfn`'s weights, 5 surveys", f"{gap:.0e}"]]
    (small, _), (large, peak) = (run.case(f"cost {n}", cost_apart, n) for n in (100_000, 1_000_000))
    rows.append(["A million rows over 100,000, in time", f"{large / small:.1f}"])
    rows.append(["Peak memory of the process at a million rows", f"{peak:.1f} GiB"])
    for scheme in ("bands", "the target's bands too", "the target itself too"):
        held = np.mean(run.case(scheme, coverage, scheme, 1000), axis=0)
        rows.append(
            [
                f"Coverage of each coefficient, selected on {scheme}",
                ", ".join(f"{x:.1%}" for x in held),
            ]
        )
    run.table("biased-checks", ["Check", "Result"], rows)


if __name__ == "__main__":
    main()
