"""Problems on 64 rows whose sample moments are exact, so that each rule has a closed form."""

from dataclasses import dataclass

import torch
from scipy import stats
from scipy.linalg import hadamard
from torch import nn

from torch_eoplus.fit.guard import ReviewedMoments, ReviewedTerms
from torch_eoplus.methods.local_curvature import DampedCurvature, DenseCurvature, SolveOptions
from torch_eoplus.methods.objective import Objective
from torch_eoplus.moments.base import Moment
from torch_eoplus.moments.terms import GradientShaped, RowObjective, Term
from torch_eoplus.problem.derivatives.linearization import Linearization
from torch_eoplus.problem.derivatives.row_gradients import RowGradients

ROWS = 64
SIGNS = torch.tensor(hadamard(ROWS)[1:]).double()
"""Uncorrelated columns of mean 0 and variance 1, whose means have a standard error of 1/8."""
NOISE = 2 / ROWS
"""Twice the excess squared error of the mean of one such column."""


def vector(*values):
    return torch.tensor(values, dtype=torch.float64)


def z_at(p_value):
    """Return the distance of a mean, in standard errors, that Student's test gives `p_value`."""
    return stats.t.isf(p_value / 2, ROWS - 1) * (ROWS / (ROWS - 1)) ** 0.5


def dense(problem, theta=None, **options):
    theta = problem.theta if theta is None else problem.theta.new_tensor(theta).flatten()
    return DenseCurvature(Linearization(problem, theta), SolveOptions(**options))


def damped(problem, **options):
    return DampedCurvature(Linearization(problem), SolveOptions(**options))


def column(name, values):
    return Moment(name, lambda problem, theta: values[:, None])


@dataclass
class Parabola(RowObjective):
    """bend·output² − 2·pull·output: added to the squared error, it moves a mean of 0 to
    pull / (1 + bend)."""

    pull: float
    bend: float = 0.0

    def values(self, outputs):
        return (self.bend * outputs**2 - 2 * self.pull * outputs).flatten()

    def slopes(self, outputs):
        return RowGradients(2 * (self.bend * outputs - self.pull).reshape(-1, 1))


def pulling(pull, bend=0.0, **options):
    return Term(lambda problem: Parabola(pull, bend), **options)


def reviewed(problem, *terms, **fields):
    objective = Objective.corrected(problem, [(1.0, term) for term in terms])
    return ReviewedTerms(objective=objective, **fields)


@dataclass(frozen=True, kw_only=True)
class Shifting(ReviewedMoments):
    """Moments with no fit behind them, whose shift is `applied` itself."""

    @property
    def shift(self):
        return self.applied[:, 0]


def shifting(*shift, **fields):
    return Shifting(applied=vector(*shift)[:, None], **fields)


class Claim(GradientShaped):
    def __init__(self, name, *terms):
        self._name, self._terms = name, list(terms)

    @property
    def name(self):
        return self._name

    def terms(self, context):
        return self._terms


class Square(nn.Module):
    """Predicts θ² from θ = 1."""

    def __init__(self):
        super().__init__()
        self.root = nn.Parameter(vector(1.0))

    def forward(self, inputs):
        return self.root.square().expand(len(inputs))
