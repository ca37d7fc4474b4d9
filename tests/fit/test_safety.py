"""True side information does no harm: the last check, its causes, and a slice of the benchmark."""

from dataclasses import replace

import pytest
import torch
from torch import nn
from torch.nn import functional

import torch_eoplus as eo
from benchmarks import models, safety
from tests.helpers import corrected, fit, flat, regression


@pytest.mark.parametrize("seed", range(6))
def test_ordinary_set_ups(seed):
    setup = safety.SetUp.drawn(seed, ["census2000"])
    alone, validated = safety.outcomes(replace(setup, rows=300, steps=min(setup.steps, 150)))
    assert alone["ratio"] < 1.03 and validated["ratio"] < 1.10
    assert "mismatch" not in (alone["verdict"], validated["verdict"])


def test_a_shift_that_the_real_loss_belies_is_cut():
    """Told that the loss is nearly flat, the algebra takes a step that is far too long."""
    model, x, y = regression()
    side = eo.KnownMean(lambda b: b[1] - b[0].sum(1), 0.0)
    method = eo.Analytic(curvature=0.02, steps=1)
    whole, cut = (fit(model, side, (x, y), method=method, guard=g) for g in (False, True))
    assert 0 < flat(cut.shift).norm() < 0.3 * flat(whole.shift).norm()
    assert "far more than the fit predicted" in cut.findings.notes[-1]
    with pytest.raises(eo.EOPlusError, match="changed the shift"):
        cut.standard_errors()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("rare", [0.001, 0.003, 0.005, 0.007])
def test_a_share_that_the_sample_missed_acts_as_if_left_out(rare, dtype):
    seen = torch.tensor([0.4, 0.35, 0.25], dtype=dtype)
    region = torch.multinomial(seen, 500, replacement=True)
    x = torch.randn(500, 1, dtype=dtype)
    y = x[:, 0] + region + 0.3 * torch.randn(500)
    model = models.linear_model(models.least_squares(x, y))
    shifts = [
        flat(fit(model, eo.KnownMean(statistic, shares), (x, y, region), guard=False).shift)
        for statistic, shares in [
            (lambda b: functional.one_hot(b[2], 4), [*(seen * (1 - rare)).tolist(), rare]),
            (lambda b: functional.one_hot(b[2], 3), seen),
        ]
    ]
    torch.testing.assert_close(*shifts, atol=2e-3, rtol=0)


def adam(model, loss, x, y, steps, decay):
    optimizer = torch.optim.Adam(model.parameters(), 0.02, weight_decay=decay)
    for _ in range(steps):
        optimizer.zero_grad()
        loss(model(x), y).backward()
        optimizer.step()
    return model


def test_a_small_network_with_weight_decay_is_not_trained_to_its_minimum():
    torch.manual_seed(3)
    x = torch.randn(20_600, 4)
    y = x[:, :1] - 1.5 * x[:, 1:2] + models.noise("t₃", len(x))[:, None]
    model = nn.Sequential(nn.Linear(4, 16), nn.Tanh(), nn.Linear(16, 1))
    adam(model, nn.MSELoss(), x[:600], y[:600], 150, 1e-3)
    correction = fit(model, eo.SymmetricNoise(), (x[:600], y[:600]), weight_decay=1e-3)
    assert correction.findings.method.endswith("damped")
    test = (x[600:], y[600:])
    assert models.squared_error(model, test, correction) < models.squared_error(model, test)


@pytest.mark.parametrize("frozen", [False, True])
def test_a_head_on_features_that_fit_its_rows_is_not_finished(frozen):
    x, loss = torch.randn(5400, 6), nn.BCEWithLogitsLoss()
    y = (x[:, :1] * x[:, 1:2] + 0.2 * torch.randn(5400, 1) > 0).float()
    model = adam(models.mlp(6), loss, x[:400], y[:400], 40, 1e-4)
    model[:-1].requires_grad_(not frozen)
    side = eo.KnownMean(lambda b: b[1], y.mean())
    correction = fit(
        model, side, (x[:400], y[:400]), loss, parameters="last_layer", weight_decay=1e-4
    )
    assert loss(corrected(model, correction)(x), y) < 1.03 * loss(model(x), y)


def test_a_single_wrong_cell_is_named():
    model, x, y = regression(2000)
    group = torch.arange(2000) % 5
    for means, named in [([0, 0, 0.9, 0, 0], True), ([0.9, 0, 0.9, 0, 0], False)]:
        side = eo.KnownMean(lambda b: b[1], means, within=lambda b: functional.one_hot(b[2]))
        (source,) = fit(model, side, (x, y, group)).findings.sources
        assert source.status == "contradicted"
        assert ("group 2 is claimed to be 0.9" in source.note) == named == bool(source.note)


def test_a_standardised_category_that_the_sample_missed_gets_no_weight():
    _, x, y = regression()
    x = torch.cat([x, torch.full_like(x[:, :1], -0.02)], dim=1)  # It is 50 in one row of 2,500.
    model = models.linear_model(models.least_squares(x, y))
    shift = fit(
        model, eo.KnownMean(lambda b: b[1] - b[0][:, :3].sum(1), 0.1), (x, y), guard=False
    ).shift
    assert abs(50 * shift["weight"][0, -1]) < 1.1 * abs(shift["bias"]) > 0.01
