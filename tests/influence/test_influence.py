import copy

import numpy as np
import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader, Dataset, TensorDataset

from tests.influence import reference
from tests.influence.modules import CASES, Swish, Wired
from tests.influence.reference import error, mlp, regression
from torch_eoplus.errors import (
    InputError,
    InputTypeError,
    LimitError,
    ModelMismatchError,
    UnsupportedError,
)
from torch_eoplus.influence import Influence
from torch_eoplus.problem.derivatives.jacobians import row_chunks
from torch_eoplus.problem.derivatives.jacobians.cache_storage import CacheStorage
from torch_eoplus.problem.derivatives.linearization import Linearization
from torch_eoplus.problem.model.composite_ops import plain_execution
from torch_eoplus.problem.problem import Problem

MSE = nn.MSELoss()
needs_cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")


@pytest.fixture
def case():
    model, train, test = mlp(outputs=2), regression(23, outputs=2), regression(5, outputs=2)
    return model, train, test, reference.scores(model, MSE, train, test, 0.01)


def test_every_method_against_dense_algebra():
    model, (x, y), test = mlp(), regression(23), regression(5)
    weights = torch.rand(23) * (torch.arange(23) != 4)
    gradients, matrix = reference.gradients_and_gauss_newton(model, MSE, x, y, weights)
    inverse = reference.damped(matrix, 0.05).inverse()
    scores = reference.scores(model, MSE, (x, y), test, 0.05, weights)
    options = {"damping": 0.02, "weight_decay": 0.03, "weights": lambda batch: batch[2]}
    influence = Influence(model, MSE, (x, y, weights), **options)
    assert error(influence.scores(test), scores) < 1e-5
    assert error(influence.self_influence(), (gradients @ inverse @ gradients.T).diagonal()) < 1e-5
    chunks = list(influence.gradients(chunk_size=10))
    assert [len(chunk) for chunk in chunks] == [10, 10, 3]
    assert error(torch.cat(chunks), gradients) < 1e-5
    shifts = torch.cat(list(influence.parameter_influence(chunk_size=7)))
    assert error(shifts, -gradients @ inverse) < 1e-5
    vector = np.random.default_rng(0).normal(size=len(matrix))
    assert error(influence.solve(vector), inverse @ torch.tensor(vector)) < 1e-5
    expected = reference.damped(matrix, 0.03) @ torch.tensor(vector)
    assert error(influence.curvature_product(vector), expected) < 1e-5
    assert influence.unflatten(shifts)["2.weight"].shape == (23, 8, 8)
    for largest in (True, False):
        values, indices = influence.top_k(test, 3, largest=largest)
        assert torch.equal(indices, scores.topk(3, largest=largest).indices)
        assert error(values, scores.gather(1, indices)) < 1e-5


def test_a_confident_row_keeps_its_gradient_in_float32():
    model, loss = nn.Linear(3, 3), nn.CrossEntropyLoss()
    nn.init.eye_(model.weight)
    train = torch.randn(20, 3), torch.randint(3, (20,))
    test = torch.tensor([[20.0, 0, 1]]), torch.tensor([0])
    scores = Influence(model, loss, train).scores(test)
    assert error(scores, reference.scores(model, loss, train, test, 0.01)) < 1e-4


def test_scores_predict_leave_one_out_retraining():
    rows, decay = 150, 0.01
    x = torch.randn(rows + 5, 4).double()
    y = (x[:, 0] - x[:, 1] + torch.randn(len(x)) > 0).double()
    design = torch.cat([x, torch.ones(len(x), 1)], dim=1)

    def fit(kept):
        theta, own = torch.zeros(5).double(), design[kept]
        for _ in range(8):
            p = (own @ theta).sigmoid()
            hessian = reference.damped(own.T * (p * (1 - p)) @ own / rows, decay)
            theta -= torch.linalg.solve(hessian, own.T @ (p - y[kept]) / rows + decay * theta)
        return theta

    def test_losses(theta):
        return nn.BCEWithLogitsLoss(reduction="none")(design[rows:] @ theta, y[rows:])

    everything, model = torch.arange(rows), nn.Linear(4, 1).double()
    theta = fit(everything)
    nn.utils.vector_to_parameters(theta, model.parameters())
    changes = [test_losses(fit(everything[everything != row])) for row in range(rows)]
    changes = torch.stack(changes, dim=1) - test_losses(theta)[:, None]
    train = x[:rows], y[:rows]
    influence = Influence(model, nn.BCEWithLogitsLoss(), train, damping=0, weight_decay=decay)
    predicted = influence.scores((x[rows:], y[rows:])) / rows
    assert np.corrcoef(predicted.flatten(), changes.flatten())[0, 1] > 0.99
    assert error(predicted, changes) < 0.15


