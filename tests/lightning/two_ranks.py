"""Trainers on two processes. Each rank saves what it ended with, for `test_ranks` to judge."""

import sys
from pathlib import Path

import torch
import torch.distributed as dist
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.strategies import ModelParallelStrategy
from torch import nn
from torch.utils.data import SubsetRandomSampler
from torchmetrics import MeanAbsoluteError, MetricCollection, SpearmanCorrCoef

import torch_eoplus as eo
from tests.lightning.modules import (
    FullDisk,
    Regressor,
    callback,
    trainer,
    weights,
)
from tests.lightning.steps import BIASED, HELD_OUT, LOSS, SERIES, TRAIN, loader
from tests.scenarios import KNOWN, linear, noise
from torch_eoplus.metrics import MomentTest, NewsvendorCost, PinballCost, compare

STEPS = eo.Analytic(steps=2)


def network():
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(3, 8), nn.BatchNorm1d(8), nn.Tanh(), nn.Linear(8, 1)).double()


def fails_on_rank_one(model, batch):
    if model.global_step and model.global_rank == 1:
        raise KeyError("rank one")
    return noise(batch)


def train(folder, ours, strategy="ddp", net=None, data=None, **options):
    module = Regressor(net=net)
    saver = ModelCheckpoint(folder, "{epoch}", monitor="score", save_last=True, save_top_k=-1)
    run = trainer(folder, ours, saver, strategy=strategy, devices=2, **options)
    run.fit(module, data or loader(shuffle=True, drop_last=True, batch_size=16), loader(HELD_OUT))
    return {
        "weights": weights(module),
        "correction": ours.correction and ours.correction.state_dict(),
        "error": ours.error and f"{type(ours.error).__name__}: {ours.error}",
        "best": saver.best_model_path,
        "logged": {name: float(value) for name, value in run.callback_metrics.items()},
    }


def refusal(*arguments, **options):
    try:
        train(*arguments, **options)
    except eo.EOPlusError as error:
        return str(error)
    return "It trained."


def misshapen_on_rank_one(model, batch):
    return noise(batch).mean() if model.global_rank == 1 else noise(batch)


def rescales_on_rank_one(model, batch):
    return model(batch[0] * (255 if model.global_rank == 1 else 1)), batch[1]


def measure(rows, group):
    """Return streaming metrics, and a comparison, on a slice of the held-out rows."""
    inputs, targets = (column[rows] for column in HELD_OUT)
    costs, test = MetricCollection([NewsvendorCost(2, 5), PinballCost(0.8)]), MomentTest(3)
    costs.update(inputs[:, 0], targets)
    test.update(inputs)
    model = linear(TRAIN)
    correction = eo.ControlVariateCorrector(model, LOSS, KNOWN).fit(TRAIN)
    metrics = MetricCollection([MeanAbsoluteError(), SpearmanCorrCoef()])
    found = compare(correction, model, LOSS, (inputs, targets), metrics, process_group=group)
    return {**costs.compute(), "p_value": test.compute(), **found.after, "interval": found.interval}


def spawned(folder):
    return {
        "spawn": train(folder / "spawn", callback(), "ddp_spawn"),
        "fork_failure": train(folder / "fork_failure", callback(fails_on_rank_one), "ddp_fork"),
    }


def relaunched(folder):
    both = [torch.cat(pair) for pair in zip(HELD_OUT, TRAIN, strict=True)]
    subset = loader(both, sampler=SubsetRandomSampler(range(203, 304)))
    stepping = callback(method=STEPS, validation=None, start_from="last")
    results = {
        "misshapen": refusal(folder / "misshapen", callback(misshapen_on_rank_one)),
        "rescaled": refusal(folder / "rescaled", callback(forward=rescales_on_rank_one)),
        "sharded": refusal(folder / "sharded", callback(), ModelParallelStrategy(), precision=32),
        "failure": train(folder / "failure", callback(fails_on_rank_one)),
        "full_disk": train(folder / "full_disk", callback(), plugins=[FullDisk()]),
        "padded": train(folder / "padded", callback()),
        "subset": train(folder / "subset", callback(), data=subset),
        "given": train(folder / "given", callback(data=TRAIN)),
        "network": train(folder / "network", stepping, net=network()),
        "series": train(
            folder / "series", callback(time_ordered=True), data=loader(SERIES, shuffle=True)
        ),
        "biased": train(
            folder / "biased", callback(sample="biased"), data=loader(BIASED, shuffle=True)
        ),
        "unfinished": train(folder / "unfinished", callback(method=None, finish=False)),
        "mismatch": train(folder / "mismatch", callback(data=(TRAIN[0], 50 + 10 * TRAIN[1]))),
    }
    for cut in (0, 50):
        rows = slice(cut, None) if dist.get_rank() else slice(cut)
        results[f"metrics cut at {cut}"] = measure(rows, dist.group.WORLD)
    return results


def main(folder):
    # Under "ddp", Lightning runs this script again for rank 1.
    first_run = not (folder / "parent.pt").exists()
    if first_run:
        torch.save(spawned(folder), folder / "parent.pt")
    results = relaunched(folder)
    torch.save(results, folder / f"{dist.get_rank()}.pt")
    dist.barrier()


if __name__ == "__main__":
    main(Path(sys.argv[1]))
