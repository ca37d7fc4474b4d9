"""The one minimiser, against planted minima."""

import pytest
import torch

from torch_eoplus.numerics.minimize import BFGS, Directions, End, LimitedBFGS, Stop, minimize

CENTRES = torch.tensor([[1, -2, 3], [0.5, 40, -0.1], [-7, 0.2, 0.3]], dtype=torch.float64)
MIXING = torch.tensor([[2, 1, 0], [0, 1, 0.5], [0.3, 0, 1]], dtype=torch.float64)
START = torch.zeros_like(CENTRES)
KINDS = {
    "fixed": lambda start: Directions(lambda _, gradients: -gradients),
    "limited": lambda start: LimitedBFGS(torch.clone, start),
    "dense": lambda start: BFGS(torch.diag_embed(torch.ones_like(start))),
}


def around(centres, function):
    def objectives(points, which):
        points = points.clone().requires_grad_()
        values = function((points - centres[which]) @ MIXING).sum(1)
        return values.detach(), torch.autograd.grad(values.sum(), points)[0]

    return objectives


@pytest.mark.parametrize("kind", KINDS)
def test_smooth_minima_are_found_each_as_if_alone(kind):
    def search(rows):
        objectives, start = around(CENTRES[rows], torch.square), START[rows]
        return minimize(objectives, start, KINDS[kind](start), Stop(1e-14, trials=2000))

    points, ends = search([0, 1, 2])
    assert (ends <= End.STALLED).all()
    torch.testing.assert_close(points, CENTRES, atol=1e-5, rtol=0)
    torch.testing.assert_close(search([1])[0][0], points[1], atol=1e-9, rtol=0)


def test_bfgs_converges_on_kinks():
    stop = Stop(resolution=1e-10, trials=2000)
    points, ends = minimize(around(CENTRES, torch.abs), START, KINDS["dense"](START), stop)
    assert (ends <= End.STALLED).all()
    torch.testing.assert_close(points, CENTRES, atol=1e-7, rtol=0)


def test_projected_steps_stop_at_the_bound():
    def objectives(points, which):
        return (points - CENTRES[which]).square().sum(1) / 2, points - CENTRES[which]

    directions = Directions(lambda points, gradients: (points - gradients).relu() - points)
    points, _ = minimize(objectives, START - 1, directions, Stop(1e-14), torch.relu)
    torch.testing.assert_close(points, CENTRES.relu())


@pytest.mark.parametrize(
    ("function", "stop", "end"),
    [
        (torch.neg, Stop(), End.UNBOUNDED),
        (torch.square, Stop(steps=1), End.OUT_OF_STEPS),
        (torch.square, Stop(trials=1), End.OUT_OF_STEPS),
    ],
)
def test_a_search_that_finds_no_minimum_says_so(function, stop, end):
    _, ends = minimize(around(CENTRES, function), START, KINDS["dense"](START), stop)
    assert ends.tolist() == [end] * 3
