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

    first = seconds(run, 1)
    added = memory("VmHWM") - before
    return {"seconds": min(first, seconds(run, 1)), "memory": added, **vars(reports[0])}


def leave_one_out(name: str) -> list[float]:
    """Return the rows, their largest leverage, and how two predictions correlate with refits."""
    x, y = (torch.tensor(a).double() for a in getattr(datasets, f"load_{name}")(return_X_y=True))
    order = torch.randperm(len(x), generator=torch.Generator().manual_seed(0))
    x, y = (x / 16, y % 2) if name == "digits" else ((x - x.mean(0)) / x.std(0), y)
    x, y = x[order], y[order]
    design, rows = torch.cat([x, torch.ones_like(x[:, :1])], dim=1), len(x) - 50
    squared = name == "diabetes"
    y = (y - y.mean()) / y.std() if squared else y
    loss = (nn.MSELoss if squared else nn.BCEWithLogitsLoss)(reduction="none")

    def derivatives(theta: Tensor, kept: Tensor) -> tuple[Tensor, Tensor | float]:
        if squared:
            return 2 * (design[kept] @ theta - y[kept]), 2.0
        probability = (design[kept] @ theta).sigmoid()
        return probability - y[kept], probability * (1 - probability)

    def retrain(theta: Tensor, kept: Tensor) -> Tensor:
        own, ridge = design[kept], WEIGHT_DECAY * torch.eye(len(theta)).double()
        for _ in range(50):
            slope, curvature = derivatives(theta, kept)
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
    predicted = influence.scores((x[rows:], y[rows:])) / rows
    # A row's leverage is its self-influence times its loss's curvature over its squared slope.
    slope, curvature = derivatives(theta, everything)
    leverage = influence.self_influence() * curvature / slope.square().clamp(min=1e-300) / rows
    guesses = predicted.flatten(), (predicted / (1 - leverage)).flatten()
    return [rows, float(leverage.max()), *(np.corrcoef(real, guess)[0, 1] for guess in guesses)]


def main() -> None:
    run = Run("influence_scale", parser(__doc__).parse_args())
    torch.set_num_threads(1)
    lines, first = [], None
    for rows, budget in ((20_000, 1024), (200_000, 1024), (200_000, 512)):
        case = run.case(f"{rows} rows, {budget} MiB", in_fresh_process, growth, rows, budget)
        first = first or case["seconds"]
        times = f"{case['seconds']:.1f}", f"{case['seconds'] / first:.1f}"
        checks = case["iterations"], f"{case['residual']:.0e}"
        lines.append([f"{rows:,}", budget, *times, f"{case['memory']:.0f}", *checks])
    header = ["Rows", "Budget, MiB", "Seconds", "× first", "Added memory, MiB", "Iterations"]
    run.table("influence_growth", [*header, "Residual"], lines)

    lines = []
    for name, model in (
        ("diabetes", "Ridge"),
        ("digits", "Logistic"),
        ("breast_cancer", "Logistic"),
    ):
        rows, leverage, *correlations = run.case(name, leave_one_out, name)
        lines.append([model, name, rows, f"{leverage:.2f}", *(f"{c:.4f}" for c in correlations)])
    header = ["Model", "Data", "Rows", "Largest leverage", "Correlation", "With leverage"]
    run.table("influence_retraining", header, lines)


if __name__ == "__main__":
    main()
