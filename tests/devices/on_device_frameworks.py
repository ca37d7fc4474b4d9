"""Lightning, process groups and the user's own check. `test_simulated` runs this file."""

import pytest
import torch
import torch.distributed as dist
from lightning.pytorch.accelerators import CPUAccelerator
from lightning.pytorch.strategies import SingleDeviceStrategy
from torch import nn

import torch_eoplus as eo
from tests.devices import cases, simulated
from tests.devices.on_device_results import DEVICE, REFERENCE, hardware  # noqa: F401
from tests.lightning import modules
from tests.lightning.steps import TRAIN, loader
from torch_eoplus import check_device, metrics
from torch_eoplus.errors import RankError
from torch_eoplus.problem.model import functional


class Accelerator(CPUAccelerator):
    def setup_device(self, device):
        pass


class Measured(modules.Regressor):
    def __init__(self):
        super().__init__(nn.Linear(3, 1))
        self.cost, self.drift = metrics.PinballCost(0.7), metrics.MomentTest()

    def train_dataloader(self):
        return loader(tuple(column.float() for column in TRAIN))

    val_dataloader = train_dataloader

    def validation_step(self, batch, _):
        self.cost(self(batch[0]), batch[1])
        self.log_dict({"cost": self.cost, "drift": self.drift(batch[1])})


@pytest.mark.filterwarnings("ignore:::lightning.*")
@pytest.mark.usefixtures("hardware")
def test_the_callback_corrects_on_the_device(tmp_path):
    module, callback = Measured(), modules.callback()
    strategy = SingleDeviceStrategy("sim", Accelerator())
    options = {"strategy": strategy, "accelerator": "auto", "precision": "32-true"}
    trainer = modules.trainer(tmp_path, callback, **options)
    trainer.fit(module)
    assert callback.error is None
    assert not callback._watch.has_other_objective
    assert trainer.callback_metrics["cost"] > 0
    shift = cases.flat(callback.correction.shift)
    assert shift.device.type == "sim"

    callback.correction.revert(module)
    corrector = eo.ControlVariateCorrector(
        module.double(), modules.LOSS, modules.KNOWN, method=modules.ONE_STEP
    )
    expected = cases.flat(corrector.fit(TRAIN).shift)
    assert check_device.relative_error(shift, expected) < check_device.SHIFT_TOLERANCE


@pytest.fixture
def group(monkeypatch):
    """Two ranks with equal rows, on a backend that like NCCL takes no tensor on the CPU."""

    def all_reduce(tensor, group):
        assert tensor.device.type == "sim"
        tensor *= 2

    def all_gather_object(values, local, group):
        values[:] = local, local

    monkeypatch.setattr(dist, "get_backend_config", lambda group: "sim:nccl")
    monkeypatch.setattr(dist, "get_world_size", lambda group: 2)
    monkeypatch.setattr(dist, "get_rank", lambda group: 0)
    monkeypatch.setattr(dist, "all_reduce", all_reduce)
    monkeypatch.setattr(dist, "all_gather_object", all_gather_object)
    monkeypatch.setattr(dist, "broadcast_object_list", lambda *args, **kwargs: None)
    return dist.ProcessGroup(0, 2)


def twice(rows):
    return tuple(torch.cat([column, column]) for column in rows)


@pytest.mark.parametrize("place", [REFERENCE, DEVICE], ids=["on the CPU", "on the device"])
def test_a_model_in_a_group_that_serves_only_the_device(place, group):
    shift = cases.shift(place, cases.mean(place), fit={"process_group": group}, guard=False)
    expected = cases.shift(REFERENCE, cases.mean(REFERENCE), rows=twice, guard=False)
    assert shift.device.type == place.device
    assert check_device.relative_error(shift, expected) < 1e-3
    scores = cases.scores(process_group=group)(place)
    assert check_device.relative_error(scores, cases.scores()(REFERENCE)) < 5e-4


def test_a_failure_of_such_a_group_names_the_cure(group, monkeypatch):
    def all_reduce(tensor, group):
        raise RuntimeError("Duplicate GPU detected")

    monkeypatch.setattr(dist, "all_reduce", all_reduce)
    with pytest.raises(RankError, match=r"no backend for the CPU.*set_device.*gloo"):
        cases.influence(REFERENCE, process_group=group)


def test_the_users_check_passes(capsys):
    with simulated.hardware(tf32=True):
        assert check_device.main(["sim", "--rows", "200"]) == 0, capsys.readouterr().out
    assert capsys.readouterr().out.count(" ok") >= 5


def test_the_users_check_notices_tf32(monkeypatch, capsys):
    monkeypatch.setattr(functional, "full_precision", lambda _: torch.enable_grad())
    every = check_device._cases
    monkeypatch.setattr(check_device, "_cases", lambda rows: [next(every(rows))])
    with simulated.hardware(tf32=True):
        assert check_device.main(["sim", "--rows", "200"]) == 1
    assert "FAILED" in capsys.readouterr().out
