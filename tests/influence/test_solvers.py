import pytest
import torch
from torch import nn
from torch.overrides import TorchFunctionMode

from tests.influence import reference
from tests.influence.reference import error, mlp, regression
from torch_eoplus.errors import InputError, LimitError, SolverError
from torch_eoplus.influence import Influence
from torch_eoplus.influence.curvature import GaussNewton
from torch_eoplus.influence.inverse import InverseCurvature, truncated_solve
from torch_eoplus.numerics.products import matmul
from torch_eoplus.problem.derivatives.linearization import Linearization
from torch_eoplus.problem.problem import Problem

MSE = nn.MSELoss()
SOLVERS = ("cholesky", "row_cholesky", "cg")


@pytest.fixture(scope="module")
def network():
    """A model with 1,379 parameters and three outputs, its rows, and its dense curvature."""
    torch.manual_seed(0)
    model, rows = mlp(6, 32, 3), (2 * torch.randn(400, 6), torch.randint(3, (400,)))
    return model, rows, reference.gradients_and_gauss_newton(model, nn.CrossEntropyLoss(), *rows)[1]


def residual(matrix, solutions, vectors):
    gap = solutions.double() @ matrix - vectors
    return float((gap.norm(dim=1) / vectors.double().norm(dim=1)).max())


@pytest.mark.parametrize("solver", SOLVERS)
def test_the_reported_residual_is_the_true_one(network, solver):
    model, rows, matrix = network
    vectors = torch.randn(5, len(matrix))
    influence = Influence(model, nn.CrossEntropyLoss(), rows, solver=solver, tolerance=1e-3)
    true = residual(reference.damped(matrix, 0.01), influence.solve(vectors), vectors)
    assert influence.report.solver == solver
    assert true <= 1e-3
    assert influence.report.residual == pytest.approx(true, abs=1e-5)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("pattern", ["tensor", "input", "parameter"])
def test_damping_that_differs_between_parameters(network, solver, pattern):
    model, rows, matrix = network
    problem = Problem(model, nn.CrossEntropyLoss(), rows)
    shapes = {"tensor": lambda s: (), "input": lambda s: s[-1:], "parameter": lambda s: s}[pattern]
    parts = [(10 ** (-3 * torch.rand(shapes(p.shape)))).expand_as(p) for p in model.parameters()]
    damping, vectors = torch.cat([part.flatten() for part in parts]), torch.randn(12, len(matrix))
    with problem.session():
        solutions = InverseCurvature(GaussNewton(Linearization(problem)), damping, solver=solver)(
            vectors
        )
    assert residual(matrix + damping.diag(), solutions, vectors) < 2e-4


def test_deflation_cuts_the_iterations(network, monkeypatch):
    model, rows, matrix = network
    vectors = torch.randn(4, len(matrix))

    def iterations():
        influence = Influence(model, nn.CrossEntropyLoss(), rows, solver="cg", damping=1e-3)
        assert residual(reference.damped(matrix, 1e-3), influence.solve(vectors), vectors) < 2e-4
        return influence.report.iterations

    deflated = iterations()
    monkeypatch.setattr("torch_eoplus.influence.conjugate._MOST_RANK", 0)
    monkeypatch.setattr("torch_eoplus.influence.conjugate._PLAIN_ITERATIONS", 10**6)
    assert deflated <= 0.6 * iterations()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_repeated_zero_tiny_and_huge_vectors_in_one_block(network, dtype):
    model, rows, matrix = network
    first, second = torch.randn(2, len(matrix))
    vectors = torch.stack([first, first, second, first + second, 1e-30 * first, 1e25 * second])
    twin = mlp(6, 32, 3).to(dtype)
    twin.load_state_dict(model.state_dict())
    influence = Influence(twin, nn.CrossEntropyLoss(), rows, solver="cg")
    solutions = influence.solve(torch.cat([vectors, torch.zeros(1, len(matrix))]))
    assert residual(reference.damped(matrix, 0.01), solutions[:-1], vectors) < 2e-4
    assert not solutions[-1].any()
    assert not influence.solve(torch.zeros(len(matrix))).any()


def test_float32_that_stalls_moves_to_float64(network):
    model, rows, _ = network
    options = {"damping": 1e-7, "tolerance": 1e-7}
    influence = Influence(model, nn.CrossEntropyLoss(), rows, solver="cg", **options)
    direct = Influence(model, nn.CrossEntropyLoss(), rows, solver="cholesky", **options)
    test = rows[0][:8] + 0.1, rows[1][:8]
    assert error(influence.scores(test), direct.scores(test)) < 1e-3
    assert influence.report.residual <= 1e-7


@pytest.mark.parametrize("solver", SOLVERS)
def test_uneven_batches_and_more_vectors_than_parameters(solver):
    model, (x, y), test = nn.Linear(3, 1), regression(65, 3), regression(9, 3)
    batches = list(zip(x.split(32), y.split(32), strict=True))
    influence = Influence(model, MSE, batches, solver=solver, tolerance=1e-6)
    assert error(influence.scores(test), reference.scores(model, MSE, (x, y), test, 0.01)) < 1e-5


def test_the_solver_follows_the_size():
    def chosen(model, rows):
        influence = Influence(model, MSE, regression(rows))
        influence.scores(regression(4))
        return influence.report.solver

    assert chosen(mlp(), 3000) == "cholesky"
    assert chosen(mlp(width=80), 60) == "row_cholesky"
    assert chosen(mlp(width=80), 3000) == "cg"


