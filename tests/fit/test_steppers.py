"""How far each stepper moves a mean of 0, and what it predicts."""

from dataclasses import astuple, replace

import pytest
import torch
from pytest import approx
from torch import nn

from tests.cases import linear
from tests.fit.exact import NOISE, SIGNS, Square, damped, dense, pulling, reviewed, shifting, vector
from torch_eoplus import Analytic, projections
from torch_eoplus.fit.damped_stepper import DampedStepper, linear_fraction, newton_step_in_span
from torch_eoplus.fit.guard import ReviewedMoments
from torch_eoplus.fit.newton_stepper import NewtonStepper, TeacherStepper
from torch_eoplus.fit.stepper import PredictedRisk
from torch_eoplus.fit.task import Task
from torch_eoplus.methods.base import Options
from torch_eoplus.methods.objective import Objective, OperatingPoint
from torch_eoplus.moments.base import Moment
from torch_eoplus.moments.terms import Imitation
from torch_eoplus.problem.model.constraints import Constraint


def newton(problem, minimum=None, kind=NewtonStepper, options=None, **task):
    trained = dense(problem)
    curvature = trained if minimum is None else dense(problem, minimum)
    return kind(Task(problem, [], **task), options or Options(), trained, curvature)


def flexible(problem, steps=None, damping=None, **task):
    curvature = damped(problem, damping=damping)
    return DampedStepper(
        Task(problem, [], **task), Options(curvature.options, steps), curvature, curvature
    )


def test_shifts_multiply_and_a_part_of_them_loses_by_its_square():
    risk = PredictedRisk(20, 10).shifted(0.6).shifted(0.5)
    assert (*astuple(risk), risk.ratio) == approx((20, 3, 7, 0.15))
    assert risk.shortened(0.25).after == approx(3 + 7 * 0.75**2)
    assert PredictedRisk(0.1, 0.3).ratio == PredictedRisk(0, 0).ratio == 1
    assert PredictedRisk(0.5, 0.1).ratio == approx(0.2)


@pytest.mark.parametrize(
    ("bend", "steps", "theta"),
    [
        (-0.5, None, 2),
        (-0.9, None, 10 * (1 - 0.9**50)),
        (-0.9, 3, 10 * (1 - 0.9**3)),
        (-0.5, 1, 1),
        (-1, None, 1),  # The equation has no solution.
    ],
)
def test_newton_solves_the_corrected_equation_or_takes_one_step(location, bend, steps, theta):
    problem = location(0.0)
    stepper = newton(problem, options=Options(steps=steps))
    proposal = stepper.minimise(reviewed(problem, pulling(1, bend), ratio=0.25))
    assert proposal.theta.item() == proposal.point.theta.item() == approx(theta, rel=5e-4)
    assert astuple(proposal.risk) == approx((NOISE, NOISE / 4, NOISE * 3 / 4))


@pytest.mark.parametrize("make", [newton, flexible])
def test_under_a_constraint_one_step_leaves_unfinished_training_alone(location, make):
    problem = location(3.0)
    constraint = Constraint(projections.box(-9, 9), problem.space)
    stepper = make(problem, constraint=constraint, validation=problem)
    proposal = stepper.minimise(reviewed(problem, pulling(1)))
    assert proposal.theta.item() == approx(4, abs=0.03)
    assert proposal.validator.path == ()


def test_at_kinks_newton_takes_one_step(location):
    problem = location(0.0, torch.linspace(-1, 1, 64).double(), nn.L1Loss())
    stepper = newton(problem)
    proposal = stepper.minimise(reviewed(problem, pulling(0.1, bend=-0.3)))
    assert proposal.theta.item() == approx(0.2 / stepper.curvature.matrix.item())


def test_newton_adds_both_shifts_to_the_minimum(location):
    problem = location(7.0, 3 + SIGNS[0])
    stepper = newton(problem, minimum=3.0, guard=False)
    descent = stepper.minimise(reviewed(problem, pulling(1), ratio=0.5))
    assert (descent.base.item(), descent.shift.item()) == approx((3, 1))
    assert (descent.risk.before, stepper.unconverged) == approx((NOISE + 32, 32 / NOISE))
    proposal = stepper.add_shift(descent, shifting(0.25, ratio=0.2))
    assert (proposal.theta.item(), proposal.risk.after) == approx((4.25, NOISE / 10))


