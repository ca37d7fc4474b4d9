"""The corrector's options act through the callback, and its result is logged."""

import csv
from pathlib import Path

import pytest
import torch
from lightning.pytorch.loggers import CSVLogger
from torch.utils import data

import torch_eoplus as eo
from tests.lightning.modules import (
    Regressor,
    Spy,
    assert_same,
    callback,
    plainly_corrected,
    trainer,
    weights,
)
from tests.lightning.steps import BIASED, HELD_OUT, LOSS, SERIES, TRAIN, loader
from tests.scenarios import KNOWN, linear
from torch_eoplus.errors import EOPlusWarning


class ShuffledBatches:
    def __len__(self):
        return 7

    def __iter__(self):
        return iter(torch.randperm(203).view(7, 29).tolist())


def shuffled_part():
    both = [torch.cat(pair) for pair in zip(SERIES, TRAIN, strict=True)]
    return loader(both, sampler=data.SubsetRandomSampler(torch.randperm(203).tolist()))


SHUFFLING = {
    "shuffle": lambda: loader(SERIES, shuffle=True, drop_last=True),
    "part": shuffled_part,
    "batches": lambda: loader(SERIES, batch_size=1, batch_sampler=ShuffledBatches()),
}


def fit(folder, batches, **options):
    ours, module, spy = callback(**options), Regressor(), Spy()
    run = trainer(folder, ours, spy)
    run.fit(module, batches)
    return module, spy.ended, ours.correction, run.callback_metrics


@pytest.mark.parametrize("kind", SHUFFLING)
def test_time_order_is_that_of_the_data_set(tmp_path, kind):
    module, _, correction, _ = fit(tmp_path, SHUFFLING[kind](), time_ordered=True)
    correction.revert(module)
    corrector = eo.ControlVariateCorrector(module, LOSS, KNOWN, finish=False)
    expected, independent = (corrector.fit(SERIES, time_ordered=flag) for flag in (True, False))
    assert_same(correction.shift, expected.shift)
    assert correction.p_value == pytest.approx(expected.p_value)
    assert correction.p_value > 1.5 * independent.p_value


def test_a_random_split_has_lost_the_time_order(tmp_path):
    rows, _ = data.random_split(data.TensorDataset(*SERIES), [150, 53])
    with pytest.warns(EOPlusWarning, match="random_split"):
        fit(tmp_path, data.DataLoader(rows, 32), time_ordered=True)
    rows.indices.sort()
    fit(tmp_path, data.DataLoader(rows, 32), time_ordered=True)


def test_a_biased_sample(tmp_path):
    module, ended, correction, _ = fit(tmp_path, loader(BIASED, shuffle=True), sample="biased")
    assert_same(module, plainly_corrected(ended, BIASED, sample="biased"))
    assert module.net.bias.abs() < linear(BIASED).bias / 10  # The population has none.
    assert len(correction.row_weights) == len(BIASED[0])


@pytest.mark.parametrize("finish", [False, True])
def test_finish(tmp_path, finish):
    module, ended, *_ = fit(tmp_path, loader(), method=None, finish=finish)
    assert_same(module, plainly_corrected(ended, method=None, finish=finish))
    assert (
        LOSS(module(TRAIN[0]), TRAIN[1]) < LOSS(trained(ended)(TRAIN[0]), TRAIN[1]) - 0.1
    ) == finish


def trained(state):
    module = Regressor()
    module.load_state_dict(state)
    return module


def test_rows_that_do_not_match_leave_the_module_as_trained(tmp_path):
    with pytest.warns(EOPlusWarning, match="target"):
        module, ended, correction, logged = fit(
            tmp_path, loader(), data=(TRAIN[0], 50 + 10 * TRAIN[1])
        )
    assert correction.verdict == "mismatch"
    assert_same(module, ended, 0)
    assert_same(weights(tmp_path / "checkpoints/corrected.ckpt"), ended, 0)
    assert (logged["eoplus/mismatch"], logged["eoplus/improves"], logged["eoplus/failed"]) == (
        1,
        0,
        0,
    )


def test_the_loss_ratio_leads_the_log_and_is_left_out_when_unknown(tmp_path):
    ours, module = callback(validation=None), Regressor()
    run = trainer(tmp_path, ours, logger=CSVLogger(tmp_path))
    run.fit(module, loader(), loader(HELD_OUT))
    names = [name for name in run.callback_metrics if name.startswith("eoplus/")][:3]
    with Path(run.logger.log_dir, "metrics.csv").open() as file:
        *_, row = csv.DictReader(file)
    expected = [ours.correction.loss_ratio, *ours.correction.loss_ratio_interval]
    assert [float(row[name]) for name in names] == expected

    wide = torch.nn.Sequential(torch.nn.Linear(3, 32), torch.nn.Tanh(), torch.nn.Linear(32, 1))
    run.limit_val_batches, run.fit_loop.max_epochs = 0, 6
    run.fit(Regressor(wide.double()), loader())
    assert ours.correction.loss_ratio is None
    assert "eoplus/risk_ratio" in run.callback_metrics
    assert not set(names) & set(run.callback_metrics)
