"""The approximate solver beside kronfluence: time in passes, rank against exact scores, memory."""

import ctypes
import gc
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy.stats import spearmanr
from torch import Tensor

from benchmarks.influence_ekfac import Ekfac
from benchmarks.influence_models import cached, language_model, many_classes, wide_mlp
from benchmarks.influence_scale import memory
from benchmarks.influence_tasks import DAMPING, Task, seconds
from benchmarks.report import Run, parser
from torch_eoplus.influence import Influence


@dataclass(frozen=True)
class Case:
    """A job. Training takes `batches[0]` rows at a time, and the peer the fastest of `batches`."""

    build: Callable[[], Task]
    with_self: bool
    exact_rows: int
    exact_options: dict[str, Any]
    batches: tuple[int, ...]
    settings: dict[str, dict[str, Any]]


DEFAULT, UNCHECKED = {"Default": {}}, {"`check=False`": {"check": False}}
TEN_STEPS = {"solver": "approximate", "effort": 12, "check": False}
CASES = {
    "MLP": Case(
        wide_mlp,
        True,
        8,
        {"solver": "cg", "tolerance": 1e-3},
        (1000, 250, 50),
        DEFAULT | UNCHECKED | {"`effort=0.4`": {"effort": 0.4}},
    ),
    "CNN": Case(many_classes, True, 2, TEN_STEPS, (50, 25), DEFAULT),
    "Language model": Case(language_model, False, 0, {}, (8, 2), DEFAULT | UNCHECKED),
}


def task_of(name: str) -> Task:
    return cached(name, CASES[name].build)


def exact_scores(name: str) -> Tensor:
    task, case = task_of(name), CASES[name]
    influence = Influence(task.model, task.loss, task.train, damping=DAMPING, **case.exact_options)
    return influence.scores(first(task.test, case.exact_rows))


def first(rows: tuple[Tensor, Tensor], count: int) -> tuple[Tensor, Tensor]:
    return rows[0][:count], rows[1][:count]


def ours(task: Task, with_self: bool, **options: Any) -> tuple[Tensor, float | None]:
    influence = Influence(
        task.model,
        task.loss,
        task.data(task.train),
        damping=DAMPING,
        solver="approximate",
        **options,
    )
    scores = influence.scores(task.data(task.test))
    if with_self:
        influence.self_influence()
    return scores, influence.report.rank_correlation


def theirs(task: Task, with_self: bool, rows: int) -> tuple[Tensor, None]:
    with Ekfac(task, rows) as peer:
        if with_self:
            peer.self_influence(DAMPING)
        return peer.scores(DAMPING), None


def best_batch(case: Case, task: Task) -> int:
    """Time the peer on a part of the rows, which also warms it up."""
    part = replace(task, train=first(task.train, max(case.batches)), test=first(task.test, 8))
    theirs(replace(part, train=first(task.train, 4)), case.with_self, 4)
    times = [seconds(partial(theirs, part, case.with_self, rows), 1) for rows in case.batches]
    return case.batches[int(np.argmin(times))]


def with_peak(function: Callable[[], Any]) -> tuple[Any, float, float]:
    """Return the result, the seconds, and the MiB added at the peak. Needs Linux and glibc."""
    gc.collect()
    ctypes.CDLL("libc.so.6").malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")
    before, results = memory("VmRSS"), []
    taken = seconds(lambda: results.append(function()), 1)
    return results[0], taken, memory("VmHWM") - before


def timed(task: Task, batch: int, function: Callable[[], Any]) -> tuple[Any, float, float, float]:
    """Return the result, its seconds, those in passes, and the peak MiB above training's own."""
    rows = min(len(task.train[0]), 5 * batch)
    some = partial(replace(task, train=first(task.train, rows)).gradient_pass, batch)
    _, once, training = with_peak(some)
    repeats = math.ceil(1 / once)

    def mean_seconds() -> float:
        return sum(seconds(some, 1) for _ in range(repeats)) / repeats

    before = mean_seconds()
    result, taken, peak = with_peak(function)
    one_pass = (before + mean_seconds()) / 2 * len(task.train[0]) / rows
    return result, taken, taken / one_pass, peak - training


def measure(name: str, options: dict[str, Any] | None) -> list[str]:
    case, task = CASES[name], task_of(name)
    exact = cached(f"{name}, exact", partial(exact_scores, name)) if case.exact_rows else []
    if options is None:
        run = partial(theirs, task, case.with_self, best_batch(case, task))
    else:
        ours(replace(task, train=first(task.train, 4), test=first(task.test, 1)), False, effort=0.1)
        run = partial(ours, task, case.with_self, **options)
    (scores, checked), _, passes, peak = timed(task, case.batches[0], run)
    ranks = [spearmanr(*pair)[0] for pair in zip(scores, exact, strict=False)]
    rank = f"{np.mean(ranks):.3f}" if ranks else ""
    said = "" if checked is None else f"{checked:.2f}"
    return [f"{passes:.{int(passes < 10)}f}", rank, said, f"{peak:.0f}"]


def growth(rows: int, budget: int) -> list[float]:
    task = wide_mlp(rows)
    run = partial(ours, task, True, cache_bytes=budget * 2**20)
    (scores, checked), taken, passes, peak = timed(task, 1000, run)
    return [taken, passes * rows, peak - scores.nbytes / 2**20, checked]


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--only", choices=[*CASES, "growth"], nargs="+", help="run just these")
    arguments = options.parse_args()
    if arguments.write and arguments.only:
        options.error("--write needs all cases")
    torch.set_num_threads(1)
    run, rows, wanted = Run("influence_approximate", arguments), [], arguments.only
    for name in (name for name in CASES if not wanted or name in wanted):
        for method, settings in (*CASES[name].settings.items(), ("kronfluence", None)):
            rows.append([name, method, *run.case(f"{name}, {method}", measure, name, settings)])
            print(*rows[-1], flush=True)
    header = ["Model", "Method", "Passes", "Rank", "Reported rank", "MiB above training"]
    run.table("influence_approximate", header, rows)
    if wanted and "growth" not in wanted:
        return
    sizes = [(5000, 1024), (50_000, 1024), (5000, 64)]
    found = [run.case(f"growth {size}", growth, *size) for size in sizes]
    rows = [
        [f"{count:,}", budget, f"{work / found[0][1]:.1f}", f"{peak:.0f}", f"{checked:.2f}"]
        for (count, budget), (_, work, peak, checked) in zip(sizes, found, strict=True)
    ]
    header = ["Rows", "Budget, MiB", "Time, × first", "MiB above training", "Reported rank"]
    run.table("influence_approximate_growth", header, rows)


if __name__ == "__main__":
    main()
