"""One peer on one saved task. `influence_speed` runs it with the peers' own interpreter."""

import argparse
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import torch
from curvlinops import CGInverseLinearOperator, GGNLinearOperator, JacobianLinearOperator
from curvlinops.examples import IdentityLinearOperator
from pydvl.influence.torch.base import TensorOperator
from pydvl.influence.torch.operator import CgOperator
from pydvl.influence.torch.preconditioner import NystroemPreconditioner
from torch import Tensor
from torch.nn.attention import SDPBackend, sdpa_kernel

from benchmarks.influence_ekfac import Ekfac
from benchmarks.influence_tasks import DAMPING, TOLERANCE, Task, seconds

Result = tuple[Tensor, Tensor | None]
"""The scores, and the solutions of the test rows' systems if the peer gives them."""


class Curvlinops(TensorOperator):
    """curvlinops' Gauss-Newton operator in the form that pyDVL's solvers take."""

    device, dtype = torch.device("cpu"), torch.float32

    def __init__(self, operator: Any) -> None:
        self.operator = operator

    @property
    def input_size(self) -> int:
        return self.operator.shape[0]

    def to(self, device: torch.device) -> "Curvlinops":
        return self

    def _apply_to_vec(self, vec: Tensor) -> Tensor:
        return self.operator @ vec

    def _apply_to_mat(self, mat: Tensor) -> Tensor:
        return (self.operator @ mat.T.contiguous()).T


def block_cg(operator: Any, gradients: Tensor, rank: int) -> Tensor:
    wrapped, preconditioner = Curvlinops(operator), None
    if rank:
        preconditioner = NystroemPreconditioner(rank)
        preconditioner.fit(wrapped, DAMPING)
    # pyDVL compares the residual's norm with the square of rtol.
    solver = CgOperator(
        wrapped, DAMPING, TOLERANCE**0.5, 0.0, 500, preconditioner=preconditioner, use_block_cg=True
    )
    return solver.apply(gradients)


def curvlinops_cg(operator: Any, gradients: Tensor) -> Tensor:
    identity = IdentityLinearOperator(operator._in_shape, operator.device, operator.dtype)
    # It stops on the mean residual of the vectors, so this lets the worst reach about TOLERANCE.
    inverse = CGInverseLinearOperator(
        operator + DAMPING * identity, tolerance=TOLERANCE / 2, max_iter=500, eps=0
    )
    return (inverse @ gradients.T.contiguous()).T


def exact(solve: Callable[[Any, Tensor], Tensor], task: Task, rows: int) -> Result:
    parameters = list(task.model.parameters())
    batches = list(zip(*(column.split(rows) for column in task.train), strict=True))
    options = {"check_deterministic": False, "num_data": len(task.train[0])}
    operator = GGNLinearOperator(task.model, task.loss, parameters, batches, **options)
    solutions = solve(operator, task.test_gradients())
    pushed = JacobianLinearOperator(task.model, parameters, batches, **options) @ solutions.T
    slopes = task.slopes()
    return (pushed.reshape(*slopes.shape, -1) * slopes[..., None]).sum(1).T, solutions


def ekfac(task: Task, rows: int) -> Result:
    with Ekfac(task, rows) as peer:
        return peer.scores(DAMPING), None


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("peer", choices=["pydvl", "pydvl-nystrom", "curvlinops", "kronfluence"])
    parser.add_argument("task", type=Path, help="the task; the result is saved beside it")
    parser.add_argument("--threads", type=int, default=1)
    parser.add_argument("--batch-rows", type=int, default=256)
    parser.add_argument("--nystrom-rank", type=int, default=64)
    arguments = parser.parse_args()
    torch.set_num_threads(arguments.threads)
    # The peers cannot differentiate the fused attention kernels twice.
    torch.backends.mha.set_fastpath_enabled(False)
    results: list[Result] = []

    def run(task: Task) -> None:
        if arguments.peer == "kronfluence":
            results.append(ekfac(task, arguments.batch_rows))
        else:
            rank = arguments.nystrom_rank if arguments.peer == "pydvl-nystrom" else 0
            solve = (
                curvlinops_cg if arguments.peer == "curvlinops" else partial(block_cg, rank=rank)
            )
            results.append(exact(solve, task, arguments.batch_rows))

    warm, task = (torch.load(arguments.task, weights_only=False) for _ in range(2))
    warm.train = (warm.train[0][:4], warm.train[1][:4])
    with sdpa_kernel(SDPBackend.MATH):
        run(warm)  # So that imports on first use are not timed.
        taken = seconds(lambda: run(task), 1)
    torch.save((taken, *results[-1]), arguments.task.with_suffix(".result"))


if __name__ == "__main__":
    main()
