"""When a model keeps its distance from the minimum. Lengths are in standard errors."""

import pytest
import torch
from pytest import approx
from torch import nn

import torch_eoplus as eo
from tests.fit.exact import NOISE, SIGNS, dense, vector
from torch_eoplus.fit.shrinkage import keeping_shrinkage
from torch_eoplus.fit.stepper import PredictedRisk, Proposal

ONES, ALTERNATING = 1 + 0 * SIGNS[0, :16], SIGNS[0, :16]


def decide(problem, minimum, shift, ratio, guard):
    curvature = dense(problem, minimum.tolist())
    risk = PredictedRisk(curvature.noise, curvature.noise).shifted(ratio)
    proposal = Proposal(minimum, shift, risk, None, None)
    return keeping_shrinkage(proposal, dense(problem), curvature, guard)


@pytest.fixture
def means(problem_of):
    def run(trained, minimum, shift=None, ratio=1.0, guard=False):
        problem = problem_of(eo.Decision(trained / 8), minimum / 8 + SIGNS[: len(minimum)].T)
        return decide(
            problem, minimum / 8, 0 * minimum if shift is None else shift / 8, ratio, guard
        )

    return run


def is_kept(proposal):
    return proposal.minimum is not None


@pytest.mark.parametrize(
    ("short", "size", "kept"),
    [(0.09, 16, False), (0.11, 16, True), (0.5, 3, False), (0.5, 5, True)],
)
def test_shrinkage_counts_from_a_tenth_and_beyond_chance(means, short, size, kept):
    proposal = means((1 - short) * ONES[:size], ONES[:size])
    assert is_kept(proposal) == kept
    assert 8 * proposal.theta == approx((1 - kept * short) * ONES[:size])


@pytest.mark.parametrize(("short", "risk"), [(0.5, 0.25), (0.9, 0.1)])
def test_the_shrunk_models_risk_is_steins_estimate_above_a_floor(means, short, risk):
    assert means((1 - short) * ONES, ONES).risk.before == approx(risk * NOISE)


@pytest.mark.parametrize(("size", "kept"), [(2.3, True), (2.35, False)])
def test_the_minimum_must_be_better_by_two_standard_errors(means, size, kept):
    # Halving costs size² / 4 against the minimum's 1, with a standard error of √(2 / 16) / 2.
    proposal = means(size * ONES / 2, size * ONES)
    assert (is_kept(proposal), proposal.risk.before) == (kept, approx(size**2 / 4 * NOISE))


@pytest.mark.parametrize("along_eigenvectors", [False, True])
def test_shrinkage_is_seen_along_parameters_or_eigenvectors(problem_of, along_eigenvectors):
    inputs = SIGNS[1:17].T @ torch.randn(16, 16).double()
    blank, model = (nn.Linear(16, 1, bias=False).double() for _ in range(2))
    root = dense(problem_of(blank, (inputs, SIGNS[0]))).root
    basis = root if along_eigenvectors else torch.eye(16).double()
    trained, minimum = (vector(1, *[weak] * 15) @ basis for weak in (0, 1e-5))
    model.weight.data = trained[None]
    problem = problem_of(model, (inputs, inputs @ minimum + SIGNS[0]))
    assert is_kept(decide(problem, minimum, 0 * minimum, 1.0, guard=False))


@pytest.mark.parametrize(
    ("distance", "guard", "kept"), [(0.29, True, False), (0.31, True, True), (0.5, False, False)]
)
def test_the_guard_suspects_a_good_start_from_three_tenths(means, distance, guard, kept):
    assert is_kept(means(distance * ALTERNATING, 0 * ONES, guard=guard)) == kept


@pytest.mark.parametrize(
    ("trained", "part"),
    [(0.35 * ONES, 0.65), (0.8 * ALTERNATING, 0.5), (0.1 * ONES + 0.4 * ALTERNATING, 0.5877)],
)
def test_the_shift_is_shortened_by_the_shrinkage_that_it_cannot_rule_out(means, trained, part):
    proposal = means(trained, 0 * ONES, 0.4 * ONES, ratio=0.9, guard=True)
    assert 8 * proposal.shift == approx(part * 0.4 * ONES, rel=1e-3)
    assert 8 * proposal.minimum == approx(0.4 * ONES)
    assert proposal.risk.removed == approx(0.1 * NOISE * part**2, rel=1e-3)


@pytest.mark.parametrize(
    ("trained", "ratio", "kept"),
    [
        ([0.5, -0.5], 0.79, False),
        ([0.5, -0.5], 0.81, True),
        ([0.5, -0.5, 0], 0.79, True),  # Fewer than 30 rows a parameter.
        ([0.5, 0.5], 0.79, True),  # It lies the way that the shift points.
    ],
)
def test_with_ample_rows_and_a_large_gain_suspicion_needs_evidence(means, trained, ratio, kept):
    ones = ONES[: len(trained)]
    assert is_kept(means(vector(*trained), 0 * ones, ones / 2, ratio, guard=True)) == kept
