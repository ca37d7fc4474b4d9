"""Which parameters are moved, and models of mixed dtypes and layouts."""

import copy

import pytest
import torch
from torch import nn

import torch_eoplus as eo
from tests.influence.reference import error
from tests.problem.losses import checks

MSE = nn.MSELoss()


class Network(nn.Module):
    """Registers its heads before its body."""

    def __init__(self, run):
        super().__init__()
        self.head, self.other, self.body = nn.Linear(4, 1), nn.Linear(4, 1), nn.Linear(3, 4)
        self.scale, self.run = nn.Parameter(torch.tensor(1.5)), run

    def forward(self, x):
        return self.run(self, self.body(x).tanh())


def table(rows=60):
    return torch.randn(rows, 3), torch.randn(rows, 1)


def first_column(output, target):
    return (output[:, :1] - target).square()


def first_entry(output, target):
    return MSE(output[0], target)


ONE_HEAD = {
    "never called": (lambda m, h: m.head(h), MSE),
    "returned and not read": (lambda m, h: (m.head(h), m.other(h)), first_entry),
    "detached": (lambda m, h: m.head(h) + m.other(h).detach(), MSE),
    "joined and not read": (lambda m, h: torch.cat([m.head(h), m.other(h)], 1), first_column),
}


@pytest.mark.parametrize("name", ONE_HEAD)
def test_weight_decay_leaves_alone_what_the_loss_does_not_reach(name):
    (run, loss), data = ONE_HEAD[name], table()
    model = Network(run)
    model.body.requires_grad_(False)
    before = copy.deepcopy(model)
    eo.ControlVariateCorrector(model, loss, [], weight_decay=0.1, finish=True).fit(data).apply(
        model
    )
    assert model.other.weight.equal(before.other.weight)
    assert model.scale.equal(before.scale)
    assert not model.head.weight.equal(before.head.weight)
    influence = eo.Influence(model, loss, data, weight_decay=0.1)
    assert checks.gradients(influence).shape == (60, 11)


def test_steps_that_regularise_leave_an_unused_layer_alone():
    model, x = Network(lambda m, h: m.head(h)), torch.randn(150, 3)
    y = x[:, :1] + torch.randn(150, 1)
    model.body.weight.data *= 10  # So rough that the steps with a penalty do best.
    corrector = eo.ControlVariateCorrector(model, MSE, [], finish=True)
    shift = corrector.fit((x[:100], y[:100]), validation=(x[100:], y[100:])).shift
    assert shift["head.weight"].any()
    assert not shift["other.weight"].any()


def test_a_selection_that_the_output_does_not_depend_on_is_refused():
    model = Network(lambda m, h: m.head(h))
    corrector = eo.ControlVariateCorrector(model, MSE, [], parameters="other", weight_decay=0.1)
    with pytest.raises(eo.EOPlusError, match="does not depend on the selected"):
        corrector.fit(table())


def test_a_layer_that_only_a_late_batch_reaches_is_kept():
    model = Network(lambda m, h: m.other(h) if h.ndim == 3 else m.head(h)[:, None])
    (x, y), (late, _) = table(), table()
    batches = [(x, y), (late[:, None], y)]
    corrector = eo.ControlVariateCorrector(model, MSE, [], weight_decay=0.1, finish=True)
    correction = corrector.fit(batches, validation=[(x[1:], y[1:]), (late[1:, None], y[1:])])
    moved = {name.split(".")[0] for name, shift in correction.shift.items() if shift.any()}
    assert moved == {"head", "other", "body"}


LAST_LAYERS = {
    "head": (lambda m, h: m.head(h).relu_() / m.scale, MSE),
    "other": (lambda m, h: {"unread": m.head(h), "logits": m.other(h)}, MSE),
    "head other": (lambda m, h: m.head(h) + m.other(h), MSE),
    "head ": (lambda m, h: h @ m.head.weight.T + m.head.bias, MSE),
    "other ": (lambda m, h: m.other(h) + h[:, :1], MSE),
    " other": (lambda m, h: (m.other(h), m.head(h)), first_entry),
}


@pytest.mark.parametrize("names", LAST_LAYERS)
def test_the_last_layer_is_the_one_that_produces_the_output(names):
    run, loss = LAST_LAYERS[names]
    influence = eo.Influence(Network(run), loss, table(5), parameters="last_layer")
    found = influence.unflatten(checks.gradients(influence))
    assert list(found) == [f"{n}.{part}" for n in names.split() for part in ("weight", "bias")]


@pytest.mark.parametrize("frozen", [False, True])
@pytest.mark.parametrize(
    ("body", "head"),
    [(torch.float32, torch.float64), (torch.float64, torch.float32), (torch.bfloat16, torch.float)],
)
def test_mixed_dtypes(body, head, frozen):
    class Mixed(nn.Sequential):
        def forward(self, x):
            return self[1](self[0](x.to(body)).tanh().to(head))

    model = Mixed(nn.Linear(3, 4).to(body).requires_grad_(not frozen), nn.Linear(4, 1).to(head))
    plain, (x, y) = nn.Sequential(model[0], nn.Tanh(), model[1]), table(10)
    plain = copy.deepcopy(plain).double()
    expected = checks.row_gradients(plain, (plain(x.double()) - y).square()[:, 0])
    assert error(checks.gradients(eo.Influence(model, MSE, (x, y))), expected) < 1e-5
    assert [layer.weight.dtype for layer in model] == [body, head]


@pytest.mark.filterwarnings("ignore:Sparse")
@pytest.mark.parametrize("layout", [torch.sparse_coo, torch.sparse_csr])
@pytest.mark.parametrize("parameters", [None, "weight"])
def test_a_sparse_buffer(layout, parameters):
    class Graph(nn.Linear):
        def forward(self, nodes):
            return (self.links @ super().forward(x))[nodes]

    (x, y), dense = table(30), Graph(3, 1)
    dense.register_buffer("links", (torch.rand(30, 30) < 0.1) + torch.eye(30))
    sparse, before = copy.deepcopy(dense), dense.weight.data.clone()
    sparse.links = dense.links.to_sparse(layout=layout)
    for model in (dense, sparse):
        corrector = eo.ControlVariateCorrector(model, MSE, [], parameters=parameters, finish=True)
        corrector.fit((torch.arange(30), y)).apply(model)
    assert error(sparse.weight.data - before, dense.weight.data - before) < 1e-4