@pytest.mark.parametrize("solver", ["cholesky", "row_cholesky", "cg"])
@pytest.mark.parametrize("cache_bytes", [0, 4000, 2**30])
def test_pieces_tiles_and_streaming_change_nothing(case, solver, cache_bytes, monkeypatch):
    monkeypatch.setattr(row_chunks, "WORKING_ELEMENTS", 500)
    monkeypatch.setattr("torch_eoplus.problem.derivatives.jacobians.parts._TILE_ELEMENTS", 130)
    model, train, test, expected = case
    influence = Influence(model, MSE, train, solver=solver, cache_bytes=cache_bytes)
    assert error(influence.scores(test), expected) < 1e-3


def test_the_cache_keeps_to_its_budget(monkeypatch):
    monkeypatch.setattr(row_chunks, "WORKING_ELEMENTS", 2000)
    problem = Problem(mlp(), MSE, regression(500))
    with problem.session():
        theta = problem.theta * 1.1
        at = Linearization(problem, theta, budget=40_000)
        assert 0 < at.kept[-1][0].stop < 500
        assert sum(block.nbytes for _, block in at.kept) + at.spare_bytes <= 40_000
        assert error(at.outputs, problem.outputs_at(theta)) < 1e-6


def test_a_jacobian_survives_the_move_to_slabs():
    case, storage = CASES["sparse embedding"], CacheStorage()
    problem = Problem(case.build(), nn.CrossEntropyLoss(), case.rows(5))
    with problem.session():
        original = Linearization(problem).kept[0][1]
    for stored in [storage.stored(original) for _ in range(2)]:
        assert torch.equal(stored.dense(), original.dense())
        assert stored.nbytes == original.nbytes


@pytest.mark.parametrize("classes", [3, 70])
def test_a_frozen_body_runs_once(classes):
    body, head = mlp(outputs=4), nn.Sequential(nn.Linear(4, classes), nn.LogSoftmax(1))
    train, test = ((torch.randn(n, 4), torch.randint(classes, (n,))) for n in (12, 3))
    features = [(body(x).detach(), y) for x, y in (train, test)]
    expected = reference.scores(head[0], nn.CrossEntropyLoss(), *features, 0.01)
    seen = []
    body.register_forward_hook(lambda _, inputs, __: seen.append(len(inputs[0])))
    model = nn.Sequential(body, head)
    influence = Influence(model, nn.NLLLoss(), train, parameters="last_layer", solver="cg")
    assert error(influence.scores(test), expected) < 1e-3
    assert seen[0] == 12
    assert seen[1:] == [3] if classes == 3 else max(seen[1:]) == 3


def overwrite(x):
    result = torch.ones_like(x.detach())
    result[:, :1] = x[:, :1]
    return result


@pytest.mark.parametrize(
    "ending",
    [
        lambda x: x.relu_() * 2,
        lambda x: x if x.sum() > 0 else -x,
        lambda x: x.gather(1, x.argsort(1)),
        lambda x: x - x.detach().max(1, keepdim=True).values,
        lambda x: torch.ones(len(x), 2).add_(x),
        Swish.apply,
        overwrite,
    ],
)
def test_a_replayed_head_is_the_model_at_any_parameters(ending):
    model = Wired(lambda m, x: ending(m.inner(x)), inner=mlp(outputs=2))
    rows = regression(9, outputs=2)
    problem = Problem(model, MSE, rows, parameters="last_layer")
    with problem.session():
        for theta in (-problem.theta, 2 * problem.theta, -problem.theta):
            assert torch.equal(problem.outputs_at(theta), problem.run(theta, rows)[0])


def test_shuffled_loaders_and_generators_number_rows_as_the_data_set_does(case):
    model, (x, y), test, expected = case
    loader = DataLoader(TensorDataset(x, y), batch_size=4, shuffle=True, drop_last=True)
    for data in (loader, zip(x.split(5), y.split(5), strict=True)):
        influence = Influence(model, MSE, data, solver="cg", cache_bytes=0)
        assert error(influence.scores(test), expected) < 1e-3


