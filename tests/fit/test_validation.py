"""What held-out rows decide. Their mean is `best`, so θ changes their loss by θ² − 2·best·θ."""

import pytest
import torch
from pytest import approx
from scipy import stats

from tests.fit.exact import SIGNS, Square, pulling, vector
from torch_eoplus import projections
from torch_eoplus.findings import PathPoint
from torch_eoplus.fit.acceptance import accept
from torch_eoplus.fit.stepper import PredictedRisk, Proposal
from torch_eoplus.fit.task import Task
from torch_eoplus.fit.validation import Trial, Validator, redrawn_choice
from torch_eoplus.problem.model.constraints import Constraint


@pytest.fixture
def validator(location):
    """The change from θ to θ′ has a standard error of |θ − θ′| / 4."""

    def make(best, *terms):
        return Validator.of(location(0.0, best + SIGNS[0]), [(1.0, term) for term in terms])

    return make


def judged(validator, *thetas, **options):
    """Judge each θ as a path of its own."""
    for theta in thetas:
        validator = validator.judge([validator.measure(vector(theta))], "path", **options)
    return validator


def walked(validator, *thetas):
    return validator.judge([validator.measure(vector(theta)) for theta in thetas], "path")


def test_a_clear_best_step_is_chosen_and_all_are_recorded(validator):
    result = walked(validator(2, pulling(1)), 1, 3, 5)
    assert (result.theta.item(), result.gain, result.optimism) == approx((3, 9, 0))
    assert result.path == (
        PathPoint("path", 1, -3, -5, False),
        PathPoint("path", 2, -3, -9, False),
        PathPoint("path", 3, 5, -5, False),
        PathPoint("path, mean", 2, -3, -9, True),
    )


def test_steps_are_averaged_by_their_chance_of_being_the_best(validator):
    # The second is better by 0.375, which is 1.5 standard errors.
    assert walked(validator(2.6875), 2, 3).theta.item() == approx(2 + stats.norm.cdf(1), abs=0.02)


def test_steps_with_a_hill_between_them_are_not_averaged(problem_of):
    validator = Validator.of(problem_of(Square(), (SIGNS[1], 4 + SIGNS[0])), [])
    assert walked(validator, -2, 2.01).theta.item() == -2


def test_a_mean_that_raises_the_own_loss_gives_way_to_a_step_that_does_not(validator):
    assert walked(validator(1, pulling(5)), 1, 1.5, 3).theta.item() == 1.5


def test_a_step_that_overflows_is_left_out(validator):
    assert walked(validator(1), 1, float("inf"), float("nan")).theta.item() == 1
    assert walked(validator(1), float("nan")).theta.item() == 0


def test_a_later_path_must_beat_the_chosen_one(validator):
    assert judged(validator(2), 1, 2, 1.9).theta.item() == 2


def test_the_optimism_is_what_the_choice_loses_on_fresh_rows(validator):
    """Five candidates are all as good as θ̂, so whatever the choice seems to gain is luck."""
    rows, seen, expected = validator(0).rows, [], []
    for changes in torch.randn(200, 5, 64, 1).double():
        trials = [Trial(None, one.repeat(1, 2)) for one in changes]
        chances, optimism = redrawn_choice(trials, rows)
        seen.append(-float(vector(*chances) @ changes.mean((1, 2))))
        expected.append(optimism)
    assert vector(*expected).mean().item() == approx(vector(*seen).mean().item(), rel=0.15)
    assert vector(*expected).mean() > 0.5 / 8


@pytest.mark.parametrize(("theta", "chosen"), [(1.87, 1.87), (1.88, 0)])
def test_a_gain_must_exceed_half_its_standard_error(validator, theta, chosen):
    result = judged(validator(1), theta)
    assert (result.theta.item(), result.gain) == approx((chosen, chosen * (2 - chosen)))


@pytest.mark.parametrize("favoured", [False, True])
@pytest.mark.parametrize(("theta", "chosen"), [(1.99, 1.99), (2, 2), (2.01, 0)])
def test_side_information_cannot_excuse_a_higher_own_loss(validator, theta, chosen, favoured):
    assert judged(validator(1, pulling(5)), theta, favoured=favoured).theta.item() == chosen


