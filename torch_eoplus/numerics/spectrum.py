"""Functions of symmetric matrices: dense pseudo-inverses, and Lanczos approximations."""

from collections.abc import Callable

import torch
from torch import Tensor


class Spectrum:
    """The eigendecomposition of a symmetric matrix, after scaling it to a unit diagonal.

    Without the scaling, a coordinate in small units would pass for a null direction.

    Attributes:
        root: Shape (rank, size). The pseudo-inverse is rootᵀ·diag(signs)·root.
        values: The scaled eigenvalues that were kept, in increasing order.
    """

    def __init__(
        self, matrix: Tensor, cutoff: float = 1e-11, *, moore_penrose: bool = False
    ) -> None:
        """Drop eigenvalues below `cutoff` times the largest.

        Args:
            matrix: Symmetric, in float64.
            cutoff: Relative size of the matrix's rounding noise.
            moore_penrose: Make the inverse vanish on the null space. It then is the textbook one,
                and for a singular matrix depends on the units.
        """
        diagonal = matrix.diagonal().abs()
        scale = torch.where(diagonal > 0, diagonal, 1).rsqrt()
        values, vectors = torch.linalg.eigh(matrix * scale * scale[:, None])
        sizes, vectors = values.abs(), vectors * scale[:, None]
        kept = sizes > cutoff * (sizes.max() if len(values) else 0)
        self.rank = int(kept.sum())
        self.values, self.root = values, vectors.T * sizes.rsqrt()[:, None]
        if self.rank < len(matrix):
            self.values, self.root = values[kept], self.root[kept]
            if moore_penrose:
                null = torch.linalg.qr(vectors[:, ~kept]).Q
                self.root = self.root - self.root @ null @ null.T
        self.signs = self.values.sign()

    def __call__(self, vectors: Tensor) -> Tensor:
        """Return the pseudo-inverse times vectors of shape (..., size), in float64."""
        return (vectors.double() @ self.root.T * self.signs) @ self.root


def matrix_function(
    product: Callable[[Tensor], Tensor],
    function: Callable[[Tensor], Tensor],
    vectors: Tensor,
    steps: int,
) -> Tensor:
    """Approximate f(A)·v for each of the non-zero (r, size) vectors, in `steps` products."""
    lengths = vectors.norm(dim=1, keepdim=True)
    basis = vectors.new_zeros(len(vectors), steps, vectors.shape[1])
    projected = vectors.new_zeros(len(vectors), steps, steps)
    basis[:, 0] = vectors / lengths
    floor = torch.finfo(vectors.dtype).eps ** 0.5
    for step in range(steps):
        image, known = product(basis[:, step])[:, None], basis[:, : step + 1]
        overlaps = image @ known.mT
        projected[:, step, : step + 1] = overlaps[:, 0]
        if step + 1 < steps:
            rest = image - overlaps @ known
            rest = (rest - rest @ known.mT @ known)[:, 0]  # Once more, against rounding.
            length = rest.norm(dim=1, keepdim=True)
            is_new = length > floor * image.norm(dim=2)
            basis[:, step + 1] = torch.where(is_new, rest / length, 0)
    values, rotation = torch.linalg.eigh(projected)
    weights = (rotation[:, :1] * function(values)[:, None]) @ rotation.mT
    return lengths * (weights @ basis)[:, 0]