def test_random_augmentation_is_kept_or_refused(case, monkeypatch):
    model, (x, y), test, _ = case
    drawn = []

    class Augmented(Dataset):
        def __len__(self):
            return len(x)

        def __getitem__(self, row):
            drawn.append(x[row] + torch.randn(4))
            return drawn[-1], y[row]

    scores = Influence(model, MSE, Augmented(), solver="cg", cache_bytes=0).scores(test)
    assert error(scores, reference.scores(model, MSE, (torch.stack(drawn), y), test, 0.01)) < 1e-3
    monkeypatch.setattr("torch_eoplus.problem.data.batches.DATA_BUDGET", 0)
    with pytest.raises(InputError, match="changes between passes"):
        Influence(model, MSE, Augmented()).scores(test)


@pytest.mark.parametrize("solver", ["cholesky", "row_cholesky", "cg"])
@pytest.mark.parametrize(
    "context",
    [
        torch.no_grad,
        torch.inference_mode,
        lambda: torch.autocast("cpu"),
        lambda: torch.device("meta"),
    ],
)
def test_the_callers_context_changes_nothing(network_case, solver, context):
    model, train, test, expected = network_case
    vector = torch.ones(sum(parameter.numel() for parameter in model.parameters()))
    with context():
        influence = Influence(model, MSE, train, solver=solver)
        scores, top = influence.scores(test), influence.top_k(test, 2)
        others = influence.self_influence(), next(influence.gradients()), influence.solve(vector)
    assert error(scores, expected) < 1e-3
    assert error(top.values, expected.topk(2).values) < 1e-3
    assert all(t.dtype == torch.float32 and t.isfinite().all() for t in others)


@pytest.fixture(scope="module")
def network_case():
    """Large enough to be deflated."""
    torch.manual_seed(0)
    model, train, test = mlp(width=16), regression(80), regression(9)
    return model, train, test, reference.scores(model, MSE, train, test, 0.01)


@pytest.mark.parametrize("name", ["lstm", "conv2d", "padded encoder", "embedding bag maximum"])
@pytest.mark.parametrize(
    "options", [{}, {"cache_bytes": 0}, {"curvature": "hessian", "damping": 99}]
)
@pytest.mark.parametrize("device", ["cpu", pytest.param("cuda", marks=needs_cuda)])
def test_tensors_are_made_on_the_models_device(name, options, device):
    model, rows, loss = CASES[name].build().double(), CASES[name].rows(3), nn.CrossEntropyLoss()
    expected = Influence(model, loss, rows, **options).scores(rows)
    model.to(device)
    with torch.device("meta"):
        scores = Influence(model, loss, rows, solver="cg", **options).scores(rows)
    assert scores.device.type == device
    assert error(scores.cpu(), expected) < 1e-3


@needs_cuda
@pytest.mark.parametrize("solver", ["cholesky", "row_cholesky", "cg"])
def test_cuda_with_the_data_on_the_cpu(network_case, solver):
    model, train, test, expected = network_case
    scores = Influence(copy.deepcopy(model).cuda(), MSE, train, solver=solver).scores(test)
    assert scores.is_cuda
    assert error(scores.cpu(), expected) < 1e-3


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision_is_solved_in_float32(case, dtype):
    model, train, test, _ = case
    scores = Influence(model.to(dtype), MSE, train, solver="cg").scores(test)
    assert {parameter.dtype for parameter in model.parameters()} == {dtype}
    assert scores.dtype == torch.float32
    assert error(scores, reference.scores(model.float(), MSE, train, test, 0.01)) < 1e-3


@pytest.mark.parametrize("call", range(1, 8))
def test_an_interrupt_leaves_everything_intact(case, call):
    model, train, test, expected = case
    parameters, state, calls = list(model.parameters()), torch.get_rng_state(), []
    checkpointing = torch.utils.checkpoint.CheckpointFunction

    def interrupt(*_):
        calls.append(torch.rand(1))
        if len(calls) == call:
            raise KeyboardInterrupt

    model[2].register_forward_hook(interrupt)
    with pytest.raises(KeyboardInterrupt):
        influence = Influence(model, MSE, train, solver="cg", cache_bytes=0)
        influence.scores(test)
    assert all(a is b for a, b in zip(parameters, model.parameters(), strict=True))
    assert model.training and torch.equal(state, torch.get_rng_state())
    assert torch.backends.mha.get_fastpath_enabled()
    assert torch.utils.checkpoint.CheckpointFunction is checkpointing
    assert not torch.overrides.has_torch_function((train[0],))
    if call > 2:
        assert error(influence.scores(test), expected) < 1e-3


