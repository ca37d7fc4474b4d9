"""One of three ranks under torchrun. It runs every case, and saves what each gave or raised."""

import sys
import traceback
from datetime import timedelta
from functools import partial
from pathlib import Path

import torch
import torch.distributed as dist
from torch import nn

import torch_eoplus as eo
from tests.scenarios import (
    FITS,
    KNOWN,
    SOLVERS,
    approximate_influence,
    fit,
    influence,
    linear,
    noise,
    regression,
)
from torch_eoplus.problem.data.ranks import _RIDERS, Ranks
from torch_eoplus.problem.data.rows import Rows

LAYOUTS = {"two_uneven": (0, 0.23, 1), "first_of_three_empty": (0, 0, 0.6, 1)}
SUM_SIZES = (1, _RIDERS, _RIDERS + 1)
LEVELS = (0.001, 0.3, 0.5, 0.999, 1.0)


def sharder(cuts, rank):
    def shard(data):
        start, stop = (round(cut * len(data[0])) for cut in cuts[rank : rank + 2])
        return tuple(column[start:stop] for column in data)

    return shard


def awkward_values():
    """Return columns with ties, signed zeros and extreme sizes, and weights with zeros."""
    inputs = regression(101)[0]
    scales = inputs.new_tensor([1e-300, 1e300])
    values = torch.cat([inputs, inputs[:, :1].round(), inputs[:, :2] * scales], dim=1)
    return values, torch.arange(101.0) % 4


def quantiles(shard, group):
    values, weights = shard(awkward_values())
    rows = Rows(weights, None, Ranks(group))
    return torch.stack([rows.quantile(values, level) for level in LEVELS])


def sums(shard, group):
    """Return sums that travel inside the roll call, and one too long for that."""
    ranks = Ranks(group)
    return [ranks.sum(torch.arange(size).double() + ranks.rank) for size in SUM_SIZES]


def failures(rank, shard, group):
    """Return calls in which rank 1 alone is at fault."""
    whole, faulty = regression(301), rank == 1
    data, model = shard(whole), linear(whole)
    calls = []

    def late(model, batch):
        calls.append(None)
        if faulty and len(calls) > 2:
            raise KeyError("late")
        return noise(batch)

    def other_model():
        moved = linear(whole)
        moved.bias.data += 1e-9 * faulty
        return fit(moved, KNOWN, data, group)

    def scores(test_data):
        return eo.Influence(model, nn.MSELoss(), data, process_group=group).scores(test_data)

    wide = eo.KnownMean(lambda batch: batch[0][:, : 1 + faulty], [0.0] * (1 + faulty))
    return {
        "data": lambda: fit(model, KNOWN, (data[0] / (not faulty), data[1]), group),
        "late": lambda: fit(model, late, data, group),
        "test_data": lambda: scores((whole[0] / (not faulty), whole[1])),
        "other_test_data": lambda: scores(regression(5, rank)),
        "frozen": lambda: fit(linear(whole).requires_grad_(not faulty), KNOWN, data, group),
        "validation": lambda: fit(model, KNOWN, data, group, validation=data if faulty else None),
        "width": lambda: fit(model, wide, data, group),
        "model": other_model,
        "no_rows": lambda: fit(model, KNOWN, tuple(column[:0] for column in data), group),
    }


def wrapped_in_ddp(shard, group):
    data = regression(301)
    model = nn.parallel.DistributedDataParallel(linear(data), process_group=group)
    return fit(model, KNOWN, shard(data), group)


def outcome(call):
    try:
        result = call()
    except Exception as error:
        return {"raised": type(error), "message": str(error), "trace": traceback.format_exc()}
    return result.state_dict() if isinstance(result, eo.Correction) else result


def main(folder):
    dist.init_process_group("gloo", timeout=timedelta(seconds=60))
    rank, results = dist.get_rank(), {}
    pair = dist.new_group([0, 1], timeout=timedelta(seconds=60))
    for (layout, cuts), group in zip(LAYOUTS.items(), (pair, dist.group.WORLD), strict=True):
        if rank >= len(cuts) - 1:
            results["outsider"] = outcome(partial(FITS["known_mean"], lambda data: data, group))
            continue
        shard = sharder(cuts, rank)
        # The failures come first, so that the fits also show the group to be usable after them.
        calls = failures(rank, shard, group)
        for name, case in {**FITS, **OTHERS}.items():
            calls[name] = partial(case, shard, group)
        for solver in SOLVERS:
            calls[f"influence by {solver}"] = partial(influence, solver, shard, group)
        path = Path(folder) / f"{layout}.npz"
        calls["approximate influence"] = partial(approximate_influence, path, shard, group)
        results[layout] = {name: outcome(call) for name, call in calls.items()}
    torch.save(results, Path(folder) / f"{rank}.pt")
    dist.destroy_process_group()


OTHERS = {case.__name__: case for case in (quantiles, sums, wrapped_in_ddp)}

if __name__ == "__main__":
    main(sys.argv[1])
