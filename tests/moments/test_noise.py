import copy

import pytest
import torch
from torch import nn

import torch_eoplus as eo
from benchmarks import models
from tests.helpers import (
    corrected,
    fit,
    flat,
    regression,
    same_shift,
    slope_error,
    small_network,
)


@pytest.mark.parametrize(
    ("noise", "moments", "most", "verdict"),
    [
        ("10% outliers", eo.SymmetricNoise(), 0.5, "improves"),
        ("uniform", eo.SymmetricNoise(), 0.5, "improves"),
        ("uniform", eo.SymmetricNoise(powers=(3,)), 0.65, "improves"),
        ("normal", eo.SymmetricNoise(), 1.02, "no_gain"),
        ("exponential", eo.SymmetricNoise(), 1.0, "contradicted"),
        ("exponential", eo.IndependentNoise(), 0.4, "improves"),
    ],
)
def test_excess_risk_of_a_linear_model(noise, moments, most, verdict):
    before = after = 0
    for seed in range(6):
        model, x, y = regression(2000, 12, noise, seed)
        correction = fit(model, moments, (x, y))
        assert correction.verdict == verdict
        before, after = (
            before + slope_error(model),
            after + slope_error(corrected(model, correction)),
        )
    assert after <= most * before


def test_independent_noise_leaves_the_mean_residual_at_zero():
    model, x, y = regression(1000, noise="exponential")
    model = corrected(model, fit(model, eo.IndependentNoise(), (x, y)))
    assert abs((y - model(x)[:, 0]).mean().item()) < 1e-3


def test_each_output_has_its_own_scale_and_score():
    x = torch.randn(3000, 10).double()
    noise = torch.stack(
        [models.noise("10% outliers", 3000), 1e-3 * models.noise("uniform", 3000)], 1
    )
    model = nn.Linear(10, 2, bias=False).double()
    model.weight.data = torch.linalg.lstsq(x, noise.double()).solution.T.clone()
    better = corrected(model, fit(model, eo.SymmetricNoise(), (x, noise)))
    assert (better.weight.square().sum(1) < 0.7 * model.weight.square().sum(1)).all()


@pytest.mark.parametrize("kind", ["exact", "mostly zero", "two values", "constant"])
@pytest.mark.parametrize("moments", [eo.SymmetricNoise(), eo.IndependentNoise()])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_degenerate_residuals_do_no_harm(kind, moments, dtype):
    x = torch.randn(500, 3).double()
    noise = {
        "mostly zero": torch.randn(500) * (torch.rand(500) < 0.2),
        "two values": torch.randn(500).sign(),
    }.get(kind, 0)
    slopes = torch.full((3,), float(kind != "constant")).double()
    y = x @ slopes + noise
    model = models.linear_model(models.least_squares(x, y)).to(dtype)
    correction = fit(model, moments, (x, y))
    before, after = (
        (m.weight - slopes).norm().item() for m in (model, corrected(model, correction))
    )
    assert after <= before
    assert correction.verdict == ("no_gain" if kind in ("exact", "constant") else "improves")


def test_the_control_finishes_training():
    exact, x, y = regression()
    model = nn.Linear(3, 1).double()
    correction = fit(model, [], (x, y), finish=True)
    assert correction.findings.unconverged > 10
    assert "Not converged" in str(correction)
    torch.testing.assert_close(
        flat(corrected(model, correction).parameters()), flat(exact.parameters())
    )
    assert not flat(fit(model, [], (x, y), method=eo.Analytic(steps=1)).shift).any()


def test_separable_classes_are_not_trained_to_infinity():
    x = torch.randn(200, 2)
    model = models.linear_model(torch.tensor([2.0, 2.0, 0.0]))
    correction = fit(model, [], (x, x.sum(1) > 0), nn.BCEWithLogitsLoss())
    assert not flat(correction.shift).any()


def test_no_gain_counts_twice():
    model, x, y = regression(2000, 2, "10% outliers")

    def again(model, batch):
        return models.with_ones(batch[0]) * (batch[1] - model(batch[0])[:, 0]).tanh()[:, None]

    alone = fit(model, eo.SymmetricNoise(), (x, y), guard=False)
    same_shift(fit(model, [eo.SymmetricNoise(), again], (x, y), guard=False), alone, 0.3)


