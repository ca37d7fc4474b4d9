"""Kernel curvature against the population's closed forms."""

import math

import pytest
import torch
from torch import nn
from torch.nn import functional

import torch_eoplus as eo
from tests import cases
from tests.cases import MSE, NEWSVENDOR, itself, laplace, normal, normal_density

PEAK = normal_density(0)


@pytest.mark.parametrize("quantile", [0.2, 0.5, 0.9])
@pytest.mark.parametrize("noise", [normal, laplace])
def test_newsvendor_adjustment_matches_the_closed_form(noise, quantile):
    demand = 100 + 20 * noise(40_000)
    loss = eo.NewsvendorLoss(cost=1 - quantile, price=1)
    correction = cases.fit(cases.order(demand, quantile), loss, eo.KnownMean(itself, 100), demand)
    expected = -1 if noise is normal else (math.log(2 * min(quantile, 1 - quantile)) - 1) / 2
    assert float(correction.adjustment()) == pytest.approx(expected, rel=0.1)
    assert float(cases.shift(correction)) == pytest.approx(
        expected * float(demand.mean() - 100), rel=0.1
    )


@pytest.mark.parametrize(
    ("loss", "expected"),
    [
        (nn.L1Loss(), 2 * PEAK),
        (eo.PinballLoss(0.5), PEAK),
        (lambda o, t: (o - t).abs(), 2 * PEAK),
        (nn.HuberLoss(delta=1e-3), 2e-3 * PEAK),
        (nn.SmoothL1Loss(beta=1e-2), 2 * PEAK),
        (lambda o, t: (o - t).abs() + 0.5 * (o - t) ** 2, 2 * PEAK + 1),
        (lambda o, t: ((o - t).abs() - 1).relu(), 2 * normal_density(1)),
        (lambda o, t: ((o - t).abs() - 1).relu() + 0.1 * (o - t) ** 2, 2 * normal_density(1) + 0.2),
    ],
)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_curvature_of_a_kinked_loss(loss, expected, dtype):
    data = (5 + normal(10_000)).to(dtype)
    matrix, smoothed = cases.curvature(eo.Decision(data.median()), loss, data)
    assert smoothed
    assert float(matrix) == pytest.approx(expected, rel=0.1)


@pytest.mark.parametrize(
    "loss",
    [
        MSE,
        nn.HuberLoss(),
        nn.PoissonNLLLoss(),
        lambda o, t: (o - t) ** 4,
        lambda o, t: (o - t).cosh().log(),
        lambda o, t: o - t * o.log(),
        lambda o, t: (o - t).relu() ** 2,
    ],
)
def test_a_smooth_loss_keeps_its_exact_curvature(loss):
    data = 0.3 + normal(300).abs()
    start = data.mean()[None]
    matrix, smoothed = cases.curvature(eo.Decision(start), loss, data)
    exact = torch.autograd.functional.hessian(lambda v: loss(v.expand(300), data).mean(), start)
    assert not smoothed
    assert torch.allclose(matrix, exact, rtol=1e-9)


@pytest.mark.parametrize(
    "loss", [nn.BCEWithLogitsLoss(), lambda o, t: functional.softplus(o) - o * t]
)
@pytest.mark.parametrize("confidence", [1.0, 8.0, 50.0])
def test_a_confident_classifier_is_not_taken_for_a_kink(loss, confidence):
    inputs = normal(100, 1)
    data = (inputs, torch.bernoulli((confidence * inputs).sigmoid()))
    assert not cases.curvature(cases.linear(torch.tensor([confidence, 0]).double()), loss, data)[1]


def test_curvature_follows_noise_that_changes_with_the_input():
    group = torch.arange(20_000) % 2
    inputs, scale = functional.one_hot(group).double(), 1.0 + 4 * group
    model = nn.Linear(2, 1, bias=False, dtype=torch.float64)
    nn.init.zeros_(model.weight)
    matrix, _ = cases.curvature(model, nn.L1Loss(), (inputs, scale * normal(20_000)))
    assert matrix.diagonal().tolist() == pytest.approx([PEAK, PEAK / 5], rel=0.15)


def test_curvature_of_a_hinge():
    labels = torch.randint(2, (20_000,)).double() * 2 - 1
    model = nn.Linear(1, 1, bias=False, dtype=torch.float64)
    nn.init.constant_(model.weight, 0.8)
    inputs = (labels + normal(20_000))[:, None]
    matrix, _ = cases.curvature(model, lambda o, t: (1 - o[:, 0] * t).relu(), (inputs, labels))
    assert float(matrix) == pytest.approx(1.25**2 * normal_density(0.25) / 0.8, rel=0.1)


