"""Slips get the verdict "mismatch" and a zero shift; unfinished training does not."""

import warnings
from functools import cache

import pytest
import torch
from torch import nn
from torch.nn import functional

import torch_eoplus as eo
from benchmarks import models
from tests.helpers import converge, corrected, fit, flat, regression

MSE, CLASSES = nn.MSELoss(), nn.CrossEntropyLoss()


def adam(model, loss, x, y, steps, rate=0.02):
    optimizer = torch.optim.Adam(model.parameters(), rate)
    for _ in range(steps):
        optimizer.zero_grad()
        loss(model(x), y).backward()
        optimizer.step()
    return model


@cache
def trained(kind, steps=150):
    torch.manual_seed(1)
    x = torch.randn(500, 4)
    y = x @ torch.tensor([[1.0], [-0.6], [0.3], [0.0]]) + 0.4 * torch.randn(500, 1)
    if kind == "linear":
        return models.linear_model(models.least_squares(x, y)), x, y, MSE
    y = y + 0.5 * x[:, 3:].abs()
    if kind == "network":
        return adam(models.mlp(4, nn.ReLU), MSE, x, y, steps, 0.005), x, y, MSE
    labels = torch.bucketize(y[:, 0], torch.tensor([-0.5, 0.4, 1.3]))
    model = nn.Sequential(nn.Linear(4, 32), nn.Tanh(), nn.Linear(32, 4))
    return adam(model, CLASSES, x, labels, steps // 2), x, labels, CLASSES


def assert_refused(model, data, loss, cause):
    with pytest.warns(eo.EOPlusWarning, match=cause):
        correction = fit(model, [], data, loss, validation=tuple(c[:100] for c in data))
    assert correction.verdict == "mismatch" and not flat(correction.shift).any()
    return correction


SLIPS = {
    "raw target": (lambda x, y: (x, 50 + 10 * y), r"(9\.9\d|10(\.\d)?) × output \+ (50|49\.9)"),
    "doubled": (lambda x, y: (x, 2 * y), r"like (2|1\.99|2\.0\d) × output"),
    "halved": (lambda x, y: (x, y / 2), r"like 0\.(5|49)"),
    "offset": (lambda x, y: (x, y - 2), "× output − (2|1.9)"),
    "exponential": (lambda x, y: (x, y.exp()), "bent function"),
    "columns rolled": (lambda x, y: (x.roll(1, 1), y), "ordered differently"),
    "rows shuffled": (lambda x, y: (x, y.flip(0)), "do not match"),
    "raw inputs": (lambda x, y: (5 + 3 * x, y), "do not match"),
}


@pytest.mark.parametrize("kind", ["linear", "network"])
@pytest.mark.parametrize("slip", SLIPS)
def test_a_slip_in_the_rows(kind, slip):
    (model, x, y, loss), (change, cause) = trained(kind), SLIPS[slip]
    assert_refused(model, change(x, y), loss, cause)


def test_a_wrong_scale_shows_through_much_noise():
    x = torch.randn(3000, 3).double()
    y = 0.2 * x.sum(1) + torch.randn(3000)
    model = models.linear_model(models.least_squares(x, y))
    assert_refused(model, (x, 2 * y), MSE, "like 2 × output")


def test_another_quantile():
    model, x, y = regression()
    converge(model, lambda: eo.PinballLoss(0.9)(model(x)[:, 0], y).mean())
    assert_refused(model, (x, y), MSE, "another quantile")


@pytest.mark.parametrize("order", [[1, 2, 3, 0], [0, 2, 1, 3]])
def test_renumbered_classes(order):
    model, x, labels, loss = trained("classifier")
    assert_refused(model, (x, torch.tensor(order)[labels]), loss, "renumbered")


def test_exchanged_binary_labels():
    _, x, y = regression()
    labels = (y > 0).double()
    model = models.linear_model(models.logistic(x, labels))
    assert_refused(model, (x, 1 - labels), nn.BCEWithLogitsLoss(), "exchanged")
    assert_refused(nn.Sequential(model, nn.Sigmoid()), (x, 1 - labels), nn.BCELoss(), "exchanged")


def test_outputs_of_another_kind_than_the_loss_takes():
    model, x, labels, _ = trained("classifier")
    assert_refused(model, (x, labels), nn.NLLLoss(), "not normalised")
    _, x, y = regression()
    model = nn.Sequential(models.linear_model(models.logistic(x, (y > 0).double())), nn.Sigmoid())
    assert_refused(model, (x, y > 0), nn.BCEWithLogitsLoss(), "probabilities already")


def test_the_verdict_is_saved_in_a_new_format(tmp_path):
    model, x, y, loss = trained("linear")
    correction = assert_refused(model, (x, 10 * y), loss, "finish=True")
    correction.save(tmp_path / "mismatch.npz")
    assert correction.state_dict()["version"] == 2
    assert eo.Correction.load(tmp_path / "mismatch.npz").findings == correction.findings
    assert "10 × output" in str(correction)


def verdict(model, data, loss=MSE):
    with warnings.catch_warnings(action="ignore"):
        return fit(model, [], data, loss).verdict


@pytest.mark.parametrize("kind", ["network", "classifier"])
@pytest.mark.parametrize("steps", [0, 4, 10, 20, 60, 500])
def test_a_network_is_no_mismatch_at_any_point_of_its_training(kind, steps):
    model, x, y, loss = trained(kind, steps)
    assert verdict(model, (x, y), loss) != "mismatch"


@pytest.mark.parametrize("level", [0, 8])
@pytest.mark.parametrize("optimizer", [torch.optim.SGD, torch.optim.Adam])
def test_a_linear_model_on_its_way_is_finished(optimizer, level):
    x = torch.randn(400, 4) @ (torch.eye(4) + 0.3)
    y = level + x @ torch.tensor([[2.0], [-1.0], [0.5], [0.0]]) + torch.randn(400, 1)
    model = nn.Linear(4, 1)
    stepper = optimizer(model.parameters(), 0.03)
    for step in range(21):
        assert step % 5 or verdict(model, (x, y)) == "improves", step
        stepper.zero_grad()
        functional.mse_loss(model(x), y).backward()
        stepper.step()


def test_much_finishing_warns_unless_it_is_asked_for():
    exact, x, y = regression()
    model = nn.Linear(3, 1).double()
    with pytest.warns(eo.EOPlusWarning, match=r"removes \d\d% of the training loss"):
        warned = fit(model, [], (x, y))
    for correction in (warned, fit(model, [], (x, y), finish=True)):
        torch.testing.assert_close(
            flat(corrected(model, correction).parameters()), flat(exact.parameters())
        )
    assert not flat(fit(model, [], (x, y), finish=False).shift).any()


def test_finish_true_follows_a_slip():
    model, x, y, _ = trained("linear")
    assert fit(model, [], (x, y + 5), finish=True).shift["bias"] == pytest.approx(5, abs=1e-3)
