"""The curvature of a user's own loss over more outputs than a matrix for each row allows."""

import pytest
import torch
from torch import nn
from torch.nn import functional

import torch_eoplus as eo
from tests.influence.reference import error
from tests.problem.losses import checks
from torch_eoplus.problem.losses import output_curvature


@pytest.fixture(autouse=True)
def no_room_for_matrices(monkeypatch):
    monkeypatch.setattr(output_curvature, "MOST_METRIC_ELEMENTS", 100_000)


def smoothed(output, target):
    return functional.cross_entropy(output, target, label_smoothing=0.1)


def by_pixel(output, target):
    return smoothed(output, target) + output.square().mean()


def with_area(output, target):
    areas = output.mean((2, 3)) - target.double().mean((1, 2))[:, None]
    return by_pixel(output, target) + areas.square().mean()


def centred(output, target):
    errors = (output - target[:, None]).flatten(1)
    return errors.square().mean() - errors.mean(1).square().mean() / 2


def images():
    return torch.randn(4, 2, 10, 10).double(), torch.randint(3, (4, 10, 10))


@pytest.mark.parametrize("loss", [smoothed, by_pixel, with_area, centred])
def test_a_convex_loss_has_its_true_curvature(loss):
    model, (x, y) = nn.Conv2d(2, 3, 1).double(), images()
    influence = checks.assert_rows_add_up(model, loss, (x, y), loss(model(x), y))
    assert error(checks.curvature(influence), checks.hessian(model, loss(model(x), y))) < 1e-3


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_dice_has_about_the_positive_part_of_its_curvature(dtype, monkeypatch):
    def dice(output, target):
        chances, masks = output.softmax(1), functional.one_hot(target, 3).movedim(3, 1)
        return 1 - (2 * (chances * masks).sum((2, 3)) / (chances + masks).sum((2, 3))).mean()

    model, data = nn.Conv2d(2, 3, 1).to(dtype), images()
    found = checks.curvature(eo.Influence(model, dice, data))
    monkeypatch.undo()
    monkeypatch.setattr(output_curvature, "_WIDEST_DENSE", 300)
    assert error(found, checks.curvature(eo.Influence(model, dice, data))) < 0.5


def test_a_curvature_of_no_known_form_is_refused():
    def loss(output, target):
        return (output - target[:, None]).flatten(1).diff().square().mean()

    with pytest.raises(eo.EOPlusError, match="couples a row's 300 outputs"):
        eo.Influence(nn.Conv2d(2, 3, 1).double(), loss, images())
