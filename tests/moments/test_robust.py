"""The moments behind χ²-DRO and CVaR."""

import math

import pytest
import torch
from torch import nn

import torch_eoplus as eo
from tests import cases
from tests.cases import MSE, laplace, normal, normal_density


def test_loss_covariance_is_the_papers_cubic_moment_for_a_mean():
    data = laplace(500)
    errors = data - data.mean()
    effective = errors**3 - 3 * errors.square().mean() * errors
    expected = -(errors @ effective) / (effective @ effective) * (errors**3).mean()
    method = eo.Analytic.plug_in()
    correction = cases.fit(eo.Decision(data.mean()), MSE, eo.LossCovariance(), data, method=method)
    assert float(cases.shift(correction)) == pytest.approx(float(expected), rel=1e-8)


def test_loss_covariance_counts_the_kink_of_l1():
    data = normal(20_000)
    model = eo.Decision(data.median())
    _, jacobian = cases.values_and_jacobian(model, nn.L1Loss(), eo.LossCovariance(), data)
    assert float(jacobian) == pytest.approx(1 - 2 / math.pi, rel=0.1)


@pytest.mark.parametrize(
    ("loss", "noise", "verdict"),
    [
        (MSE, laplace, "improves"),
        (MSE, normal, "no_gain"),
        (nn.L1Loss(), normal, "improves"),
        (nn.L1Loss(), laplace, "no_gain"),
        (MSE, lambda rows: laplace(rows).abs(), "contradicted"),
    ],
)
@pytest.mark.parametrize("source", [eo.LossCovariance(), eo.TailWeighted()])
def test_verdicts(source, loss, noise, verdict):
    data = noise(8000)
    model = eo.Decision(data.mean() if loss is MSE else data.median())
    assert cases.fit(model, loss, source, data, guard=True).verdict == verdict


def test_tail_weighted_values_and_jacobian():
    model, (inputs, targets) = cases.regression(20_000, normal)
    values, jacobian = cases.values_and_jacobian(
        model, MSE, eo.TailWeighted(0.7), (inputs, targets)
    )
    errors = cases.residual(model, (inputs, targets)).detach()
    tail = errors.abs() > errors.abs().sort().values[13_999]
    assert torch.allclose(
        values, -2 * ((1 - tail.double() / 0.3) * errors)[:, None] * cases.design(inputs)
    )
    edge = 1.0364
    slope = 2 * (1 - (0.3 + 2 * edge * normal_density(edge)) / 0.3)
    assert cases.relative_error(jacobian, slope * torch.eye(3)) < 0.08


@pytest.mark.parametrize("adjustment", ["full", "pooled"])
def test_tail_weighted_moves_a_mean_towards_the_median_under_laplace_noise(adjustment):
    method, gaps = eo.Analytic(adjustment=adjustment), []
    for _ in range(25):
        data = laplace(500)
        correction = cases.fit(
            eo.Decision(data.mean()), MSE, eo.TailWeighted(), data, method=method
        )
        gap = data.mean() - data.median()
        gaps.append([gap, gap + cases.shift(correction)[0]])
    before, after = torch.tensor(gaps).square().mean(0)
    assert after < 0.7 * before


def test_the_level_suits_the_noise():
    def gain(level, data):
        return 1 - cases.fit(eo.Decision(data.mean()), MSE, eo.TailWeighted(level), data).risk_ratio

    for data in (laplace(5000), torch.rand(5000, dtype=torch.float64)):
        fixed = [gain(level, data) for level in (0.25, 0.55, 0.85)]
        assert gain(None, data) >= max(fixed) - 0.02 > min(fixed)


@pytest.mark.parametrize("source", [eo.LossCovariance(), eo.TailWeighted()])
def test_a_network_gains_from_them(source):
    inputs = normal(2000, 2)
    data = (inputs, inputs.sum(1).tanh() + 0.3 * laplace(2000))
    model = cases.network(MSE, data, hidden=30)
    correction = cases.fit(model, MSE, source, data)
    before = float(cases.residual(model, data).detach().abs().mean())
    correction.apply(model)
    assert correction.risk_ratio < 0.98
    assert float(cases.residual(model, data).detach().abs().mean()) < before


@pytest.mark.parametrize("level", [0, 1, 95, math.nan])
def test_a_level_outside_the_unit_interval_is_refused(level):
    with pytest.raises(ValueError, match="between 0 and 1"):
        eo.TailWeighted(level)
