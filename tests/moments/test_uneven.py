"""`UnevenNoise`, against least squares weighted by the true spreads."""

import numpy as np
import pytest
import torch
from torch import nn

import torch_eoplus as eo
from benchmarks.uneven_noise import SPREADS
from tests import cases, helpers
from tests.cases import MSE
from torch_eoplus.errors import InputError, UnsupportedError
from torch_eoplus.moments.spreads import Spread


def uneven(rows=1500, spread=lambda x: 0.2 + x[0].abs(), bend=0.0):
    inputs = cases.normal(rows, 4)
    spreads = spread(inputs.T)
    targets = inputs.sum(1) + bend * inputs[:, 0].square() + spreads * cases.normal(rows)
    return cases.linear(cases.least_squares(inputs, targets)), (inputs, targets), spreads


def best_shift(data, spreads):
    return cases.least_squares(*data, spreads**-2) - cases.least_squares(*data)


@pytest.mark.parametrize("shape", [*SPREADS][:-1])
def test_learned_weights_are_nearly_as_good_as_the_true_ones(shape):
    inputs = cases.normal(4000, 6)
    spreads = SPREADS[shape](inputs.T)
    sizes = (spreads * cases.normal(4000)).abs()
    learned = Spread.learn(inputs[:2000].numpy(), sizes[:2000].numpy())(inputs[2000:].numpy())
    variances = spreads[2000:].square().numpy()

    def variance(weights):
        return np.mean(weights**2 * variances) / np.mean(weights) ** 2

    plain, best, found = map(variance, (np.ones(2000), 1 / variances, np.exp(-2 * learned)))
    assert plain - found > 0.88 * (plain - best)


def test_the_shift_and_its_errors_are_those_of_the_true_weights():
    model, data, spreads = uneven(4000)
    correction = cases.fit(model, MSE, eo.UnevenNoise(), data)
    assert cases.relative_error(cases.shift(correction), best_shift(data, spreads)) < 0.3
    design = cases.design(data[0])
    best = (design.T @ (design / spreads[:, None] ** 2)).inverse()
    plain = cases.fit(model, MSE, [], data).covariance()
    assert cases.relative_error(correction.covariance().diag(), best.diag()) < 0.2
    assert correction.risk_ratio == pytest.approx(float(best.trace() / plain.trace()), abs=0.06)


@pytest.mark.parametrize("rows", [30, 1000])
def test_even_noise_is_left_alone(rows):
    model, data, _ = uneven(rows, SPREADS["1"])
    correction = cases.fit(model, MSE, eo.UnevenNoise(), data, guard=True)
    assert correction.verdict == "no_gain"
    assert not cases.shift(correction).any()


def test_a_wrong_mean_is_contradicted():
    model, data, _ = uneven(bend=0.5)
    correction = cases.fit(model, MSE, eo.UnevenNoise(), data, guard=True)
    assert correction.verdict == "contradicted"
    assert not cases.shift(correction).any()


def test_units_and_the_order_of_rows_do_not_matter():
    model, (inputs, targets), _ = uneven(600)
    expected = cases.shift(cases.fit(model, MSE, eo.UnevenNoise(), (inputs, targets)))
    order = torch.randperm(600)
    data = 100 * inputs[order], 7 * targets[order]
    found = cases.fit(cases.linear(cases.least_squares(*data)), MSE, eo.UnevenNoise(), data)
    units = inputs.new_tensor([0.07] * 4 + [7])
    assert cases.relative_error(cases.shift(found) / units, expected) < 1e-4


def test_features_may_come_from_outside_the_model():
    site = torch.arange(2000) % 3
    model, data, spreads = uneven(2000, lambda _: 1 + 4.0 * (site == 1).double())
    told = eo.UnevenNoise(lambda batch: batch[2])
    correction = cases.fit(model, MSE, told, (*data, site))
    assert cases.relative_error(cases.shift(correction), best_shift(data, spreads)) < 0.1
    assert cases.fit(model, MSE, eo.UnevenNoise(), (*data, site), guard=True).verdict == "no_gain"
    with pytest.raises(InputError, match="features"):
        cases.fit(model, MSE, eo.UnevenNoise(lambda batch: 1 / batch[2]), (*data, site))


