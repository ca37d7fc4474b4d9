"""A user's own loss: its rows add up to the batch, or it is refused."""

import pytest
import torch
from torch import nn
from torch.nn import functional

import torch_eoplus as eo
from tests.influence.reference import error
from tests.problem.losses import checks

WEIGHT = torch.tensor([1.0, 19.0]).double()


def rare_classes(rows=300):
    y = (torch.rand(rows) < 0.1).long()
    y[:20] = 0
    return torch.randn(rows, 2).double() + y[:, None], y


def class_weighted(output, target):
    return functional.cross_entropy(output, target, weight=WEIGHT)


def weighted_by_hand(output, target):
    losses = functional.cross_entropy(output, target, reduction="none")
    return (WEIGHT[target] * losses).sum() / WEIGHT[target].sum()


class Subclassed(nn.CrossEntropyLoss):
    pass


def squeezed(output, target):
    return functional.binary_cross_entropy_with_logits(output[:, :1].squeeze(), target.double())


def poisson(output, target):
    return -torch.distributions.Poisson(output[:, 0].exp()).log_prob(target.double()).mean()


def gaussian(output, target):
    return functional.gaussian_nll_loss(output[:, 0], target.double(), output[:, 1].exp())


def by_column(output, target):
    known = torch.stack([target == 0, target == 1], 1)
    return ((output.square() * known).sum(0) / (known.sum(0) + 1)).mean()


def counted_in_python(output, target):
    return (output[:, 0].square() * target).sum() / max(target.sum().item(), 1)


def branching(output, target):
    assert bool(output.isfinite().all())
    return class_weighted(output, target)


@pytest.mark.parametrize(
    "loss",
    [
        class_weighted,
        weighted_by_hand,
        Subclassed(WEIGHT),
        squeezed,
        poisson,
        gaussian,
        branching,
        by_column,
        counted_in_python,
    ],
)
def test_the_rows_add_up_to_the_batch(loss):
    model, (x, y) = nn.Linear(2, 2).double(), rare_classes(60)
    influence = checks.assert_rows_add_up(model, loss, (x, y), loss(model(x), y))
    if loss is not gaussian:  # Which is not convex.
        assert error(checks.curvature(influence), checks.hessian(model, loss(model(x), y))) < 1e-6


@pytest.mark.parametrize("reduce", [torch.sum, torch.mean])
def test_a_loss_that_vmap_cannot_follow_gives_each_row_its_own(reduce):
    def loss(output, target):
        assert bool(output.isfinite().all())
        return reduce((output[:, 0] - target).square())

    model, (x, y) = nn.Linear(2, 1).double(), rare_classes(30)
    expected = checks.row_gradients(model, (model(x)[:, 0] - y).square())
    assert error(checks.gradients(eo.Influence(model, loss, (x, y))), expected) < 1e-9


def test_the_corrector_keeps_class_weights_inside_a_function():
    model, (x, y) = nn.Linear(2, 2).double(), rare_classes(1500)

    def objective():
        return class_weighted(model(x), y) + sum(p.square().sum() for p in model.parameters()) / 20

    checks.nearly_trained(model, objective)
    checks.assert_finishes_at_the_minimum(
        model, class_weighted, (x, y), objective, weight_decay=0.1
    )


def errors(output, target):
    return (output[:, 0] - target).square()


def balanced(output, target):
    return errors(output, target) / target.bincount(minlength=2)[target] * len(target)


def by_the_largest(output, target):
    return errors(output, target) / (1 + target.max())


def batch_dice(output, target):
    chances = output[:, 0].sigmoid()
    return 1 - (2 * (chances * target).sum() + 1) / ((chances + target).sum() + 1)


def ranking(output, target):
    return (errors(output, target) + (target[:, None] > target) * output.sub(output.T).exp()).mean()


def equal_means(output, target):
    gap = (output[:, 0] * target).sum() - output[:, 0].mean() * target.sum()
    return errors(output, target).mean() + gap.square()


def in_the_gradient_alone(output, target):
    shared = (output[:, 0] * target).mean()
    return errors(output, target) + shared - shared.detach()


class RootMean(nn.MSELoss):
    def forward(self, output, target):
        return super().forward(output[:, 0], target.double()).sqrt()


COUPLED = [balanced, by_the_largest, batch_dice, ranking, equal_means, in_the_gradient_alone]


@pytest.mark.parametrize("loss", [*COUPLED, RootMean()])
@pytest.mark.parametrize("row", [0, 70, 199])
def test_a_loss_that_couples_rows_is_refused_whichever_row_shows_it(loss, row):
    x, y = torch.randn(200, 2).double(), (torch.arange(200) == row).long()
    name = getattr(loss, "__name__", "RootMean")
    with pytest.raises(eo.EOPlusError, match=f"`{name}` couples rows"):
        eo.ControlVariateCorrector(nn.Linear(2, 1).double(), loss, []).fit((x, y))


def by_their_count(output, target):
    return errors(output, target) * (1 - target / (1 + target.sum()))


def around_their_mean(output, target):
    mean = (output[:, 0] * target).sum() / target.sum().clamp(min=1)
    return output[:, 0] ** 2 + target * (output[:, 0] - mean).square()


@pytest.mark.parametrize("loss", [by_their_count, around_their_mean])
def test_coupling_among_two_ordinary_rows_is_refused(loss):
    model, x = nn.Linear(1, 1, bias=False).double(), torch.linspace(1, 9, 90).double()[:, None]
    nn.init.ones_(model.weight)
    y = torch.isin(torch.arange(90), torch.tensor([70, 71])).long()
    with pytest.raises(eo.EOPlusError, match="couples rows"):
        eo.Influence(model, loss, (x, y))


def test_coupling_that_only_the_test_rows_show_is_refused():
    x, y = rare_classes()
    influence = eo.Influence(nn.Linear(2, 1).double(), by_the_largest, (x, 0 * y))
    with pytest.raises(eo.EOPlusError, match="couples rows"):
        influence.scores((x, y))
