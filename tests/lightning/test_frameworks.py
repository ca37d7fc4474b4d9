"""Both packages, either alone, and a `LightningCLI` file."""

import sys

import pytest
import pytorch_lightning
from lightning.pytorch.cli import LightningCLI

from tests.launching import run_python
from tests.lightning.modules import (
    Regressor,
    assert_same,
    callback,
    plainly_corrected,
    trainer,
    weights,
)
from tests.lightning.steps import Steps
from torch_eoplus.errors import MissingExtraError
from torch_eoplus.lightning import frameworks

CONFIG = """
trainer:
  default_root_dir: {folder}
  max_epochs: 3
  precision: 64-true
  accelerator: cpu
  enable_progress_bar: false
  callbacks:
    - class_path: ModelCheckpoint
      init_args: {{dirpath: {folder}, filename: "{{epoch}}", monitor: score}}
    - class_path: torch_eoplus.lightning.ControlVariateCallback
      init_args:
        loss: {loss}
        moments: {moments}
        validation: false
        method: {{class_path: torch_eoplus.Analytic, init_args: {{steps: 1}}}}
        parameters: [net]
        weight_decay: 0.0
"""
KNOWN = """{class_path: torch_eoplus.KnownMean,
            init_args: {statistic: tests.scenarios.noise, mean: 0.0}}"""
FUNCTION = f"{__name__}.moment"


def moment(model, batch):
    return batch[1] - batch[0] @ batch[0].new_tensor([[1.0], [-2.0], [0.5]])


def configured(folder, loss="{class_path: torch.nn.MSELoss}", moments=KNOWN):
    path = folder / "run.yaml"
    path.write_text(CONFIG.format(folder=folder, loss=loss, moments=moments))
    return path


def assert_corrected(folder):
    assert_same(folder / "corrected.ckpt", plainly_corrected(weights(folder / "epoch=1.ckpt")))


@pytest.fixture(autouse=True)
def no_arguments(monkeypatch):
    monkeypatch.setattr(sys, "argv", ["program"])


def test_a_yaml_file(tmp_path):
    path = configured(tmp_path, "torch.nn.functional.mse_loss", FUNCTION)
    LightningCLI(Regressor, args=["fit", "--config", str(path)])
    assert_corrected(tmp_path)


def test_a_list_of_side_information_survives_the_saved_yaml_file(tmp_path):
    moments = f"[{KNOWN}, {FUNCTION}, {{class_path: torch_eoplus.SymmetricNoise}}]"
    arguments = ["--config", str(configured(tmp_path, moments=moments))]
    first = LightningCLI(Regressor, args=arguments, run=False)
    saved = tmp_path / "saved.yaml"
    saved.write_text(first.parser.dump(first.config))
    assert "Unable to serialize" not in saved.read_text()
    second = LightningCLI(Regressor, args=["--config", str(saved)], run=False)
    second.trainer.fit(second.model)
    correction = second.trainer.callbacks[-1].correction
    names = {source.name for source in correction.findings.sources}
    assert names == {"KnownMean", "moment", "SymmetricNoise"}


def test_pytorch_lightning_beside_lightning(tmp_path):
    class Module(Steps, pytorch_lightning.LightningModule):
        pass

    module = Module()
    module.build()
    saver = pytorch_lightning.callbacks.ModelCheckpoint(tmp_path, "{epoch}", monitor="score")
    trainer(tmp_path, callback(), saver, package=pytorch_lightning).fit(module)
    assert_corrected(tmp_path)


def test_pytorch_lightning_alone_from_a_yaml_file(tmp_path):
    run_python("-m", "tests.lightning.standalone", "fit", "--config", configured(tmp_path))
    assert_corrected(tmp_path)


def test_neither_package(monkeypatch):
    for name in ("lightning.pytorch", "pytorch_lightning"):
        monkeypatch.setitem(sys.modules, name, None)
    with pytest.raises(MissingExtraError, match=r"\[lightning\]"):
        frameworks._installed()
