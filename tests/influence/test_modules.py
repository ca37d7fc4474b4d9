import copy
import os
import warnings
from collections import UserDict

import pytest
import torch
from torch import nn

from tests.influence import reference
from tests.influence.modules import CASES, ROWS, Swish, Wired, around
from torch_eoplus.errors import UnsupportedError
from torch_eoplus.influence import Influence
from torch_eoplus.problem.derivatives.jacobians.parts import (
    DensePart,
    LookupPart,
    OuterPart,
    SharedPart,
)
from torch_eoplus.problem.derivatives.linearization import Linearization
from torch_eoplus.problem.derivatives.means import mean_jacobian
from torch_eoplus.problem.problem import Problem

LOSS = nn.CrossEntropyLoss()


def model_and_twin(case):
    model = case.build().double()
    twin = (case.reference or case.build)().double()
    twin.load_state_dict(model.state_dict())
    return model, twin.eval()


@pytest.mark.filterwarnings("ignore:There is a performance drop")
@pytest.mark.parametrize("name", CASES)
def test_every_derivative_is_right_and_the_model_is_untouched(name):
    model, twin = model_and_twin(CASES[name])
    train, test = CASES[name].rows(ROWS), CASES[name].rows(2)
    before = copy.deepcopy(model.state_dict())
    parameters = list(model.parameters())
    gradients, matrix = reference.gradients_and_gauss_newton(twin, LOSS, *train)
    test_gradients = reference.gradients_and_gauss_newton(twin, LOSS, *test)[0]
    expected = test_gradients @ torch.linalg.solve(reference.damped(matrix, 0.01), gradients.T)
    vectors = torch.randn(2, len(matrix)).double()

    influence = Influence(model, LOSS, train)
    assert reference.error(influence.scores(test), expected) < 1e-8
    assert reference.error(influence.curvature_product(vectors), vectors @ matrix) < 1e-10

    problem = Problem(model, LOSS, train)
    with problem.session():
        tuned, general = Linearization(problem), Linearization(problem, budget=0)
        general.layered = False
        assert tuned.kept
        pushed = tuned.push(vectors)
        assert reference.error(general.push(vectors), pushed) < 1e-10
        assert reference.error(general.pull(pushed), tuned.pull(pushed)) < 1e-10
        assert reference.error(general.row_gradients(general.slopes), gradients) < 1e-10
        moment = mean_jacobian(problem, problem.theta, lambda m, b: m(b[0]), "the moment")
        assert reference.error(vectors @ moment.T, pushed.mean(1)) < 1e-10

    hessian = Influence(model, LOSS, train, curvature="hessian")
    if name == "custom function":
        with pytest.raises(UnsupportedError, match=r"Swish.*gauss_newton"):
            hessian.curvature_product(vectors)
    else:
        expected = reference.hessian_by_differences(twin, LOSS, train, vectors[0])
        assert reference.error(hessian.curvature_product(vectors)[0], expected) < 1e-6

    assert all(module.training for module in model.modules())
    assert all(
        a is b and a.grad is None for a, b in zip(parameters, model.parameters(), strict=True)
    )
    torch.testing.assert_close(model.state_dict(), before, rtol=0, atol=0)


@pytest.mark.parametrize("name", ["lstm", "gru", "encoder layer", "conv2d", "weight norm"])
@pytest.mark.parametrize("cache_bytes", [0, 2**30])
def test_float32_which_has_its_own_fused_kernels(name, cache_bytes):
    model, twin = model_and_twin(CASES[name])
    train, test = CASES[name].rows(ROWS), CASES[name].rows(2)
    influence = Influence(model.float().eval(), LOSS, train, solver="cg", cache_bytes=cache_bytes)
    expected = reference.scores(twin, LOSS, train, test, 0.01)
    assert reference.error(influence.scores(test), expected) < 1e-3


@pytest.mark.parametrize(
    ("name", "kind"),
    [
        ("frozen and unused", OuterPart),
        ("wide layer, few positions", SharedPart),
        ("sparse embedding", LookupPart),
        ("sequence first", DensePart),
        ("conv1d", DensePart),
    ],
)
def test_known_layers_do_not_need_the_general_path(name, kind, monkeypatch):
    monkeypatch.delattr("torch_eoplus.problem.derivatives.jacobians.tracing.GeneralJacobian")
    monkeypatch.setattr("torch_eoplus.problem.derivatives.jacobians.tracing._ONE_MATRIX", 0)
    problem = Problem(CASES[name].build(), LOSS, CASES[name].rows(ROWS))
    with problem.session():
        assert kind in map(type, Linearization(problem).kept[0][1].parts)


@pytest.mark.parametrize("shape", [(4, 1), (4, 3), (30, 3)])
@pytest.mark.parametrize("change", ["none", "no bias", "frozen bias", "hook"])
def test_a_bare_linear_layer(shape, change):
    model, rows = nn.Linear(*shape, bias=change != "no bias"), reference.regression(9, *shape)
    if change == "frozen bias":
        model.bias.requires_grad_(False)
    if change == "hook":
        model.register_forward_hook(lambda _, __, output: output.tanh())
    expected = reference.scores(model, nn.MSELoss(), rows, rows, 0.01)
    assert reference.error(Influence(model, nn.MSELoss(), rows).scores(rows), expected) < 1e-5


def test_wrappers_are_seen_through():
    model, train, test = reference.mlp(), reference.regression(9), reference.regression(2)
    expected = reference.scores(model, nn.MSELoss(), train, test, 0.01)
    inner = nn.Sequential(torch.compile(model[:2], backend="aot_eager"), *model[2:])
    for wrapped in (torch.compile(model, backend="aot_eager"), nn.DataParallel(model), inner):
        scores = Influence(wrapped, nn.MSELoss(), train, cache_bytes=0).scores(test)
        assert reference.error(scores, expected) < 1e-4


