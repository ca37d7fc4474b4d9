"""Rows in time order, against the cosines written out and against known long-run variances."""

import math

import pytest
import torch
from scipy import stats
from torch import nn
from torch.utils.data import DataLoader, DistributedSampler, TensorDataset

import torch_eoplus as eo
from benchmarks.time_order import series
from tests import cases
from tests.cases import MSE
from torch_eoplus.errors import InputError
from torch_eoplus.problem.data.ranks import Ranks
from torch_eoplus.problem.data.rows import Rows
from torch_eoplus.problem.data.timeline import FEWEST_WAVES

KNOWN = eo.KnownMean(lambda batch: batch[1], 0.0)


def in_time(count, clusters=None, weights=None):
    return Rows(torch.ones(count) if weights is None else weights, clusters, Ranks(), True)


def drifting(rows, correlation=0.7):
    values = series(rows, 3, correlation)
    data = values[:, :2], 0.2 * values[:, :2].sum(1) + values[:, 2]
    return cases.linear(cases.least_squares(*data)), data


def test_the_covariance_is_that_of_the_slowest_cosines():
    values, rows = series(400, 2, 0.6), in_time(400)
    band = rows.paced_by(values)._band
    times = (torch.arange(400).double() + 0.5) / 400
    cosines = (math.pi * torch.arange(1, band.count)[:, None] * times).cos()
    waves = 2**0.5 * cosines @ values / 400
    assert FEWEST_WAVES < band.count < 60
    expected = band.inflation * waves.T @ waves / band.count
    torch.testing.assert_close(rows.sampling_covariance(values), expected)


@pytest.mark.parametrize(
    ("rows", "draw"),
    [
        (100, lambda rows: series(rows, 1, 0.7)),
        (1000, lambda rows: series(rows, 1, 0.95) + 2 * series(rows, 1, 0)),
        (200, lambda rows: series(rows, 1, 0)),
    ],
    ids=["short", "slow swings under fast noise", "independent"],
)
@pytest.mark.filterwarnings("ignore:The rows drift")
def test_a_mean_is_tested_at_its_level(rows, draw):
    timeline, rejections = in_time(rows), 0
    for _ in range(400):
        values = draw(rows)
        paced = timeline.paced_by(values)
        units = paced.effective_count
        error = float(paced.sampling_variance(values) * units / (units - 1)) ** 0.5
        rejections += abs(float(values.mean())) > error * stats.t.ppf(0.975, units - 1)
    assert 0.015 < rejections / 400 < 0.085


def test_a_long_series_has_the_variance_of_its_autoregression():
    variance = in_time(50_000).sampling_variance(series(50_000, 8, 0.7)).mean()
    assert float(variance) * 50_000 == pytest.approx(1.7 / 0.3, rel=0.1)


def test_the_regressors_give_the_same_covariance_as_the_traces():
    values, weights = series(300, 2, 0.7), torch.rand(300) + 0.5
    rows = in_time(300, weights=weights).paced_by(values)
    moment = rows.cross_moment(rows.centred(values), rows.cluster_sums(values))
    torch.testing.assert_close(
        moment / rows.effective_count, rows.sampling_traces(values.T[..., None])
    )


def test_a_constant_column_does_not_slow_the_others():
    values = torch.cat([series(500, 1, 0), torch.full((500, 1), 0.1).double()], dim=1)
    assert in_time(500, weights=torch.linspace(1, 2, 500)).paced_by(values).effective_count > 300


def test_a_cluster_is_one_period_whatever_its_id():
    values, ids = series(200, 2, 0.7), torch.randperm(200)
    copied = in_time(600, ids.repeat_interleave(3)).sampling_covariance(
        values.repeat_interleave(3, 0)
    )
    torch.testing.assert_close(copied, in_time(200).sampling_covariance(values))


