import pytest
import torch
from torch import nn

from tests.influence import reference
from tests.influence.reference import error, mlp
from torch_eoplus.errors import InputError, InputTypeError, UnsupportedError
from torch_eoplus.influence import Influence

CE = nn.CrossEntropyLoss()


def margin(logits, labels):
    others = logits.scatter(1, labels[:, None], -torch.inf)
    return logits.gather(1, labels[:, None])[:, 0] - others.amax(1)


def rows(count):
    return torch.randn(count, 4).double(), torch.randint(3, (count,))


@pytest.mark.parametrize("parameters", [None, "4"])
@pytest.mark.parametrize("solver", ["auto", "approximate"])
def test_scores_are_for_the_measurement_and_self_influence_for_the_loss(solver, parameters):
    model, train, test = mlp(outputs=3).double(), rows(12), rows(3)
    influence = Influence(
        model, CE, train, measurement=margin, solver=solver, parameters=parameters
    )
    model[:4].requires_grad_(parameters is None)
    gradients, matrix = reference.gradients_and_gauss_newton(model, CE, *train)
    solved = torch.linalg.solve(reference.damped(matrix, 0.01), gradients.T)
    margins, selected = margin(model(test[0]), test[1]), reference.trainable(model)
    expected = torch.stack([reference.flat_gradient(one, selected) for one in margins]) @ solved
    assert error(influence.scores(test), expected) < 1e-5
    assert influence.top_k(test, 2).indices.equal(expected.topk(2).indices)
    assert error(influence.self_influence(), (gradients * solved.T).sum(1)) < 1e-5


def test_test_rows_need_no_labels():
    model, train, (x, y) = mlp(outputs=3).double(), rows(12), rows(3)
    influence = Influence(model, CE, train, measurement=lambda logits, _: logits[:, :1])
    assert error(influence.scores(x), influence.scores((x, y))) < 1e-12


@pytest.mark.parametrize(
    ("measurement", "kind", "words"),
    [
        ("margin", InputTypeError, "Give a function"),
        (CE, InputError, "one value a row"),
        (lambda logits, _: logits, InputError, r"shape \(6, 3\)"),
        (lambda logits, labels: (logits.argmax(1) == labels).double(), InputError, "no gradient"),
        (lambda logits, _: logits[:, 0] / logits[:, 0].sum(), UnsupportedError, "other rows"),
    ],
)
def test_a_measurement_that_cannot_be_used_is_refused(measurement, kind, words):
    with pytest.raises(kind, match=words):
        Influence(mlp(outputs=3).double(), CE, rows(12), measurement=measurement).scores(rows(6))
