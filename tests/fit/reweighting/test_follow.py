"""When held-out rows, whose mean is 1, let a reweighted network take the ridge path."""

from dataclasses import replace

import pytest
from pytest import approx

from tests.fit.exact import SIGNS, vector
from tests.fit.test_steppers import flexible
from torch_eoplus.fit.reweighting import follow
from torch_eoplus.methods.base import Options


@pytest.fixture
def smoothed(location, monkeypatch):
    def run(script):
        monkeypatch.setattr(follow, "ridge_path", lambda *_: map(vector, script))
        problem = location(0.0, 1 + SIGNS[0])
        start = replace(flexible(problem), options=Options(ridge=True))
        return follow.smoothed(start, problem.theta, problem, problem)[0].item()

    return run


@pytest.mark.parametrize(("theta", "chosen"), [(1.74, 1.74), (1.76, 0)])
def test_the_gain_must_exceed_its_standard_error(smoothed, theta, chosen):
    # It is θ·(2 − θ), with a standard error of θ / 4.
    assert smoothed([theta]) == approx(chosen)


@pytest.mark.parametrize(("useless", "chosen"), [(7, 1), (8, 0)])
def test_only_the_first_eight_steps_are_tried(smoothed, useless, chosen):
    assert smoothed([-5] * useless + [1]) == approx(chosen)
