"""The bootstrap, against the paper's algorithm written out and against the analytical method."""

import copy
import random

import numpy as np
import pytest
import torch
from scipy import optimize
from torch import nn

import torch_eoplus as eo
from tests import cases
from tests.cases import MSE, NEWSVENDOR, itself, normal, relative_error, residual
from torch_eoplus.methods.bootstrap import refits

KNOWN = eo.KnownMean(lambda batch: batch[1], 0)


def cube(model, batch):
    return residual(model, batch) ** 3


def solving(seen=None, weighted=False):
    """Return a `refit` by least squares, which can note each resample and its solution."""

    def refit(model, data):
        theta = cases.least_squares(data[0], data[1], data[2] if weighted else None)
        nn.utils.vector_to_parameters(theta, model.parameters())
        if seen is not None:
            seen.append((data, theta))

    return refit


def adjustment(model, loss, moments, data, refit=None, replications=40, **options):
    method = eo.Bootstrap(replications=replications, refit=refit)
    return cases.fit(model, loss, moments, data, method=method, **options).adjustment()


def test_it_is_the_papers_algorithm():
    model, data = cases.regression(200)
    seen = []
    method = eo.Bootstrap(replications=50, refit=solving(seen))
    correction = cases.fit(model, MSE, [KNOWN, cube], data, method=method)

    def means(data, theta):
        return torch.stack(
            [data[1].mean(), ((data[1] - cases.design(data[0]) @ theta) ** 3).mean()]
        )

    covariance = torch.stack(
        [torch.cat([theta, means(rows, theta)]) for rows, theta in seen]
    ).T.cov()
    expected = -covariance[:3, 3:] @ covariance[3:, 3:].inverse()
    assert len(seen) == 50
    assert all(len(rows[1]) == 200 > len(rows[1].unique()) for rows, _ in seen)
    assert relative_error(correction.adjustment(), expected) < 1e-9
    assert (
        relative_error(cases.shift(correction), expected @ means(data, cases.least_squares(*data)))
        < 1e-9
    )


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_default_refit_finds_the_least_squares_solutions(dtype):
    model, data = cases.regression(200)
    exact = adjustment(model, MSE, [KNOWN, cube], data, solving())
    assert relative_error(adjustment(model.to(dtype), MSE, [KNOWN, cube], data), exact) < 2e-3


def test_the_default_refit_finds_the_resamples_quantiles():
    demand = normal(1001)
    arguments = (cases.order(demand), NEWSVENDOR, eo.KnownMean(itself, 0), demand)
    exact = adjustment(*arguments, lambda model, data: cases.order(data))
    assert relative_error(adjustment(*arguments), exact) < 0.02


def test_the_default_refit_of_a_classifier_includes_weight_decay():
    inputs = normal(150, 2)
    data, loss = (inputs, torch.bernoulli(inputs.sum(1).sigmoid())), nn.BCEWithLogitsLoss()

    def newton(model, data):
        design, theta = cases.design(data[0]), torch.zeros(3).double()
        for _ in range(8):
            p = (design @ theta).sigmoid()
            hessian = design.T * p * (1 - p) @ design / 150 + 0.05 * torch.eye(3)
            theta = theta - hessian.inverse() @ (design.T @ (p - data[1]) / 150 + 0.05 * theta)
        return cases.linear(theta)

    found, exact = (
        eo.ControlVariateCorrector(
            newton(None, data),
            loss,
            eo.KnownMean(lambda batch: batch[1], 0.5),
            method=eo.Bootstrap(replications=30, refit=refit),
            weight_decay=0.05,
        ).fit(data)
        for refit in (None, newton)
    )
    assert relative_error(found.adjustment(), exact.adjustment()) < 1e-3


def plain_projection(values):
    """The simplex, in a form that vmap cannot run."""
    return eo.projections.simplex()(
        {"value": torch.tensor(values["value"].tolist(), dtype=torch.float64)}
    )


