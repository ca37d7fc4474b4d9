"""Collectives over the processes that share the rows. Without a group they do nothing."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from torch_eoplus.errors import RankError


class Ranks:
    """A process group in which a failure on one rank raises on all of them.

    Every collective starts with a roll call. A rank that has raised answers the next roll call
    from `sharing_failures`, so the others learn of it instead of waiting for ever.
    """

    def __init__(self, group: Any = None, device: torch.device | str = "cpu") -> None:
        self.group = group
        self.device = torch.device(device)
        self.size = 1 if group is None else dist.get_world_size(group)
        self.rank = 0 if group is None else dist.get_rank(group)
        self._depth = 0

    def sum(self, local: Tensor) -> Tensor:
        """Return the sum over ranks of a tensor that has the same shape on each."""
        if self.size == 1:
            return local
        total = local.detach().to(self.device).clone(memory_format=torch.contiguous_format)
        self._roll_call()
        dist.all_reduce(total, group=self.group)
        return total.to(local.device)

    def gather(self, local: Any) -> list[Any]:
        """Return every rank's picklable value, in rank order."""
        if self.size == 1:
            return [local]
        self._roll_call()
        return self._exchange(local)

    def concatenate(self, local: Tensor) -> Tensor:
        """Return every rank's rows, in rank order."""
        if self.size == 1:
            return local
        return torch.cat(self.gather(local.cpu().clone())).to(local.device)

    @contextmanager
    def sharing_failures(self) -> Iterator[None]:
        """Raise on every rank when the block raises on any."""
        self._depth += 1
        outermost = self._depth == 1 and self.size > 1
        try:
            yield
        except RankError:
            raise
        except Exception as error:
            if outermost:
                self._roll_call(error)
            raise
        else:
            if outermost:
                self._roll_call()
        finally:
            self._depth -= 1

    def _roll_call(self, error: Exception | None = None) -> None:
        failures = torch.tensor([int(error is not None)], device=self.device)
        dist.all_reduce(failures, group=self.group)
        if not failures.item():
            return
        reports = self._exchange(None if error is None else f"{type(error).__name__}: {error}")
        if error is None:
            rank = next(rank for rank, report in enumerate(reports) if report is not None)
            raise RankError(f"Rank {rank} failed with {reports[rank]}")

    def _exchange(self, local: Any) -> list[Any]:
        values: list[Any] = [None] * self.size
        dist.all_gather_object(values, local, group=self.group)
        return values
