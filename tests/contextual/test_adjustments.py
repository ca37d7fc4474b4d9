import numpy as np
import pytest
import torch
from scipy import stats

from tests.contextual.data import (
    LOSS,
    everyone,
    excess_cost,
    market,
    smooth,
    smooth_weights,
    weighted_quantiles,
)
from torch_eoplus import Analytic, Bootstrap, EOPlusError, Fixed
from torch_eoplus.contextual import NearestNeighbors, WeightedCorrector

DATA = market()


def test_analytic_follows_the_paper_query_by_query():
    weights, demand = smooth_weights(DATA), DATA.demand
    expected = []
    plain = weighted_quantiles(demand, weights)
    for w, order, mean in zip(weights, plain, DATA.query_mean, strict=True):
        spread = np.sqrt(np.cov(demand, aweights=w, ddof=0))
        density = w @ stats.norm.pdf(order, demand, 1.06 * spread * (w @ w) ** 0.2)
        influence = -w * np.where(demand > order, 1 - 5, 1) / (5 * density)
        influence[demand == order] -= influence.sum()
        moment = w * (demand - mean)
        expected.append(order - np.mean(influence * moment) / moment.var() * moment.sum())
    corrector = WeightedCorrector(LOSS, smooth, method=Analytic()).fit(DATA.features, demand)
    np.testing.assert_allclose(corrector.predict(DATA.queries, DATA.query_mean), expected)
    np.testing.assert_allclose(corrector.predict(DATA.queries), plain)


@pytest.mark.parametrize(
    ("loss", "method"),
    [
        (LOSS, Analytic()),
        (LOSS, Bootstrap(replications=2000)),
        (lambda order, demand: order - 5 * order.minimum(demand), Analytic()),
    ],
)
@pytest.mark.parametrize(
    ("noise", "optimal"),
    [("norm", -1), ("laplace", (np.log(2 * 0.2) - 1) / 2), ("expon", np.log(0.2))],
)
def test_the_adjustment_is_the_known_optimum(loss, method, noise, optimal):
    demand = getattr(stats, noise).ppf((np.arange(1000) + 0.5) / 1000)
    gap = 0.01 * demand.std()
    corrector = WeightedCorrector(loss, everyone, method=method).fit(np.zeros(1000), demand)
    shift = corrector.predict([0], [demand.mean() - gap]) - corrector.predict([0])
    assert shift.item() / gap == pytest.approx(optimal, rel=0.1)


@pytest.mark.parametrize("method", [Analytic(), Bootstrap(replications=50), Fixed(-1)])
def test_each_adjustment_cuts_the_excess_cost(method):
    corrector = WeightedCorrector(LOSS, NearestNeighbors(), method=method)
    corrector.fit(DATA.features, DATA.demand)
    corrected = excess_cost(corrector.predict(DATA.queries, DATA.query_mean), DATA)
    assert corrected < 0.7 * excess_cost(corrector.predict(DATA.queries), DATA)


@pytest.mark.parametrize("method", [Analytic(), Bootstrap(replications=30), Fixed(-1)])
@pytest.mark.parametrize(
    "loss", [torch.nn.MSELoss(), lambda a, b: ((a - b) * b.new_tensor([1, 1e-5, 1])).square()]
)
def test_vector_means_move_to_the_forecast_whatever_their_units(method, loss):
    first, second = np.random.default_rng(0).normal(size=(2, 100))
    outcomes = np.column_stack([first, 1e5 * (first + second), first])
    gap = np.array([[0.02, -3e3, 0.02]])
    corrector = WeightedCorrector(loss, everyone, method=method).fit(np.zeros(100), outcomes)
    moved = corrector.predict([0], outcomes.mean(0) + gap).numpy() - outcomes.mean(0)
    np.testing.assert_allclose(moved, gap, rtol=0.01)


def test_a_fixed_vector_serves_for_one_decision():
    def loss(total, parts):
        return (total - parts.sum(1)).square()

    corrector = WeightedCorrector(loss, everyone, method=Fixed([-1, -2]), initial=1.0)
    assert corrector.fit([0], [[1, 2]]).predict([0], [[11, 102]]).item() == pytest.approx(213)


def test_a_fixed_matrix_maps_gaps_to_decisions():
    def corrector(adjustment):
        method = Fixed(adjustment)
        return WeightedCorrector(torch.nn.MSELoss(), everyone, method=method).fit([0], [[1, 2]])

    assert corrector(np.array([[0, 2], [-1, 0]])).predict([0], [[0, -8]]).tolist() == [[21, 1]]
    with pytest.raises(EOPlusError, match=r"shape \(2, 2\)"):
        corrector([1, 2, 3])
