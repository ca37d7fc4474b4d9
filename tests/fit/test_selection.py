"""Choosing among candidates, and screening them on other domains."""

import numpy as np
import pytest
import torch
from scipy import optimize

import torch_eoplus as eo
from tests import cases
from tests.cases import MSE, NEWSVENDOR, itself, laplace, normal, statuses

METHODS = [eo.Analytic(), eo.Bootstrap()]


def table(rows):
    """A target with three hints: a strong one, a weak one and a useless one."""
    target = normal(rows)
    return target, target, target[:, None] * torch.tensor([3.0, 1, 0]) + normal(rows, 3)


def hint(column, mean=0.0):
    return eo.KnownMean(lambda batch: batch[2][:, column], mean)


@pytest.mark.parametrize("method", METHODS)
def test_the_best_true_candidate_is_used_and_the_others_are_explained(method):
    data = table(300)
    # The training rows cannot reject this mean, and it promises the most.
    slightly_false = eo.KnownMean(lambda batch: batch[1], 0.08)
    candidates = {"useless": hint(2), "weak": hint(1), "best": hint(0), "false": slightly_false}
    model, options = eo.Decision(data[1].mean()), {"method": method, "guard": True}
    blind = cases.fit(model, MSE, eo.MomentFamily(candidates), data, **options)
    assert statuses(blind)["false"] == "used"
    family = eo.MomentFamily(candidates, domains=[table(300), table(20_000)])
    screened = cases.fit(model, MSE, family, data, **options)
    assert statuses(screened) == {
        "best": "used",
        "weak": "not_selected",
        "useless": "not_selected",
        "false": "contradicted",
    }
    gains = {report.name: report.gain for report in screened.findings.sources}
    assert gains == pytest.approx({"best": 0.9, "weak": 0.5, "useless": 0, "false": 1}, abs=0.15)
    assert "domain 1" in str(screened)
    alone = cases.fit(model, MSE, hint(0), data, **options)
    assert cases.shift(alone).any() and torch.allclose(cases.shift(screened), cases.shift(alone))


@pytest.mark.parametrize("method", METHODS)
def test_a_family_of_false_claims_is_contradicted(method):
    data = table(300)
    family = eo.MomentFamily([hint(0, 5), hint(1, 5)])
    correction = cases.fit(
        eo.Decision(data[1].mean()), MSE, family, data, method=method, guard=True
    )
    assert statuses(correction) == {"KnownMean[0]": "contradicted", "KnownMean[1]": "contradicted"}
    assert (correction.verdict, cases.shift(correction).any()) == ("contradicted", False)
    assert correction.p_value < 1e-3


@pytest.mark.parametrize("method", METHODS)
def test_a_candidate_is_judged_by_what_it_adds_to_the_other_sources(method):
    data = table(1000)
    family = eo.MomentFamily(
        {"again": hint(1), "new": lambda _, batch: batch[2] @ torch.tensor([0.1, 0, 0.3]).double()}
    )
    correction = cases.fit(eo.Decision(data[1].mean()), MSE, [family, hint(1)], data, method=method)
    assert statuses(correction) == {"new": "used", "KnownMean": "used", "again": "not_selected"}


@pytest.mark.parametrize("known", [True, False])
def test_candidates_that_depend_on_the_parameters_are_screened_at_each_domains_own(known):
    data, other = laplace(500), 7 + laplace(20_000)
    candidates = {
        "symmetric": lambda model, batch: (batch - model(batch)).sign(),
        "skewed": lambda model, batch: (batch - model(batch)).sign() - 0.05,
    }
    domain = (eo.Decision(torch.tensor(7.0)), other) if known else other
    family = eo.MomentFamily(candidates, domains=[domain])
    correction = cases.fit(eo.Decision(data.mean()), MSE, family, data)
    assert statuses(correction) == {"symmetric": "used", "skewed": "contradicted"}


