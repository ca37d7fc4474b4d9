import numpy as np
import pytest
import torch
from scipy.optimize import linprog
from torch.nn import functional

from tests.contextual.data import LOSS, everyone, market, smooth, smooth_weights, weighted_quantiles
from torch_eoplus import EOPlusError, EOPlusWarning, PinballLoss
from torch_eoplus.contextual import NearestNeighbors, WeightedCorrector

DATA = market(rows=60, queries=12)
WEIGHTS = smooth_weights(DATA)
PAIRS = np.column_stack([DATA.demand, 20 - DATA.demand + np.sin(DATA.demand * 9)])


def decide(loss, outcomes=DATA.demand, **options):
    corrector = WeightedCorrector(loss, smooth, **options).fit(DATA.features, outcomes)
    return corrector.predict(DATA.queries).numpy()


def own_newsvendor(order, demand):
    return order - 5 * torch.minimum(order, demand)


@pytest.mark.parametrize(
    ("loss", "level"),
    [(PinballLoss(0.1, reduction="sum"), 0.1), (torch.nn.L1Loss(), 0.5), (own_newsvendor, 0.8)],
)
def test_kinked_losses_give_each_column_its_quantile(loss, level):
    expected = np.column_stack([weighted_quantiles(column, WEIGHTS, level) for column in PAIRS.T])
    np.testing.assert_allclose(decide(loss, PAIRS), expected, rtol=1e-7)


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_the_search_does_not_mind_the_unit(unit):
    expected = weighted_quantiles(DATA.demand, WEIGHTS)
    np.testing.assert_allclose(decide(own_newsvendor, DATA.demand * unit) / unit, expected, 1e-7)


def test_a_steep_smooth_loss_matches_its_closed_form():
    def linex(order, demand):
        return (3 * (demand - order)).exp() - 3 * (demand - order)

    np.testing.assert_allclose(decide(linex), np.log(WEIGHTS @ np.exp(3 * DATA.demand)) / 3, 1e-7)


def test_the_search_stays_where_the_loss_is_finite():
    decisions = decide(lambda rate, count: rate - count * rate.log(), initial=500.0)
    np.testing.assert_allclose(decisions, WEIGHTS @ DATA.demand, rtol=1e-6)


def test_torch_losses_work_with_any_reduction_and_are_left_alone():
    loss = torch.nn.HuberLoss(reduction="sum", delta=100)
    np.testing.assert_allclose(decide(loss), WEIGHTS @ DATA.demand, rtol=1e-7)
    assert loss.reduction == "sum"
    residuals = DATA.demand - decide(functional.huber_loss)[:, None]
    np.testing.assert_allclose((WEIGHTS * residuals.clip(-1, 1)).sum(1), 0, atol=1e-6)


def test_a_subclass_is_not_mistaken_for_its_closed_form():
    class Shifted(torch.nn.MSELoss):
        def forward(self, output, target):
            return super().forward(output, target + 3)

    np.testing.assert_allclose(decide(Shifted()), WEIGHTS @ DATA.demand + 3, rtol=1e-7)


@pytest.mark.parametrize("products", [2, 8])
def test_coupled_orders_match_a_linear_program(products):
    demand = np.random.default_rng(1).poisson(np.arange(products) * 2.0, size=(30, products))
    capacity = 0.8 * demand.sum(1).mean()

    def loss(orders, demand):
        return own_newsvendor(orders, demand).sum(1) + 2.5 * (orders.sum(1) - capacity).relu()

    orders = WeightedCorrector(loss, everyone).fit(range(30), demand).predict([0])
    # The variables are the orders, the overflow, and each day's sales.
    sales = np.column_stack([-np.tile(np.eye(products), (30, 1)), np.zeros(demand.size)])
    space = np.r_[np.ones(products), -1, np.zeros(demand.size)]
    best = linprog(
        np.r_[np.ones(products), 2.5, np.full(demand.size, -5 / 30)],
        np.vstack([np.column_stack([sales, np.eye(demand.size)]), space]),
        np.r_[np.zeros(demand.size), capacity],
        bounds=[(None, None)] * products + [(0, None)] + [(None, d) for d in demand.ravel()],
    )
    cost = loss(orders.expand(30, -1), torch.from_numpy(demand)).mean()
    assert cost.item() == pytest.approx(best.fun, abs=1e-6)


