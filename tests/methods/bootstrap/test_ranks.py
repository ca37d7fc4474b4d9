"""Two processes with uneven shards get what one process gets from all the rows."""

import sys
from datetime import timedelta

import torch
import torch.distributed as dist
from torch import multiprocessing, nn

import torch_eoplus as eo
from tests import cases
from tests.cases import MSE, residual

KNOWN = eo.KnownMean(lambda batch: batch[1], 0)


def sign(model, batch):
    return residual(model, batch).sign()


def results(rows, group=None):
    torch.manual_seed(0)
    model, (inputs, targets) = cases.regression(120)
    data = tuple(column[rows] for column in (inputs, targets, torch.arange(120) // 7))
    flexible = cases.network(MSE, (inputs, targets))
    family, calls = eo.MomentFamily([KNOWN, sign], domains=[data]), []

    slow = eo.KnownMean(lambda batch: batch[1] + 3 * batch[2].sin(), 0)

    def refit(model, data):
        calls.append(0)
        return cases.linear(cases.least_squares(*data[:2]))

    def shift(loss, moments, method=None, model=model, **options):
        correction = cases.fit(
            model, loss, moments, data, method=method, process_group=group, **options
        )
        return cases.shift(correction)

    shifts = {
        "default": shift(MSE, [KNOWN, sign], eo.Bootstrap(replications=21)),
        "own refit": shift(MSE, KNOWN, eo.Bootstrap(replications=21, refit=refit)),
        "clusters": shift(MSE, KNOWN, eo.Bootstrap(replications=21), clusters=lambda b: b[2]),
        "split": shift(MSE, KNOWN, eo.Bootstrap(replications=21, split=0.5)),
        "blocks": shift(MSE, slow, eo.Bootstrap(replications=21), time_ordered=True),
        "periods": shift(MSE, slow, clusters=lambda b: b[2], time_ordered=True),
        "network": shift(MSE, KNOWN, eo.Bootstrap(replications=9), flexible),
        "family": shift(MSE, family, eo.Bootstrap(replications=21)),
        "analytic family": shift(MSE, family),
        "kink": shift(nn.L1Loss(), eo.TailWeighted(), eo.Analytic(steps=1)),
        "jump": shift(MSE, sign),
    }
    return shifts, len(calls)


def work(rank, folder):
    torch.set_num_threads(1)
    store = dist.FileStore(str(folder / "store"), 2)
    dist.init_process_group(
        "gloo", store=store, rank=rank, world_size=2, timeout=timedelta(seconds=120)
    )
    rows = slice(45, None) if rank else slice(45)
    torch.save(results(rows, dist.group.WORLD), folder / f"{rank}.pt")
    dist.destroy_process_group()


def test_replications_are_split_over_ranks(tmp_path, monkeypatch):
    loopback = "lo0" if sys.platform == "darwin" else "lo"
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", loopback)
    multiprocessing.spawn(work, (tmp_path,), nprocs=2)
    expected, _ = results(slice(None))
    for rank, refits in enumerate((11, 10)):
        found, calls = torch.load(tmp_path / f"{rank}.pt")
        assert calls == refits
        for name, shift in expected.items():
            assert cases.relative_error(found[name], shift) < 1e-6, name
