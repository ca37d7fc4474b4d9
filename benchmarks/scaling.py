"""Two one-thread processes against one on 200,000 rows, and what the two exchange.

The estimate for 64 GPUs is not measured: it is collectives · latency + 2 · bytes / bandwidth.
"""

import json
import os
import socket
import statistics
import tempfile
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import timedelta
from pathlib import Path
from typing import Any
from unittest import mock

import torch
import torch.distributed as dist
from torch import Tensor, nn

import torch_eoplus as eo
from benchmarks import models, report
from torch_eoplus.problem.data.ranks import Ranks

ROWS, INPUTS, REPEATS = 200_000, 8, 8
LATENCY, BANDWIDTH = 100e-6, 10e9
"""Assumed for 64 GPUs: seconds a collective, and bytes a second on each link."""

Data = tuple[Tensor, Tensor]
Job = Callable[[Callable[[Data], Data], Any], Tensor]
"""`(cut out this rank's rows, process group) -> the result`."""


def truth(inputs: Tensor) -> Tensor:
    """Return the mean of the target."""
    return inputs[:, :1].sin() + inputs[:, 1:2] * inputs[:, 2:3].tanh()


def draw(rows: int) -> Data:
    """Return rows with heavy-tailed noise."""
    inputs = torch.randn(rows, INPUTS)
    return inputs, truth(inputs) + models.noise("t₃", rows)[:, None]


