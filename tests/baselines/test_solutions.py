import copy
import math

import numpy as np
import pytest
import statsmodels.api as sm
import torch
from scipy import optimize
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import torch_eoplus as eo
from benchmarks import paper_references as references
from benchmarks.paper_references import CASES, LOSSES, ROWS, linear, regression, shift_of
from torch_eoplus import baselines, projections
from torch_eoplus.problem.data import batches

MSE = nn.MSELoss()


def solve(baseline, inputs, targets, start, loss=MSE, **options):
    return start + shift_of(baseline.fit(linear(start), loss, (inputs, targets), **options))


@pytest.mark.parametrize(
    ("name", "loss"), [(name, loss) for name, case in CASES.items() for loss in case.losses]
)
def test_matches_an_independent_solver(name, loss):
    inputs, targets, start = regression(ROWS, 7)
    expected = CASES[name].reference(inputs, targets, loss)
    assert np.abs(expected - start).max() > 0.01
    for dtype in (torch.float64, torch.float32) if loss == "OLS" else (torch.float64,):
        with torch.device("meta"):
            assert CASES[name].distance(loss, dtype, expected, 7) < 1e-4


def test_the_variance_formula_holds_only_for_small_radii():
    inputs, targets, start = regression(ROWS, 0)

    def by_formula(radius):
        def objective(theta):
            losses = (targets - inputs @ theta) ** 2
            return losses.mean() + math.sqrt(radius * losses.var())

        return optimize.minimize(objective, start, tol=1e-9).x

    def gap(radius):
        exact = solve(baselines.ChiSquareDRO(radius), inputs, targets, start)
        return np.abs(exact - by_formula(radius)).max()

    assert gap(0.1) < 1e-5
    assert gap(10) > 1e-2


@pytest.mark.parametrize(
    "baseline", [baselines.ChiSquareDRO(50), baselines.KLDRO(5), baselines.CVaR(0.99)]
)
def test_a_huge_radius_gives_the_midrange(baseline):
    rows = np.random.default_rng(0).exponential(size=30)
    correction = baseline.fit(eo.Decision(rows.mean()), MSE, rows)
    assert rows.mean() + shift_of(correction) == pytest.approx((rows.min() + rows.max()) / 2)
    assert math.isnan(correction.risk_ratio)
    assert "not assessed" in str(correction)


def test_a_negative_strength_reflects_in_the_plain_minimum():
    inputs, targets, plain = regression(ROWS, 1)
    positive = references.chi_square(0.2, inputs, targets, "OLS")
    untrained = np.zeros(3)
    negative = solve(baselines.ChiSquareDRO(-0.2), inputs, targets, untrained)
    assert negative == pytest.approx(2 * plain - positive, abs=1e-5)
    assert solve(baselines.KLDRO(0), inputs, targets, untrained) == pytest.approx(plain, abs=1e-6)


def test_leaves_a_start_that_sits_on_kinks():
    inputs, targets, _ = regression(ROWS, 2)
    vertex = np.linalg.solve(inputs[:3], targets[:3])
    found = solve(baselines.CVaR(0), inputs, targets, vertex, LOSSES["LAD"])
    assert found == pytest.approx(sm.QuantReg(targets, inputs).fit(p_tol=1e-9).params, abs=1e-4)


def test_keeps_any_median_of_an_even_sample():
    rows = np.array([0.0, 1.0, 3.0, 7.0])
    assert shift_of(baselines.CVaR(0).fit(eo.Decision(np.float64(2.5)), nn.L1Loss(), rows)) == 0


def test_solves_on_the_simplex():
    inputs, targets, _ = regression(ROWS, 3)
    targets = targets - inputs @ [0.6, 1.2, 0.1]
    expected = references.chi_square(0.5, inputs, targets, "OLS", simplex=True)
    found = solve(
        baselines.ChiSquareDRO(0.5), inputs, targets, np.ones(3) / 3, project=projections.simplex()
    )
    assert expected.min() < 1e-9 < np.median(expected)
    assert found == pytest.approx(expected, abs=1e-5)


def test_a_portfolio_with_a_linear_loss_matches_its_linear_program():
    returns = np.random.default_rng(0).normal([0.05, 0.1, 0.2], [0.1, 0.3, 0.5], (40, 3))
    cost = np.r_[0, 0, 0, 1, np.full(40, 1 / (40 * 0.2))]
    expected = optimize.linprog(
        cost,
        np.c_[-returns, -np.ones(40), -np.eye(40)],
        np.zeros(40),
        [np.r_[1, 1, 1, np.zeros(41)]],
        [1],
        [(0, None)] * 3 + [(None, None)] + [(0, None)] * 40,
    ).x[:3]
    correction = baselines.CVaR(0.8).fit(
        eo.Decision(np.ones(3) / 3),
        lambda shares, returns: -(shares * returns).sum(1),
        returns,
        project=projections.simplex(),
    )
    assert 1 / 3 + shift_of(correction) == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize(
    "baseline",
    [
        baselines.ChiSquareDRO(2),
        baselines.KLDRO(0.2),
        baselines.CVaR(0.4),
        baselines.WassersteinDRO(0.1, order=3, norm=2),
    ],
)
def test_weights_and_batches_equal_repeated_rows(baseline, monkeypatch):
    inputs, targets, start = regression(ROWS, 4)
    counts = np.arange(ROWS) % 3
    targets[0] = 1e3  # Its weight is zero.
    repeated = solve(baseline, inputs.repeat(counts, 0), targets.repeat(counts), start)
    monkeypatch.setattr(batches, "DATA_BUDGET", 0)
    loader = DataLoader(TensorDataset(*map(torch.tensor, (inputs, targets, counts))), 32)
    weighted = baseline.fit(linear(start), MSE, loader, weights=lambda batch: batch[2])
    assert start + shift_of(weighted) == pytest.approx(repeated, abs=1e-5)