@pytest.mark.parametrize("project", [eo.projections.simplex(), plain_projection])
def test_refits_stay_on_the_simplex(project):
    means = torch.tensor([0.06, 0.05, 0.0]).double()
    returns = means + 0.2 * normal(200, 3)

    def solve(model, data):
        mean, second = data.mean(0).numpy(), (data.T @ data / len(data)).numpy()
        found = optimize.minimize(
            lambda w: (2 * w @ second @ w - w @ mean, 4 * second @ w - mean),
            np.ones(3) / 3,
            jac=True,
            bounds=[(0, 1)] * 3,
            constraints=optimize.LinearConstraint(np.ones(3), 1, 1),
            tol=1e-14,
        )
        return eo.Decision(found.x)

    def loss(weights, returns):
        return 2 * (weights * returns).sum(1) ** 2 - (weights * returns).sum(1)

    arguments = (solve(None, returns), loss, eo.KnownMean(itself, means), returns)
    found, exact = (adjustment(*arguments, refit, 16, project=project) for refit in (None, solve))
    assert relative_error(found, exact) < 5e-3


def test_it_approaches_the_analytical_adjustment():
    errors = []
    for rows, replications in ((40, 15), (1000, 1000)):
        samples = [cases.regression(rows, normal) for _ in range(3)]
        errors.append(
            sum(
                relative_error(
                    adjustment(model, MSE, KNOWN, data, replications=replications),
                    cases.fit(model, MSE, KNOWN, data).adjustment(),
                )
                for model, data in samples
            )
        )
    assert errors[1] < min(0.4, errors[0] / 4)


def test_estimate_then_optimize_is_corrected_by_its_own_training():
    def fit_a_normal(model, demand):
        return eo.Decision(demand.mean() + 0.8416 * demand.std())

    demand = 100 + 20 * normal(400)
    method = eo.Bootstrap(refit=fit_a_normal)
    correction = cases.fit(
        fit_a_normal(None, demand), NEWSVENDOR, eo.KnownMean(itself, 100), demand, method=method
    )
    assert float(cases.shift(correction)) == pytest.approx(100 - float(demand.mean()), rel=0.15)
    assert correction.risk_ratio == pytest.approx(0.354 / 1.354, abs=0.08)


def test_the_users_training_gets_a_trainable_copy_and_changes_nothing_else():
    inputs = torch.randn(60, 2)
    data = (inputs, inputs.sum(1) + torch.randn(60))
    model = cases.network(MSE, data)
    model[0].requires_grad_(False)
    before = copy.deepcopy(model.state_dict())

    def train(copy, data):
        assert [p.requires_grad for p in copy.parameters()] == [False, False, True, True]
        optimizer = torch.optim.SGD(copy.train().parameters(), lr=0.1 + 0.01 * np.random.rand())
        for rows in torch.randperm(60).split(30):
            optimizer.zero_grad()
            MSE(copy(data[0][rows])[:, 0], data[1][rows]).backward()
            optimizer.step()

    states = torch.get_rng_state(), random.getstate(), np.random.get_state()[1].copy()
    first = adjustment(model, MSE, KNOWN, data, train, 10)
    assert states[0].equal(torch.get_rng_state()) and states[1] == random.getstate()
    assert (states[2] == np.random.get_state()[1]).all()
    assert all(value.equal(before[name]) for name, value in model.state_dict().items())
    torch.manual_seed(5)
    assert first.any() and first.equal(adjustment(model, MSE, KNOWN, data, train, 10))


class Branching(nn.Linear):
    def forward(self, inputs):
        output = super().forward(inputs)
        return output if output.isfinite().all() else 0 * output


def test_the_result_depends_on_the_seed_and_not_on_batching(monkeypatch):
    model, data = cases.regression(90)
    together = adjustment(model, MSE, cube, data, replications=12)
    other_seed = cases.fit(model, MSE, cube, data, method=eo.Bootstrap(replications=12, seed=1))
    assert relative_error(other_seed.adjustment(), together) > 0.05
    unbatchable = Branching(2, 1).double()
    unbatchable.load_state_dict(model.state_dict())
    assert (
        relative_error(adjustment(unbatchable, MSE, cube, data, replications=12), together) < 1e-8
    )
    monkeypatch.setattr(refits, "ROWS_AT_ONCE", 1)
    loader = torch.utils.data.DataLoader(torch.utils.data.TensorDataset(*data), batch_size=32)
    assert relative_error(adjustment(model, MSE, cube, loader, replications=12), together) < 1e-8


