import numpy as np
import pytest
import torch
from scipy import optimize

from tests.contextual.data import LOSS, market, smooth, smooth_weights, weighted_quantiles
from torch_eoplus import Fixed, PinballLoss, baselines
from torch_eoplus.contextual import Reweighted, WeightedCorrector

DATA = market(rows=40, queries=3)
WEIGHTS = smooth_weights(DATA)


def decide(method, loss=LOSS, demand=DATA.demand, mean=None):
    corrector = WeightedCorrector(loss, smooth, method=method).fit(DATA.features, demand)
    return corrector.predict(DATA.queries, mean).numpy()


def chi_square(losses, weights, strength, order):
    def dual(level):
        return level + np.sqrt((1 + strength) * weights @ (losses - level).clip(0) ** 2)

    bounds = losses.min() - 500, losses.max()
    return min(
        optimize.minimize_scalar(dual, bounds=bounds, options={"xatol": 1e-9}).fun, bounds[1]
    )


def cvar(losses, weights, strength, order):
    return np.min(losses + (losses - losses[:, None]).clip(0) @ weights / (1 - strength))


def regularized(losses, weights, strength, order):
    return weights @ losses + strength * order**2


@pytest.mark.parametrize("loss", [LOSS, PinballLoss(0.7)])
@pytest.mark.parametrize("demand", [DATA.demand, (DATA.demand - 11).round()], ids=["real", "tied"])
@pytest.mark.parametrize(
    ("method", "objective", "strength"),
    [
        (baselines.ChiSquareDRO, chi_square, 0.05),
        (baselines.ChiSquareDRO, chi_square, 4.0),
        (baselines.CVaR, cvar, 0.6),
        (baselines.Regularization, regularized, 0.05),
        (baselines.Regularization, regularized, 3.0),
    ],
)
def test_the_decision_minimises_the_objective(loss, demand, method, objective, strength):
    def cost(order, weights):
        losses = loss._elementwise(torch.tensor(order), torch.from_numpy(demand)).numpy()
        return objective(losses, weights, strength, order)

    for order, weights in zip(decide(method(strength), loss, demand), WEIGHTS, strict=True):
        best = optimize.minimize_scalar(cost, bounds=(-20, 20), args=(weights,))
        assert cost(order, weights) <= best.fun + 1e-6


@pytest.mark.parametrize(
    "method", [baselines.ChiSquareDRO, baselines.CVaR, baselines.Regularization]
)
def test_a_negative_strength_mirrors_a_positive_one(method):
    plain = weighted_quantiles(DATA.demand, WEIGHTS)
    np.testing.assert_allclose(decide(method(0)), plain)
    assert (decide(method(0.5)) < plain).all()
    np.testing.assert_allclose(decide(method(-0.5)), 2 * plain - decide(method(0.5)))


def test_mean_shift():
    expected = weighted_quantiles(DATA.demand, WEIGHTS) - WEIGHTS @ DATA.demand + DATA.query_mean
    np.testing.assert_allclose(decide(Fixed(-1), mean=DATA.query_mean), expected)


def test_reweighting_reaches_the_forecast_or_the_nearest_demand():
    mean = np.array([11.0, 12.5, 99.0])
    decisions = decide(Reweighted(), torch.nn.MSELoss(), mean=mean)
    np.testing.assert_allclose(decisions, [11, 12.5, DATA.demand.max()], rtol=1e-5)
