"""Time and memory of `Influence` as rows grow, and its scores against real retraining."""

import multiprocessing
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import torch
from sklearn import datasets
from torch import Tensor, nn

from benchmarks.influence_tasks import DAMPING, mlp, seconds
from benchmarks.report import Run, parser
from torch_eoplus.influence import Influence

WEIGHT_DECAY = 0.01


def in_fresh_process(function: Callable[..., Any], *arguments: Any) -> Any:
    """Return `function(*arguments)` from a process whose peak memory is that call's alone."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def memory(field: str) -> float:
    """Return Linux's `VmRSS` (resident now) or `VmHWM` (at its peak), in MiB."""
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith(field)) / 1024


def growth(rows: int, budget: int) -> dict[str, float]:
    torch.set_num_threads(1)
    task = mlp(rows)
    Influence(task.model, task.loss, task.test).scores(task.test)
    before, reports = memory("VmRSS"), []

    def run() -> None:
        influence = Influence(
            task.model, task.loss, task.train, damping=DAMPING, cache_bytes=budget * 2**20
        )
        influence.scores(task.test)
        reports.append(influence.report)

    taken = seconds(run, 1 if rows > 50_000 else 3)
    return {"seconds": taken, "memory": memory("VmHWM") - before, **vars(reports[0])}


def leave_one_out(name: str) -> list[float]:
    """Return the rows, and the correlation and slope of real changes in test loss on predicted."""
    x, y = (torch.tensor(a).double() for a in getattr(datasets, f"load_{name}")(return_X_y=True))
    order = torch.randperm(len(x), generator=torch.Generator().manual_seed(0))
    x, y = ((x - x.mean(0)) / x.std(0))[order], y[order]
    design, rows = torch.cat([x, torch.ones_like(x[:, :1])], dim=1), len(x) - 50
    squared = name == "diabetes"
    y = (y - y.mean()) / y.std() if squared else y
    loss = (nn.MSELoss if squared else nn.BCEWithLogitsLoss)(reduction="none")

    def retrain(theta: Tensor, kept: Tensor) -> Tensor:
        own, ridge = design[kept], WEIGHT_DECAY * torch.eye(len(theta)).double()
        for _ in range(50):
            mean = own @ theta if squared else (own @ theta).sigmoid()
            slope, curvature = (
                (2 * (mean - y[kept]), 2) if squared else (mean - y[kept], mean * (1 - mean))
            )
            gradient = own.T @ slope / rows + WEIGHT_DECAY * theta
            if gradient.norm() < 1e-12:
                return theta
            theta = theta - torch.linalg.solve(own.T * curvature @ own / rows + ridge, gradient)
        raise RuntimeError("Newton's method did not converge")

    everything = torch.arange(rows)
    theta = retrain(torch.zeros_like(design[0]), everything)
    refits = [theta, *(retrain(theta, everything[everything != row]) for row in range(rows))]
    losses = torch.stack([loss(design[rows:] @ refit, y[rows:]) for refit in refits], dim=1)
    real = (losses[:, 1:] - losses[:, :1]).flatten()
    model = nn.Linear(x.shape[1], 1).double()
    nn.utils.vector_to_parameters(theta, model.parameters())
    influence = Influence(model, loss, (x[:rows], y[:rows]), damping=0, weight_decay=WEIGHT_DECAY)
    predicted = influence.scores((x[rows:], y[rows:])).flatten() / rows
    return [
        rows,
        np.corrcoef(real, predicted)[0, 1],
        float(real @ predicted / predicted.square().sum()),
    ]


def main() -> None:
    run = Run("influence_scale", parser(__doc__).parse_args())
    torch.set_num_threads(1)
    lines, first = [], None
    for rows, budget in ((20_000, 1024), (200_000, 1024), (200_000, 256)):
        case = run.case(f"{rows} rows, {budget} MiB", in_fresh_process, growth, rows, budget)
        first = first or case["seconds"]
        times = f"{case['seconds']:.1f}", f"{case['seconds'] / first:.1f}"
        checks = case["iterations"], f"{case['residual']:.0e}"
        lines.append([f"{rows:,}", budget, *times, f"{case['memory']:.0f}", *checks])
    header = ["Rows", "Budget, MiB", "Seconds", "× first", "Added memory, MiB", "Iterations"]
    run.table("influence_growth", [*header, "Residual"], lines)

    lines = []
    for name, model in (("diabetes", "Ridge"), ("breast_cancer", "Logistic")):
        rows, correlation, slope = run.case(name, leave_one_out, name)
        lines.append([model, name, rows, f"{correlation:.4f}", f"{slope:.2f}"])
    run.table("influence_retraining", ["Model", "Data", "Rows", "Correlation", "Slope"], lines)


if __name__ == "__main__":
    main()
