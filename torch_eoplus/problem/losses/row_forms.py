"""The ways to call a user's own loss so that it gives each row its own value."""

import inspect
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Literal

import torch
from torch import Tensor

from torch_eoplus.problem.losses.divisors import Divisions
from torch_eoplus.problem.losses.layout import Loss, Packed

Calls = Literal["together", "vmap", "loop"]


@dataclass(frozen=True)
class RowForm:
    """One way to get each row's losses, shape (rows, m).

    Attributes:
        batch_loss: The loss as the user gave it.
        function: What is called: the same, or a copy of it without its reduction.
        calls: On all rows together, or on each row alone, by `vmap` or in a loop.
        reshapes: Whether the target first takes the output's shape, as for (n,) against (n, 1).
        copies: How often a lone row is repeated. A bare squeeze() needs it twice.
        divisors: What a row's share is of each of the loss's divisors; None to leave one alone.
        sums: Whether the batch loss is the sum of the lone rows' losses, and not their mean.
    """

    batch_loss: Loss
    function: Loss
    calls: Calls
    reshapes: bool = False
    copies: int = 1
    divisors: tuple[Tensor | None, ...] | None = None
    sums: bool = False

    def __call__(self, output: Tensor, target: Tensor) -> Tensor:
        """Return shape (rows, m)."""
        target = self.target_for(output, target)
        if self.calls == "together":
            return self.function(output, target).reshape(len(output), -1)
        if self.calls == "vmap":
            losses: Tensor = torch.func.vmap(self._alone)(output, target)
        else:
            losses = torch.stack(list(map(self._alone, output, target)))
        return losses.reshape(len(output), 1) / (self.copies if self.sums else 1)

    def target_for(self, output: Tensor, target: Tensor) -> Tensor:
        """Return the target in the shape that the loss needs."""
        return target.reshape(output.shape) if self.reshapes else target

    def total(self, output: Tensor, target: Tensor) -> Tensor:
        """Return the sum of the rows' losses from one call, for a form that calls each alone."""
        value = self.reduced(output, self.target_for(output, target))
        return value if self.sums else value * len(output)

    def _alone(self, output: Tensor, target: Tensor) -> Tensor:
        return self.reduced(*(row.expand(self.copies, *row.shape) for row in (output, target)))

    def reduced(self, output: Tensor, target: Tensor) -> Tensor:
        """Return the loss of these rows together, with its divisors held."""
        fixed = [None if one is None else one * len(output) for one in self.divisors or ()]
        with nullcontext() if self.divisors is None else Divisions(fixed):
            return self.function(output, target)


def shares_outputs(loss: Loss) -> bool:
    """Tell whether each row's output holds a copy of something that all the rows share."""
    return isinstance(loss, Packed) and loss.shares_outputs


def name_of(loss: Loss) -> str:
    """Return what the user calls this loss."""
    loss = inspect.unwrap(loss)
    loss = getattr(loss, "func", loss)
    return str(getattr(loss, "__name__", type(loss).__name__))