def test_no_convergence_is_an_error_unless_a_factor_is_affordable(network):
    model, rows, matrix = network
    options = {"damping": 1e-5, "max_iterations": 1}
    with pytest.raises(SolverError, match=r"residual is .*max_iterations"):
        Influence(model, nn.CrossEntropyLoss(), rows, solver="cg", **options).scores(rows)
    influence = Influence(model, nn.CrossEntropyLoss(), rows, **options)
    influence.solve(torch.ones(len(matrix)))
    assert "cholesky" in influence.report.solver


def test_a_tolerance_below_rounding_ends_in_an_error_not_in_nan():
    influence = Influence(mlp(), MSE, regression(30), solver="cg", tolerance=1e-30)
    with pytest.raises(SolverError, match="rounding"):
        influence.scores(regression(2))


@pytest.mark.parametrize("solver", ["cholesky", "cg"])
def test_hessian_scores_and_negative_curvature(solver):
    model, train = mlp(width=4).double(), regression(20, dtype=torch.float64)
    gradients = reference.gradients_and_gauss_newton(model, MSE, *train)[0]
    basis = torch.eye(gradients.shape[1]).double()
    hessian = torch.stack([reference.hessian_by_differences(model, MSE, train, v) for v in basis])
    lowest = float(torch.linalg.eigvalsh(hessian)[0])
    options = {"curvature": "hessian", "solver": solver, "tolerance": 1e-8}
    with pytest.raises(SolverError, match=r"negative curvature.*gauss_newton.*damping"):
        Influence(model, MSE, train, damping=-lowest / 2, **options).scores(train)
    expected = gradients @ torch.linalg.solve(reference.damped(hessian, -2 * lowest), gradients.T)
    scores = Influence(model, MSE, train, damping=-2 * lowest, **options).scores(train)
    assert error(scores, expected) < 1e-6


@pytest.mark.parametrize("solver", ["cholesky", "cg"])
def test_no_damping(solver):
    model, train = nn.Linear(4, 1), regression(30)
    scores = Influence(model, MSE, train, damping=0, solver=solver).scores(train)
    assert error(scores, reference.scores(model, MSE, train, train, 0)) < 1e-3
    with pytest.raises(SolverError, match="`damping`"):
        Influence(mlp(), MSE, regression(5), damping=0, solver=solver).scores(train)


def test_features_in_very_different_units():
    model, (x, y) = nn.Linear(4, 1), regression(50)
    units = torch.tensor([1e5, 1, 1e-4, 300])
    expected = reference.scores(model, MSE, (x, y), (x, y), 0)
    with torch.no_grad():
        model.weight /= units
    scores = Influence(model, MSE, (x * units, y), damping=0).scores((x * units, y))
    assert error(scores, expected) < 1e-5


@pytest.mark.parametrize(
    ("solver", "rows", "width"), [("cholesky", 5, 130), ("row_cholesky", 17_000, 2)]
)
def test_a_direct_solve_beyond_the_limit_is_refused(solver, rows, width):
    influence = Influence(mlp(width=width), MSE, regression(rows), solver=solver)
    with pytest.raises(LimitError, match=r"16,384.*solver='cg'"):
        influence.scores(regression(1))


def test_row_space_needs_gauss_newton():
    influence = Influence(mlp(), MSE, regression(5), solver="row_cholesky", curvature="hessian")
    with pytest.raises(InputError, match="gauss_newton"):
        influence.scores(regression(1))


def test_the_diagonal_and_the_matrix(network):
    model, rows, matrix = network
    problem = Problem(model, nn.CrossEntropyLoss(), rows)
    with problem.session():
        curvature = GaussNewton(Linearization(problem))
        assert error(curvature.matrix, matrix) < 1e-5
        assert error(curvature.diagonal(), matrix.diagonal()) < 1e-5
        vectors, damping = torch.randn(2, len(matrix)), torch.full((len(matrix),), 0.1)
        rough = truncated_solve(curvature, damping, vectors, 1e-3, 100)
        assert residual(reference.damped(matrix, 0.1), rough, vectors) < 2e-3


def test_an_iteration_reads_from_the_device_once(network):
    class Reads(TorchFunctionMode):
        count = 0

        def __torch_function__(self, func, types, args=(), kwargs=None):
            reading = "item tolist __bool__ __float__ __int__ __index__ cpu nonzero cholesky_solve"
            self.count += func.__name__ in reading.split() or func is torch.linalg.eigh
            return func(*args, **(kwargs or {}))

    def reads_and_iterations(tolerance):
        model, rows, matrix = network
        influence = Influence(model, nn.CrossEntropyLoss(), rows, solver="cg", tolerance=tolerance)
        with Reads() as reads:
            influence.solve(torch.eye(8, len(matrix)))
        return reads.count, influence.report.iterations

    few, many = reads_and_iterations(0.5), reads_and_iterations(1e-4)
    assert 0 < many[0] - few[0] <= many[1] - few[1]


@pytest.mark.parametrize("layouts", [(0, 0), (0, 1), (1, 0), (1, 1), (2, 2)])
def test_large_products_in_every_layout(layouts):
    def stored(matrix, layout):
        return (matrix, matrix.T.contiguous().T, matrix.repeat(1, 2)[:, : matrix.shape[1]])[layout]

    left, right = torch.randn(300, 200), torch.randn(200, 150)
    found = matmul(stored(left, layouts[0]), stored(right, layouts[1]))
    assert error(found, left.double() @ right.double()) < 1e-6