@pytest.mark.parametrize(("unfinished", "is_mentioned"), [(0.09, False), (0.11, True)])
def test_finishing_is_mentioned_from_a_tenth_of_the_noise(location, unfinished, is_mentioned):
    problem = location((unfinished * NOISE / 2) ** 0.5)
    stepper = newton(problem, minimum=0.0, guard=False)
    proposal = stepper.add_shift(stepper.minimise(reviewed(problem)), shifting(0))
    assert (proposal.theta.item(), stepper.unconverged) == (0, approx(unfinished))
    assert ["finishes the training" in note for note in proposal.notes] == [True] * is_mentioned


def test_a_model_told_to_stay_is_not_credited_with_finishing(location):
    problem = location(3.0)
    stepper = newton(problem)
    proposal = stepper.add_shift(stepper.minimise(reviewed(problem)), shifting(1))
    assert (proposal.theta.item(), proposal.notes) == (4, ())
    assert (proposal.risk.before, stepper.unconverged) == approx((NOISE, 18 / NOISE))


def test_convergence_is_not_judged_where_the_gradient_cannot_show_it(location):
    tied = location(0.0, SIGNS[0] * (torch.arange(64) < 7), nn.L1Loss())
    assert newton(tied).unconverged is None
    assert newton(location(0.0, 0 * SIGNS[0])).unconverged is None
    assert newton(location(1.0), options=Options(trained_on_loss=False)).unconverged is None


def test_one_step_is_taken_from_a_teachers_fit(location):
    problem = location(9.0)
    stepper = newton(problem, minimum=0.0, kind=TeacherStepper)
    descent = stepper.minimise(reviewed(problem, pulling(1, bend=-0.9), ratio=0.5))
    proposal = stepper.add_shift(descent, shifting(1, ratio=0.5))
    assert (proposal.base.item(), proposal.theta.item()) == approx((9, 1 + 1))
    assert proposal.risk.ratio == approx(0.25) and "fit to the teacher" in proposal.notes[0]


@pytest.mark.parametrize(
    ("shift", "fraction"), [(1.25, 1), (1.3, 0.5), (-5, 0.25), (160, 1 / 128), (170, 0)]
)
def test_a_step_is_halved_until_the_model_is_nearly_linear(problem_of, shift, fraction):
    # Along a step s the derivative of θ² misses s² of 2s, and (s / 2)² ≤ 0.4 up to s = 1.265.
    curvature = damped(problem_of(Square(), (SIGNS[1], 1 + SIGNS[0])))
    assert linear_fraction(curvature, vector(shift)) == fraction


@pytest.mark.parametrize(("guard", "kept"), [(True, 0.25), (False, 1)])
def test_only_the_guard_shortens_a_step_and_it_says_so(problem_of, guard, kept):
    problem = problem_of(Square(), (SIGNS[1], 1 + SIGNS[0]))
    stepper = flexible(problem, damping=8.0, guard=guard)
    descent = stepper.minimise(reviewed(problem, pulling(16), ratio=0.5))
    assert descent.shift.item() == approx(kept * 4)
    still = replace(stepper.minimise(reviewed(problem)), notes=("earlier",))
    proposal = stepper.add_shift(still, shifting(4, ratio=0.5))
    assert proposal.theta.item() == approx(1 + kept * 4)
    assert descent.risk.ratio == proposal.risk.ratio == approx(0.5)
    assert proposal.notes == ("earlier", *descent.notes)
    assert ["25% of a step" in note for note in descent.notes] == [True] * guard
    assert stepper.add_shift(descent, shifting(0, ratio=0.5)) is descent


def test_damped_steps_are_taken_as_asked_with_no_validation(location):
    problem = location(3.0)
    stepper = flexible(problem, steps=2, damping=18.0)
    # A tenth of the way to 1, and then another with half of the first as momentum.
    assert stepper.minimise(reviewed(problem, pulling(1))).theta.item() == approx(2.8 - 0.18 - 0.1)


@pytest.mark.parametrize("theta", [-3.0, 0.0])
def test_with_no_terms_and_no_validation_a_flexible_model_stays(location, theta):
    problem = location(theta)
    assert flexible(problem).minimise(reviewed(problem)).theta.item() == theta


@pytest.mark.parametrize(("pull", "uphill"), [(-1, 0), (1, 2 * 6 * 0.5)])
def test_an_underfitted_model_is_predicted_to_keep_its_error(location, pull, uphill):
    problem = location(3.0)
    stepper = flexible(problem, damping=2.0)
    noise, decrement = stepper.curvature.noise, 6**2 / 4
    risk = stepper.minimise(reviewed(problem, pulling(pull), ratio=0.5)).risk
    left = (decrement + uphill) * (1 - noise / decrement)
    assert (risk.before, risk.after) == approx((decrement, noise / 2 + left))