def test_calls_that_overlap_as_in_threads_restore_torch():
    sessions = [plain_execution(mlp()), plain_execution(mlp())]
    for session in sessions:
        session.__enter__()
    for session in sessions:
        assert not torch.backends.mha.get_fastpath_enabled()
        session.__exit__(None, None, None)
    assert torch.backends.mha.get_fastpath_enabled()


def test_the_model_is_the_users_between_chunks(case):
    model, train, _, _ = case
    for _ in Influence(model, MSE, train).gradients(chunk_size=20):
        assert model.training and isinstance(model[0].weight, nn.Parameter)


def test_later_training_does_not_mix_with_the_cache(case):
    model, train, test, expected = case
    whole, head = Influence(model, MSE, train), Influence(model, MSE, train, parameters="4")
    with torch.no_grad():
        model[0].weight += 1
    assert error(whole.scores(test), expected) < 1e-4
    with pytest.raises(ModelMismatchError, match=r"0\.weight has changed"):
        head.scores(test)


def test_results_beyond_the_limit_are_refused():
    influence = Influence(nn.Linear(1, 1), MSE, regression(33_000, 1))
    with pytest.raises(LimitError, match="top_k"):
        influence.scores(regression(33_000, 1))
    influence = Influence(
        nn.Sequential(nn.Linear(1, 300), nn.Linear(300, 300), nn.Linear(300, 1)),
        MSE,
        regression(12_000, 1),
        cache_bytes=0,
    )
    with pytest.raises(LimitError, match="chunk_size"):
        next(influence.gradients(chunk_size=12_000))


@pytest.mark.parametrize(
    "option",
    [
        {"curvature": "fisher"},
        {"damping": -1},
        {"damping": float("nan")},
        {"damping": None},
        {"tolerance": "tight"},
        {"tolerance": 1},
        {"max_iterations": 2.5},
        {"cache_bytes": None},
        {"tolerance": 0},
        {"solver": "lissa"},
        {"max_iterations": 0},
        {"cache_bytes": -1},
    ],
)
def test_a_bad_option_is_named(option):
    with pytest.raises((InputError, InputTypeError), match=next(iter(option))):
        Influence(mlp(), MSE, regression(5), **option)


def test_bad_arguments_are_named():
    influence = Influence(nn.Linear(4, 1), MSE, regression(6))
    with pytest.raises(InputError, match=r"shape \(5,\)"):
        influence.solve(torch.ones(4))
    with pytest.raises(InputError, match="not finite"):
        influence.solve(torch.full((5,), torch.nan))
    with pytest.raises(InputError, match="k is 7"):
        influence.top_k(regression(2), 7)
    with pytest.raises(InputError, match=r"k is 2\.0"):
        influence.top_k(regression(2), 2.0)
    with pytest.raises(InputError, match=r"chunk_size is 2\.5"):
        next(influence.gradients(chunk_size=2.5))


def log_cosh(output, target):
    return (output - target).cosh().log().mean()


def cauchy(output, target):
    return (output - target).square().log1p().mean()


@pytest.mark.parametrize(
    "loss",
    [
        nn.L1Loss(),
        nn.HuberLoss(delta=1e-3),
        lambda o, t: ((o - t).abs() - 0.1).relu(),
        lambda o, t: ((o - t).abs() - 0.1).relu() + 0.1 * (o - t) ** 2,
        lambda o, t: ((o - t).abs() - 1).relu(),
    ],
)
def test_the_hessian_of_a_kinked_loss_is_refused(loss):
    with pytest.raises(UnsupportedError, match="kinks"):
        Influence(nn.Linear(4, 1), loss, regression(20), curvature="hessian")


@pytest.mark.parametrize("loss", [cauchy, log_cosh])
@pytest.mark.parametrize("spread", [1, 10])
def test_the_hessian_of_a_smooth_robust_loss_on_few_rows(loss, spread):
    model, (x, y) = nn.Linear(4, 1).double(), regression(20, dtype=torch.float64)
    rows, basis = (x, spread * y), torch.eye(5).double()
    hessian = torch.stack([reference.hessian_by_differences(model, loss, rows, v) for v in basis])
    influence = Influence(model, loss, rows, curvature="hessian")
    assert error(influence.curvature_product(basis), hessian) < 1e-6


def test_gauss_newton_of_a_smooth_robust_loss_on_few_rows_is_exact():
    model, (x, y) = mlp(outputs=2), regression(20, outputs=2)
    rows = x, 2.5 * y
    expected = reference.scores(model, log_cosh, rows, rows, 0.01)
    assert error(Influence(model, log_cosh, rows).scores(rows), expected) < 1e-4
