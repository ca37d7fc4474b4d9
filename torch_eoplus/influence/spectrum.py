"""Pseudo-inverses of small symmetric matrices whose coordinates have unrelated units."""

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
        kept = values.abs() > cutoff * (values.abs().max() if len(values) else 0)
        vectors = vectors * scale[:, None]
        self.values = values[kept]
        self.signs = self.values.sign()
        self.root = (vectors[:, kept] * self.values.abs().rsqrt()).T
        self.rank = len(self.values)
        if moore_penrose and self.rank < len(matrix):
            null = torch.linalg.qr(vectors[:, ~kept]).Q
            self.root = self.root - self.root @ null @ null.T

    def __call__(self, vectors: Tensor) -> Tensor:
        """Return the pseudo-inverse times vectors of shape (..., size), in float64."""
        return (vectors.double() @ self.root.T * self.signs) @ self.root
