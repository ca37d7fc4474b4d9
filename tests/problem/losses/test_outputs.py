"""Outputs and targets of any structure, and forward passes that already hold the loss."""

from collections import namedtuple

import pytest
import torch
from torch import distributions, nn
from torch.nn import functional

import torch_eoplus as eo
from tests.influence.reference import error
from tests.problem.losses import checks

Heads = namedtuple("Heads", "first second")


class TwoHeads(nn.Module):
    """Hands both heads' outputs, its own `spread` and the inputs to `finish`."""

    def __init__(self, finish):
        super().__init__()
        self.first, self.second = nn.Linear(3, 2).double(), nn.Linear(3, 2).double()
        self.spread, self.finish = nn.Parameter(torch.tensor([0.2, -0.1, 0.3]).double()), finish

    def forward(self, x):
        return self.finish(self.first(x), self.second(x), self.spread, x)


def table(rows=20):
    return torch.randn(rows, 3).double(), torch.randn(rows, 2).double()


def mixture(a, b, spread, x):
    parts = distributions.Normal(b, spread[:2].exp())
    return distributions.MixtureSameFamily(distributions.Categorical(logits=a), parts)


def rare_task(output, target):
    rare = target[:, 0] == target[:, 0].clamp(min=1.2)
    first = (output[0] - target).square().sum()
    return first + output[1][rare].square().sum() if rare.any() else first


STRUCTURES = {
    "gaussian": (
        lambda a, b, *_: Heads(a, b.exp()),
        lambda o, t: nn.GaussianNLLLoss()(o.first, t, o.second),
    ),
    "normal": (
        lambda a, b, *_: distributions.Normal(a, b.exp()),
        lambda o, t: -o.log_prob(t).mean(),
    ),
    "mixture": (mixture, lambda o, t: -o.log_prob(t[:, 0]).mean()),
    "shared spread": (
        lambda a, b, spread, x: (a + b, spread),
        lambda o, t: ((o[0] - t).square() * o[1][:2].exp() - o[1][2]).mean(1),
    ),
    "unread parts": (
        lambda a, b, _, x: {"mean": a, "notes": ["text", None, b], "mask": x[:, :2] > -0.5},
        lambda o, t: ((o["mean"] - t).square() * o["mask"]).sum() / o["mask"].sum(),
    ),
    "a penalty for each row": (
        lambda a, b, *_: (a, b.square().sum(1)),
        lambda o, t: functional.mse_loss(o[0], t) + o[1].mean(),
    ),
    "a penalty already averaged": (
        lambda a, b, *_: (a, b.square().mean()),
        lambda o, t: functional.mse_loss(o[0], t) + o[1],
    ),
    "rows second": (lambda a, b, *_: (a + b).T, lambda o, t: (o.T - t).square().mean()),
}
CONVEX = ["unread parts", "a penalty for each row", "a penalty already averaged", "rows second"]


@pytest.mark.parametrize("name", STRUCTURES)
def test_the_rows_add_up_to_the_batch(name):
    (finish, loss), (x, y) = STRUCTURES[name], table()
    model = TwoHeads(finish)
    influence = checks.assert_rows_add_up(model, loss, (x, y), loss(model(x), y).mean())
    assert error(influence.scores((x[:3], y[:3])), influence.scores((x, y))[:3]) < 1e-4
    if name in CONVEX:
        expected = checks.hessian(model, loss(model(x), y).mean())
        assert error(checks.curvature(influence), expected) < 1e-6


def test_an_output_that_only_rare_rows_use():
    model, (x, y) = TwoHeads(lambda a, b, *_: (a, b)), table()
    y[:, 0] = 2.0 * (torch.arange(20) == 15)
    checks.assert_rows_add_up(model, rare_task, (x, y), rare_task(model(x), y) / 20)


def test_two_tasks_are_finished_at_their_joint_minimum():
    def loss(output, target):
        classes = functional.cross_entropy(output[1], target["class"])
        return functional.mse_loss(output[0], target["value"]) + classes / 2

    model, (x, y) = TwoHeads(lambda a, b, *_: (a, b)), table(200)
    model.spread.requires_grad_(False)
    targets = {"value": y, "class": torch.randint(2, (200,))}

    def objective():
        decay = sum(p.square().sum() for p in model.parameters()) * 0.1 / 2
        return loss(model(x), targets) + decay

    checks.assert_finishes_at_the_minimum(
        model, loss, [(x, targets)], objective, weight_decay=0.1, finish=True
    )


def test_a_target_that_depends_on_the_parameters():
    def forward(model, batch):
        return model(batch[0]), model(batch[0].flip(1))

    model, data, loss = nn.Linear(3, 2).double(), table(), nn.MSELoss()
    checks.assert_rows_add_up(model, loss, data, loss(*forward(model, data)), forward=forward)


