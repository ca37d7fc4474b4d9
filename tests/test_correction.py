import copy
import os
import pickle
from pathlib import Path

import numpy as np
import pytest
import torch
from torch import nn

import torch_eoplus as eo
from tests.helpers import fit, flat, known_products, regression, small_network
from torch_eoplus import storage

FIXTURE = Path(__file__).parent / "correction_v1.npz"


@pytest.fixture
def fitted():
    model, x, y = regression()
    sources = [eo.SymmetricNoise(), *known_products()]
    return model, fit(model, sources, (x, y), validation=(x, x.sum(1)))


def test_apply_adds_the_shift_once(fitted):
    model, correction = fitted
    before = flat(model.parameters())
    with pytest.raises(eo.EOPlusError, match="not applied"):
        correction.revert(model)
    correction.apply(model)
    torch.testing.assert_close(flat(model.parameters()), before + flat(correction.shift))
    with pytest.raises(eo.EOPlusError, match="already applied"):
        correction.apply(model)
    correction.revert(model)
    assert flat(model.parameters()).equal(before)
    correction.apply(model)


def test_a_zero_shift_is_not_applied_twice_either():
    model, x, y = regression()
    correction = fit(model, [], (x, y))
    correction.apply(model)
    with pytest.raises(eo.EOPlusError, match="already applied"):
        correction.apply(model)
    model.load_state_dict(model.state_dict())
    correction.apply(model)


def test_apply_refuses_another_model():
    _, x, y = regression()
    model = small_network(x, y, 20)
    correction = fit(model, known_products(), (x, y), parameters="last_layer", finish=True)
    other_body = copy.deepcopy(model)
    other_body[0].bias.data += 1
    for other in (nn.Linear(3, 1), small_network(x, y, 1), other_body):
        with pytest.raises(eo.EOPlusError, match="not the model"):
            correction.apply(other)


def test_half_precision_warns_when_the_shift_rounds_away():
    y = torch.randn(4000) + 100
    model = eo.Decision(torch.tensor(100.0, dtype=torch.bfloat16))
    correction = fit(model, eo.KnownMean(lambda batch: batch, 100.01), y, guard=False)
    assert correction.shift["value"].item() == pytest.approx(0.01, rel=0.01)
    with pytest.warns(eo.EOPlusWarning, match="model.float"):
        correction.apply(model)


def test_save_and_load_keep_everything(fitted, tmp_path):
    model, correction = fitted
    correction.save(tmp_path / "shift.eo")
    for again in (
        eo.Correction.load(tmp_path / "shift.eo"),
        pickle.loads(pickle.dumps(correction)),
    ):
        assert again.findings == correction.findings
        assert flat(again.shift).equal(flat(correction.shift))
        assert again.adjustment().equal(correction.adjustment())
        assert again.covariance().equal(correction.covariance())
        assert again.score_curves.equal(correction.score_curves)
        again.apply(copy.deepcopy(model))
    assert [path.name for path in tmp_path.iterdir()] == ["shift.eo"]


def test_a_file_of_format_1_still_opens():
    correction = eo.Correction.load(FIXTURE)
    model = eo.Decision(torch.tensor([2.0], dtype=torch.float64))
    correction.apply(model)
    assert model.value.item() == pytest.approx(2.05)
    assert correction.verdict == "improves"
    assert correction.adjustment().item() == pytest.approx(-0.5)
    assert correction.findings.sources[0].name == "census"
    assert correction.findings.path[0].chosen
    assert 0.06 < correction.standard_errors()["value"].item() < 0.08


def test_cut_foreign_newer_and_missing_files(fitted, tmp_path):
    path = tmp_path / "file.npz"
    fitted[1].save(path)
    whole = path.read_bytes()
    writers = [
        ("cut short", lambda: path.write_bytes(whole[: len(whole) // 2])),
        ("cut short", lambda: path.write_bytes(b"")),
        ("not a correction", lambda: torch.save(fitted[0], path)),
        ("not a correction", lambda: np.savez(path, header=np.array([{}]))),
        ("not a correction", lambda: storage.write_file(path, "orders", 1, {}, {})),
        ("incomplete", lambda: storage.write_file(path, "correction", 1, {}, {})),
        ("newer release", lambda: storage.write_file(path, "correction", 99, {}, {})),
        ("Cannot read", path.unlink),
    ]
    for message, write in writers:
        write()
        with pytest.raises(eo.EOPlusError, match=message):
            eo.Correction.load(path)


def test_an_interrupted_save_keeps_the_old_file(fitted, tmp_path, monkeypatch):
    path = tmp_path / "file"
    path.write_text("old")

    def interrupt(_):
        raise KeyboardInterrupt

    monkeypatch.setattr(os, "fsync", interrupt)
    with pytest.raises(KeyboardInterrupt):
        fitted[1].save(path)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


def test_the_summary_says_what_to_do_and_escapes_names():
    y = torch.randn(200)
    known = eo.KnownMean(lambda batch: batch, y.mean() + 0.01, name="<script>x</script>")
    correction = fit(eo.Decision(y.mean()), known, y)
    assert "correction.apply(model)" in str(correction)
    assert f"{1 - correction.risk_ratio:.0%} less excess risk" in str(correction)
    assert "&lt;script&gt;" in correction._repr_html_()
    assert "<script>" not in correction._repr_html_()


def test_apply_warns_of_other_batch_statistics():
    _, x, y = regression()
    model = torch.nn.Sequential(torch.nn.BatchNorm1d(3), torch.nn.Linear(3, 1)).double()
    correction = fit(model, [], (x, y), finish=True)
    model(x)
    with pytest.warns(eo.EOPlusWarning, match="buffers"):
        correction.apply(model)


def test_a_parameter_that_the_loss_does_not_reach_has_a_zero_shift(tmp_path):
    model, x, y = regression()
    model.register_parameter("unused", torch.nn.Parameter(torch.ones(2).double()))
    fit(model, known_products(), (x, y), weight_decay=1e-3).save(tmp_path / "saved.npz")
    shift = eo.Correction.load(tmp_path / "saved.npz").shift
    assert shift["unused"].tolist() == [0, 0] and shift["bias"].any()
