import math

import numpy as np
import pytest
import torch
from torch import nn

import torch_eoplus as eo
from benchmarks import paper_solvers, paper_theory
from benchmarks.paper_baselines import MANY_ROWS, SMALL_STRENGTH, remainder
from benchmarks.paper_references import LOSSES, cubes, linear, regression, shift_of
from torch_eoplus import baselines, projections

MSE = nn.MSELoss()


def mean_of(rows, baseline, **options):
    return baseline.first_order(eo.Decision(rows.mean(0)), MSE, rows, **options)


def laplace(rows, seed=0):
    return np.random.default_rng(seed).laplace(size=rows)


@pytest.mark.parametrize("noise", paper_theory.NOISES)
@pytest.mark.parametrize("loss", paper_theory.PAPER)
def test_the_papers_table_by_verdict(loss, noise):
    ((verdict, strength, _),) = paper_theory.advice(loss, noise, 10_001, 1)
    otherwise = "contradicted" if noise == "exponential" else "no_gain"
    assert verdict == ("improves" if noise in paper_theory.PAPER[loss] else otherwise)
    heavy = loss == "OLS" and noise != "uniform"
    assert np.sign(strength) == (verdict == "improves") * (-1 if heavy else 1)


@pytest.mark.parametrize("name", SMALL_STRENGTH)
def test_the_form_is_right_at_small_strengths(name):
    assert remainder(SMALL_STRENGTH[name](1e-4), "OLS", 200, True, 1) < 0.02


@pytest.mark.parametrize("name", MANY_ROWS)
def test_the_form_is_right_at_a_fixed_strength_with_many_rows(name):
    # With a kink, the remainder falls only as the fourth root of the rows.
    kinked = "LAD" in name or "CVaR" in name
    assert remainder(*MANY_ROWS[name], 6000, False, 1) < (0.35 if kinked else 0.02)


def test_chi_square_has_the_papers_moment_and_adjustment():
    rows = laplace(500)
    errors = rows - rows.mean()
    variance, spread = errors.var(), (errors**2).std()
    found = mean_of(rows, baselines.ChiSquareDRO(0.04))
    moment = -2 * (errors**3 - 3 * variance * errors) / spread
    assert found.moment[:, 0].numpy() == pytest.approx(moment)
    assert float(found.adjustment) == pytest.approx(-0.2 / (2 + 0.2 * 4 * variance / spread))
    correction = baselines.ChiSquareDRO(0.04).fit(eo.Decision(rows.mean()), MSE, rows)
    assert correction.adjustment().equal(found.adjustment)


def test_a_small_kl_radius_acts_as_twice_that_in_chi_square():
    inputs, targets, start = regression(200, 0)
    kl, chi_square = (
        shift_of(baseline.fit(linear(start), MSE, (inputs, targets)))
        for baseline in (baselines.KLDRO(1e-6), baselines.ChiSquareDRO(2e-6))
    )
    assert kl == pytest.approx(chi_square, rel=0.02)


def test_the_best_strength_and_gain_match_their_closed_forms():
    rows = laplace(50_000)
    found = mean_of(rows, baselines.ChiSquareDRO())
    assert found.strength == pytest.approx(-0.0139, rel=0.35)
    assert found.risk_ratio == pytest.approx(6 / 7, abs=0.015)
    assert "improves" in str(found)


def test_fit_takes_the_best_strength_by_default():
    rows = laplace(3000)
    model = eo.Decision(rows.mean())
    strength = mean_of(rows, baselines.CVaR()).strength
    chosen, given = (baselines.CVaR(s).fit(model, MSE, rows) for s in (None, strength))
    assert strength < -0.3
    assert chosen.verdict == "improves"
    assert shift_of(chosen) == shift_of(given) != 0
    skewed = np.abs(rows)
    refused = baselines.CVaR().fit(eo.Decision(skewed.mean()), MSE, skewed)
    assert (refused.verdict, shift_of(refused)) == ("contradicted", 0)


