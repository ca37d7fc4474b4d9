"""A `LightningCLI` program for a machine that has pytorch_lightning and not lightning."""

import sys

sys.modules["lightning"] = None

import pytorch_lightning as pl  # noqa: E402
from pytorch_lightning.cli import LightningCLI  # noqa: E402

from tests.lightning.steps import Steps  # noqa: E402


class Regressor(Steps, pl.LightningModule):
    def __init__(self):
        super().__init__()
        self.build()


if __name__ == "__main__":
    LightningCLI(Regressor, load_from_checkpoint_support=False)
