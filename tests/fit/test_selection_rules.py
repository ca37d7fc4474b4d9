"""Each rule by which a moment is passed over."""

import pytest
import torch
from torch import nn

import torch_eoplus as eo
from tests.cases import MSE, fit, statuses
from tests.fit.exact import ROWS, SIGNS, column, dense, vector, z_at
from torch_eoplus.fit.screening import futility, restates_gradient
from torch_eoplus.moments.base import Moment

STRONG, WEAK = SIGNS[:2]


def table(z=0.0):
    """Rows in which the stronger of two hints has a mean `z` standard errors from its claim."""
    return 3 * STRONG + 2 * WEAK, 3 * STRONG + 2 * WEAK, STRONG + z / 8, WEAK


def choice(data, guard=True, **options):
    hints = {"strong": lambda _, batch: batch[2], "weak": lambda _, batch: batch[3]}
    family = eo.MomentFamily(hints, **options)
    return statuses(fit(eo.Decision(vector(0)[0]), MSE, family, data, guard=guard))


@pytest.mark.parametrize(
    ("p_value", "guard", "weak"),
    [(1.1e-3, True, "not_selected"), (0.9e-3, True, "used"), (0.9e-3, False, "not_selected")],
)
def test_the_guard_gives_a_rejected_candidates_place_to_the_next(p_value, guard, weak):
    assert choice(table(z_at(p_value)), guard)["weak"] == weak


@pytest.mark.parametrize(("others", "status"), [(0, "contradicted"), (1, "not_selected")])
def test_the_domains_share_delta_between_them(others, status):
    domains = [table(z_at(0.007))] + [table()] * others
    assert choice(table(), domains=domains, delta=0.01)["strong"] == status


@pytest.mark.parametrize(("z", "winner"), [(1.2, "strong"), (1.3, "weak")])
def test_a_bias_too_small_to_reject_still_costs(z, winner):
    # The strong hint gains 9/13 less its share z² − 1 of that, and the weak one 4/13.
    assert choice(table(), domains=[table(z)])[winner] == "used"


def test_the_same_evidence_of_bias_costs_less_from_a_larger_domain():
    larger = tuple(values.repeat(16) for values in table(2 / 4))
    assert choice(table(), domains=[larger])["strong"] == "used"
    assert choice(table(), domains=[table(2)])["strong"] == "not_selected"


def moving(values):
    return Moment("claim", lambda *_: values[:, None], lambda at: vector([1]))


def test_a_moment_that_restates_the_gradient_is_futile(location):
    curvature = dense(location())
    report = futility(moving(5 * STRONG), curvature)
    assert report.status == "no_gain" and "restates" in report.note
    assert futility(moving(5 * STRONG + 0.01 * WEAK), curvature) is None
    assert futility(column("known mean", STRONG), curvature) is None


@pytest.mark.parametrize(
    ("rows", "share", "restates"),
    [(32, 0.028, True), (32, 0.032, False), (200, 0.009, True), (200, 0.011, False)],
)
def test_at_kinks_a_few_rows_may_differ_from_the_gradient(location, rows, share, restates):
    targets = torch.linspace(-1, 1, rows).double()
    values = targets.sign() * (1 - share) ** 0.5 + share**0.5
    assert restates_gradient(moving(values), dense(location(0.0, targets, nn.L1Loss()))) == restates


@pytest.mark.parametrize(("z", "status"), [(0, "no_gain"), (6, "contradicted")])
def test_a_fit_held_by_ties_takes_no_moment_but_still_tests_it(location, z, status):
    tied = location(0.0, STRONG * (torch.arange(ROWS) < 7), nn.L1Loss())
    report = futility(column("claim", STRONG + z / 8), dense(tied))
    assert report.status == status and "tied" in report.note
