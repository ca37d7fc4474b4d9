"""The schedules of the damped and the ridge path, and when they stop."""

import numpy as np
import pytest
import torch
from pytest import approx
from torch import nn

from tests.cases import linear
from tests.fit.exact import ROWS, SIGNS, damped, vector
from torch_eoplus.fit import paths
from torch_eoplus.fit.validation import Validator
from torch_eoplus.methods.base import Options
from torch_eoplus.methods.objective import Objective
from torch_eoplus.moments.terms import Imitation


def walk(path, curvature, steps, **options):
    thetas = path(Objective.corrected(curvature.problem), curvature, steps, **options)
    return [theta[0].item() for theta in thetas]


@pytest.fixture
def diagonals(monkeypatch):
    """What each step adds to the curvature's diagonal."""
    seen, solve = [], paths.truncated_solve

    def spy(curvature, diagonal, *rest):
        seen.append(diagonal)
        return solve(curvature, diagonal, *rest)

    monkeypatch.setattr(paths, "truncated_solve", spy)
    return seen


@pytest.fixture
def line(problem_of):
    """Make a least-squares line with a given slope, residual spread and intercept."""

    def make(slope, spread, intercept=0.0):
        targets = slope * SIGNS[1] + spread * SIGNS[0] + intercept
        return damped(problem_of(linear(vector(slope, intercept)), (SIGNS[1][:, None], targets)))

    return make


def test_damping_falls_to_a_floor_above_the_weight_decay(location, diagonals):
    curvature = damped(location(1.0, weight_decay=0.5))
    walk(paths.damped_path, curvature, 7)
    levels = [(diagonal.item() - 0.5) / 2 for diagonal in diagonals]
    assert levels == approx([0.02 / 3.5**step for step in range(5)] + [1e-4] * 2)


@pytest.mark.parametrize(("options", "relaxing"), [({"damping": 0.3}, True), ({}, False)])
def test_damping_stays_if_it_is_set_or_nothing_checks_the_steps(
    location, diagonals, options, relaxing
):
    curvature = damped(location(1.0), **options)
    walk(paths.damped_path, curvature, 2, relaxing=relaxing)
    assert [diagonal.item() for diagonal in diagonals] == approx([curvature.damping.item()] * 2)


def test_half_of_each_step_carries_on(location):
    thetas = walk(paths.damped_path, damped(location(1.0), damping=18.0), 3)
    assert thetas == approx([0.9, 0.9 * 0.9 - 0.1 / 2, 0.9 * 0.76 - 0.14 / 2])


def test_momentum_that_overshoots_is_dropped_for_half_a_step(location):
    thetas = walk(paths.damped_path, damped(location(1.0), damping=2 / 9), 2)
    assert thetas == approx([0.1, 0.1 - 0.09 / 2])


def test_a_step_is_solved_to_a_tenth_in_at_most_eight_iterations(problem_of):
    def residual(scales):
        inputs = SIGNS[1:33].T * scales @ torch.linalg.qr(torch.randn(32, 32).double()).Q
        model = nn.Linear(32, 1, bias=False).double()
        nn.init.zeros_(model.weight)
        problem = problem_of(model, (inputs, SIGNS[1:33].T @ (1 / scales)))
        curvature, objective = damped(problem, damping=1e-9), Objective.corrected(problem)
        (theta,) = paths.damped_path(objective, curvature, 1)
        return objective.gradient(objective.at(theta)).norm() / curvature.gradient.norm()

    assert 0.01 < residual(torch.linspace(1, 3, 32).double()) < 0.1
    assert residual(torch.logspace(0, 2, 32).double()) > 0.2


def test_a_path_rests_at_a_minimum(location):
    assert walk(paths.damped_path, damped(location()), 2) == [0, 0]


@pytest.mark.parametrize(
    ("slope", "spread", "strongest", "weakest"),
    [
        (3, 0.02, 0.7 * 2 * 3 * 0.02, 150 * 2 * 0.02**2 / ROWS),
        (3, 2, 0.7 * 2 * 3 * 2, 0.07 * 2 * 3 * 2),
        (3, 5, 0.7 * 2 * 3**2, 0.07 * 2 * 3**2),
    ],
    ids=["little noise", "few rows", "little signal"],
)
def test_the_ridge_fades_on_the_weights_alone(line, diagonals, slope, spread, strongest, weakest):
    curvature = line(slope, spread, intercept=7.0)
    thetas = walk(paths.ridge_path, curvature, 3)
    ridges = np.array([(diagonal - 1e-4 * curvature.units).tolist() for diagonal in diagonals])
    assert ridges[:, 0] * slope**2 == approx(np.geomspace(strongest, weakest, 3))
    assert ridges[:, 1] == approx(0)
    assert thetas[0] == approx(slope * 2 / (2 + ridges[0, 0]), rel=1e-4)
    assert slope - thetas[0] > 2 * abs(slope - thetas[2])


def test_a_ridge_step_is_judged_with_its_penalty(line):
    # Only the penalty can approve the first step. The second overshoots, and is taken by half.
    first, aim = (3 * 2 / (2 + 0.7 * 2 * 3 * 2 / 9 * fade) for fade in (1, 0.1 ** (1 / 15)))
    assert walk(paths.ridge_path, line(3, 2), 16)[:2] == approx([first, (first + aim) / 2], 1e-3)


def test_no_ridge_without_weights_signal_or_noise(line, location):
    for curvature in (damped(location(1.0)), line(0, 1), line(1, 0)):
        assert walk(paths.ridge_path, curvature, 3) == []


