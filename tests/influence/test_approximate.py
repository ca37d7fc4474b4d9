import copy
import math

import pytest
import torch
from scipy.stats import spearmanr
from torch import nn

from tests.influence import reference
from tests.influence.modules import CASES, ROWS
from tests.influence.reference import error, mlp, regression
from torch_eoplus.errors import EOPlusWarning, InputError, InputTypeError
from torch_eoplus.influence import Influence, conjugate, solving
from torch_eoplus.influence.approximate import factorise
from torch_eoplus.problem.derivatives.jacobians import row_chunks

CE, MSE = nn.CrossEntropyLoss(), nn.MSELoss()
DAMPING = 1e-3


def rank(found, expected):
    return sum(spearmanr(*pair)[0] for pair in zip(found, expected, strict=True)) / len(found)


def approximate(model, loss, train, **options):
    return Influence(model, loss, train, solver="approximate", **{"damping": DAMPING} | options)


@pytest.fixture(scope="module", params=["mlp", "cnn"])
def classifier(request):
    """A trained network, its rows, test rows, and the exact scores and self-influence."""
    torch.manual_seed(0)
    model = nn.Sequential(nn.Flatten(), nn.Linear(32, 16), nn.Tanh(), nn.Linear(16, 5))
    if request.param == "cnn":
        body = nn.Conv2d(2, 8, 3, padding=1), nn.BatchNorm2d(8), nn.Tanh(), nn.AvgPool2d(2)
        model = nn.Sequential(*body, *model)
    y = torch.randint(5, (126,))
    x = torch.randn(5, 2, 4, 4)[y] / 2 + torch.randn(126, 2, 4, 4)
    train, test = (x[:120], y[:120]), (x[120:], y[120:])
    optimizer = torch.optim.Adam(model.parameters(), 0.01)
    for _ in range(15):
        optimizer.zero_grad()
        CE(model(train[0]), train[1]).backward()
        optimizer.step()
    exact = Influence(model.eval(), CE, train, damping=DAMPING, solver="cholesky")
    return model, train, test, exact.scores(test).double(), exact.self_influence()


@pytest.mark.parametrize("classifier", ["mlp"], indirect=True)
def test_the_dial_runs_from_rough_to_exact(classifier, monkeypatch):
    model, train, test, expected, _ = classifier
    monkeypatch.setattr(factorise, "_CHEAP_ACTIVATIONS", 0)
    few, errors = (test[0][:2], test[1][:2]), []
    for effort in (0.1, 1, 2, 5, math.inf):
        influence = approximate(model, CE, train, effort=effort, check=False)
        errors.append(error(influence.scores(few), expected[:2]))
    assert errors == sorted(errors, reverse=True)
    assert errors[0] > 0.5 > errors[2] > 0.05 > errors[3] > 1e-3 > errors[4]


@pytest.mark.parametrize(("effort", "least"), [(0.2, 0.45), (1, 0.8)])
def test_the_check_tells_how_good_the_scores_are(classifier, effort, least, monkeypatch):
    model, train, test, expected, own = classifier
    monkeypatch.setattr(factorise, "_CHEAP_ACTIVATIONS", 0)
    influence = approximate(model, CE, train, effort=effort)
    scores, report = influence.scores(test), influence.report
    assert rank(scores, expected) > least
    assert report.solver == "approximate"
    assert report.rank_correlation == pytest.approx(rank(scores, expected), abs=0.15)
    assert report.score_error == pytest.approx(error(scores, expected), rel=0.4)
    assert spearmanr(influence.self_influence(), own)[0] > least
    assert influence.report == report


@pytest.mark.parametrize("classifier", ["mlp"], indirect=True)
def test_scores_that_are_far_off_get_a_warning(classifier):
    model, train, test, *_ = classifier
    few = tuple(column[:20] for column in train)
    influence = Influence(model, CE, few, solver="approximate", effort=0.01, damping=1e-5)
    with pytest.warns(EOPlusWarning, match="far from the exact"):
        influence.scores(test)


@pytest.mark.parametrize("classifier", ["mlp"], indirect=True)
def test_without_the_check_nothing_is_claimed(classifier):
    model, train, test, *_ = classifier
    influence = approximate(model, CE, train, check=False)
    influence.scores(test)
    assert influence.report.rank_correlation is None
    assert math.isnan(influence.report.residual)


@pytest.mark.parametrize(("effort", "cache_bytes"), [(0.01, 2**30), (0.3, 0)])
def test_every_method_uses_the_same_inverse(classifier, effort, cache_bytes, monkeypatch):
    """Rows that are lines, rows that are kept and rows that are streamed take different routes."""
    model, train, *_ = classifier
    monkeypatch.setattr(factorise, "_CHEAP_ACTIVATIONS", 0)
    monkeypatch.setattr(row_chunks, "WORKING_ELEMENTS", 2**17)
    model = copy.deepcopy(model).double()
    influence = approximate(model, CE, train, effort=effort, cache_bytes=cache_bytes, check=False)
    gradients = torch.cat(list(influence.gradients()))
    expected = influence.solve(gradients) @ gradients.T
    assert error(influence.scores(train), expected) < 1e-9
    assert error(influence.scores((train[0][:1], train[1][:1])), expected[:1]) < 1e-9
    assert error(influence.self_influence(), expected.diagonal()) < 1e-9
    assert influence.top_k(train, 3).indices.equal(expected.topk(3).indices)