def test_weight_decay_and_collinear_features_match_ridge():
    inputs, targets, start = regression(ROWS, 5)
    inputs, start = np.c_[inputs, inputs[:, 1]], np.r_[start, 0]
    expected = np.linalg.solve(inputs.T @ inputs / ROWS + 0.25 * np.eye(4), targets @ inputs / ROWS)
    found = solve(baselines.Regularization(0.2), inputs, targets, start, weight_decay=0.1)
    assert found == pytest.approx(expected, abs=1e-6)


def test_wasserstein_can_move_the_inputs_alone():
    inputs, targets, start = regression(60, 6)
    labels = (targets > 1).astype(float)

    def objective(theta):
        logits = inputs @ theta
        slopes = np.abs(1 / (1 + np.exp(-logits)) - labels)
        plain = np.mean(np.logaddexp(0, logits) - labels * logits)
        return plain + 0.1 * slopes.mean() * np.linalg.norm(theta)

    baseline = baselines.WassersteinDRO(0.1, order=math.inf, norm=2, move_targets=False)
    found = solve(baseline, inputs, labels, start, nn.BCEWithLogitsLoss())
    assert found == pytest.approx(optimize.minimize(objective, start, tol=1e-9).x, abs=1e-4)


def test_wasserstein_of_order_one_is_a_lipschitz_penalty():
    inputs, targets, start = regression(ROWS, 6)
    baseline = baselines.WassersteinDRO(0.2, order=1)
    expected = references.wasserstein(0.2, inputs, targets, "LAD")
    assert solve(baseline, inputs, targets, start, nn.L1Loss()) == pytest.approx(expected, abs=1e-5)


def test_many_parameters_use_the_limited_memory_solver():
    rng = np.random.default_rng(0)
    inputs, targets = rng.normal(size=(50, 1100)), rng.normal(size=50)
    expected = inputs.T @ np.linalg.solve(inputs @ inputs.T + 50 * np.eye(50), targets)
    found = solve(baselines.Regularization(1.0), inputs, targets, np.zeros(1100))
    assert found == pytest.approx(expected, abs=1e-7)


def test_a_network_that_stops_short_warns_and_is_left_intact():
    model = nn.Sequential(nn.Linear(2, 16), nn.Tanh(), nn.Dropout(), nn.Linear(16, 1))
    inputs = torch.randn(100, 2)
    targets = inputs.prod(1, keepdim=True)
    before = copy.deepcopy(model.state_dict())
    with pytest.warns(eo.EOPlusWarning, match="stopped short"):
        correction = baselines.CVaR(0.8).fit(model, MSE, (inputs, targets), max_iterations=30)
    assert model.training
    assert all(value.equal(before[name]) for name, value in model.state_dict().items())

    def tail():
        return (model.eval()(inputs) - targets).square().flatten().topk(20).values.mean()

    untrained = tail()
    correction.apply(model)
    assert tail() < untrained / 3
    with pytest.raises(RuntimeError, match="negative strength"):
        baselines.CVaR(-0.8).fit(model, MSE, (inputs, targets), max_iterations=5)


@pytest.mark.parametrize("radius", [0.1, 100])
def test_the_correction_saves_applies_and_reverts(tmp_path, radius):
    inputs, targets, start = regression(ROWS, 0)
    model = linear(start)
    correction = baselines.KLDRO(radius).fit(model, MSE, (inputs, targets))
    correction.save(tmp_path / "correction")
    loaded = eo.Correction.load(tmp_path / "correction")
    loaded.apply(model)
    assert model.weight.detach().numpy()[0] == pytest.approx(start + shift_of(correction))
    assert str(loaded) == str(correction)
    loaded.revert(model)
    assert model.weight.equal(linear(start).weight)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_start_with_huge_losses_does_not_loosen_the_solution(dtype):
    counts = torch.arange(20.0, 41.0)
    rate = eo.Decision(torch.tensor(60, dtype=dtype))
    baselines.KLDRO(0).fit(rate, nn.PoissonNLLLoss(), counts).apply(rate)
    assert rate.value.item() == pytest.approx(math.log(30), rel=1e-5)
