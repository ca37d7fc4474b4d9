"""Each rule of the guard, against closed forms."""

import pytest
import torch
from pytest import approx
from scipy import stats

from tests.fit.exact import ROWS, SIGNS, Claim, column, dense, vector, z_at
from torch_eoplus import Analytic, projections
from torch_eoplus.fit.guard import Selection, kept_part, review_moments, review_terms, shrink
from torch_eoplus.methods.moment_fit import Gain
from torch_eoplus.methods.objective import Objective, OperatingPoint
from torch_eoplus.moments.terms import Imitation, Term, Tilt
from torch_eoplus.problem.model.constraints import Constraint

A, B, C, UNRELATED = SIGNS[[0, 1, 3, 7]]
TARGETS = 3 * A + 2 * B + C
"""Of variance 14: knowing the mean of A removes 9 of it, and that of B removes 4."""


def off_by(z, values=A):
    return values + z / ROWS**0.5


def cost(dimensions, rule=kept_part):
    """E[(1 − scale)²·x] for x ~ χ²ᵥ / ν."""
    excess = stats.chi2.ppf((torch.arange(2000).numpy() + 0.5) / 2000, dimensions) / dimensions
    return ((1 - rule(excess, dimensions)) ** 2 * excess).mean()


@pytest.mark.parametrize(
    ("excess", "dimensions", "kept"),
    [(0.3, 1, 1), (4, 1, 1 / 4), (4, 2, 1 / 4), (1.275, 6, 1), (2.55, 6, 2**-1.8)],
)
def test_the_scale_starts_later_and_falls_faster_beyond_two_dimensions(excess, dimensions, kept):
    assert kept_part(excess, dimensions) == approx(kept)


def test_in_many_dimensions_a_true_claim_loses_less_than_under_the_plain_rule():
    assert cost(20) < 0.5 * cost(20, lambda excess, _: 1 / excess.clip(min=1))


@pytest.mark.parametrize(
    ("variances", "dimensions"), [([0.1], 1), ([3, 1], 1.6), ([0.2] * 6, 6), ([9] + [1] * 6, 2.586)]
)
def test_the_ratio_counts_what_scaling_costs_a_true_claim(variances, dimensions):
    scale, ratio = shrink(Gain(0.2), vector(*variances).diag(), 3 * sum(variances))
    assert scale == approx(kept_part(3, dimensions), rel=1e-3)
    assert ratio - 0.2 == approx(0.8 * cost(dimensions), rel=0.04)


@pytest.mark.parametrize(
    ("gain", "variance", "is_used"),
    [
        (Gain(0.0, 0.5), 1, True),
        (Gain(0.8, 0.19), 1, True),
        (Gain(0.8, 0.21), 1, False),  # Within its standard error.
        (Gain(0.955), 1, True),
        (Gain(0.96), 1, False),  # Under 3% once the scaling is paid for.
        (Gain(1.5), 1, False),
        (Gain(0.5), 0, False),
    ],
)
def test_a_gain_must_be_clear_and_worth_having(gain, variance, is_used):
    scale, ratio = shrink(gain, vector(variance).diag(), 0.5)
    assert (scale == 1 and ratio < 0.97) if is_used else (scale, ratio) == (0, 1)


@pytest.fixture
def moments(location):
    def review(*columns, guard=True, project=None, **selection):
        problem = location(0.0, TARGETS)
        point = OperatingPoint(problem.theta, Objective.corrected(problem), dense(problem))
        estimator = Analytic().estimator(point, project and Constraint(project, problem.space))
        chosen = [column(str(index), values) for index, values in enumerate(columns)]
        return review_moments(Selection(chosen, **selection), estimator, guard)

    return review


@pytest.fixture
def terms(location):
    def review(*sources, guard=True, clip=None):
        claims = [Claim(str(index), *source) for index, source in enumerate(sources)]
        return review_terms(claims, dense(location(0.0, TARGETS)), clip, guard)

    return review


def tilt(values, **options):
    return Term(lambda problem: Tilt(values[:, None]), **options)


def statuses(result):
    return [report.status for report in result.reports]


def coefficients(result):
    return [h for h, _ in result.objective.terms]


def test_no_side_information_changes_nothing(moments, terms):
    for result in (moments(), terms()):
        assert (result.ratio, result.unguarded_ratio, result.scale) == (1, 1, 0)
        assert result.p_value is None
    assert moments().shift.tolist() == [0] and moments().applied.shape == (1, 0)
    assert not coefficients(terms())


@pytest.mark.parametrize(("p_value", "status"), [(1.05e-3, "used"), (0.95e-3, "contradicted")])
def test_a_claim_is_rejected_at_one_in_a_thousand(moments, terms, p_value, status):
    # A term is tested twice, along the parameters and in its level, and pays for both.
    pooled = terms([tilt(off_by(z_at(1 - (1 - p_value) ** 0.5)))])
    for result in (moments(off_by(z_at(p_value))), pooled):
        assert (result.p_value, statuses(result)) == (approx(p_value), [status])
        assert result.reports[0].note == ""