@pytest.mark.parametrize(
    ("baseline", "solver", "loss"),
    [
        (baselines.ChiSquareDRO(0.1), paper_solvers.chi_square_lad, "LAD"),
        (baselines.ChiSquareDRO(-0.1), paper_solvers.chi_square_ols, "OLS"),
        (baselines.CVaR(0.5), paper_solvers.cvar_ols, "OLS"),
    ],
)
def test_the_predicted_ratio_and_its_error_match_simulation(baseline, solver, loss):
    inputs, targets = paper_theory.locations("uniform", 1500, 800, np.random.default_rng(0))
    magnitude = targets.new_tensor([abs(baseline.strength)])
    risks = paper_solvers.both_signs(solver, inputs, targets, magnitude).square().mean(0)
    simulated = float(risks[2 if baseline.strength > 0 else 0] / risks[1])
    centres = targets.mean(1) if loss == "OLS" else targets.median(1).values
    found = [
        baseline.first_order(eo.Decision(centre), LOSSES[loss], rows)
        for centre, rows in zip(centres[:16], targets, strict=False)
    ]
    ratios = [one.risk_ratio for one in found]
    assert np.mean(ratios) == pytest.approx(simulated, rel=0.1)
    assert 0.5 < np.std(ratios) / np.mean([one.standard_error for one in found]) < 1.7


def test_copies_in_a_cluster_add_no_evidence():
    rows = laplace(400)
    once = mean_of(rows, baselines.ChiSquareDRO(-0.01))
    copies = baselines.ChiSquareDRO(-0.01).first_order(
        eo.Decision(rows.mean()),
        MSE,
        (rows.repeat(4), rows.repeat(4), np.arange(400).repeat(4)),
        clusters=lambda batch: batch[2],
    )
    for name in ("risk_ratio", "standard_error", "p_value"):
        assert getattr(copies, name) == pytest.approx(getattr(once, name))


def test_an_anchor_gains_only_if_it_is_the_truth():
    inputs, targets, start = regression(500, 0)

    def ask(anchor):
        baseline = baselines.Transfer(anchor=linear(np.array(anchor)))
        return baseline.first_order(linear(start), MSE, (inputs, targets))

    true = ask([1.0, 2.0, -0.2])
    assert true.verdict == "improves"
    assert true.risk_ratio < 0.5
    assert ask([1.3, 2.0, -0.2]).verdict == "contradicted"


def test_a_doubtful_anchor_gets_james_and_steins_weight():
    rows = laplace(2000)
    error = rows.std() / math.sqrt(2000)
    baseline = baselines.Transfer(anchor={"value": [rows.mean() + 2.5 * error]})
    correction = baseline.fit(eo.Decision(rows.mean()), MSE, rows)
    assert shift_of(correction) == pytest.approx(error / 2.5, rel=0.1)


@pytest.mark.parametrize(
    "baseline",
    [
        baselines.Regularization(),
        baselines.Regularization(penalty=lambda model: model.weight.abs().sum()),
        baselines.WassersteinDRO(),
        baselines.Shrinkage(),
    ],
)
def test_pulling_towards_zero_is_a_bias(baseline):
    inputs, targets, start = regression(300, 0, skewed=False)
    found = baseline.first_order(linear(start), MSE, (inputs, targets))
    assert (found.verdict, found.strength) == ("contradicted", 0)


def test_a_bias_counts_in_the_ratio():
    rows = 1 + laplace(1000)
    found = mean_of(rows, baselines.Regularization(0.25))
    assert found.risk_ratio == pytest.approx(0.8**2 + 0.2**2 * 1000 / 2, rel=0.25)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_penalty_that_changes_nothing_is_no_gain(dtype):
    rows = (1 + laplace(1000)).astype(dtype)

    def own_loss(model, batch):
        return (model(batch) - batch) ** 2

    assert mean_of(rows, baselines.Regularization(penalty=own_loss)).verdict == "no_gain"


