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


@pytest.fixture
def search(location, monkeypatch):
    """Search along paths that follow a script, where validation likes θ near 100 best."""

    def run(script, is_heavy=False, favoured=False, **options):
        def scripted(objective, curvature, steps):
            return map(vector, script[:steps])

        monkeypatch.setattr(paths, "ridge_path", scripted)
        monkeypatch.setattr(paths, "damped_path", scripted)
        problem = location(0.0, 100 + SIGNS[0])
        curvature, validator = damped(problem), Validator.of(problem, [])
        curvature.is_heavy = is_heavy
        flag = [True] * favoured
        found = paths.search_paths("", None, curvature, validator, Options(**options), *flag)
        names = [point.path for point in found.path]
        assert found.path[0].step == 1
        return names.count(", ridge"), names.count(", damped"), found.theta.item()

    return run


@pytest.mark.parametrize(
    ("options", "lengths"),
    [
        ({}, (0, 16)),
        ({"ridge": True}, (16, 6)),
        ({"ridge": True, "favoured": True}, (16, 24)),
        ({"ridge": True, "favoured": True, "steps": 3}, (3, 3)),
        ({"ridge": True, "steps": 9}, (9, 9)),
        ({"ridge": True, "favoured": True, "is_heavy": True}, (0, 16)),
    ],
)
def test_the_lengths_of_paths_that_keep_improving(search, options, lengths):
    assert search(range(1, 40), **options)[:2] == lengths


def test_a_path_stops_three_steps_after_its_best(search):
    assert search([5, 4, 4, 6, 6, 5, 5, 9]) == (0, 7, 6)


def test_the_ridge_path_is_given_half_its_length_to_recover(search):
    assert search(range(40, 0, -1), ridge=True) == (8, 4, 40)


def test_a_favoured_path_runs_on_and_ends_at_its_last_plausible_step(search):
    script = [100, 100.1, 100.2] + [101] * 30
    assert search(script) == (0, 4, 100)
    assert search(script, favoured=True) == (0, 24, 100.2)