def test_a_target_that_the_model_is_handed_is_no_feature():
    class Told(nn.Linear):
        def forward(self, inputs, labels):
            return super().forward(inputs)

    model, data, _ = uneven(600)
    told = Told(4, 1).double()
    told.load_state_dict(model.state_dict())
    found = helpers.fit(told, eo.UnevenNoise(), data, forward=lambda m, b: (m(*b), b[1]))
    helpers.same_shift(found, helpers.fit(model, eo.UnevenNoise(), data))


def test_each_output_has_its_own_spread():
    inputs = cases.normal(3000, 2)
    spreads = 0.2 + inputs.abs()
    targets = spreads * cases.normal(3000, 2)
    thetas = torch.stack([cases.least_squares(inputs, column) for column in targets.T])
    model = nn.Linear(2, 2).double()
    model.load_state_dict({"weight": thetas[:, :2], "bias": thetas[:, 2]})
    shift = cases.fit(model, MSE, eo.UnevenNoise(), (inputs, targets)).shift
    expected = torch.stack([best_shift((inputs, targets[:, j]), spreads[:, j]) for j in (0, 1)])
    assert cases.relative_error(torch.column_stack([*shift.values()]), expected) < 0.3


def test_sampling_weights_are_not_counted_twice():
    _, data, spreads = uneven()
    model = cases.linear(cases.least_squares(*data, spreads**-2))
    options = {"weights": lambda batch: batch[2], "guard": True}
    assert cases.fit(model, MSE, eo.UnevenNoise(), (*data, spreads**-2), **options).risk_ratio > 0.8


def test_copies_of_a_row_in_a_cluster_are_no_evidence_of_a_spread():
    model, data, _ = uneven(150, SPREADS["1"])
    copies = (*(column.repeat(10, *[1] * (column.ndim - 1)) for column in data),)
    noisy = copies[0], copies[1] + 0.01 * cases.normal(1500), torch.arange(1500) % 150
    options = {"clusters": lambda batch: batch[2], "guard": True}
    assert cases.fit(model, MSE, eo.UnevenNoise(), noisy, **options).verdict == "no_gain"


def test_tied_residuals_do_not_choose_their_own_weights():
    inputs = (torch.rand(3000, 2) < 0.5).double()
    spreads = 1 + 3 * inputs[:, 0]
    data = inputs, spreads * (torch.rand(3000) < 0.2).double() - 0.2 * spreads
    correction = cases.fit(cases.linear(cases.least_squares(*data)), MSE, eo.UnevenNoise(), data)
    assert cases.relative_error(cases.shift(correction), best_shift(data, spreads)) < 0.2


def test_inputs_may_vary_in_length():
    class Pooling(nn.Linear):
        def forward(self, inputs):
            return super().forward(inputs[:, :4])

    model, data, spreads = uneven(2000)
    pooling = Pooling(4, 1).double()
    pooling.load_state_dict(model.state_dict())
    longer = nn.functional.pad(data[0], (0, 3))
    batches = [(data[0][:900], data[1][:900]), (longer[900:, :6], data[1][900:])]
    correction = cases.fit(
        pooling, MSE, eo.UnevenNoise(), batches, validation=(longer[:99], data[1][:99])
    )
    assert cases.relative_error(cases.shift(correction), best_shift(data, spreads)) < 0.4


def test_a_network_gains_beyond_the_control():
    inputs = 4 * torch.rand(3000, 2) - 2
    truth = inputs[:, 0].sin() + inputs[:, 1].square() / 2
    targets = truth + (0.05 + 1.5 * (inputs[:, 0] * 3).sin().clamp(min=0)) * torch.randn(3000)
    data, validation = (inputs[:700], targets[:700]), (inputs[700:1200], targets[700:1200])
    model = helpers.small_network(*data)

    def error(side):
        moved = helpers.corrected(model, helpers.fit(model, side, data, validation=validation))
        return float((moved(inputs[1200:]).detach()[:, 0] - truth[1200:]).square().mean())

    assert error(eo.UnevenNoise()) < 0.75 * error([])


def test_a_classifier_is_refused():
    inputs = torch.randn(100, 2)
    with pytest.raises(UnsupportedError, match="residuals of a regression"):
        helpers.fit(
            nn.Linear(2, 1),
            eo.UnevenNoise(),
            (inputs, torch.rand(100).round()),
            nn.BCEWithLogitsLoss(),
            finish=True,
        )