def test_a_decision_need_not_be_shaped_like_an_outcome():
    mix = torch.tensor([[1.0, 0.0, 1.0], [0.0, 2.0, 1.0]])  # float32, as users' matrices are

    def loss(decision, outcome):
        return (decision - outcome @ mix).square()

    np.testing.assert_allclose(
        decide(loss, PAIRS, initial=np.zeros(3)), WEIGHTS @ PAIRS @ mix.numpy(), rtol=2e-4
    )
    with pytest.raises(EOPlusError, match="`initial`"):
        decide(loss, PAIRS)
    with pytest.raises(EOPlusError, match="Leave `initial` out"):
        decide(LOSS, PAIRS, initial=np.zeros(3))


def test_the_default_with_an_own_loss_is_that_of_the_closed_form():
    data = market(rows=108, queries=20)  # No fold's rows times 0.8 is whole, so optima are unique.
    orders = [
        WeightedCorrector(loss, NearestNeighbors(11))
        .fit(data.features, data.demand, data.mean)
        .predict(data.queries, data.query_mean)
        for loss in (LOSS, own_newsvendor)
    ]
    torch.testing.assert_close(*orders, atol=1e-6, rtol=0)


@pytest.mark.parametrize(
    ("loss", "message"),
    [
        (lambda order, demand: (order - demand).square().mean(), "one loss a row"),
        (lambda order, demand: (order[:, None] - demand).square(), "one loss a row"),
        (lambda order, demand: (order.detach() - demand).square(), "no gradient"),
        (lambda order, demand: order - demand, "did not converge"),
        (lambda order, demand: (-order).log(), "not finite"),
        (lambda order, demand: (order - demand).abs() / demand.mean(), "other rows"),
        (lambda order, demand: (order - demand).abs() + (order.sum() - 99).relu(), "other rows"),
        (lambda order, demand: (order - demand).abs().sum(1), "IndexError.*shape"),
        (lambda order, demand: torch.from_numpy(order.numpy()), "torch operations"),
        (torch.nn.BCELoss(), "logit"),
    ],
)
def test_unusable_losses_are_refused(loss, message):
    with pytest.raises(EOPlusError, match=message):
        decide(loss)


@pytest.mark.parametrize(
    "loss",
    [
        lambda order, demand: own_newsvendor(order.round(), demand),
        lambda order, demand: (order - demand).abs() + 30 * (order < demand),
    ],
)
def test_a_loss_with_steps_is_warned_of(loss):
    with pytest.warns(EOPlusWarning, match="not convex") as caught:
        WeightedCorrector(loss, everyone).fit(DATA.features, DATA.demand)
    assert caught[0].filename == __file__


def test_a_search_down_an_exponential_reaches_the_bottom():
    counts = np.random.default_rng(0).gamma(9, 25, len(DATA.demand)).round()
    found = decide(torch.nn.PoissonNLLLoss(), counts)
    np.testing.assert_allclose(found, np.log(WEIGHTS @ counts), rtol=1e-6)
    found = decide(lambda order, demand: (demand - order).exp() + order, counts / 2)
    np.testing.assert_allclose(found, np.log(WEIGHTS @ np.exp(counts / 2)), rtol=1e-6)
    with pytest.raises(EOPlusError, match="Give `initial`"):
        decide(torch.nn.PoissonNLLLoss(), 2 * counts)


def test_a_loss_may_work_in_place():
    def report(loss):
        corrector = WeightedCorrector(loss, NearestNeighbors(5))
        return corrector.fit(DATA.features[:20], DATA.demand[:20], DATA.mean[:20]).report

    in_place = report(lambda order, demand: demand.sub_(order).square())
    assert in_place.saving == pytest.approx(report(torch.nn.MSELoss()).saving, rel=1e-5)