@pytest.fixture(scope="module")
def network():
    torch.manual_seed(1)
    x = torch.randn(2800, 4).double()
    truth = (2 * x[:, 0]).sin() + x[:, 1] * x[:, 2].tanh()
    y = truth + 0.7 * models.noise("10% outliers", 2800)
    model = small_network(x[:600], y[:600], 120, 32)
    return model, (x[:600], y[:600]), (x[600:800], y[600:800]), (x[800:], truth[800:, None])


def test_a_network_gains_more_than_its_control(network):
    model, data, validation, test = network
    correction = fit(model, eo.SymmetricNoise(), data, validation=validation)
    control = fit(model, [], data, validation=validation)
    plain, controlled, ours = (
        models.squared_error(model, test, c) for c in (None, control, correction)
    )
    assert ours < 0.8 * controlled <= 0.8 * plain
    (chosen,) = (point for point in correction.findings.path if point.chosen)
    held_out = (validation[0], validation[1][:, None])
    change = models.squared_error(model, held_out, correction) - models.squared_error(
        model, held_out
    )
    assert chosen.loss == pytest.approx(change)
    assert change < 0


def test_without_validation_a_network_takes_one_safe_step(network):
    model, data, _, test = network
    assert not flat(fit(model, [], data).shift).any()
    correction = fit(model, eo.SymmetricNoise(), data)
    assert models.squared_error(model, test, correction) < 0.95 * models.squared_error(model, test)


@pytest.mark.parametrize("validated", [False, True])
def test_a_network_does_not_depend_on_the_units_of_inputs_or_target(network, validated):
    model, data, validation, test = network
    units, rescaled = torch.tensor([1.0, 1024.0, 1 / 256, 8.0]).double(), copy.deepcopy(model)
    rescaled[0].weight.data /= units
    rescaled[2].weight.data *= 1000
    rescaled[2].bias.data = 1000 * rescaled[2].bias.data + 50_000

    def outputs(model, units, scale, offset):
        train, held_out = ((x * units, y * scale + offset) for x, y in (data, validation))
        correction = fit(
            model, eo.SymmetricNoise(), train, validation=held_out if validated else None
        )
        return (corrected(model, correction)(test[0] * units) - model(test[0] * units)) / scale

    expected = outputs(model, 1, 1, 0)
    assert (outputs(rescaled, units, 1000, 50_000) - expected).norm() < 1e-3 * expected.norm()


def test_a_network_that_interpolates_its_data_is_left_alone():
    x, model = torch.randn(30, 2), models.mlp(2)
    correction = fit(model, eo.SymmetricNoise(), (x, model(x).detach()))
    assert correction.verdict == "no_gain"
    assert not flat(correction.shift).any()


def test_symmetry_is_not_rejected_for_a_spread_that_changes_with_the_input():
    p_values = []
    for seed in range(40):
        _, x, y = regression(600, seed=seed, noise="normal")
        y = (y - x.sum(1)) * x[:, 0].exp()
        model = models.linear_model(models.least_squares(x, y))
        p_values.append(fit(model, eo.SymmetricNoise(), (x, y)).p_value)
    assert sum(p < 0.05 for p in p_values) <= 5


def test_an_input_that_is_constant_in_training_keeps_small_weights():
    x = torch.cat([torch.randn(800, 3), torch.full((800, 1), -0.015)], 1)
    y = x[:, 0].sin() + x[:, 1].abs() + 0.5 * models.noise("10% outliers", 800)
    model = small_network(x[:600], y[:600], 100, 32)
    correction = fit(model, eo.SymmetricNoise(), (x[:600], y[:600]), validation=(x[600:], y[600:]))
    assert correction.verdict == "improves"
    assert correction.shift["0.weight"][:, 3].norm() < 1.5 * model[0].weight[:, 3].norm()


def test_a_power_that_restates_the_loss_adds_nothing():
    model, x, y = regression(300, noise="uniform")
    model, data = model.float(), (x.float(), y.float())
    assert fit(model, eo.SymmetricNoise((1,)), data).verdict == "no_gain"
    both, cubic = (fit(model, eo.SymmetricNoise(powers), data) for powers in ((1, 3), (3,)))
    same_shift(both, cubic, 1e-4)