def test_sampling_weights_weigh_the_refits():
    _, (inputs, targets) = cases.regression(150)
    data = (inputs, targets, (inputs[:, 0] + 1).relu())
    model, options = cases.linear(cases.least_squares(*data)), {"weights": lambda batch: batch[2]}
    exact = adjustment(model, MSE, cube, data, solving(weighted=True), **options)
    assert relative_error(adjustment(model, MSE, cube, data, **options), exact) < 1e-3


def test_clusters_are_resampled_whole():
    model, data = cases.regression(80)
    copies = (*(column.repeat_interleave(4, 0) for column in data), torch.arange(320) // 4)
    method = eo.Bootstrap(replications=40)
    once = cases.fit(model, MSE, KNOWN, data, method=method)
    clustered = cases.fit(model, MSE, KNOWN, copies, method=method, clusters=lambda b: b[2])
    assert relative_error(cases.shift(clustered), cases.shift(once)) < 1e-6
    assert clustered.p_value == pytest.approx(once.p_value)
    assert relative_error(clustered.covariance(), once.covariance()) < 0.05


def test_standard_errors_match_the_closed_form():
    model, data = cases.regression(1500, normal)
    # Cov(θ̂) is I / n, and the target's mean explains a third of the intercept's variance.
    for moments, variances in (([], [1, 1, 1]), (KNOWN, [1, 1, 2 / 3])):
        correction = cases.fit(model, MSE, moments, data, method=eo.Bootstrap(replications=1000))
        assert (1500 * correction.covariance().diagonal()).tolist() == pytest.approx(
            variances, rel=0.2
        )
    lower, upper = correction.confidence_intervals(0.999)["weight"]
    assert (lower < 1).all() and (upper > 1).all()


def test_an_uncertain_mean_is_trusted_less():
    data = normal(400)
    known = eo.KnownMean(itself, 0, standard_error=0.05)
    correction = cases.fit(
        eo.Decision(data.mean()), MSE, known, data, method=eo.Bootstrap(replications=1000)
    )
    assert float(correction.adjustment()) == pytest.approx(-0.5, abs=0.05)
    assert correction.risk_ratio == pytest.approx(0.5, abs=0.05)


def test_the_guard_and_validation_refuse():
    model, data = cases.regression(300)
    options = {"method": eo.Bootstrap(replications=100), "guard": True}
    false = cases.fit(model, MSE, eo.KnownMean(lambda batch: batch[1], 1), data, **options)
    assert (false.verdict, cases.shift(false).any()) == ("contradicted", False)
    useless = eo.KnownMean(lambda batch: batch[2], 0)
    assert cases.fit(model, MSE, useless, (*data, normal(300)), **options).verdict == "no_gain"
    assert cases.fit(model, MSE, KNOWN, data, **options).verdict == "improves"
    contrary = data[0], data[1] + 2 * data[1].mean().sign()  # Further from the known mean.
    refused = cases.fit(model, MSE, KNOWN, data, validation=contrary, **options)
    assert (refused.verdict, cases.shift(refused).any()) == ("no_gain", False)


@pytest.mark.parametrize("hidden", [8, 150])
def test_a_networks_outputs_move_as_with_the_analytical_method(hidden):
    inputs = torch.randn(200, 2)
    data = (inputs, inputs.sum(1).tanh() + 0.3 * torch.randn(200))
    model = cases.network(lambda o, t: MSE(o, t) * 8 / (hidden + 8), data, hidden)
    analytic, resampled = (
        cases.response(model, MSE, lambda b: b[1] - b[0].sum(1).tanh(), data, method)
        for method in (eo.Analytic(), eo.Bootstrap(replications=100))
    )
    assert relative_error(resampled, analytic) < 0.6


def test_an_undertrained_network_is_refitted_around_its_own_parameters():
    inputs = torch.randn(200, 2)
    data = (inputs, (2 * inputs).sum(1).sin() + torch.randn(200))
    model = nn.Sequential(nn.Linear(2, 6), nn.Tanh(), nn.Linear(6, 6), nn.Tanh(), nn.Linear(6, 1))
    model[4].weight.data *= 0.02
    method = eo.Bootstrap(replications=100)
    # The penalty holds back part of the full response of 1.
    assert 0.3 < float(cases.response(model, MSE, lambda b: b[1], data, method).mean()) < 1.2


def test_a_network_that_stopped_short_is_not_pushed_past_the_truth():
    inputs, noise = torch.randn(200, 2), torch.randn(200)
    truth = inputs.sum(1).tanh()
    data = (inputs, truth + noise - noise.mean() + 0.15)
    model = cases.network(MSE, data)
    model[2].bias.data -= 0.15
    known = eo.KnownMean(lambda batch: batch[1] - batch[0].sum(1).tanh(), 0)
    outputs = cases.corrected_outputs(model, MSE, known, data, eo.Bootstrap())
    assert abs(float((outputs - truth).mean())) < 0.05


def test_failed_refits_are_reported():
    model, data = cases.regression(100)

    def flaky(every):
        calls = []

        def refit(model, data):
            calls.append(0)
            if len(calls) % every == 0:
                raise ArithmeticError("no luck")
            solving()(model, data)

        return eo.Bootstrap(replications=40, refit=refit)

    with pytest.warns(eo.EOPlusWarning, match="4 of 40 refits failed.*no luck"):
        assert "4 of 40" in str(cases.fit(model, MSE, KNOWN, data, method=flaky(10)))
    with pytest.raises(eo.EOPlusError, match=r"refits failed.*no luck"):
        cases.fit(model, MSE, KNOWN, data, method=flaky(2))


def test_a_resample_with_separable_classes_is_a_failed_refit():
    inputs = torch.linspace(-2, 2, 60).double()[:, None]
    labels = (inputs[:, 0] > 0).double()
    labels[20] = 1
    with pytest.raises(eo.EOPlusError, match="separable"):
        adjustment(
            cases.linear(torch.tensor([5.0, 0.3]).double()),
            nn.BCEWithLogitsLoss(),
            KNOWN,
            (inputs, labels),
        )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"replications": 9}, "at least 10 are needed"),
        ({"replications": 0}, "whole number"),
        ({"seed": -1}, "whole number"),
        ({"refit": "adam"}, "Give a function"),
        ({"refit": lambda model, data: None}, "left the parameters as they were"),
        ({"refit": lambda model, data: nn.Linear(3, 1)}, "other parameters"),
        ({"refit": lambda model, data: model.bias.data.fill_(torch.nan)}, "not finite"),
    ],
)
def test_refusals(options, message):
    model, data = cases.regression(50)
    with pytest.raises(eo.EOPlusError, match=message):
        cases.fit(model, MSE, eo.SymmetricNoise((3,)), data, method=eo.Bootstrap(**options))


def test_progress_is_shown(capsys):
    model, data = cases.regression(50)
    eo.ControlVariateCorrector(model, MSE, KNOWN, method=eo.Bootstrap(), progress=True).fit(data)
    assert "Bootstrap" in capsys.readouterr().err


def test_no_tensor_is_made_on_the_default_device():
    model, data = cases.regression(100)
    family = eo.MomentFamily(
        [KNOWN, eo.TailWeighted(), lambda m, b: residual(m, b).sign()], domains=[data]
    )
    continuous = eo.MomentFamily(lambda phi: eo.TailWeighted(phi), bounds=(0.3, 0.31))
    for loss, moments, method in (
        (nn.L1Loss(), family, eo.Bootstrap(replications=12)),
        (MSE, continuous, eo.Analytic()),
        (MSE, KNOWN, eo.Bootstrap(replications=12, refit=solving())),
    ):
        options = {"method": method, "project": eo.projections.box(-5, 5)}
        expected = cases.shift(cases.fit(model, loss, moments, data, **options))
        with torch.device("meta"):
            assert cases.shift(cases.fit(model, loss, moments, data, **options)).equal(expected)
