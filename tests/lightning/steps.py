"""A regression that either package's `LightningModule` can take its steps from."""

import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from tests.scenarios import noise, regression, truth

TRAIN, HELD_OUT = regression(101), regression(203, 1)
LOSS = nn.MSELoss()
# Neighbours share most of their noise, so the order of these rows changes a fit in time order.
SERIES = HELD_OUT[0], truth(HELD_OUT) + noise(regression(210, 2)).unfold(0, 8, 1).mean(2)
BIASED = tuple(column[noise(HELD_OUT)[:, 0] > -1] for column in HELD_OUT)


def loader(data=TRAIN, **options):
    return DataLoader(TensorDataset(*data), **{"batch_size": 32, **options})


class Steps:
    """Its "score" is best after epoch 1."""

    def build(self, net=None):
        torch.manual_seed(0)
        self.net = net or nn.Linear(3, 1).double()

    def forward(self, inputs):
        return self.net(inputs)

    def training_step(self, batch, _):
        loss = LOSS(self(batch[0]), batch[1])
        self.log("train_loss", loss)
        return loss

    def validation_step(self, batch, _):
        self.log("score", float(abs(self.current_epoch - 1)))

    def test_step(self, batch, _):
        self.log("test_loss", LOSS(self(batch[0]), batch[1]))

    def train_dataloader(self):
        return loader()

    def val_dataloader(self):
        return loader(HELD_OUT)

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), lr=0.05)
