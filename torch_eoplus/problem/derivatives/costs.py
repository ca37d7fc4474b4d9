"""Rough costs of operations on a `Linearization`, from which a solver is chosen."""

from dataclasses import dataclass

from torch import Tensor

from torch_eoplus.problem.derivatives.jacobians.parts import MEMORY_COST
from torch_eoplus.problem.derivatives.jacobians.row_chunks import profile
from torch_eoplus.problem.derivatives.linearization import Linearization


@dataclass(frozen=True)
class Costs:
    """Times in float32 multiplications, summed over ranks so that every rank decides alike.

    Attributes:
        outputs: Rows times outputs a row, the height of the Jacobian.
        overhead: Of a push or a pull, however many vectors it takes.
        vector: Of each of those vectors.
        kernel: Of the inner products of one gradient with the whole Jacobian.
        gradient_size: How many numbers hold one row's gradient.
        most_kernels: How many of those inner products fit in the budget; 0 on the general path.
    """

    outputs: int
    overhead: float
    vector: float
    kernel: float
    gradient_size: int
    most_kernels: int

    def product(self, count: int) -> float:
        """Return the cost of a Gauss-Newton product with `count` vectors."""
        return 2 * (self.overhead + count * self.vector)


def estimate_costs(at: Linearization, factors: Tensor) -> Costs:
    """Return the costs when the gradients in a kernel are scaled by `factors`, shape (p,)."""
    rows, size = len(at.outputs), len(at.theta)
    outputs = at.problem.rows.count * at.width
    one_pass = 2.0 * rows * (size + MEMORY_COST * profile(at.problem).activations)
    own = Costs(outputs, one_pass, one_pass, outputs * size / at.problem.ranks.size, size, 0)
    if at.kept and at.layered:
        block, streamed = at.kept[0][1], 1 - at.kept[-1][0].stop / rows
        fixed, scale = block.product_cost(0), rows / block.rows
        kernel_cost, gradient_size = block.scaled_costs(factors)
        kernel_bytes = at.theta.element_size() * (rows * at.width + 3 * gradient_size)
        own = Costs(
            outputs,
            scale * fixed + streamed * at.width * one_pass,
            scale * (block.product_cost(1) - fixed),
            scale * kernel_cost,
            gradient_size,
            at.spare_bytes // kernel_bytes,
        )
    every: list[Costs] = at.problem.ranks.gather(own)
    return Costs(
        outputs,
        sum(one.overhead for one in every),
        sum(one.vector for one in every),
        sum(one.kernel for one in every),
        max(one.gradient_size for one in every),
        min(one.most_kernels for one in every),
    )
