"""DRO over the Cressie-Read divergences, against a conic solver and the family's known members."""

import numpy as np
import pytest
import torch
from torch import nn

import torch_eoplus as eo
from benchmarks.paper_baselines import remainder
from benchmarks.paper_references import linear, regression, shift_of
from torch_eoplus.baselines import KLDRO, ChiSquareDRO, CressieReadDRO

MSE = nn.MSELoss()
INPUTS, TARGETS, START = regression(41, 7)


def solve(baseline, **options):
    return START + shift_of(baseline.fit(linear(START), MSE, (INPUTS, TARGETS), **options))


def worst_weights(losses, radius, power):
    """Solve the inner problem as it is defined, with no use of the weights' closed form."""
    cp = pytest.importorskip("cvxpy")
    w = cp.Variable(len(losses), nonneg=True)
    if power == 0:
        divergence = w - 1 - cp.log(w)
    else:
        divergence = (cp.power(w, power) - power * w + power - 1) / (power * (power - 1))
    constraints = [cp.mean(w) == 1, cp.mean(divergence) <= radius]
    cp.Problem(cp.Maximize(losses @ w / len(losses)), constraints).solve(solver="CLARABEL")
    return w.value


@pytest.mark.parametrize(
    ("power", "radius"), [(-1, 0.02), (0, 0.1), (0.25, 0.05), (0.5, 0.1), (1.5, 0.8), (3, 0.5)]
)
def test_the_solution_is_a_saddle_point_by_a_conic_solver(power, radius):
    found = solve(CressieReadDRO(radius, power=power))
    root = np.sqrt(worst_weights((TARGETS - INPUTS @ found) ** 2, radius, power).clip(0))
    best_reply = np.linalg.lstsq(INPUTS * root[:, None], TARGETS * root, rcond=None)[0]
    assert np.abs(found - START).max() > 0.02
    assert found == pytest.approx(best_reply, abs=5e-4)


@pytest.mark.parametrize(
    ("member", "known"),
    [
        (CressieReadDRO(2, power=2), ChiSquareDRO(4)),
        (CressieReadDRO(-0.05, power=2), ChiSquareDRO(-0.1)),
        (CressieReadDRO(0.3, power=1 + 1e-9), KLDRO(0.3)),
        (CressieReadDRO(0.1, power=-1e-12), CressieReadDRO(0.1, power=0)),
    ],
)
def test_the_family_holds_the_known_divergences(member, known):
    assert solve(member) == pytest.approx(solve(known), abs=1e-6)


def test_the_first_order_form_is_that_of_chi_square_at_a_power_of_two():
    rows = np.random.default_rng(0).laplace(size=500)
    member, known = (
        one.first_order(eo.Decision(rows.mean()), MSE, rows)
        for one in (CressieReadDRO(0.5, power=2), ChiSquareDRO(1))
    )
    assert member.risk_ratio == pytest.approx(known.risk_ratio)
    torch.testing.assert_close(member.shift, known.shift)


@pytest.mark.parametrize("power", [0, 3])
def test_the_first_order_form_is_right_at_a_small_radius(power):
    assert remainder(CressieReadDRO(1e-5, power=power), "OLS", 200, True, 1) < 0.02


@pytest.mark.parametrize(("power", "radius"), [(0, 1e4), (0.5, 4), (40, 1e60)])
def test_a_huge_radius_gives_the_midrange(power, radius):
    rows = np.random.default_rng(0).exponential(size=30)
    correction = CressieReadDRO(radius, power=power).fit(eo.Decision(rows.mean()), MSE, rows)
    assert rows.mean() + shift_of(correction) == pytest.approx((rows.min() + rows.max()) / 2)


@pytest.mark.parametrize("power", [0.5, 3])
def test_the_advice_follows_the_tails_of_the_noise(power):
    random, baseline = np.random.default_rng(0), CressieReadDRO(power=power)
    for rows, sign in ((random.uniform(size=4000), 1), (random.laplace(size=4000), -1)):
        advice = baseline.first_order(eo.Decision(rows.mean()), MSE, rows)
        assert advice.verdict == "improves" and np.sign(advice.strength) == sign


def test_a_weight_counts_as_repeats_of_the_row():
    counts, baseline = np.arange(41) % 3, CressieReadDRO(0.1, power=-1)
    weighted = baseline.fit(linear(START), MSE, (INPUTS, TARGETS, counts), weights=lambda b: b[2])
    repeated = baseline.fit(linear(START), MSE, (INPUTS.repeat(counts, 0), TARGETS.repeat(counts)))
    assert shift_of(weighted) == pytest.approx(shift_of(repeated), abs=1e-6)


@pytest.mark.parametrize("power", [np.nan, np.inf, "2", None])
def test_the_power_must_be_a_finite_number(power):
    with pytest.raises(eo.EOPlusError, match="power is"):
        CressieReadDRO(0.1, power=power)