@pytest.mark.filterwarnings("ignore:There is a performance drop")
@pytest.mark.parametrize("name", ["lstm", "conv2d", "padded encoder", "sparse embedding"])
def test_few_rows_are_exact_for_other_modules(name):
    case = CASES[name]
    model, train = case.build().double(), case.rows(ROWS)
    expected = Influence(model, CE, train, damping=0.01).scores(train)
    with torch.device("meta"):
        influence = approximate(model, CE, train, damping=0.01)
        assert error(influence.scores(train), expected) < 1e-5
    assert influence.report.score_error < 1e-5


@pytest.mark.parametrize(
    "loss",
    [
        MSE,
        nn.HuberLoss(),
        nn.BCEWithLogitsLoss(),
        lambda output, target: ((output - target) @ torch.tensor([1.0, 2, 3]).double()).square(),
        lambda output, target: output.logsumexp(1) - (output * target).sum(1),
    ],
)
def test_other_losses_with_weights_and_decay(loss):
    model, x = mlp(outputs=3).double(), torch.randn(30, 4).double()
    train = x, torch.rand(30, 3).double(), torch.arange(30) % 4
    options = {"weights": lambda batch: batch[2], "weight_decay": 0.01, "damping": 0}
    expected = Influence(model, loss, train, **options).scores(train)
    assert error(approximate(model, loss, train, **options).scores(train), expected) < 1e-5


def test_a_model_too_large_for_any_line_has_kronecker_factors(monkeypatch):
    """With one linear layer and a squared error, they are exact but for the sample of rows."""
    monkeypatch.setattr(factorise, "_line_count", lambda *_: 0)
    model, mixing = nn.Linear(12, 1, bias=False), torch.randn(12, 12)
    train, test = ((x @ mixing, y) for x, y in (regression(300, 12), regression(3, 12)))
    left, right = (2 * (model(x) - y).detach() * x for x, y in (test, train))
    matrix = reference.damped(2 * train[0].T @ train[0] / 300, DAMPING)
    expected = left @ torch.linalg.solve(matrix, right.T)
    assert error(approximate(model, MSE, train).scores(test), expected) < 0.02


def test_well_fitted_rows_keep_their_small_scores():
    model, x = nn.Linear(2, 3), torch.randn(40, 2)
    model.weight.data *= 40
    train = x, model(x).argmax(1)
    expected = Influence(model, CE, train, damping=DAMPING).self_influence()
    found, seen = approximate(model, CE, train).self_influence(), expected > 1e-30
    assert expected[seen].min() < 1e-15
    assert (found / expected - 1)[seen].abs().max() < 0.05


def test_the_factors_keep_to_the_budget(monkeypatch):
    monkeypatch.setattr(solving, "_LEAST_BUDGET", 0)
    influence = approximate(mlp(width=32), MSE, regression(600), cache_bytes=2**20, check=False)
    influence.self_influence()
    assert 2**18 < influence._solving.factors.nbytes < 2**20 * 3 // 4


def test_a_small_budget_cuts_every_pass():
    model, seen = mlp(inputs=64), []
    model.register_forward_pre_hook(lambda _, inputs: seen.append(len(inputs[0])))
    influence = approximate(model, MSE, regression(4000, 64), cache_bytes=0, effort=0.05)
    influence.self_influence()
    assert max(seen) < 1000


def test_a_very_long_exact_job_names_the_approximate_solver(monkeypatch):
    monkeypatch.setattr(solving, "_VERY_LONG", 1e6)
    model, train = mlp(width=32), regression(40)
    with pytest.warns(EOPlusWarning, match="solver='approximate'"):
        Influence(model, MSE, train).self_influence()
    Influence(model, MSE, train, solver="cg").self_influence()


@pytest.mark.parametrize("classifier", ["cnn"], indirect=True)
def test_the_factors_precondition_an_exact_solve_that_cannot_be_deflated(classifier, monkeypatch):
    model, train, test, expected, _ = classifier
    few = test[0][:1], test[1][:1]
    influence = Influence(model, CE, train, damping=DAMPING, solver="cg", cache_bytes=0)
    assert error(influence.scores(few), expected[:1]) < 1e-3
    monkeypatch.setattr(conjugate, "_PLAIN_ITERATIONS", math.inf)
    plain = Influence(model, CE, train, damping=DAMPING, solver="cg", cache_bytes=0)
    plain.scores(few)
    assert influence.report.iterations < plain.report.iterations / 2


@pytest.mark.parametrize(
    ("options", "kind", "words"),
    [
        ({"damping": 0}, InputError, "positive `damping`"),
        ({"curvature": "hessian"}, InputError, "gauss_newton"),
        ({"effort": 0}, InputError, "effort"),
        ({"effort": math.nan}, InputError, "effort"),
        ({"effort": 2, "solver": "cg"}, InputError, "effort is for"),
        ({"check": 3}, InputTypeError, "check"),
    ],
)
def test_bad_options_are_named(options, kind, words):
    with pytest.raises(kind, match=words):
        Influence(mlp(), MSE, regression(9), **{"solver": "approximate"} | options)
