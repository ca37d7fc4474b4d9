"""Solves exactly within the span of some rows' gradients, leaving the rest to the iteration.

Those gradients span most of the directions of large curvature. Their inner products with all
other rows follow from layer inputs and slopes, at far less than the cost of a product each.
"""

import torch
from torch import Tensor

from torch_eoplus.influence.curvature import GaussNewton
from torch_eoplus.influence.direct import factor_solve
from torch_eoplus.numerics.products import matmul
from torch_eoplus.problem.derivatives.costs import Costs
from torch_eoplus.problem.derivatives.jacobians.layered import LayeredJacobian

_TILE_ELEMENTS = 2**19


def deflation_cost(costs: Costs, rank: int) -> float:
    """Return the cost of building a `Deflation`."""
    return rank * (costs.kernel + 2 * costs.outputs * rank + 8 * rank**2)


class Deflation:
    """For B = RᵀR + D, a basis Q that is orthonormal under D, with R·Qᵀ and (Q·B·Qᵀ)⁻¹.

    Q is `_whitening` times the `_lines`, which are some lines of R divided by D.

    Attributes:
        usable: False if rounding left the small matrices without a factor.
    """

    def __init__(self, curvature: GaussNewton, damping: Tensor, rank: int) -> None:
        self._curvature, self._damping = curvature, damping
        self._ranks = curvature.linearization.problem.ranks
        lines = curvature.root_lines(_sampled_lines(curvature, rank))
        self._lines = lines.scaled(1 / damping)
        whitening, overlaps, failed = _whitened(lines.kernel(self._lines)[:, 0])
        self._whitening = whitening.to(damping.dtype)
        self._responses, curved = self._respond()
        self._factor, also_failed = torch.linalg.cholesky_ex(overlaps + self._ranks.sum(curved))
        self.usable = not any(self._ranks.gather(bool(failed | also_failed)))

    def start(self, residuals: Tensor, *, large: bool) -> tuple[Tensor, Tensor]:
        """Return the best solutions within the span, and B times them.

        For `large` residuals, the rounding in the stored R·Qᵀ would exceed a usual tolerance.
        """
        weights = factor_solve(self._factor, self._project(residuals))
        solutions = self._expand(weights, torch.zeros_like(residuals))
        if large:
            return solutions, self._finish(solutions, self._curvature.root_product(solutions))
        return solutions, self._finish(solutions, matmul(weights, self._responses.T))

    def product(self, directions: Tensor, residuals: Tensor) -> tuple[Tensor, Tensor]:
        """Make the directions conjugate to the span, in place. Return them, and B times them.

        What rounding has left of `residuals` inside the span is solved for as well (A-DEF2 of
        Tang, Nabben, Vuik and Erlangga).
        """
        pushed = self._curvature.root_product(directions)
        inside = self._project(residuals.addcmul(directions, self._damping, value=-1))
        weights = factor_solve(
            self._factor, inside - self._ranks.sum(matmul(pushed, self._responses))
        )
        directions = self._expand(weights, directions)
        return directions, self._finish(directions, pushed + matmul(weights, self._responses.T))

    def _respond(self) -> tuple[Tensor, Tensor]:
        """Return R·Qᵀ for this rank's lines, and its Gram matrix."""
        at, rank = self._curvature.linearization, self._lines.rows
        responses = self._damping.new_empty(len(at.outputs), at.width, rank)
        gram = self._damping.new_zeros(rank, rank)
        step = max(1, max(_TILE_ELEMENTS // rank, 2 * rank) // at.width)
        for span, jacobian in at.blocks(rank):
            for start in range(0, jacobian.rows, step):
                few = jacobian[start : start + step]
                rows = slice(span.start + start, span.start + start + few.rows)
                if isinstance(few, LayeredJacobian):
                    kernel = few.kernel(self._lines).permute(2, 0, 1)
                else:
                    kernel = few.push(self._lines.dense()[:, 0])
                kernel = self._curvature.weighted[rows].root_transposed(kernel).flatten(1).T
                whitened = matmul(kernel, self._whitening.T)
                responses[rows] = whitened.unflatten(0, (-1, at.width))
                gram += matmul(whitened.T, whitened)
        return responses.flatten(0, 1), gram.double()

    def _project(self, vectors: Tensor) -> Tensor:
        return self._lines.push(vectors)[..., 0] @ self._whitening.T

    def _expand(self, weights: Tensor, total: Tensor) -> Tensor:
        return self._lines.pull((weights @ self._whitening)[..., None], total)

    def _finish(self, vectors: Tensor, pushed: Tensor) -> Tensor:
        return self._curvature.root_transposed_product(pushed).addcmul_(vectors, self._damping)


def _whitened(gram: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return T that makes T·gram·Tᵀ nearly I, that matrix, and whether the factoring failed."""
    # Lines that repeat others differ from them only by rounding, which must not be magnified.
    jitter = torch.finfo(gram.dtype).eps ** 0.6
    diagonal = gram.diagonal().double()
    scale = torch.where(diagonal > 0, diagonal.rsqrt(), 0)
    identity = torch.diag(torch.ones_like(scale))
    factor, failed = torch.linalg.cholesky_ex(gram * scale * scale[:, None] + jitter * identity)
    inverse = torch.linalg.solve_triangular(factor, identity, upper=False)
    rounded = inverse.to(gram.dtype)
    # A tenth of the jitter is left in, to keep the result definite.
    return inverse * scale, identity - 0.9 * jitter * matmul(rounded, rounded.T), failed


def _sampled_lines(curvature: GaussNewton, count: int) -> Tensor:
    """Draw `count` lines of R over all ranks, by their curvature; return this rank's indices."""
    at, ranks = curvature.linearization, curvature.linearization.problem.ranks
    units, output_curvature = torch.diag(at.theta.new_ones(at.width)), curvature.weighted
    sizes = [
        output_curvature.root(unit.expand_as(output_curvature.scale)).norm(dim=1) for unit in units
    ]
    weights = torch.stack(sizes, dim=1).flatten().double().square()
    used = (at.problem.rows.shares > 0).repeat_interleave(at.width)
    generator = torch.Generator().manual_seed(ranks.rank)
    waits = torch.empty(len(weights), dtype=torch.float64, device="cpu")
    waits = waits.exponential_(generator=generator).to(weights.device) / weights.clamp(min=1e-200)
    soonest, lines = waits.masked_fill(~used, torch.inf).topk(min(count, len(waits)), largest=False)
    if ranks.size > 1:
        lines = lines[soonest <= ranks.concatenate(soonest).kthvalue(count).values]
    return lines.sort().values