def test_a_backward_pass_that_autograd_cannot_see_into_is_refused_by_name():
    class Opaque(Swish):
        @staticmethod
        def backward(ctx, gradient):
            return Swish.backward(ctx, gradient).detach()

    model = around(Wired(lambda _, x: Opaque.apply(x))).double()
    train, test = CASES["custom function"].rows(ROWS), CASES["custom function"].rows(2)
    expected = reference.scores(model, LOSS, train, test, 0.01)
    assert reference.error(Influence(model, LOSS, train).scores(test), expected) < 1e-8
    problem = Problem(model, LOSS, train)
    with problem.session(), pytest.raises(UnsupportedError, match="Opaque"):
        general = Linearization(problem, budget=0)
        general.layered = False
        general.push(torch.ones(1, 37))


@pytest.mark.parametrize(
    "middle",
    [
        nn.BatchNorm1d(5, track_running_stats=False),
        Wired(lambda _, x: nn.functional.dropout(x)),
    ],
)
def test_rows_that_depend_on_their_batch_or_on_chance_are_refused(middle):
    with pytest.raises(UnsupportedError, match="changes with the other rows"):
        Influence(around(middle), LOSS, (torch.randn(40, 4), torch.randint(2, (40,))))


def test_max_norm_does_not_write_to_the_table():
    model = nn.Sequential(nn.Embedding(9, 4, max_norm=1.0), nn.Flatten(), nn.Linear(8, 2))
    rows, table = (torch.randint(9, (7, 2)), torch.randint(2, (7,))), model[0].weight.clone()
    scores = Influence(model, LOSS, rows).scores(rows)
    assert torch.equal(model[0].weight, table)
    assert reference.error(scores, reference.scores(model, LOSS, rows, rows, 0.01)) < 1e-4


def test_many_outputs_a_row():
    model = nn.Sequential(nn.Linear(3, 2), nn.Tanh(), nn.Linear(2, 70)).double()
    rows = torch.randn(5, 3).double(), torch.randint(70, (5,))
    expected = reference.scores(model, LOSS, rows, rows, 0.01)
    for solver in ("cholesky", "row_cholesky", "cg"):
        influence = Influence(model, LOSS, rows, solver=solver, tolerance=1e-9)
        assert reference.error(influence.scores(rows), expected) < 1e-7


class Keyworded(nn.Module):
    def __init__(self):
        super().__init__()
        self.table, self.head = nn.Embedding(9, 4), nn.Linear(4, 2)

    def forward(self, input_ids, attention_mask=None):
        mask = (input_ids > 0 if attention_mask is None else attention_mask)[..., None]
        return {"logits": self.head((self.table(input_ids) * mask).sum(1).tanh())}


@pytest.mark.parametrize("container", [dict, UserDict])
@pytest.mark.parametrize("cache_bytes", [0, 2**30])
def test_mapping_batches_of_different_lengths_with_text_in_them(container, cache_bytes):
    model, tokens, labels = Keyworded(), torch.randint(1, 9, (7, 5)), torch.randint(2, (7,))
    tokens[4:, 1:] = 0
    batches = [
        container(input_ids=ids, attention_mask=ids > 0, labels=own, text=["a"] * len(ids))
        for ids, own in ((tokens[:4], labels[:4]), (tokens[4:, :1], labels[4:]))
    ]
    plain = Wired(lambda m, x: m.inner(x)["logits"], inner=model)
    expected = reference.scores(plain, LOSS, (tokens, labels), (tokens, labels), 0.01)
    for solver in ("auto", "row_cholesky", "cg"):
        influence = Influence(model, LOSS, batches, cache_bytes=cache_bytes, solver=solver)
        assert reference.error(influence.scores(batches), expected) < 1e-3


@pytest.mark.skipif(
    not os.environ.get("EOPLUS_TEST_PRETRAINED"), reason="set EOPLUS_TEST_PRETRAINED=1 to download"
)
def test_the_head_of_a_pretrained_transformer():
    transformers = pytest.importorskip("transformers")
    name = "distilbert/distilbert-base-uncased-finetuned-sst-2-english"
    with warnings.catch_warnings(action="ignore"):
        tokenizer = transformers.AutoTokenizer.from_pretrained(name)
        model = transformers.AutoModelForSequenceClassification.from_pretrained(name)
    verdicts = {"wonderful": 1, "a joy to watch": 1, "dull": 0, "a waste of two hours": 0}
    texts = [f"The {thing} was {word}." for thing in ("film", "play", "show") for word in verdicts]
    labels = torch.tensor(list(verdicts.values()) * 3)
    labels[5] = 1 - labels[5]

    def batch(rows):
        encoded = tokenizer(texts[rows], padding=True, return_tensors="pt")
        encoded["labels"] = labels[rows]
        return encoded

    features = []
    hook = model.classifier.register_forward_pre_hook(lambda _, x: features.append(x[0].detach()))
    batches = [batch(slice(0, 7)), batch(slice(7, 12))]
    influence = Influence(model, LOSS, batches, parameters="classifier")
    own = influence.self_influence()
    assert len(features) == len(batches)
    hook.remove()
    rows = torch.cat(features).double(), labels
    expected = reference.scores(copy.deepcopy(model.classifier).double(), LOSS, rows, rows, 0.01)
    assert reference.error(influence.scores(batches), expected) < 1e-3
    assert own.argmax() == 5
    wider = Influence(model, LOSS, batches, parameters=["pre_classifier", "classifier"])
    assert wider.self_influence().argmax() == 5