def test_efficient_gmm_agrees_with_the_corrector_and_a_poor_weighting_harms():
    inputs, targets, start = regression(3000, 0, skewed=False)
    problem = (linear(start), MSE, (inputs, targets))
    efficient = baselines.GMM(cubes).fit(*problem)
    corrected = eo.ControlVariateCorrector(*problem[:2], cubes, guard=False).fit(problem[2])
    assert efficient.verdict == "improves"
    assert shift_of(efficient) == pytest.approx(shift_of(corrected), rel=0.05, abs=1e-4)
    poor = baselines.GMM(
        lambda model, batch: (batch - model(batch)) ** 3, weighting=np.diag([1e-3, 1])
    )
    # With all the weight on e³, the variance is μ₆ / 9σ⁴ = 20, against 2 for the mean.
    assert mean_of(laplace(50_000), poor).risk_ratio == pytest.approx(10, rel=0.3)


def test_gmm_counts_the_error_in_a_known_mean():
    rows = np.random.default_rng(0).normal(size=400)
    known = eo.KnownMean(lambda batch: batch, 0.0, standard_error=rows.std() / math.sqrt(400))
    correction = baselines.GMM(known).fit(eo.Decision(rows.mean()), MSE, rows)
    assert shift_of(correction) == pytest.approx(-rows.mean() / 2, rel=0.01)
    assert correction.risk_ratio == pytest.approx(0.5, abs=0.01)


def test_the_form_stays_on_the_constraints_face():
    inputs, targets, _ = regression(3000, 0, skewed=False)
    targets = targets - inputs @ [0.6, 1.4, 0.1]
    problem = (linear(np.array([0.4, 0.6, 0.0])), MSE, (inputs, targets))
    simplex = projections.simplex()
    baselines.CVaR(0).fit(*problem, project=simplex).apply(problem[0])
    baseline = baselines.ChiSquareDRO(1e-3)
    predicted = shift_of(baseline.first_order(*problem, project=simplex))
    assert predicted == pytest.approx(
        shift_of(baseline.fit(*problem, project=simplex)), rel=0.1, abs=1e-8
    )
    assert abs(predicted[0]) > 1e-5 > 1e3 * abs(predicted[2])


def test_a_classifier_is_biased_by_reweighting():
    inputs = torch.randn(3000, 2)
    labels = torch.multinomial((inputs @ torch.randn(2, 3)).softmax(1), 1)[:, 0]
    model = nn.Linear(2, 3)
    found = baselines.ChiSquareDRO().first_order(model, nn.CrossEntropyLoss(), (inputs, labels))
    assert found.verdict == "contradicted"


@pytest.mark.parametrize(
    ("solver", "baseline", "features", "tolerance"),
    [
        (paper_solvers.chi_square_ols, baselines.ChiSquareDRO, 3, 1e-6),
        (paper_solvers.cvar_ols, baselines.CVaR, 1, 1e-6),
        (paper_solvers.cvar_ols, baselines.CVaR, 3, 2e-3),
    ],
)
def test_the_benchmarks_solvers_agree_with_the_library(solver, baseline, features, tolerance):
    inputs, targets, _ = regression(80, 0)
    data = (torch.tensor(inputs[None, :, :features]), torch.tensor(targets[None]))
    assert paper_solvers.check(solver, baseline, MSE, data, 0.2) < tolerance


def test_a_harmful_strength_says_so():
    rows = laplace(1000)
    model = eo.Decision(rows.mean())
    assert "raise the excess risk" in str(baselines.ChiSquareDRO(0.2).fit(model, MSE, rows))
    assert "raise the excess risk" not in str(baselines.ChiSquareDRO(-0.01).fit(model, MSE, rows))


def test_the_search_skips_levels_at_which_losses_tie():
    # A newsvendor's loss is the same on every day that sells out.
    demand = np.random.default_rng(0).normal(10, 3, 501)
    model = eo.Decision(np.sort(demand)[400])
    found = baselines.CVaR().first_order(model, eo.NewsvendorLoss(1, 5), demand)
    assert found.verdict == "contradicted"
