"""A `Problem` whose first pass keeps to a budget of memory, however large its batches."""

from contextlib import suppress
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from torch_eoplus.problem.data import trees
from torch_eoplus.problem.data.forward import Forward, output_and_target
from torch_eoplus.problem.data.trees import Batch
from torch_eoplus.problem.problem import Problem


class BoundedProblem(Problem):
    """Predicts on at most `piece_elements` numbers of a batch at once.

    Attributes:
        with_graph: Whether a batch that needs no cutting may record a graph, to find a frozen body.
    """

    def __init__(
        self, *arguments: Any, piece_elements: int, with_graph: bool, **options: Any
    ) -> None:
        self.piece_elements, self.with_graph = piece_elements, with_graph
        super().__init__(*arguments, **options)

    def _predict(self) -> Any:
        whole, self.forward = self.forward, partial(self._in_pieces, self.forward)
        try:
            return super()._predict()
        finally:
            self.forward = whole

    def _in_pieces(self, forward: Forward, model: nn.Module, batch: Batch) -> tuple[Any, Any]:
        rows = trees.plain_rows(batch) or 0
        elements = sum(tensor.numel() for tensor in trees.tensors(batch)) if rows else 0
        if elements > self.piece_elements:
            # The model may fix the size of its batches. Any other fault comes up again below.
            with suppress(RuntimeError, ValueError, IndexError), torch.no_grad():
                return _joined(
                    forward, model, batch, max(1, rows * self.piece_elements // elements)
                )
        with torch.set_grad_enabled(self.with_graph and torch.is_grad_enabled()):
            return forward(model, batch)


def _joined(forward: Forward, model: nn.Module, batch: Batch, step: int) -> tuple[Tensor, Tensor]:
    starts = range(0, trees.plain_rows(batch) or 0, step)
    pieces = (trees.take(batch, slice(start, start + step)) for start in starts)
    outputs, targets = zip(*(output_and_target(forward, model, p) for p in pieces), strict=True)
    return torch.cat(outputs), torch.cat(targets)