@pytest.mark.parametrize(("theta", "chosen"), [(1.24, 1.24), (1.26, 1)])
def test_a_favoured_candidate_need_only_be_within_an_error_of_the_best(validator, theta, chosen):
    result = judged(validator(1), 1, theta, favoured=True)
    assert result.theta.item() == chosen


def test_a_favoured_candidate_must_gain_something(validator):
    assert judged(validator(1), 1.9, favoured=True).theta.item() == 1.9
    assert judged(validator(1, pulling(-0.1)), 1.9, favoured=True).theta.item() == 0


def test_a_teachers_term_does_not_rank_candidates(validator):
    point, _ = judged(validator(1, pulling(5, reference=(None, None))), 1).path
    assert point.corrected_loss == point.loss == -1


@pytest.mark.parametrize(("theta", "chosen"), [(1.24, 1.24), (1.26, 1), (0.76, 0.76)])
def test_allowing_asks_only_that_the_own_loss_does_not_clearly_rise(validator, theta, chosen):
    result = judged(validator(1, pulling(-0.25)), 1).allow(vector(theta), "shift", 1)
    assert result.theta.item() == chosen
    assert [point.chosen for point in result.path] == [False, chosen == 1, chosen != 1]


@pytest.fixture
def accepted(location):
    """Accept a shift from 0 that is predicted to leave `ratio` of the excess risk."""

    def run(shift, validator=None, ratio=0.2, guard=True, box=None, base=0.0):
        problem, risk = location(), PredictedRisk(1.0, 1.0).shifted(ratio)
        constraint = box and Constraint(projections.box(*box), problem.space)
        proposal = Proposal(vector(base), vector(shift), risk, None, validator, ("earlier",))
        return accept(proposal, Task(problem, [], constraint=constraint, guard=guard))

    return run


@pytest.mark.parametrize("guard", [True, False])
@pytest.mark.parametrize(
    ("shift", "kept", "words"),
    [(2.2, 1, ""), (4.4, 0.5, "allow 50%"), (8.9, 0.25, "allow 25%"), (9.1, 0, "refuse")],
)
def test_a_shift_is_halved_twice_and_then_refused(accepted, validator, shift, kept, words, guard):
    result = accepted(shift, validator(1), guard=guard)
    assert result.theta.item() == (kept if guard else 1) * shift
    assert result.ratio == approx(0.2 + 0.8 * (1 - kept) ** 2)
    assert result.notes[0] == "earlier"
    assert [words in note for note in result.notes[1:]] == [True] * (kept < 1)
    assert [point.step for point in result.path] == [1, 2, 3][: 1 + (kept < 1) + (kept < 0.5)]


def test_a_refused_shift_falls_back_on_its_base_if_that_is_allowed(accepted, validator):
    assert accepted(10, validator(1), base=0.5).path[-1] == PathPoint(
        "shift", 4, -0.75, -0.75, True
    )
    result = accepted(0, validator(1), base=3.0)
    assert (result.theta.item(), result.ratio, len(result.path)) == (0, 1, 1)
    assert "refuse" in result.notes[-1]


def test_with_no_shift_there_is_nothing_to_refuse(accepted, validator):
    result = accepted(0, validator(1), base=0.5)
    assert (result.theta.item(), result.ratio, result.notes) == (0.5, approx(0.2), ("earlier",))


@pytest.mark.parametrize(
    ("ratio", "guard", "theta", "reported"),
    [(0.969, True, 1, 0.969), (0.971, True, 0, 1), (0.971, False, 1, 0.971)],
)
def test_a_gain_under_three_percent_is_vetoed(accepted, ratio, guard, theta, reported):
    result = accepted(1, ratio=ratio, guard=guard)
    assert (result.theta.item(), result.ratio) == approx((theta, reported))


def test_validation_judges_the_projected_shift(accepted, validator):
    result = accepted(100, validator(1), box=(-1, 1.5))
    assert (result.theta.item(), result.notes) == (1.5, ("earlier",))


def test_infeasible_parameters_are_projected_even_after_a_veto(accepted):
    result = accepted(1, ratio=1, box=(0.5, 2))
    assert result.theta.item() == 0.5 and "not feasible" in result.notes[-1]