@pytest.mark.parametrize("method", METHODS)
def test_a_continuous_family_finds_the_best_mix(method):
    data = table(1500)

    def mix(angle):
        return eo.KnownMean(lambda b: np.cos(angle) * b[2][:, 0] + np.sin(angle) * b[2][:, 1], 0)

    model, family = eo.Decision(data[1].mean()), eo.MomentFamily(mix, bounds=(-1.5, 1.5))
    correction = cases.fit(model, MSE, family, data, method=method)
    angle = float(correction.findings.sources[0].name.split("=")[1][:-1])
    assert 1 / (1 + (3 * np.cos(angle) + np.sin(angle)) ** 2) < 1 / 11 + 0.01
    assert correction.risk_ratio == pytest.approx(1 / 11, abs=0.03)


@pytest.mark.parametrize("bounds", [(0, 10_000), (97, 400), (-300, 104)])
def test_a_continuous_family_finds_a_claim_near_its_bounds(bounds):
    demand, other = (100 + 10 * normal(rows) for rows in (100, 20_000))
    family = eo.MomentFamily(lambda phi: eo.KnownMean(itself, phi), bounds=bounds, domains=[other])
    (report,) = cases.fit(cases.order(demand), NEWSVENDOR, family, demand).findings.sources
    assert float(report.name.split("=")[1][:-1]) == pytest.approx(100, abs=0.3)


def test_domains_pin_down_a_vector_that_the_training_rows_cannot():
    truth = torch.tensor([100.0, 30.0]).double()
    demand, other = (truth + 10 * normal(rows, 2) for rows in (100, 20_000))
    family = eo.MomentFamily(
        lambda phi: eo.KnownMean(itself, phi), bounds=([0, 0], [300, 300]), domains=[other]
    )
    model = cases.order(demand)
    found, oracle = (
        cases.shift(cases.fit(model, NEWSVENDOR, moments, demand))
        for moments in (family, eo.KnownMean(itself, other.mean(0)))
    )
    assert oracle.norm() > 0.5 > (found - oracle).norm()


def test_under_a_constraint_the_adjustment_solves_the_papers_joint_problem():
    inputs = normal(300, 1) + 1.5
    data = (inputs, inputs[:, 0] + normal(300))
    theta, design = cases.least_squares(*data), cases.design(inputs)
    values = (data[1] - inputs[:, 0] - 0.1) * inputs[:, 0] + 0.3
    known = eo.KnownMean(lambda b: (b[1] - b[0][:, 0] - 0.1) * b[0][:, 0], -0.3)
    free = cases.shift(cases.fit(cases.linear(theta), MSE, known, data))
    ends = sorted([float(theta[0] + free[0] / 2), float(theta[0] - free[0])])
    project = eo.projections.box(*ends, parameters="weight")
    found = cases.fit(cases.linear(theta), MSE, eo.MomentFamily([known]), data, project=project)
    gram = design.T @ design / 300
    influence = design * (data[1] - design @ theta)[:, None] @ gram.inverse()

    def criterion(shift):
        rest = influence + (values - values.mean())[:, None] * torch.tensor(shift) / values.mean()
        return float((rest @ gram * rest).sum(1).mean())

    limits = [(ends[0] - float(theta[0]), ends[1] - float(theta[0])), (None, None)]
    expected = optimize.minimize(criterion, [0, 0], bounds=limits, tol=1e-14).x
    assert cases.shift(found).tolist() == pytest.approx(expected, rel=1e-3)
    assert abs(expected[1] - float(free[1])) > 0.01


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ([], {}, "no candidates"),
        (hint, {}, "bounds"),
        ([hint(0)], {"bounds": (0, 1)}, "bounds"),
        (hint, {"bounds": (1, 0)}, "lower first"),
        ([[hint(0)]], {}, "several columns"),
        ([3], {}, "Give side information"),
        ([hint(0)], {"delta": 0}, "small probability"),
        ([hint(0)], {"domains": (torch.zeros(3), torch.zeros(3))}, "one data set for each"),
    ],
)
def test_refusals(arguments, options, message):
    with pytest.raises(eo.EOPlusError, match=message):
        eo.MomentFamily(arguments, **options)


def test_a_domain_without_a_usable_model_is_refused():
    _, data = cases.regression(60)
    model = cases.network(MSE, data)
    for domain, message in (
        (data, "its own best model"),
        ((eo.Decision(0.0), data), "no parameter"),
    ):
        with pytest.raises(eo.EOPlusError, match=message):
            cases.fit(model, MSE, eo.MomentFamily([cases.residual], domains=[domain]), data)
