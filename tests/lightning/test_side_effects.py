"""Adding the callback never changes the training itself."""

import random

import numpy as np
import pytest
import torch
from torch import nn
from torch.utils import data
from torchmetrics import SumMetric

from tests.lightning.modules import Regressor, Spy, assert_same, callback, trainer
from tests.lightning.steps import HELD_OUT, LOSS, TRAIN, loader
from torch_eoplus.metrics import compare

ROWS = data.TensorDataset(*TRAIN)


class CountingSampler(data.Sampler):
    epoch = 0

    def __len__(self):
        return len(ROWS)

    def __iter__(self):
        self.epoch += 1
        return iter(random.Random(self.epoch).sample(range(len(ROWS)), len(ROWS)))


class CountingRows(data.Dataset):
    reads = 0

    def __len__(self):
        return len(ROWS)

    def __getitem__(self, index):
        self.reads += 1
        return ROWS[index][0] + np.sin(self.reads) / 10, ROWS[index][1]


def seeded_batches():
    order = data.RandomSampler(ROWS, generator=torch.Generator().manual_seed(1))
    return data.DataLoader(ROWS, batch_size=None, sampler=data.BatchSampler(order, 32, False))


def noisy_collation():
    generator = np.random.default_rng(0)

    def collate(rows):
        inputs, targets = data.default_collate(rows)
        return inputs + generator.normal() / 10, targets

    return loader(collate_fn=collate, shuffle=True, generator=torch.Generator().manual_seed(1))


LOADERS = {
    "seeded batches": seeded_batches,
    "noisy collation": noisy_collation,
    "counting sampler": lambda: loader(sampler=CountingSampler()),
    "counting rows": lambda: data.DataLoader(CountingRows(), 32),
}


class Busy(Regressor):
    """Draws, counts and logs wherever it can."""

    def __init__(self):
        torch.manual_seed(0)
        super().__init__(
            nn.Sequential(nn.BatchNorm1d(3), nn.Dropout(0.1), nn.Linear(3, 1)).double()
        )
        self.generator, self.sizes, self.rows = random.Random(0), [], SumMetric()

    def forward(self, inputs):
        self.sizes.append(len(inputs))
        self.rows.update(len(inputs))
        self.log("calls", 1.0, on_step=False, on_epoch=True, reduce_fx="sum")
        return self.net(inputs)

    def on_after_batch_transfer(self, batch, _):
        return batch[0], batch[1] + self.generator.random() / 10

    def val_dataloader(self):
        torch.rand(1)  # As random_split would.
        return loader(HELD_OUT)


@pytest.mark.parametrize("given", [False, True])
@pytest.mark.parametrize("kind", LOADERS)
def test_training_is_the_same_to_the_last_bit(tmp_path, kind, given):
    def train(with_callback):
        batches, module, spy = LOADERS[kind](), Busy(), Spy()
        module.train_dataloader = lambda: batches
        ours = callback(validation=None, data=batches if given else None)
        added = [ours] * with_callback
        run = trainer(tmp_path, spy, *added, max_epochs=2, check_val_every_n_epoch=2)
        run.fit(module)
        assert ours.error is None
        tallies = module.sizes, module.rows.compute(), run.callback_metrics["calls"]
        return spy.ended, (*tallies, module.generator.random(), torch.rand(1))

    (plain, expected), (weights, found) = train(False), train(True)
    assert_same(weights, plain, 0)
    assert found == expected


def test_a_forward_that_logs_can_be_compared_afterwards(tmp_path):
    ours, module = callback(), Busy()
    trainer(tmp_path, ours).fit(module, loader())
    assert compare(ours.correction, module, LOSS, HELD_OUT).rows == 203
    assert "log" not in vars(module)
