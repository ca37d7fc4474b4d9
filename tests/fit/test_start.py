"""Which stepper a model gets, in clear cases."""

import math

import pytest
import torch
from pytest import approx
from torch import nn

import torch_eoplus as eo
from tests.cases import linear
from tests.fit.exact import SIGNS, vector
from torch_eoplus.fit.damped_stepper import DampedStepper
from torch_eoplus.fit.newton_stepper import NewtonStepper, TeacherStepper
from torch_eoplus.fit.start import starting_point
from torch_eoplus.fit.task import Task


def start(problem, *shaped, **options):
    return starting_point(Task(problem, shaped), eo.Analytic(**options).options, shaped)


@pytest.mark.parametrize(
    ("features", "damping", "kind"),
    [
        (2, None, NewtonStepper),
        (50, None, DampedStepper),
        (2, 0.1, DampedStepper),
        (50, 0, NewtonStepper),
    ],
)
def test_newton_needs_rows_to_spare_unless_damping_is_set(problem_of, features, damping, kind):
    model = linear(torch.zeros(features + 1).double())
    problem = problem_of(model, (SIGNS[1 : features + 1].T, SIGNS[0]))
    assert type(start(problem, damping=damping)) is kind


@pytest.mark.parametrize(("steps", "theta"), [(None, 0), (1, 3)])
def test_training_is_finished_first_unless_one_step_is_asked_for(location, steps, theta):
    assert start(location(3.0), steps=steps).curvature.at.theta.item() == approx(theta, abs=1e-9)


@pytest.mark.parametrize(
    ("distance", "kind"), [(0, NewtonStepper), (1, DampedStepper), (30, NewtonStepper)]
)
def test_stopping_a_little_short_along_a_flat_direction_is_kept(problem_of, distance, kind):
    inputs = torch.stack([SIGNS[1], SIGNS[1] + 1e-3 * SIGNS[3]], dim=1)
    flat = vector(1, -1, 0) * 1e3 * (3 / 64) ** 0.5  # As large as the sampling error.
    assert type(start(problem_of(linear(distance * flat), (inputs, SIGNS[0])))) is kind


def test_separable_classes_are_damped_or_start_from_a_teachers_fit(problem_of):
    group = (torch.arange(64)[:, None] < 4).double()
    labels = ((SIGNS[0] + 1) / 2).maximum(group[:, 0])
    problem = problem_of(linear(vector(15, 0)), (group, labels), nn.BCEWithLogitsLoss())
    assert type(start(problem)) is DampedStepper
    stepper = start(problem, eo.InvariantMean(lambda batch: 0.5 + 0.45 * batch[0]))
    assert type(stepper) is TeacherStepper
    assert stepper.curvature.at.theta.tolist() == approx([math.log(19), 0], abs=0.01)
