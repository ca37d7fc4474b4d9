"""Peak memory of a correction of every parameter of a million-parameter network."""

import time

import torch
from torch import nn

import torch_eoplus as eo
from benchmarks.influence_scale import in_fresh_process, memory
from benchmarks.report import Run, parser

ROWS, INPUTS, MEANS = 50_000, 20, 10


def correct() -> list[object]:
    torch.set_num_threads(1)
    torch.manual_seed(0)
    x = torch.randn(ROWS, INPUTS)
    y = x[:, :MEANS].sum(1, keepdim=True) / 3 + (x[:, -1:] * x[:, -2:-1]).sin()
    y += torch.randn(ROWS, 1)
    model = nn.Sequential(
        nn.Linear(INPUTS, 1000), nn.Tanh(), nn.Linear(1000, 1000), nn.Tanh(), nn.Linear(1000, 1)
    )
    optimizer = torch.optim.Adam(model.parameters(), 3e-4)
    for rows in torch.randperm(ROWS).split(256):
        optimizer.zero_grad()
        nn.functional.mse_loss(model(x[rows]), y[rows]).backward()
        optimizer.step()
    model.zero_grad()
    del optimizer
    known = eo.KnownMean(lambda batch: batch[0][:, :MEANS] * batch[1], [1 / 3] * MEANS)
    start = time.process_time()
    correction = eo.ControlVariateCorrector(model, nn.MSELoss(), known).fit((x, y))
    taken, peak = time.process_time() - start, memory("VmHWM") / 1024
    moved = sum(int(shift.count_nonzero()) for shift in correction.shift.values())
    sizes = f"{sum(p.numel() for p in model.parameters()):,}", f"{moved:,}"
    return [*sizes, f"{taken:.0f}", f"{peak:.2f}"]


def main() -> None:
    run = Run("influence_million", parser(__doc__).parse_args())
    header = ["Parameters", "Moved", "Seconds", "Peak memory, GiB"]
    run.table("influence_million", header, [run.case("million", in_fresh_process, correct)])


if __name__ == "__main__":
    main()
