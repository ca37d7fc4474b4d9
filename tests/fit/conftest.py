from contextlib import ExitStack

import pytest
from torch import nn

import torch_eoplus as eo
from tests.fit.exact import SIGNS, vector
from torch_eoplus.problem.problem import Problem


@pytest.fixture
def problem_of():
    """Make problems, under squared error by default, whose sessions last as long as the test."""
    with ExitStack() as session:

        def make(model, data, loss=None, **options):
            return Problem(model, loss or nn.MSELoss(), data, session=session, **options)

        yield make


@pytest.fixture
def location(problem_of):
    """Make the problem of fitting one number to `targets`, trained as far as `theta`."""

    def make(theta=0.0, targets=SIGNS[0], loss=None, **options):
        return problem_of(eo.Decision(vector(theta)[0]), targets, loss, **options)

    return make
