"""Cross-entropy through a model's last projection, for a few tokens' logits at a time."""

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_eoplus.numerics.products import matmul

_TILE_ELEMENTS = 2**22


@dataclass(frozen=True)
class Head:
    """Maps states of shape (tokens, width) to logits. With no `weight`, they are the logits.

    Derivatives are with respect to the states, and nothing here is recorded by autograd.
    """

    weight: Tensor | None = None
    bias: Tensor | None = None

    def classes(self, states: Tensor) -> int:
        """Return the size of the vocabulary."""
        return states.shape[-1] if self.weight is None else len(self.weight)

    def losses(self, states: Tensor, labels: Tensor, slopes: Tensor | None = None) -> Tensor:
        """Return each token's loss, and write its derivative into `slopes` if that is given."""
        losses = states.new_empty(len(states))
        for own, logits in self._logits(states):
            chosen = logits.gather(1, labels[own, None])
            totals = logits.exp_().sum(1, keepdim=True)
            losses[own] = (totals.log() - chosen)[:, 0]
            if slopes is not None:
                slopes[own] = (
                    self._back(logits.scatter_add_(1, labels[own, None], -totals)) / totals
                )
        return losses

    def random_slopes(self, states: Tensor, signs: Tensor, starts: Tensor) -> Tensor:
        """Return √p·z − p·Σ√p·z, whose variance is the curvature, for z = signs[start:] a token.

        Unlike the slope for a drawn label, each has a part in every unlikely word.
        """
        slopes, windows = torch.empty_like(states), signs.unfold(0, self.classes(states), 1)
        for own, logits in self._logits(states):
            roots = logits.mul_(0.5).exp_()
            sizes, mixed = roots.norm(dim=1, keepdim=True), windows[starts[own]].mul_(roots)
            mixed.addcmul_(roots.square_(), mixed.sum(1, keepdim=True) / sizes.square(), value=-1)
            slopes[own] = self._back(mixed) / sizes
        return slopes

    def curved(self, states: Tensor, labels: Tensor, moves: Tensor) -> tuple[Tensor, Tensor]:
        """Return the curvature times (r, tokens, width) `moves`, and their change of each loss."""
        products, changes = torch.empty_like(moves), moves.new_empty(moves.shape[:2])
        for own, logits in self._logits(states):
            chances = logits.exp_().div_(logits.sum(1, keepdim=True))
            for index, move in enumerate(moves):
                moved = self._project(move[own])
                moved -= (moved[:, None] @ chances[:, :, None])[:, 0]
                changes[index, own] = -moved.gather(1, labels[own, None])[:, 0]
                products[index, own] = self._back(moved.mul_(chances))
        return products, changes

    def _logits(self, states: Tensor) -> Iterator[tuple[slice, Tensor]]:
        """Yield tiles of logits, less their largest, that may be overwritten."""
        elements = _TILE_ELEMENTS * (1 if states.device.type == "cpu" else 8)
        step = max(1, elements // self.classes(states))
        for start in range(0, len(states), step):
            logits = self._project(states[start : start + step])
            logits = logits if self.bias is None else logits.add_(self.bias)
            yield slice(start, start + step), logits.sub_(logits.amax(1, keepdim=True))

    def _project(self, states: Tensor) -> Tensor:
        return states.clone() if self.weight is None else matmul(states, self.weight.T)

    def _back(self, cotangents: Tensor) -> Tensor:
        return cotangents if self.weight is None else matmul(cotangents, self.weight)
