"""Models that stop short of the training minimum, on purpose or not."""

import pytest
import torch
from sklearn.linear_model import Lasso
from torch import nn

import torch_eoplus as eo
from benchmarks import models
from tests.helpers import corrected, fit, flat, regression, small_network


def sparse_problem(noise="normal"):
    x, truth = torch.randn(300, 40).double(), torch.zeros(41).double()
    truth[:3] = 1
    return x, x @ truth[:40] + models.noise(noise, 300), truth


def lasso(x, y):
    fitted = Lasso(0.1).fit(x, y)
    return models.linear_model(torch.tensor([*fitted.coef_, fitted.intercept_]))


def error(model, truth):
    return float((flat(model.parameters()) - truth).square().sum())


@pytest.mark.parametrize("moments", [[], eo.SymmetricNoise()])
def test_a_lasso_is_not_refitted_by_least_squares(moments):
    x, y, truth = sparse_problem()
    model = lasso(x, y)
    assert error(models.linear_model(models.least_squares(x, y)), truth) > 2 * error(model, truth)
    correction = fit(model, moments, (x, y))
    assert correction.verdict == "no_gain"
    assert not flat(correction.shift).any()
    correction = eo.Correction.from_state_dict(correction.state_dict())
    centres = flat(sum(bounds) / 2 for bounds in correction.confidence_intervals().values())
    torch.testing.assert_close(centres, models.least_squares(x, y))


def test_early_stopping_is_kept_along_correlated_features():
    mixing = torch.linalg.qr(torch.randn(30, 30).double()).Q * torch.logspace(0, -1, 30)
    x = torch.randn(300, 30).double() @ mixing.T
    y = x @ mixing[:, 0] + torch.randn(300)
    design, theta = models.with_ones(x), torch.zeros(31).double()
    for _ in range(4):
        theta -= 0.6 * design.T @ (design @ theta - y) / 300
    correction = fit(models.linear_model(theta), [], (x, y))
    assert not flat(correction.shift).any()
    assert "stops short" in str(correction)


def test_strong_side_information_is_worth_giving_up_the_shrinkage():
    x, y, truth = sparse_problem()
    model = lasso(x, y)
    correction = fit(model, eo.InvariantMean(lambda batch: batch[0] @ truth[:40]), (x, y))
    assert error(corrected(model, correction), truth) < 0.3 * error(model, truth)


@pytest.mark.parametrize("rows", [200, 1000])
def test_a_fine_tuned_model_keeps_its_good_start(rows):
    ratios = []
    for _ in range(5):
        x, truth = torch.randn(rows, 20).double(), torch.randn(21).double()
        y = models.with_ones(x) @ truth + models.noise("Laplace", rows)
        model = models.linear_model(truth + 0.3 * (models.least_squares(x, y) - truth))
        correction = fit(model, eo.SymmetricNoise(), (x, y))
        ratios.append(error(corrected(model, correction), truth) / error(model, truth))
    assert sorted(ratios)[3] < 1  # The corrected minimum has about six times the error.


def test_an_optimisers_jitter_is_removed():
    x, y, _ = sparse_problem()
    minimum = models.least_squares(x, y)
    model = models.linear_model(minimum + 0.05 * torch.randn(41))
    correction = fit(model, [], (x, y), guard=False)
    torch.testing.assert_close(flat(corrected(model, correction).parameters()), minimum)
    assert "finishes the training" in " ".join(str(correction).split())


def test_an_underfitted_networks_residuals_are_not_taken_for_noise():
    _, x, _ = regression(3000)
    y = 2 * x[:, 0] * x[:, 1] + 0.3 * models.noise("Laplace", 3000)
    network = nn.Sequential(nn.Linear(3, 32), nn.Tanh(), nn.Linear(32, 1)).double()
    correction = fit(network, eo.IndependentNoise(), (x, y))
    assert correction.risk_ratio > 0.9


def test_a_network_that_memorised_its_noise_is_refitted_to_an_invariant_mean():
    def mean(inputs):
        return inputs[:, 0].sin()

    x = torch.randn(1200, 4)
    y = mean(x) + torch.randn(1200)
    network = small_network(x[:100], y[:100], steps=500, width=32)
    known = eo.InvariantMean(lambda batch: mean(batch[0]))

    def error_with(moments):
        correction = fit(network, moments, (x[:100], y[:100]), validation=(x[100:200], y[100:200]))
        outputs = corrected(network, correction)(x[200:])[:, 0].detach()
        return float((outputs - mean(x[200:])).square().mean())

    assert error_with(known) < 0.3 * error_with([])