def test_tuples_in_batches_of_different_widths():
    def loss(output, target):
        return ((output[0] - target).square() + output[1].exp()).mean((1, 2))

    model = TwoHeads(lambda a, b, *_: (a, b))
    batches = [(torch.randn(4, n, 3).double(), torch.randn(4, n, 2).double()) for n in (2, 3)]
    expected = checks.row_gradients(model, torch.cat([loss(model(x), y) for x, y in batches]))
    assert error(checks.gradients(eo.Influence(model, loss, batches)), expected) < 1e-9


def test_ctc():
    def forward(model, batch):
        return model(batch[0]).log_softmax(2).transpose(0, 1), batch[1:]

    def loss(output, target):
        return nn.CTCLoss()(output, *target)

    model, lengths = nn.Linear(2, 3).double(), torch.tensor([4, 3, 4, 4, 3, 4])
    data = torch.randn(6, 4, 2).double(), torch.randint(1, 3, (6, 2)), lengths, lengths - 2
    value = loss(*forward(model, data))
    influence = checks.assert_rows_add_up(model, loss, data, value, forward=forward)
    assert checks.curvature(influence).trace() > 0


class OwnLoss(nn.Module):
    def __init__(self, written_out):
        super().__init__()
        self.layer, self.written_out = nn.Linear(3, 2).double(), written_out

    def forward(self, x, y):
        output = x @ self.layer.weight.T + self.layer.bias if self.written_out else self.layer(x)
        return {"loss": functional.mse_loss(output, y), "output": output}


@pytest.mark.parametrize("written_out", [False, True])
def test_a_model_that_returns_its_loss_has_that_loss_s_curvature(written_out):
    model, data = OwnLoss(written_out), table()
    found = eo.Influence(model, lambda output, _: output["loss"], data).scores(data)
    assert error(found, eo.Influence(model.layer, nn.MSELoss(), data).scores(data)) < 1e-6


def test_a_forward_that_returns_the_loss_gets_the_same_correction():
    def forward(model, batch):
        return (model(batch[0]) - batch[1]).square().mean(1), None

    model, data = nn.Linear(3, 2).double(), table(100)
    known = eo.KnownMean(lambda batch: batch[1], [0.0, 0.0])
    found, expected = (
        eo.ControlVariateCorrector(model, loss, known, forward=own, finish=True).fit(data).shift
        for loss, own in [(lambda output, _: output, forward), (nn.MSELoss(), None)]
    )
    assert error(found["weight"], expected["weight"]) < 1e-5


def test_a_loss_that_reads_the_model_s_parameters():
    def loss(output, target):
        return functional.mse_loss(output, target) + model.weight.square().sum()

    model, (x, y) = nn.Linear(3, 2).double(), table()
    influence = checks.assert_rows_add_up(model, loss, (x, y), loss(model(x), y))
    assert error(checks.curvature(influence), checks.hessian(model, loss(model(x), y))) < 1e-6


def by_autograd(model, batch):
    inputs, values = batch[0], model(batch[0])
    (slope,) = torch.autograd.grad(values.sum(), inputs, create_graph=True)
    (bend,) = torch.autograd.grad(slope.sum(), inputs, create_graph=True)
    return bend + values, batch[1]


def by_transform(model, batch):
    return torch.func.vmap(torch.func.jacrev(model))(batch[0])[:, 0], batch[1]


@pytest.mark.parametrize("forward", [by_autograd, by_transform])
def test_a_differential_equation(forward):
    model = nn.Sequential(nn.Linear(1, 4), nn.Tanh(), nn.Linear(4, 1)).double()
    data = torch.rand(8, 1).double().requires_grad_(), torch.rand(8, 1).double()
    losses = functional.mse_loss(*forward(model, data), reduction="none")[:, 0]
    influence = eo.Influence(model, nn.MSELoss(), data, forward=forward)
    assert error(checks.gradients(influence), checks.row_gradients(model, losses)) < 1e-9


def similarities(model, batch):
    return model(batch[0]) @ batch[1].T, torch.arange(len(batch[0]))


def root_mean(model, batch):
    return functional.mse_loss(model(batch[0]), batch[1]).sqrt(), batch[1]


def holding(weight):
    return lambda output, target: functional.mse_loss(output, target) + weight.square().sum()


REFUSED = {
    "an entry for each pair": lambda _: (nn.CrossEntropyLoss(), similarities),
    "couples rows: it mixes": lambda _: (lambda output, _: output, root_mean),
    "its own reference": lambda model: (holding(model.weight), None),
    "returned a dict": lambda _: (lambda o, t: {"total": (o - t).sum()}, None),
    "takes a derivative": lambda _: (lambda o, t: torch.autograd.grad(o.sum(), t)[0], None),
    "on an output of type tuple": lambda _: (nn.GaussianNLLLoss(), lambda m, b: (b, b[1])),
}


@pytest.mark.parametrize("message", REFUSED)
def test_refusal(message):
    model = nn.Linear(3, 2).double()
    loss, forward = REFUSED[message](model)
    with pytest.raises(eo.EOPlusError, match=message):
        eo.Influence(model, loss, table(), forward=forward)
