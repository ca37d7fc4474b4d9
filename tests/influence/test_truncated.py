"""The rough solves that a network's steps are made of."""

import torch
from torch import nn

from torch_eoplus.influence.curvature import GaussNewton
from torch_eoplus.influence.inverse import truncated_solve
from torch_eoplus.problem.derivatives.linearization import Linearization
from torch_eoplus.problem.problem import Problem


def test_a_float32_solve_is_the_best_in_its_krylov_space():
    # Large eigenvalues that stand apart are what makes float32 lose orthogonality.
    inputs = torch.randn(300, 40) * torch.cat([torch.tensor([30, 10, 3]), torch.rand(37)])
    problem = Problem(nn.Linear(40, 1, bias=False), nn.MSELoss(), (inputs, torch.randn(300, 1)))
    vector, damping = torch.randn(40), torch.full((40,), 0.5)
    with problem.session():
        found = truncated_solve(GaussNewton(Linearization(problem)), damping, vector[None], 0, 8)

    matrix = 2 * inputs.double().T @ inputs.double() / 300 + damping.diag()
    basis = vector.double()[:, None]
    for _ in range(7):
        basis = torch.linalg.qr(torch.cat([basis, matrix @ basis[:, -1:]], dim=1)).Q
    best = basis @ torch.linalg.solve(basis.T @ matrix @ basis, basis.T @ vector.double())
    assert (found[0] - best).norm() < 1e-3 * best.norm()