@pytest.mark.parametrize("method", [eo.Analytic(), eo.Bootstrap(replications=150)], ids=type)
def test_the_correction_knows_the_long_run_error(method):
    model, data = drifting(2000)
    correction = cases.fit(model, MSE, KNOWN, data, method=method, time_ordered=True)
    plain = cases.fit(model, MSE, [], data, method=method, time_ordered=True)
    error = (1.7 / 0.3 / 2000) ** 0.5
    assert float(plain.standard_errors()["bias"]) == pytest.approx(error, rel=0.3)
    assert float(correction.standard_errors()["bias"]) < 0.45 * error
    assert float(correction.adjustment()[-1]) == pytest.approx(-1 / 1.08, rel=0.15)
    # Two and a half long-run errors are six of those that independent rows would have.
    claim = eo.KnownMean(lambda batch: batch[1], float(data[1].mean()) + 2.5 * error)
    assert (
        0.003 < cases.fit(model, MSE, claim, data, method=method, time_ordered=True).p_value < 0.1
    )


def test_persistent_noise_is_found_behind_many_independent_inputs():
    errors = []
    for noise in series(1500, 6, 0.7).T:
        data = cases.normal(1500, 25), noise
        model = cases.linear(cases.least_squares(*data))
        errors += [cases.fit(model, MSE, [], data, time_ordered=True).standard_errors()["bias"]]
    assert float(sum(errors)) / 6 == pytest.approx((1.7 / 0.3 / 1500) ** 0.5, rel=0.2)


def test_independent_rows_lose_little():
    model, data = drifting(1000, 0.0)
    on, off = (cases.fit(model, MSE, KNOWN, data, time_ordered=flag) for flag in (True, False))
    assert cases.relative_error(cases.shift(on), cases.shift(off)) < 0.05
    assert cases.relative_error(on.covariance(), off.covariance()) < 0.15


def test_more_claims_than_independent_pieces_are_still_tested():
    values = series(150, 14, 0.7)
    data = values[:, :2], values[:, 2], values[:, 2:]
    model = cases.linear(cases.least_squares(*data[:2]))
    true, false = (eo.KnownMean(lambda batch: batch[2], [0.0] * 11 + [last]) for last in (0.0, 4.0))
    assert cases.fit(model, MSE, true, data, time_ordered=True).p_value > 0.01
    assert cases.fit(model, MSE, false, data, time_ordered=True).verdict == "contradicted"


def test_the_bootstrap_draws_stretches():
    model, (inputs, targets) = drifting(600)
    kept = []

    def refit(model, data):
        kept.append(float((data[2].unique().diff() == 1).double().mean()))
        return cases.linear(cases.least_squares(*data[:2]))

    method = eo.Bootstrap(replications=10, refit=refit)
    data = inputs, targets, torch.arange(600)
    cases.fit(model, MSE, KNOWN, data, method=method, time_ordered=True)
    assert min(kept) > 0.9


def test_a_trend_is_warned_of():
    values = torch.linspace(-1, 1, 300).double() + 0.01 * cases.normal(300)
    with pytest.warns(eo.EOPlusWarning, match="drift so slowly"):
        cases.fit(eo.Decision(values.mean()), nn.MSELoss(), [], values, time_ordered=True)


def test_scattered_clusters_and_dealt_rows_are_refused():
    model, data = drifting(200)
    firms = (*data, torch.arange(200) % 10)
    with pytest.raises(InputError, match="not next to each other"):
        cases.fit(model, MSE, KNOWN, firms, clusters=lambda batch: batch[2], time_ordered=True)
    with pytest.raises(InputError, match="Sort the rows"):
        cases.fit(model, MSE, KNOWN, data, time_ordered="date")
    rows = TensorDataset(*data)
    dealt = DataLoader(rows, 32, sampler=DistributedSampler(rows, num_replicas=2, rank=0))
    with pytest.raises(InputError, match="DistributedSampler"):
        cases.fit(model, MSE, KNOWN, dealt, time_ordered=True)


def test_a_shuffling_loader_is_read_in_the_order_of_its_rows():
    model, data = drifting(300)
    loader = DataLoader(TensorDataset(*data), 32, shuffle=True)
    found, expected = (
        cases.fit(model, MSE, KNOWN, one, time_ordered=True) for one in (loader, data)
    )
    assert found.p_value == pytest.approx(expected.p_value)
