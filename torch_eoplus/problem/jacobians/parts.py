"""The columns of a batch's Jacobian that belong to one stretch of θ."""

from dataclasses import dataclass

import torch
from torch import Tensor

_CHUNK_ELEMENTS = 2**19
"""Intermediates of about this size stay in a CPU's cache."""


@dataclass(frozen=True)
class DensePart:
    """Columns written out, shape (rows, k, size)."""

    span: slice
    values: Tensor

    def push(self, directions: Tensor) -> Tensor:
        """Map (r, size) to (r, rows, k)."""
        return (directions @ self.values.flatten(0, 1).T).unflatten(1, self.values.shape[:2])

    def pull(self, cotangents: Tensor) -> Tensor:
        """Map (r, rows, k) to (r, size)."""
        return cotangents.flatten(1) @ self.values.flatten(0, 1)

    def dense(self) -> Tensor:
        """Return shape (rows, k, size)."""
        return self.values


@dataclass(frozen=True)
class LinearPart:
    """A weight matrix used once a row, whose columns are the outer products slopes ⊗ inputs.

    Attributes:
        inputs: The layer's inputs, shape (rows, in).
        slopes: ∂output/∂(layer's output), shape (rows, k, out).
    """

    span: slice
    inputs: Tensor
    slopes: Tensor

    def push(self, directions: Tensor) -> Tensor:
        """Map (r, size) to (r, rows, k)."""
        weights = directions.reshape(-1, self.inputs.shape[1])
        changes = (self.inputs @ weights.T).unflatten(1, (len(directions), -1))
        return torch.bmm(self.slopes, changes.mT).permute(2, 0, 1)

    def pull(self, cotangents: Tensor) -> Tensor:
        """Map (r, rows, k) to (r, size)."""
        if self.slopes.shape[1] == 1:
            changes = cotangents.transpose(0, 1).contiguous() * self.slopes
        else:
            changes = torch.bmm(cotangents.transpose(0, 1), self.slopes)
        return (changes.flatten(1).T @ self.inputs).reshape(len(cotangents), -1)

    def dense(self) -> Tensor:
        """Return shape (rows, k, size)."""
        return (self.slopes[..., None] * self.inputs[:, None, None]).flatten(2)