def jobs() -> dict[str, Job]:
    """Return each case's work on one trained network. Every rank builds the same."""
    torch.manual_seed(0)
    data, held_out, test, loss = draw(ROWS), draw(ROWS // 10), draw(4), nn.MSELoss()
    network = models.mlp(INPUTS)
    optimizer = torch.optim.Adam(network.parameters(), lr=0.01)
    for rows in torch.randperm(ROWS).split(500):
        optimizer.zero_grad()
        loss(network(data[0][rows]), data[1][rows]).backward()
        optimizer.step()
    known = eo.KnownMean(lambda batch: batch[1] - truth(batch[0]), 0.0)

    def correct(moments: Any, validate: bool = False, **options: Any) -> Job:
        def job(shard: Callable[[Data], Data], group: Any) -> Tensor:
            corrector = eo.ControlVariateCorrector(network, loss, moments, guard=False, **options)
            validation = shard(held_out) if validate else None
            correction = corrector.fit(shard(data), validation=validation, process_group=group)
            moved = {name: p + correction.shift[name] for name, p in network.named_parameters()}
            probes = held_out[0][:1000]
            return (torch.func.functional_call(network, moved, probes) - network(probes)).detach()

        return job

    def influence(shard: Callable[[Data], Data], group: Any) -> Tensor:
        engine = eo.Influence(network, loss, shard(data), process_group=group)
        return engine.top_k(test, 10).values

    steps = eo.Analytic(steps=3, ridge=False)
    return {
        "known mean": correct(known),
        "symmetric noise, 3 steps": correct(eo.SymmetricNoise(), validate=True, method=steps),
        "influence, 4 test rows": influence,
    }


@contextmanager
def counting(size: int) -> Iterator[Counter[str]]:
    """Count the collectives, the bytes summed, and the sums of vectors of `size` parameters."""
    counts: Counter[str] = Counter()

    def watch(owner: Any, name: str, count: Callable[..., dict[str, int]]) -> Any:
        original = getattr(owner, name)

        def counted(*arguments: Any, **options: Any) -> Any:
            counts.update(count(*arguments))
            return original(*arguments, **options)

        return mock.patch.object(owner, name, counted)

    def vectors(_: Ranks, local: Tensor) -> dict[str, int]:
        is_pass = local.shape[-1:] == (size,)
        return {"passes": 1, "vectors": local.numel() // size} if is_pass else {}

    with (
        watch(Ranks, "sum", vectors),
        watch(dist, "all_reduce", lambda tensor: {"collectives": 1, "bytes": tensor.nbytes}),
        # Each of these sends a length, and then a few bytes.
        watch(dist, "all_gather_object", lambda *_: {"collectives": 2}),
        watch(dist, "broadcast_object_list", lambda *_: {"collectives": 2}),
    ):
        yield counts


def timed(job: Job, shard: Callable[[Data], Data], group: Any) -> tuple[float, float, Tensor]:
    """Return the wall time, this process's CPU time and the result."""
    wall, cpu = time.perf_counter(), time.process_time()
    result = job(shard, group)
    return time.perf_counter() - wall, time.process_time() - cpu, result


def measure(rank: int, folder: Path, repeats: int) -> None:
    """Alternate between rank 0 alone and both ranks, so that drift in the machine cancels."""
    torch.set_num_threads(1)
    store = (folder / "store").as_uri()
    dist.init_process_group("gloo", store, timedelta(minutes=10), world_size=2, rank=rank)
    world, results = dist.group.WORLD, {}

    def half(data: Data) -> Data:
        return data[0].chunk(2)[rank], data[1].chunk(2)[rank]

    size = sum(parameter.numel() for parameter in models.mlp(INPUTS).parameters())
    for name, job in jobs().items():
        job(lambda data: (half(data)[0][:2000], half(data)[1][:2000]), world)  # Warms up.
        runs = []
        for _ in range(repeats):
            alone = timed(job, lambda data: data, None) if rank == 0 else None
            dist.barrier()
            with counting(size) as counts:
                wall, cpu, result = timed(job, half, world)
            busiest = max(Ranks(world).gather(cpu))
            apart = max(Ranks(world).gather(timed(job, half, None)[0]))
            if alone is not None:
                gap = float((result - alone[2]).norm() / alone[2].norm())
                times = {"one": alone[0], "two": wall, "apart": apart}
                runs.append({**times, "work": alone[1] / busiest, "gap": gap})
        results[name] = {"runs": runs, "size": size, **counts}
    if rank == 0:
        (folder / "results.json").write_text(json.dumps(results))
    dist.destroy_process_group()


def launch(repeats: int) -> dict[str, Any]:
    """Run `measure` on two processes that talk over loopback."""
    loopback = next(name for _, name in socket.if_nameindex() if name.startswith("lo"))
    os.environ.update(GLOO_SOCKET_IFNAME=loopback, OMP_NUM_THREADS="1")
    with tempfile.TemporaryDirectory() as folder:
        torch.multiprocessing.spawn(measure, (Path(folder), repeats), nprocs=2)
        return json.loads(Path(folder, "results.json").read_text())


def main() -> None:
    """Print the tables of speed and of traffic."""
    parser = report.parser(__doc__)
    parser.add_argument("--repeats", type=int, default=REPEATS, help="at least 2")
    arguments = parser.parse_args()
    run = report.Run("scaling", arguments)
    speed, traffic = [], []
    for name, case in run.case("all", launch, arguments.repeats).items():
        one, two, apart, work, gap = ([r[key] for r in case["runs"]] for key in case["runs"][0])
        seconds = (f"{statistics.mean(times):.2f}" for times in (one, two))
        ratios = report.ratio_text(one, two), report.ratio_text(one, apart)
        speed.append([name, *seconds, *ratios, f"{statistics.mean(work):.2f}", f"{max(gap):.0e}"])
        estimate = case["collectives"] * LATENCY + 2 * case["bytes"] / BANDWIDTH
        counts = (f"{case[key]:,}" for key in ("size", "passes", "vectors", "collectives"))
        traffic.append([name, *counts, f"{case['bytes'] / 1e6:.2f}", f"{1e3 * estimate:.0f}"])
    header = ["One process, s", "Two, s", "Speed-up", "With no exchange", "Division of CPU time"]
    run.table("scaling-speed", ["Case", *header, "Difference"], speed)
    header = ["Parameters", "Passes", "Vectors", "Collectives", "MB", "64 GPUs, ms (estimate)"]
    report.show("scaling-traffic", ["Case", *header], traffic)


if __name__ == "__main__":
    main()
