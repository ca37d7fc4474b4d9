import copy
from pathlib import Path

import pytest
import torch
from torch import nn

from tests.influence.reference import error, mlp, regression
from torch_eoplus.errors import FileFormatError, InputError, ModelMismatchError
from torch_eoplus.influence import Influence, solving
from torch_eoplus.influence.curvature import GaussNewton
from torch_eoplus.storage import read_file, write_file

MSE = nn.MSELoss()
RELEASED = Path(__file__).parent.parent / "released"


def fixed_case():
    """The model and rows of `influence_v1.npz`, made with no random numbers."""
    body = nn.Conv1d(2, 3, 2), nn.BatchNorm1d(3), nn.Tanh(), nn.Flatten()
    model = nn.Sequential(*body, nn.Linear(6, 2))
    count = sum(parameter.numel() for parameter in model.parameters())
    nn.utils.vector_to_parameters((torch.arange(count) * 7 % 11 - 5) / 8, model.parameters())
    numbers = (torch.arange(20 * 8).reshape(20, 8) ** 2 % 23 - 11) / 8
    rows = numbers[:, :6].reshape(20, 2, 3), numbers[:, 6:]
    return model, tuple(column[:16] for column in rows), tuple(column[16:] for column in rows)


@pytest.fixture
def unable_to_factor(monkeypatch):
    def forbid():
        monkeypatch.delattr(solving, "factorise")
        monkeypatch.delattr(GaussNewton, "_dense")

    return forbid


@pytest.mark.parametrize("options", [{"solver": "approximate", "effort": 0.1}, {}])
def test_new_rows_are_scored_with_no_new_factorisation(options, tmp_path, unable_to_factor):
    model, train, test = fixed_case()
    options |= {"parameters": ["0", "4"], "damping": 0.03, "weight_decay": 0.02}
    influence = Influence(model, MSE, train, **options)
    own = influence.self_influence()
    influence.save(tmp_path / "factors.npz")
    unable_to_factor()
    batches = list(zip(*(column.split(5) for column in train), strict=True))
    loaded = Influence.load(tmp_path / "factors.npz", copy.deepcopy(model), MSE, batches)
    assert error(loaded.scores(test), influence.scores(test)) < 1e-5
    assert loaded.report.rank_correlation == influence.report.rank_correlation
    assert error(loaded.self_influence(), own) < 1e-5


def test_version_1_still_opens(unable_to_factor):
    """It holds every line, so its scores are the exact ones."""
    model, train, test = fixed_case()
    expected = Influence(model, MSE, train).scores(test)
    unable_to_factor()
    loaded = Influence.load(RELEASED / "influence_v1.npz", model, MSE, train)
    assert error(loaded.scores(test), expected) < 0.02
    assert loaded.report.solver == "approximate"


@pytest.fixture
def saved(tmp_path):
    model, train, _ = fixed_case()
    Influence(model, MSE, train, solver="approximate", parameters="4").save(tmp_path / "f.npz")
    return tmp_path / "f.npz", model, train


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("4.bias", "selected parameters"),
        ("0.bias", "other parameters"),
        ("1.running_mean", "buffers"),
    ],
)
def test_another_model_is_refused(saved, name, words):
    path, model, train = saved
    model.state_dict()[name][0] += 1e-4
    with pytest.raises(ModelMismatchError, match=words):
        Influence.load(path, model, MSE, train)
    with pytest.raises(ModelMismatchError, match=r"no parameter 4\.weight of shape"):
        Influence.load(path, mlp(), MSE, regression(16))


def test_other_rows_are_refused(saved):
    path, model, (x, y) = saved
    nudged = x.clone()
    nudged[3, 0, 0] += 1e-3
    for data, loss, weights, words in [
        ((nudged, y), MSE, None, "row 3 differs in its values"),
        ((x.flip(0), y.flip(0)), MSE, None, "row 0 differs"),
        ((x[1:], y[1:]), MSE, None, "15 rows, not 16"),
        ((x, y), nn.HuberLoss(), None, "differs in its loss"),
        ((x, y), MSE, lambda batch: batch[1][:, 0].abs(), "differs in its weight"),
    ]:
        with pytest.raises(InputError, match=words):
            Influence.load(path, model, loss, data, weights=weights)


def test_a_damaged_newer_or_foreign_file_is_refused(saved):
    path, model, train = saved
    _, fields, tensors = read_file(path, "influence", 1)
    path.write_bytes(path.read_bytes()[:-200])
    with pytest.raises(FileFormatError, match="damaged"):
        Influence.load(path, model, MSE, train)
    write_file(path, "influence", 2, fields, tensors)
    with pytest.raises(FileFormatError, match="newer release"):
        Influence.load(path, model, MSE, train)
    with pytest.raises(FileFormatError, match="Load it with the class that saved it"):
        Influence.load(RELEASED / "correction_v1.npz", model, MSE, train)
