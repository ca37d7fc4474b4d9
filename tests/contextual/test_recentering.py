import numpy as np
import pytest
import torch

from tests.contextual.data import LOSS, excess_cost, market, smooth
from torch_eoplus import Analytic, EOPlusError, EOPlusWarning
from torch_eoplus.contextual import (
    Forest,
    NearestNeighbors,
    Recentered,
    Tree,
    WeightedCorrector,
    recentering,
)


@pytest.mark.parametrize("weights", [NearestNeighbors(), Tree()])
@pytest.mark.parametrize(
    ("forecast", "verdict", "most"),
    [
        (lambda mean: mean, "sound", 0.3),
        (lambda mean: mean + 2, "biased", 0.3),
        (lambda mean: mean * 12, "biased", 0.3),
        (lambda mean: 12 + np.sin(1e6 * mean), "useless", 1.1),
        (lambda mean: 0 * mean, "useless", 1.1),
    ],
)
def test_a_forecast_is_judged_and_used_for_what_it_is_worth(weights, forecast, verdict, most):
    costs, verdicts = [], []
    for seed in range(4):
        data = market(seed=seed)
        corrector = WeightedCorrector(LOSS, weights)
        corrector.fit(data.features, data.demand, forecast(data.mean))
        means = forecast(data.query_mean), None
        costs.append([excess_cost(corrector.predict(data.queries, mean), data) for mean in means])
        verdicts.append(corrector.report.verdict)
    corrected, plain = np.mean(costs, 0)
    assert corrected < most * plain
    assert verdicts.count(verdict) >= 3


def test_the_report_gives_the_bias_and_the_blend():
    data = market()
    corrector = WeightedCorrector(LOSS, Forest(5)).fit(data.features, data.demand, data.mean + 2)
    report = corrector.report
    assert report.bias == pytest.approx([2], abs=0.2)
    assert report.slope == [1]
    assert sum(report.shares.values()) == pytest.approx(1)
    assert report.saving > 2 * report.standard_error > 0
    assert "biased, and is recalibrated" in str(report)


def test_uneven_spread_beats_the_residual_quantile():
    data = market(rows=1000, uneven=True)
    corrector = WeightedCorrector(LOSS, NearestNeighbors())
    corrector.fit(data.features, data.demand, data.mean)
    pooled = torch.from_numpy(data.query_mean + np.quantile(data.demand - data.mean, 0.8))
    cost = excess_cost(corrector.predict(data.queries, data.query_mean), data)
    assert cost < 0.4 * excess_cost(pooled, data)


def test_spread_that_grows_with_the_forecast_is_found_without_features():
    random = np.random.default_rng(0)
    mean = random.uniform(10, 100, 3000)
    demand = mean * (1 + 0.2 * random.normal(size=3000))
    corrector = WeightedCorrector(LOSS, NearestNeighbors()).fit(random.random(3000), demand, mean)
    margins = corrector.predict([0.5, 0.5], [20, 90]).numpy() - [20, 90]
    np.testing.assert_allclose(margins, 0.8416 * 0.2 * np.array([20, 90]), rtol=0.3)


def test_a_forecast_that_misses_a_group_is_repaired_locally():
    data = market(rows=600)
    features, queries = data.features[:, :1] > 0.5, data.queries[:, :1] > 0.5
    corrector = WeightedCorrector(LOSS, Tree())
    corrector.fit(features, data.demand + 3 * features[:, 0], data.mean)
    orders = corrector.predict(queries, data.query_mean).numpy() - 3 * queries[:, 0]
    assert np.abs(orders - data.query_mean - 0.8416).mean() < 0.8


def folds_seen(method, rows=90):
    seen = []

    def spy(queries, features):
        seen.append((set(queries[:, 0].tolist()), set(features[:, 0].tolist())))
        return smooth(queries / rows, features / rows)

    days = np.arange(rows)
    WeightedCorrector(LOSS, spy, method=method).fit(days, np.sin(days), np.cos(days))
    return seen


def test_time_ordered_folds_never_see_the_future():
    seen = folds_seen(Recentered(time_ordered=True))
    assert len(seen) == 5
    assert all(max(known) < min(held_out) for held_out, known in seen)


def test_shuffled_folds_hold_out_every_row_once():
    seen = folds_seen(Recentered(folds=3))
    assert sorted(day for held_out, _ in seen for day in held_out) == list(range(90))
    assert all(known == set(range(90)) - held_out for held_out, known in seen)


def test_long_histories_hold_out_a_bounded_number_of_rows(monkeypatch):
    monkeypatch.setattr(recentering, "_MOST_HELD_OUT", 25)
    assert [len(held_out) for held_out, _ in folds_seen(Recentered())] == [18, 7]


def test_without_past_forecasts_the_default_warns_and_follows_the_paper():
    data = market()
    default, paper = (
        WeightedCorrector(LOSS, NearestNeighbors(), method=method).fit(data.features, data.demand)
        for method in (None, Analytic())
    )
    with pytest.warns(EOPlusWarning, match="unchecked"):
        orders = default.predict(data.queries, data.query_mean)
    assert torch.equal(orders, paper.predict(data.queries, data.query_mean))
    assert default.report is None


def test_too_few_rows_to_check_a_forecast():
    with pytest.raises(EOPlusError, match="at least 10 rows"):
        WeightedCorrector(LOSS, NearestNeighbors()).fit([1, 2], [3, 4], [3, 4])