def test_a_moments_shift_is_scaled_by_its_surprise(moments):
    guarded, whole = moments(off_by(2)), moments(off_by(2), guard=False)
    assert (whole.shift.item(), guarded.shift.item()) == approx((-3 * 2 / 8, -3 * 2 / 8 / 4))
    for result in (guarded, whole):
        assert (result.scale, result.matrix.item()) == approx((1 / 4, -3))
        assert result.unguarded_ratio == approx(5 / 14, rel=0.05)
        assert result.reports[0].gain == approx(1 - result.unguarded_ratio)
        assert result.ratio == approx(5 / 14 + 9 / 14 * cost(1), rel=0.03)


@pytest.mark.parametrize("guard", [True, False])
def test_only_the_contradicted_moment_is_dropped(moments, guard):
    result = moments(off_by(6, B), off_by(0.5), guard=guard)
    assert statuses(result) == ["contradicted", "used"]
    assert [report.gain for report in result.reports] == approx([4 / 14, 9 / 14], abs=0.03)
    assert result.matrix[0].tolist() == approx([0 if guard else -2, -3])
    assert result.shift.item() == approx(-3 * 0.5 / 8 - (0 if guard else 2 * 6 / 8))
    assert result.ratio == approx(moments(off_by(0.5)).ratio)


@pytest.mark.parametrize("others", [[], [off_by(6, B)]])
def test_moments_that_are_plausible_only_apart_are_all_dropped(moments, others):
    result = moments(off_by(1), off_by(-1, A + 0.1 * UNRELATED), *others)
    assert set(statuses(result)) == {"contradicted"}
    notes = ["not together" in report.note for report in result.reports]
    assert notes == [True, True] + [False] * len(others)
    assert (result.shift.item(), result.ratio, result.scale) == (0, 1, 0)


def test_a_true_claim_with_no_gain_is_left_out(moments, terms):
    useless = off_by(1, UNRELATED + 0.1 * A)
    explicit, pooled = moments(useless), terms([tilt(useless)], [tilt(off_by(6, B))])
    assert (statuses(explicit), explicit.shift.item()) == (["no_gain"], 0)
    assert (statuses(pooled), coefficients(pooled)) == (["no_gain", "contradicted"], [])


@pytest.mark.parametrize(("is_joint", "shift"), [(True, -0.1), (False, -3 / 8)])
def test_a_jointly_chosen_adjustment_keeps_the_shift_feasible(moments, is_joint, shift):
    options = {"is_joint": True} if is_joint else {}
    result = moments(off_by(1), project=projections.box(-0.1, 1), **options)
    assert result.shift.item() == approx(shift)


def test_a_terms_coefficient_is_scaled_by_its_surprise(terms):
    source = [tilt(off_by(2))]
    guarded, whole = terms(source), terms(source, guard=False)
    assert (*coefficients(whole), *coefficients(guarded)) == approx((6, 6 / 4))
    assert coefficients(terms(source, guard=False, clip=2)) == approx([2])
    for result in (guarded, whole):
        assert (result.scale, result.unguarded_ratio) == approx((1 / 4, 5 / 14))
        assert result.reports[0].gain == approx(9 / 14)
        assert result.ratio == approx(5 / 14 + 9 / 14 * cost(1), rel=0.03)


@pytest.mark.parametrize("guard", [True, False])
def test_only_the_contradicted_term_is_dropped(terms, guard):
    wrong, right = Imitation(None), Imitation(None, is_better=True)
    sources = [tilt(off_by(6, B), imitation=wrong)], [tilt(A, imitation=right, curve=C)]
    result = terms(*sources, guard=guard)
    assert statuses(result) == ["contradicted", "used"]
    assert coefficients(result) == approx([6] if guard else [4, 6])
    assert result.imitations == ([right] if guard else [wrong, right])
    assert result.unguarded_ratio == approx(1 / 14)
    assert result.teachers == ["0", "1"] and result.score_curves is C


@pytest.mark.parametrize(
    ("z", "weaker_z", "status", "kept"),
    [(0, 0, "used", [6]), (6, 0, "partly_used", [4]), (6, 6, "contradicted", [])],
)
def test_a_rejected_term_gives_way_to_its_weaker_form(terms, z, weaker_z, status, kept):
    result = terms([tilt(off_by(z), weaker=lambda: tilt(off_by(weaker_z, B)))])
    assert (statuses(result), coefficients(result)) == ([status], approx(kept))
    assert ("skewed" in result.reports[0].note) == (status == "partly_used")


def test_a_source_with_no_terms_says_why(terms):
    (report,) = terms([]).reports
    assert report.status == "no_gain" and "no noise" in report.note
