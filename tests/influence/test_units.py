"""Features in wildly different units, where a small Euclidean residual proves nothing."""

import copy

import pytest
import torch
from torch import nn

import torch_eoplus as eo
from tests.influence import reference
from tests.influence.reference import error, mlp, regression
from torch_eoplus.errors import SolverError
from torch_eoplus.influence import Influence
from torch_eoplus.influence.curvature import GaussNewton
from torch_eoplus.influence.inverse import InverseCurvature, truncated_solve
from torch_eoplus.problem.derivatives.linearization import Linearization
from torch_eoplus.problem.problem import Problem

MSE = nn.MSELoss()
DTYPES = (torch.float32, torch.float64)


def in_units(model, rows, pattern):
    """Return rows with rescaled features, and rescale the first weights to match."""
    weight = next(model.parameters())
    (x, y), units = regression(rows, weight.shape[1]), torch.ones(weight.shape[1])
    if pattern == "all":
        units = torch.logspace(-4, 6, len(units))
    else:
        units[0] = 1e6 if pattern == "offset" else pattern
    if pattern == "offset":
        x[:, 0] = 1 + 1e-3 * x[:, 0]
    weight.data /= units
    return x * units, y


def exact(model, rows):
    """Return the gradients and the Gauss-Newton matrix of the model's float64 twin."""
    twin = copy.deepcopy(model).double()
    return reference.gradients_and_gauss_newton(twin, MSE, rows[0].double(), rows[1].double())


def solved(matrix, vectors):
    """Cholesky's accuracy does not depend on the units."""
    return torch.cholesky_solve(vectors.double().T, torch.linalg.cholesky(matrix)).T


def score_error(influence, model, rows, damping):
    gradients, matrix = exact(model, rows)
    expected = solved(reference.damped(matrix, damping), gradients[:3]) @ gradients.T
    return error(influence.scores((rows[0][:3], rows[1][:3])), expected)


def hidden_layer_in_large_units(scale):
    """Return a model that passes a large feature on, so that its activations are collinear."""
    model, (x, y) = nn.Sequential(nn.Linear(4, 24), nn.ReLU(), nn.Linear(24, 1)), regression(100)
    x[:, 0] *= scale
    return model, (x, y)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("curvature", ["gauss_newton", "hessian"])
@pytest.mark.parametrize("damping", [0, 0.01])
@pytest.mark.parametrize("pattern", [1e4, 1e6, "all"])
def test_linear_scores(pattern, damping, curvature, dtype):
    model = nn.Linear(30, 1).to(dtype)
    rows = in_units(model, 100, pattern)
    influence = Influence(model, MSE, rows, curvature=curvature, damping=damping, solver="cg")
    assert score_error(influence, model, rows, damping) < 3e-4
    assert influence.report.residual <= 1e-4


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("damping", [0, 0.01])
def test_a_large_feature_that_is_nearly_constant(damping, dtype):
    model = nn.Linear(30, 1).to(dtype)
    rows = in_units(model, 100, "offset")
    influence = Influence(model, MSE, rows, damping=damping, solver="cg")
    assert score_error(influence, model, rows, damping) < 1e-3


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("pattern", [1e6, "all"])
@pytest.mark.parametrize(
    "options", [{"solver": "cg"}, {"solver": "cg", "cache_bytes": 0}, {"solver": "row_cholesky"}]
)
def test_network_scores(options, pattern, dtype):
    model = mlp(width=12).to(dtype)
    rows = in_units(model, 100, pattern)
    assert score_error(Influence(model, MSE, rows, **options), model, rows, 0.01) < 3e-4


def test_a_kernel_of_the_rows_that_one_feature_swamps_is_replaced():
    model = mlp(width=24)
    rows = in_units(model, 40, 1e9)
    with pytest.raises(SolverError, match="standardise"):
        Influence(model, MSE, rows, solver="row_cholesky").scores(rows)
    assert score_error(Influence(model, MSE, rows), model, rows, 0.01) < 3e-4


@pytest.mark.parametrize("solver", ["cg", "cholesky"])
def test_collinear_activations_are_solved_or_refused_by_precision(solver):
    model, rows = hidden_layer_in_large_units(1e6)
    with pytest.raises(SolverError, match=r"rounding.*float64 model.*standardise"):
        Influence(model, MSE, rows, solver=solver).scores(rows)
    influence = Influence(model.double(), MSE, rows, solver=solver)
    assert score_error(influence, model, rows, 0.01) < 1e-3


@pytest.mark.parametrize("solver", ["cg", "cholesky"])
def test_a_float32_hessian_of_collinear_large_features_is_refused(solver):
    model, (x, y) = nn.Linear(4, 1), regression(100)
    x[:, 1] = 1e5 * x[:, 0] + 1e2 * x[:, 1]
    x[:, 0] *= 1e5
    with pytest.raises(SolverError, match="float64 model"):
        Influence(model, MSE, (x, y), curvature="hessian", solver=solver).scores((x, y))


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("kind", ["constant", "proportional", "random"])
def test_damping_for_each_parameter_and_the_reported_residual(kind, dtype):
    model = nn.Linear(30, 1).to(dtype)
    rows = in_units(model, 100, 1e6)
    gradients, matrix = exact(model, rows)
    shapes = {
        "constant": torch.ones(31),
        "proportional": matrix.diagonal(),
        "random": torch.rand(31),
    }
    damping, vectors = 0.01 * shapes[kind].to(dtype), gradients[:3].to(dtype)
    matrix = matrix + damping.diag()
    problem = Problem(model, MSE, rows)
    with problem.session():
        curvature = GaussNewton(Linearization(problem))
        solutions, report = InverseCurvature(curvature, damping, solver="cg").solve(vectors)
        rough = truncated_solve(curvature, damping, vectors, 0.01, 20)
    expected = solved(matrix, vectors) @ gradients.T
    assert error(solutions.double() @ gradients.T, expected) < 3e-4
    assert error(rough.double() @ gradients.T, expected) < 0.05
    gaps = (solutions.double() @ matrix - vectors).norm(dim=1) / vectors.norm(dim=1)
    assert report.residual == pytest.approx(float(gaps.max()), abs=1e-6)


def test_well_scaled_features_need_no_diagonal(monkeypatch):
    monkeypatch.setattr(GaussNewton, "diagonal", lambda _: pytest.fail("It costs passes."))
    model, rows = mlp(width=24), regression(300)
    assert score_error(Influence(model, MSE, rows, solver="cg"), model, rows, 0.01) < 3e-4


@pytest.mark.parametrize("damping", [None, 0.01])
def test_the_correction_by_conjugate_gradients(damping):
    model = mlp(width=12)
    x, y = in_units(model, 150, 1e6)

    def change(solver):
        method = eo.Analytic(solver=solver, damping=damping, steps=1)
        moment, moved = eo.KnownMean(lambda batch: batch[1], 0.0), copy.deepcopy(model)
        corrector = eo.ControlVariateCorrector(model, MSE, moment, method=method, guard=False)
        corrector.fit((x, y)).apply(moved)
        return (moved(x) - model(x)).detach()

    assert error(change("cg"), change("cholesky")) < 0.01