def test_the_ridge_range_grows_with_the_outputs(problem_of, diagonals):
    model = nn.Linear(1, 4, bias=False).double()
    nn.init.constant_(model.weight, 3)
    inputs = SIGNS[1][:, None]
    targets = (3 * inputs + 2 * SIGNS[0][:, None]).repeat(1, 4)
    curvature = damped(problem_of(model, (inputs, targets)))
    walk(paths.ridge_path, curvature, 2)
    ridge = diagonals[0] - 1e-4 * curvature.units
    assert ridge.sum().item() * 3**2 == approx(0.7 * 2 * 3 * 2)  # As for one: the loss is a mean.


def spare_rows(problem, rows=ROWS, **options):
    return Imitation(problem.on(torch.full((rows,), 5.0).double(), "spare"), **options)


@pytest.mark.parametrize(
    ("rows", "steps", "held", "first"),
    [(320, 16, 8, 0.1), (320, 24, 16, 0.1), (8, 4, 2, 1), (8, 1, 1, 1)],
)
def test_the_labels_take_over_in_a_teachers_last_steps(location, rows, steps, held, first):
    shares = np.array(paths.label_shares(ROWS, spare_rows(location(), rows), steps))
    odds = shares / (1 - shares)
    assert odds[:held] == approx(first)
    assert odds[held - 1 :] == approx(np.geomspace(first, 20, steps - held + 1))


def test_labels_add_nothing_to_an_exact_mean(location):
    assert paths.label_shares(ROWS, spare_rows(location(), is_exact=True), 3) == [0, 0, 0]


@pytest.mark.parametrize("share", [0.0, 0.2, 0.9])
def test_a_teachers_path_leads_to_the_weighted_mean_from_any_start(location, share):
    problem = location(0.0, 1 + SIGNS[0])
    pupil = Objective.imitating(problem, [], spare_rows(problem))
    (theta,) = paths.teacher_path(pupil, damped(problem), [share], vector(-3), True)
    assert theta.item() == approx(share + 5 * (1 - share), abs=1e-3)


def test_a_teachers_path_penalises_weights_as_far_as_labels_count(line, diagonals):
    curvature = line(3, 2)
    spare = Imitation(curvature.problem.on((SIGNS[1][:, None], SIGNS[1]), "spare"))
    pupil = Objective.imitating(curvature.problem, [], spare)
    for may_shrink in (True, False):
        list(paths.teacher_path(pupil, curvature, [0.1, 0.5], curvature.at.theta, may_shrink))
    ridges = [(diagonal - 1e-4 * curvature.units)[0].item() * 3**2 for diagonal in diagonals[:2]]
    assert ridges == approx([20 * 2 * 2**2 / ROWS * share for share in (0.1, 0.5)])
    assert diagonals[2].tolist() == approx((0.02 * curvature.units).tolist())


@pytest.fixture
def search(location, monkeypatch):
    """Search along paths that follow a script, where validation likes θ near 100 best."""

    def run(script, is_heavy=False, is_better=None, **options):
        def scripted(objective, curvature, steps):
            return map(vector, script[:steps])

        def taught(objective, curvature, shares, start, may_shrink):
            assert start.item() == 1
            return map(vector, script[: len(shares)])

        monkeypatch.setattr(paths, "ridge_path", scripted)
        monkeypatch.setattr(paths, "damped_path", scripted)
        monkeypatch.setattr(paths, "teacher_path", taught)
        problem = location(0.0, 100 + SIGNS[0])
        curvature, validator = damped(problem), Validator.of(problem, [])
        curvature.is_heavy, options = is_heavy, Options(**options)
        if is_better is None:
            found = paths.search_paths("", None, curvature, validator, options)
        else:
            spare, moved = (
                spare_rows(problem, is_better=is_better),
                validator.allow(vector(1), "", 1),
            )
            found = paths.search_teacher("taught", None, spare, curvature, moved, options)
        names = [point.path for point in found.path]
        counts = (names.count(name) for name in (", ridge", ", damped", "taught"))
        return *counts, found.theta.item()

    return run


@pytest.mark.parametrize(
    ("options", "found"),
    [
        ({}, (0, 16, 0, 16)),
        ({"ridge": True}, (14, 0, 0, 14)),
        ({"ridge": True, "steps": 9}, (9, 0, 0, 9)),
        ({"ridge": True, "is_heavy": True}, (0, 16, 0, 16)),
        ({"is_better": False}, (0, 0, 9, 16)),
        ({"is_better": True}, (0, 0, 9, 24)),
        ({"is_better": True, "steps": 3}, (0, 0, 2, 3)),
        ({"is_better": True, "is_heavy": True}, (0, 0, 9, 16)),
    ],
)
def test_the_lengths_of_paths_that_keep_improving(search, options, found):
    assert search(range(1, 40), **options) == found


def test_a_short_damped_path_follows_a_ridge_path_that_gains_nothing(search):
    assert search(range(-40, 0), ridge=True) == (14, 6, 0, 0)


def test_a_path_stops_three_steps_after_its_best(search):
    assert search([5, 4, 4, 6, 6, 5, 5, 9]) == approx((0, 7, 0, 6))


def test_the_ridge_path_is_given_most_of_its_length_to_recover(search):
    assert search(range(40, 0, -1), ridge=True) == (10, 0, 0, 40)


@pytest.mark.parametrize("is_better", [False, True])
@pytest.mark.parametrize(("theta", "chosen"), [(199.2, 199.2), (199.3, 1)])
def test_any_teacher_need_only_be_within_an_error_of_the_best(search, is_better, theta, chosen):
    # θ = 1 gains 199, and the others 159 and 140, with a standard error of 50 against it.
    assert search([theta] * 40, is_better=is_better)[-1] == approx(chosen)
