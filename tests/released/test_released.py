"""What users saved with a release still opens. Commit 43ace4f wrote every file here."""

import io
from pathlib import Path

import pytest
import torch
from torch import nn

import torch_eoplus as eo
from tests.helpers import same_shift
from tests.lightning.modules import Regressor, callback
from torch_eoplus.contextual import WeightedCorrector

HERE = Path(__file__).parent
PUBLIC_MODULES = [eo.Decision, eo.NewsvendorLoss, eo.PinballLoss]


@pytest.fixture
def objects():
    return torch.load(HERE / "objects.pt", weights_only=False)


@pytest.mark.parametrize("weights_only", [False, True])
def test_pickled_modules(weights_only):
    with torch.serialization.safe_globals([nn.ModuleDict, *PUBLIC_MODULES]):
        modules = torch.load(HERE / "modules.pt", weights_only=weights_only)
    assert [type(module) for module in modules.values()] == PUBLIC_MODULES
    demand = torch.tensor([[1.0, 5.0]])
    order = modules["order"](demand)
    assert order.tolist() == [[2, 3]]
    assert modules["profit"](order, demand).item() == ((2 - 4) + (3 - 12)) / 2
    assert modules["pinball"](order, demand)[0].tolist() == pytest.approx([0.1, 1.8])


def test_new_pickles_name_the_public_path():
    file = io.BytesIO()
    torch.save([eo.Decision(1.0), eo.NewsvendorLoss(1, 4), eo.PinballLoss(0.5)], file)
    file.seek(0)
    named = torch.serialization.get_unsafe_globals_in_checkpoint(file)
    assert set(named) == {f"torch_eoplus.{cls.__name__}" for cls in PUBLIC_MODULES}


def test_pickled_metrics():
    metrics = torch.load(HERE / "metrics.pt", weights_only=False)
    values = {name: metric.compute().item() for name, metric in metrics.items()}
    assert values == pytest.approx({"cost": -4, "pinball": 1.4, "test": 0.2452}, abs=1e-4)


@pytest.mark.parametrize("method", ["analytic", "plug_in", "bootstrap", "fixed"])
def test_a_pickled_corrector_repeats_its_pickled_correction(objects, method):
    corrector, saved = objects["correctors"][method], objects["corrections"][method]
    same_shift(corrector.fit(objects["rows"]), saved, tolerance=0.02)
    assert "improves" in str(saved)
    saved.apply(corrector.model)
    assert corrector.model.value.item() == pytest.approx(1.39, abs=0.005)


def test_a_correction_file(objects):
    loaded, pickled = (
        eo.Correction.load(HERE / "correction_v1.npz"),
        objects["corrections"]["analytic"],
    )
    same_shift(loaded, pickled, tolerance=0)
    assert loaded.findings == pickled.findings
    assert loaded.covariance().equal(pickled.covariance())


def test_a_weighted_corrector_as_a_file_and_as_a_pickle(objects):
    pickled, features, orders = objects["orders"]
    for corrector in (pickled, WeightedCorrector.load(HERE / "weighted_corrector_v1.npz")):
        torch.testing.assert_close(corrector.predict(features), orders)


def test_the_state_of_the_callback():
    checkpoint = torch.load(HERE / "callback_v1.ckpt", weights_only=True)
    restored, module = callback(), Regressor()
    restored.load_state_dict(checkpoint["callbacks"][restored.state_key])
    module.load_state_dict(checkpoint["state_dict"])
    assert restored.correction.is_applied(module)
    assert restored.correction.risk_ratio == pytest.approx(0.876, abs=1e-3)
    restored.correction.revert(module)
    assert module.net.bias.item() == pytest.approx(0.2019, abs=1e-4)