@pytest.mark.parametrize(
    ("terms", "teachers", "names"),
    [
        ([], 0, ["control, damped"]),
        ([pulling(0.1)], 1, ["corrected, damped", "imitation"]),
        ([], 2, ["control, damped", "imitation 1", "imitation 2"]),
    ],
)
def test_validation_chooses_among_the_paths(location, terms, teachers, names):
    problem = location(0.0, 1 + SIGNS[0])
    imitations = [Imitation(problem.on(2 + 0 * SIGNS[0], "spare"), is_exact=True)] * teachers
    stepper = flexible(problem, steps=2, validation=problem.on(2 + SIGNS[0], "validation"))
    proposal = stepper.minimise(reviewed(problem, *terms, imitations=imitations))
    assert [point.path for point in proposal.validator.path[2::3]] == [f"{n}, mean" for n in names]
    assert proposal.base.item() == proposal.theta.item() == approx(2 if teachers else 1, abs=0.05)
    noise, gain = stepper.curvature.noise, proposal.validator.gain
    assert astuple(proposal.risk) == approx((noise + 2 * gain, noise, 0))
    assert "also finish" in proposal.notes[0]


@pytest.mark.parametrize(("taught", "last"), [(2, "imitation"), (-9, "control, damped")])
def test_a_better_teacher_goes_first_and_spares_the_models_own_paths(location, taught, last):
    problem = location(0.0, 1 + SIGNS[0])
    spare = Imitation(problem.on(taught + 0 * SIGNS[0], "spare"), is_better=True, is_exact=True)
    stepper = flexible(problem, steps=2, validation=problem.on(2 + SIGNS[0], "validation"))
    path = stepper.minimise(reviewed(problem, imitations=[spare])).validator.path
    assert (path[0].path, path[-1].path, path[-1].chosen) == ("imitation", f"{last}, mean", True)


def test_a_model_stays_put_if_validation_likes_no_step(location):
    problem = location(0.0, 1 + SIGNS[0])
    stepper = flexible(problem, validation=problem.on(SIGNS[0], "validation"))
    proposal = stepper.minimise(reviewed(problem))
    assert (proposal.theta.item(), proposal.risk.ratio) == (0, 1) and "No step" in proposal.notes[0]


def moments_at(curvature, matrix, jacobian=None, **fields):
    """Return θ̂ and moments of mean 0.1 for which H is `matrix`."""
    problem, values = curvature.problem, 0.1 + SIGNS[4 : 4 + matrix.shape[1]].T
    point = OperatingPoint(problem.theta, Objective.corrected(problem), curvature)
    moment = Moment("claim", lambda *_: values, None if jacobian is None else lambda _: jacobian)
    fit = Analytic().estimator(point, None).fit([moment])
    return point, ReviewedMoments(applied=matrix, fit=fit, **fields)


@pytest.mark.parametrize(("slope", "step"), [(0, -3), (0.25, -3 - 2 * 0.25 * 3)])
def test_training_is_finished_only_where_the_moments_correct(problem_of, slope, step):
    curvature = dense(problem_of(linear(vector(3, 5)), (SIGNS[1][:, None], SIGNS[0])))
    matrix = vector([2, 0, 1], [0, 0, 1e-9])  # A dropped column, and one that repeats the first.
    found = newton_step_in_span(*moments_at(curvature, matrix, vector([slope, 0], [0, 0], [0, 0])))
    assert found.tolist() == approx([step, 0], abs=1e-6)


@pytest.mark.parametrize(
    ("options", "finished"),
    [({}, 0.25), ({"guard": False}, 1), ({"steps": 1}, 0), ({"damping": 0.1}, 0)],
)
def test_that_finishing_is_scaled_with_the_shift_unless_ruled_out(location, options, finished):
    problem = location(3.0)
    stepper = flexible(problem, **options)
    _, moments = moments_at(stepper.curvature, vector([2]), scale=0.25)
    proposal = stepper.add_shift(stepper.minimise(reviewed(problem)), moments)
    newton_step = -6 / (2 + stepper.curvature.damping.item())
    assert proposal.shift.item() == approx(0.2 + finished * newton_step)


def test_a_classifier_is_not_finished_along_the_moments(location):
    problem = location(3.0, (1 + SIGNS[0]) / 2, nn.BCEWithLogitsLoss())
    stepper = flexible(problem, guard=False)
    _, moments = moments_at(stepper.curvature, vector([2]), scale=1)
    proposal = stepper.add_shift(stepper.minimise(reviewed(problem)), moments)
    assert proposal.shift.item() == approx(0.2)
