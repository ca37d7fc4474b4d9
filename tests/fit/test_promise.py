"""`loss_ratio` and its interval, against closed forms and the loss on fresh rows."""

import math

import pytest
import torch
from pytest import approx
from scipy import stats

import torch_eoplus as eo
from tests import cases
from tests.cases import MSE, normal
from tests.fit.exact import SIGNS
from torch_eoplus.fit.promise import measured

Z = 1.6449
MEAN_ZERO = eo.KnownMean(cases.itself, 0.0)


def test_on_held_out_rows_it_is_the_ratio_of_their_losses(location):
    # From 1 to 0.5, each row's loss goes from 2 − 2s to 1.25 − s, for a sign s.
    problem = location(1.0)
    found = measured(problem, problem.theta / 2)
    error = abs(-1 + 2 * 0.625) / 8 / 2
    assert found.ratio == approx(0.625)
    assert found.interval == approx((0.625 - Z * error, 0.625 + Z * error), rel=2e-3)


def test_the_flattery_of_a_choice_is_added_back(location):
    problem = location(1.0)
    found = measured(problem, problem.theta / 2, optimism=0.1)
    assert found.ratio == approx(0.675)
    assert found.interval[1] == approx(0.675 + Z * math.hypot(1 / 64, 0.05), rel=1e-3)


@pytest.mark.parametrize(("far", "degrees"), [(16, 128 / 3), (2, 128 / 31)])
def test_the_interval_is_wider_when_a_few_rows_decide_it(location, far, degrees):
    # The gaps are a multiple of the targets, whose kurtosis is 64 / far.
    targets = torch.zeros(64).double()
    targets[:far] = SIGNS[0, :far]
    problem = location(0.0, targets, lambda output, target: 2 + output * target)
    low, high = measured(problem, problem.theta + 1).interval
    assert (high - low) / 2 == approx(stats.t.ppf(0.95, degrees) * far**0.5 / 64 / 2, rel=0.01)


def test_one_deciding_row_still_leaves_three_degrees_of_freedom(location):
    targets = (torch.arange(64) == 0).double() - 1 / 64
    problem = location(0.0, targets, lambda output, target: 2 + output * target)
    low, high = measured(problem, problem.theta + 1).interval
    assert (high - low) / 2 == approx(stats.t.ppf(0.95, 3) / 64 / 2, rel=0.02)


@pytest.mark.parametrize("offset", [0.5, 5])
def test_a_loss_that_can_be_negative_has_no_ratio(location, offset):
    problem = location(1.0, loss=lambda output, target: (output - target).square() - offset)
    assert measured(problem, problem.theta / 2).ratio is None


@pytest.mark.parametrize("gap", [0.02, 0.3])
def test_the_interval_holds_the_gain_of_a_shift_of_any_size(gap):
    # The known mean is the best parameter, so the test loss falls from 1 + gap² to 1.
    rows = gap + SIGNS[0]
    correction = cases.fit(eo.Decision(rows.mean()), MSE, MEAN_ZERO, rows)
    low, high = correction.loss_ratio_interval
    assert correction.loss_ratio == approx(1 - 1 / 64, abs=0.005)
    assert low < 1 / (1 + gap**2) < high


def test_over_samples_it_is_unbiased_and_covers():
    found = []
    for _ in range(60):
        model, data = cases.regression(100, normal)
        side = eo.KnownMean(lambda batch: batch[1] - batch[0].sum(1), 0.0)
        correction = cases.fit(model, MSE, side, data, guard=True)
        error = torch.cat([model.weight[0] - 1, model.bias]).detach()
        before, after = (1 + float((error + s).norm()) ** 2 for s in (0, cases.shift(correction)))
        found.append([correction.loss_ratio, *correction.loss_ratio_interval, after / before])
    promised, low, high, delivered = torch.tensor(found).numpy().T
    assert promised.mean() < 0.997
    assert promised.mean() == approx(delivered.mean(), abs=0.004)
    assert ((low <= delivered) & (delivered <= high)).mean() >= 0.8


def test_the_report_leads_with_it_or_says_that_it_is_unknown():
    model, data = cases.regression(200)
    side = eo.KnownMean(lambda batch: batch[1] - batch[0].sum(1), 0.0)
    known = cases.fit(model, MSE, side, data)
    assert f"a ratio of {known.loss_ratio:.3f}" in str(known).splitlines()[1]
    assert f"a ratio of {known.loss_ratio:.3f}" in known._repr_html_()
    unknown = cases.fit(cases.network(MSE, data, 32), MSE, side, data)
    assert (unknown.loss_ratio, unknown.loss_ratio_interval) == (None, None)
    assert "unknown" in str(unknown).splitlines()[1]


def test_no_shift_promises_no_change():
    rows = 3 + SIGNS[0]
    refused = cases.fit(eo.Decision(rows.mean()), MSE, MEAN_ZERO, rows, guard=True)
    assert (refused.loss_ratio, refused.loss_ratio_interval) == (1, (1, 1))
