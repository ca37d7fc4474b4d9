import numpy as np
import pandas as pd
import pytest
import torch
from matplotlib.figure import Figure
from scipy import stats
from sklearn.metrics import mean_pinball_loss
from torchmetrics import MetricCollection

from torch_eoplus.errors import InputError, LimitError
from torch_eoplus.metrics import MomentTest, NewsvendorCost, PinballCost


def streamed(metric, *columns):
    for batch in zip(*(column.tensor_split([1, 1, 33]) for column in columns), strict=True):
        metric.update(*batch)
    return metric.compute()


def test_costs_are_means_over_uneven_batches():
    order, demand = torch.rand(2, 65, dtype=torch.float64)
    metrics = MetricCollection([NewsvendorCost(2, 5), PinballCost(0.8)])
    found = streamed(metrics, order[:, None], demand)
    profit = 5 * np.minimum(order.numpy(), demand.numpy()) - 2 * order.numpy()
    assert float(found["NewsvendorCost"]) == pytest.approx(-profit.mean())
    assert float(found["PinballCost"]) == pytest.approx(mean_pinball_loss(demand, order, alpha=0.8))


def test_a_collection_keeps_prices_apart_after_a_first_batch_with_no_sales():
    metrics = MetricCollection({"cheap": NewsvendorCost(1, 5), "dear": NewsvendorCost(1, 9)})
    metrics.update(torch.ones(3), torch.zeros(3))
    metrics.update(torch.ones(3), torch.ones(3))
    assert metrics.compute() == {"cheap": -1.5, "dear": -3.5}


def test_arrays_and_frames_are_read_as_tensors():
    values = np.random.default_rng(0).normal(size=(30, 2))
    assert MomentTest(np.int64(2))(pd.DataFrame(values)) == MomentTest(2)(torch.tensor(values))
    assert PinballCost(0.25)(np.zeros(2), pd.Series([1, 3])) == 0.5


def test_too_many_moments_are_refused_before_their_square_is_allocated():
    with pytest.raises(LimitError, match="4,096"):
        MomentTest(10**6)


def test_forward_gives_the_batch_and_keeps_the_stream():
    metric = PinballCost(0.25)
    assert metric(torch.zeros(3), torch.ones(3)) == 0.25
    assert metric(torch.ones(1), torch.zeros(1)) == 0.75
    assert metric.compute() == 0.375


def test_one_moment_is_the_t_test():
    values = torch.randn(65, dtype=torch.float64) + 0.2
    expected = stats.ttest_1samp(values.numpy(), 0).pvalue
    assert float(streamed(MomentTest(), values)) == pytest.approx(expected, rel=1e-9)


def test_collinear_moments_in_any_units_are_hotellings_test():
    values = torch.randn(65, 2, dtype=torch.float64) + 0.2
    mean, covariance = values.numpy().mean(0), np.cov(values.numpy().T)
    statistic = 65 * mean @ np.linalg.solve(covariance, mean)
    expected = stats.f.sf(statistic * 63 / (2 * 64), 2, 63)
    wide = torch.cat([values * values.new_tensor([1e-8, 1e8]), values.sum(1, keepdim=True)], dim=1)
    assert float(streamed(MomentTest(3), wide)) == pytest.approx(expected, rel=1e-6)


def test_a_window_notices_drift_and_reset_forgets_it():
    metric = MomentTest(2)
    assert metric(torch.randn(500, 2) + torch.tensor([0, 0.3])) < 1e-4
    metric.reset()
    assert metric(torch.randn(500, 2)) > 0.01


def test_the_claims_own_error_is_allowed_for():
    values = torch.randn(100_000, dtype=torch.float64) + 0.05
    z = float(values.mean() / (0.05**2 + values.var() / len(values)).sqrt())
    assert MomentTest()(values) < 1e-10
    found = float(MomentTest(standard_error=0.05)(values))
    assert found == pytest.approx(2 * stats.norm.sf(z), rel=1e-3)


@pytest.mark.parametrize(("level", "rejected"), [(0.0, False), (0.1, True), (1e9, True)])
def test_a_constant_is_rejected_unless_it_is_zero(level, rejected):
    assert bool(MomentTest()(torch.full((50,), level)) < 1e-6) == rejected


def test_states_stay_precise_inside_a_half_precision_module():
    metric = torch.nn.ModuleList([PinballCost(0.5)]).to(torch.bfloat16)[0]
    for _ in range(600):
        metric.update(torch.zeros(1).bfloat16(), torch.ones(1).bfloat16())
    assert metric.compute() == 0.5


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: MomentTest(2).update(torch.zeros(2)), r"shape \(rows, 2\)"),
        (lambda: MomentTest().update(torch.tensor(0.0)), "not their mean"),
        (lambda: MomentTest().update(torch.tensor([torch.nan])), "not finite"),
        (lambda: MomentTest(0), "≥ 1"),
        (lambda: MomentTest(3, standard_error=[1, 2]), "3 of them"),
        (lambda: NewsvendorCost(5, 2), "swapped"),
        (lambda: PinballCost(0.5).update(torch.zeros(4, 2), torch.zeros(4)), "broadcast"),
    ],
)
def test_bad_input_is_refused(call, words):
    with pytest.raises(InputError, match=words):
        call()


@pytest.mark.parametrize("metric", [NewsvendorCost(2, 5), PinballCost(0.8), MomentTest()])
def test_a_plot_shows_the_value(metric):
    metric.update(*torch.rand(1 if isinstance(metric, MomentTest) else 2, 9) - 0.5)
    _, axes = metric.plot(ax=Figure().subplots())
    assert axes.lines[0].get_ydata()[0] == pytest.approx(float(metric.compute()))
