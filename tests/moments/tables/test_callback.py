"""Tables reach the Lightning callback, whose rehearsal sees too few rows to match their labels."""

import copy

import lightning.pytorch as pl
import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader

import torch_eoplus as eo
from tests.helpers import fit, same_shift
from tests.moments.tables.survey import MEANS, SHARES, survey
from torch_eoplus.lightning import ControlVariateCallback

pytestmark = pytest.mark.filterwarnings("ignore:::lightning.*")


class Trained(pl.LightningModule):
    def __init__(self, model):
        super().__init__()
        self.model = copy.deepcopy(model)

    def forward(self, inputs):
        return self.model(inputs)

    def training_step(self, batch):
        return nn.functional.mse_loss(self(batch[0])[:, 0], batch[1])

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), lr=1e-12)


@pytest.mark.parametrize("is_given", [False, True])
def test_rows_sorted_by_their_label(is_given):
    model, (x, y, frame) = survey()
    frame = frame.sort_values("region")
    x, y = x[frame.index.tolist()], y[frame.index.tolist()]
    tables = [eo.KnownMean("pay", MEANS, by="region"), eo.KnownShares(SHARES, by="region")]
    loader = DataLoader(list(zip(x, y, frame.to_dict("records"), strict=True)), 100)
    callback = ControlVariateCallback(
        nn.MSELoss(), tables, data=(x, y, frame) if is_given else None
    )
    trainer = pl.Trainer(max_epochs=1, accelerator="cpu", barebones=True, callbacks=[callback])
    trainer.fit(Trained(model), loader)
    same_shift(callback.correction, fit(model, tables, (x, y, frame)), 1e-6)
