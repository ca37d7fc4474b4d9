"""Newton's stopping rules, and telling when there is no minimum."""

import pytest
import torch
from pytest import approx
from torch import nn

from tests.cases import linear
from tests.fit.exact import NOISE, SIGNS, dense, pulling, reviewed, vector
from torch_eoplus.fit.newton import (
    finish_training,
    is_converged,
    is_separable,
    line_search,
    scoring_steps,
)
from torch_eoplus.methods.objective import Objective

LOGISTIC = nn.BCEWithLogitsLoss()
COIN = (SIGNS[0] + 1) / 2


@pytest.mark.parametrize(("step", "taken"), [(1.9, 1.9), (2, 1), (200, 200 / 128), (300, None)])
def test_a_step_is_halved_up_to_seven_times_until_it_gains(location, step, taken):
    objective = Objective.corrected(location(0.0, 1 + SIGNS[0]))
    point = line_search(objective, objective.at(vector(0)), vector(step))
    assert (point and point.theta.item()) == taken


def test_a_line_search_counts_the_penalty(location):
    objective = Objective.corrected(location(0.0, 1 + SIGNS[0]))
    point = line_search(objective, objective.at(vector(1)), vector(-1.5), lambda t: float(t**2))
    assert point.theta.item() == 0.25


@pytest.mark.parametrize(("loss", "part"), [(nn.MSELoss(), 1e-5), (nn.L1Loss(), 0.1)])
def test_convergence_is_relative_to_the_noise_and_looser_at_kinks(location, loss, part):
    curvature = dense(location(0.0, torch.linspace(-1, 1, 64).double(), loss))
    assert is_converged(curvature, 0.9 * part * curvature.noise)
    assert not is_converged(curvature, 1.1 * part * curvature.noise)


@pytest.mark.parametrize(
    ("start", "strict", "steps", "finishes"),
    [
        (1.5, True, 25, True),  # A full step gains 0.31 of the decrement,
        (1.7, True, 25, False),  # and here 0.24.
        (4.0, False, 25, True),
        (1.5, False, 1, False),  # This leaves a decrement of 6 times the noise,
        (1.5, False, 2, True),  # and this of 0.03.
    ],
)
def test_training_is_finished_only_if_the_steps_behave(location, start, strict, steps, finishes):
    finished = finish_training(dense(location(start, COIN, LOGISTIC)), steps, strict=strict)
    assert (finished is not None) == finishes
    assert not finishes or finished.at.theta.item() == approx(0, abs=1e-3 if steps > 2 else 0.05)


def test_a_converged_model_is_left_where_it_is(location):
    curvature = dense(location(1e-4))
    assert finish_training(curvature, 25, strict=True) is curvature


@pytest.mark.parametrize("strict", [True, False])
def test_a_fit_with_no_noise_is_finished_as_far_as_rounding_allows(problem_of, strict):
    inputs, truth = torch.randn(64, 3), torch.tensor([0.3, -1.7, 0.9, 0.1])
    problem = problem_of(linear(truth + 0.1), (inputs, inputs @ truth[:3] + 0.1))
    found = finish_training(dense(problem), 25, strict=strict)
    torch.testing.assert_close(found.at.theta, truth)


@pytest.mark.parametrize(
    ("weight", "is_pure", "expected"),
    [(15, True, True), (800, True, True), (0, False, False)],
    ids=["running away", "saturated", "overlapping"],
)
@pytest.mark.parametrize("copies", [1, 2])
def test_a_group_with_one_class_is_separable(problem_of, weight, is_pure, expected, copies):
    group = (SIGNS[1] + 1) / 2
    data = (group[:, None].repeat(1, copies), COIN.maximum(group * is_pure))
    model = linear(vector(*[weight / copies] * copies, 0))
    assert is_separable(dense(problem_of(model, data, LOGISTIC))) == expected


@pytest.mark.parametrize(("steps", "is_settled"), [(31, False), (32, True)])
def test_scoring_has_settled_once_a_step_is_a_tenth_of_the_noise(location, steps, is_settled):
    problem = location()
    objective = reviewed(problem, pulling(1, bend=-0.9)).objective
    theta, settled = scoring_steps(objective, dense(problem), steps)
    assert theta.item() == approx(10 * (1 - 0.9**steps))
    assert settled == is_settled == (2 * 0.81 ** (steps - 1) <= 0.1 * NOISE)
