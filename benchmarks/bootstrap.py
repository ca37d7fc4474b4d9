"""The bootstrap: its agreement with the analytical method, its gain on a network, and its speed."""

import time
from collections.abc import Callable
from typing import Any
from unittest import mock

import numpy as np
import torch
from torch import Tensor, nn

import torch_eoplus as eo
from benchmarks.decisions import NEWSVENDOR, best_order, known_mean
from benchmarks.models import Data, least_squares, linear_model, mlp, noise, squared_error
from benchmarks.report import Run, parser, ratio_text, show
from torch_eoplus.methods.bootstrap import refits

MSE = nn.MSELoss()
SIZES = ((50, 20, 40), (500, 150, 20), (5000, 500, 10))
"""Rows, replications and samples."""


def newsvendor(rows: int) -> tuple[Any, ...]:
    """Return a model, its loss, side information and data."""
    demand = 100 + 20 * noise("normal", rows).double()
    return best_order(demand), NEWSVENDOR, known_mean(100), demand


def regression(rows: int) -> tuple[Any, ...]:
    """Return the same for a line, with a moment that depends on its parameters."""
    inputs = torch.randn(rows, 1, dtype=torch.float64)
    data = (inputs, inputs + noise("uniform", rows)[:, None])

    def cube(model: nn.Module, batch: Data) -> Tensor:
        return (batch[1] - model(batch[0])) ** 3

    return linear_model(least_squares(*data)), MSE, cube, data


def gaps(make: Callable[[int], Any], rows: int, replications: int, samples: int) -> list[float]:
    """Return the relative distances between the bootstrap's Ĥ and the analytical one."""
    torch.manual_seed(0)
    found = []
    for seed in range(samples):
        model, loss, moments, data = make(rows)
        analytic, resampled = (
            eo.ControlVariateCorrector(model, loss, moments, method=method, guard=False)
            .fit(data)
            .adjustment()
            for method in (eo.Analytic(), eo.Bootstrap(replications=replications, seed=seed))
        )
        found.append(float((resampled - analytic).norm() / analytic.norm()))
    return found


def truth(inputs: Tensor) -> Tensor:
    """Return the mean target."""
    return inputs[:, :1].sin() + inputs[:, 1:2].tanh()


def quadrants(batch: Data) -> Tensor:
    """Return which quadrant of the first two inputs each row is in."""
    return nn.functional.one_hot(2 * (batch[0][:, 0] > 0) + (batch[0][:, 1] > 0), 4)


def quadrant_means() -> eo.KnownMean:
    """Return the target's mean in each quadrant, by quadrature over a normal input."""
    grid = torch.linspace(0, 8, 80_001, dtype=torch.float64)
    weights = (-grid.square() / 2).softmax(0)
    first, second = float(weights @ grid.sin()), float(weights @ grid.tanh())
    means = [a * first + b * second for a in (-1, 1) for b in (-1, 1)]
    return eo.KnownMean(lambda batch: batch[1], means, within=quadrants)


def small_mlp(inputs: int) -> nn.Module:
    """Return a network with one hidden layer of 16."""
    return nn.Sequential(nn.Linear(inputs, 16), nn.Tanh(), nn.Linear(16, 1))


def trained(model: nn.Module, inputs: int, rows: int) -> Data:
    """Train the model in place with 100 full-batch steps of Adam, and return its data."""
    features = torch.randn(rows, inputs)
    data = (features, truth(features) + torch.randn(rows, 1))
    optimizer = torch.optim.Adam(model.parameters(), lr=0.01)
    for _ in range(100):
        optimizer.zero_grad()
        MSE(model(data[0]), data[1]).backward()
        optimizer.step()
    return data


def network_errors() -> list[list[float]]:
    """Return the squared errors of the trained network, the control, and the two corrections."""
    torch.manual_seed(0)
    features, known, errors = torch.randn(5000, 2), quadrant_means(), []
    for seed in range(40):
        model = small_mlp(2)
        data = trained(model, 2, 200)
        choices = [([], eo.Bootstrap()), (known, eo.Analytic()), (known, eo.Bootstrap(seed=seed))]
        corrections = [
            eo.ControlVariateCorrector(model, MSE, moments, method=method).fit(data)
            for moments, method in choices
        ]
        errors.append(
            [squared_error(model, (features, truth(features)), c) for c in [None, *corrections]]
        )
    return np.array(errors).T.tolist()


def timings(make: Callable[[int], nn.Module], inputs: int, rows: int) -> list[float]:
    """Return the parameters, the seconds of a batched and a looped fit, and their outputs' gap."""
    torch.manual_seed(0)
    model = make(inputs)
    data = trained(model, inputs, rows)

    def fit(replications: int) -> tuple[float, Tensor]:
        method = eo.Bootstrap(replications=replications)
        corrector = eo.ControlVariateCorrector(
            model, MSE, quadrant_means(), method=method, guard=False
        )
        start = time.process_time()
        correction = corrector.fit(data)
        seconds = time.process_time() - start
        values = {name: p + correction.shift[name] for name, p in model.named_parameters()}
        return seconds, (
            torch.func.functional_call(model, values, data[0]) - model(data[0])
        ).detach()

    fit(12)  # The first call of torch.func imports much of torch.
    batched, change = fit(200)
    with mock.patch.object(refits, "ROWS_AT_ONCE", 1):
        looped, same = fit(200)
    size = sum(parameter.numel() for parameter in model.parameters())
    return [size, batched, looped, float((change - same).norm() / same.norm())]


def main() -> None:
    """Run every case, and print the tables."""
    run = Run("bootstrap", parser(__doc__).parse_args())
    rows: list[list[object]] = []
    for size in SIZES:
        rows.append([f"{count:,}" for count in size])
        for make in (newsvendor, regression):
            found = run.case(f"{make.__name__} {size}", gaps, make, *size)
            error = np.std(found, ddof=1) / len(found) ** 0.5
            rows[-1].append(f"{np.mean(found):.3f} ± {error:.3f}")
    header = ["Rows", "Replications", "Samples", "Newsvendor", "Regression"]
    show("bootstrap-convergence", header, rows)

    plain, *others = run.case("network", network_errors)
    header = ["Control, `moments=[]`", "`Analytic()`", "`Bootstrap()`"]
    run.table("bootstrap-network", header, [[ratio_text(errors, plain) for errors in others]])

    rows = []
    for name, build, inputs, count in (
        ("2-16-1", small_mlp, 2, 200),
        ("8-16-1", small_mlp, 8, 500),
        ("8-32-32-1", mlp, 8, 500),
    ):
        parameters, batched, looped, gap = run.case(name, timings, build, inputs, count)
        times = [f"{batched:.2f} s", f"{looped:.2f} s", f"{looped / batched:.1f}×"]
        rows.append([name, f"{parameters:,}", count, *times, f"{gap:.0e}"])
    header = ["Network", "Parameters", "Rows", "Batched", "Loop", "Speed-up", "Gap"]
    show("bootstrap-speed", header, rows)


if __name__ == "__main__":
    main()