def test_curvature_of_a_portfolios_shortfall():
    sigma, weights = torch.tensor([0.1, 0.2, 0.4]).double(), torch.tensor([0.5, 0.3, 0.2]).double()
    matrix, _ = cases.curvature(
        eo.Decision(weights), lambda w, r: (-0.1 - (w * r).sum(1)).relu(), normal(20_000, 3) * sigma
    )
    # The density of the return at the threshold, times E[rrᵀ] given that return.
    variance, pull = float((weights * sigma).square().sum()), sigma**2 * weights
    given = (sigma**2).diag() + pull.outer(pull) * (0.01 / variance - 1) / variance
    expected = given * normal_density(0.1 / variance**0.5) / variance**0.5
    assert (
        cases.relative_error(matrix / sigma / sigma[:, None], expected / sigma.outer(sigma)) < 0.1
    )


def test_the_correction_does_not_depend_on_units():
    demand = 100 + 20 * normal(300)
    shifts = [
        cases.shift(cases.fit(cases.order(d), NEWSVENDOR, eo.KnownMean(itself, 100 * unit), d))
        / unit
        for unit in (1.0, 2.0**-20, 2.0**20)
        for d in [demand * unit]
    ]
    assert shifts[0] != 0
    assert torch.allclose(torch.cat(shifts), shifts[0], rtol=1e-6)


@pytest.mark.parametrize("method", [eo.Analytic(), eo.Bootstrap(replications=30)])
def test_an_order_that_ties_hold_in_place_is_left_alone(method):
    demand = torch.poisson(torch.full((2000,), 4.0))
    correction = cases.fit(
        cases.order(demand), NEWSVENDOR, eo.KnownMean(itself, 4), demand, method=method, guard=True
    )
    assert correction.verdict == "no_gain"
    assert not cases.shift(correction).any()
    assert "tied" in str(correction)


def test_whole_number_demand_on_a_fine_grid_is_still_corrected():
    demand = (200 + 50 * normal(2000)).round()
    correction = cases.fit(cases.order(demand), NEWSVENDOR, eo.KnownMean(itself, 200), demand)
    assert float(correction.adjustment()) == pytest.approx(-1, rel=0.2)


@pytest.mark.parametrize("start", [0.0, 500.0])
def test_an_order_far_from_all_demand_is_trained_first(start):
    demand, known = 100 + 10 * normal(500), eo.KnownMean(itself, 100)
    best = cases.order(demand)
    expected = best.value.item() + float(cases.shift(cases.fit(best, NEWSVENDOR, known, demand)))
    model = eo.Decision(demand.new_tensor(start))
    correction = eo.ControlVariateCorrector(model, NEWSVENDOR, known, finish=True).fit(demand)
    assert start + float(cases.shift(correction)) == pytest.approx(expected, abs=0.4)


def test_the_users_own_curvature_replaces_the_kernel():
    demand, density = normal(500), normal_density(0.8416)
    model, method = cases.order(demand), eo.Analytic(curvature=5 * density, steps=1)
    correction = cases.fit(model, NEWSVENDOR, eo.KnownMean(itself, 0), demand, method=method)
    influence = (demand > model.value.detach()).double() / density
    covariance = torch.stack([influence, demand]).cov()
    assert float(correction.adjustment()) == pytest.approx(-covariance[0, 1] / covariance[1, 1])


def test_the_plug_in_smooths_a_kink_too():
    demand = normal(5000)
    correction = cases.fit(
        cases.order(demand),
        NEWSVENDOR,
        eo.KnownMean(itself, 0),
        demand,
        method=eo.Analytic.plug_in(),
    )
    assert float(correction.adjustment()) == pytest.approx(-1, rel=0.15)


@pytest.mark.parametrize("loss", [eo.PinballLoss(0.8), nn.L1Loss()])
@pytest.mark.parametrize("method", [eo.Analytic(), eo.Bootstrap(replications=100)])
def test_a_network_with_a_kinked_loss_moves_against_the_error_in_the_mean(loss, method):
    inputs, noise = normal(400, 2), normal(400)
    data = (inputs, inputs.sum(1) + noise - noise.mean() + 0.08)
    model = cases.network(loss, data)
    before = model(inputs).detach()
    known = eo.KnownMean(lambda batch: batch[1] - batch[0].sum(1), 0)
    cases.fit(model, loss, known, data, method=method).apply(model)
    # A quantile's bootstrap converges slowly, so at this size its H can be off by half.
    assert float((model(inputs).detach() - before).mean()) == pytest.approx(-0.08, rel=0.6)
