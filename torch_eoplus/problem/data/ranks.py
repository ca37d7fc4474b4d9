"""Collectives over the processes that share the rows. Without a group they do nothing."""

import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

from torch_eoplus.errors import InputError, InputTypeError, ModelMismatchError, RankError

T = TypeVar("T")

_RIDERS = 2**14 - 3
"""Sums of at most this many numbers travel inside the roll call, which is then 128 KiB.

Up to about that size, a collective costs its latency and little else.
"""

_WATCHED: ContextVar[tuple[Any, ...]] = ContextVar("watched_groups", default=())


class Ranks:
    """A process group in which a failure on one rank raises on all of them.

    Every collective starts with a roll call of one fixed size. A rank that has raised answers the
    next roll call from `sharing_failures`, so the others learn of it instead of waiting for ever.
    The roll call also finds ranks that are about to make different collectives.
    """

    def __init__(self, group: Any = None, device: torch.device | str | None = None) -> None:
        """Join `group`. Tensors travel on the CPU if it can, else on `device` if it can."""
        self.group, self.size, self.rank = group, 1, 0
        if group is not None:
            _check_group(group)
            self.size, self.rank = dist.get_world_size(group), dist.get_rank(group)
        kind = "cpu" if self.size == 1 else _device_type(group)
        self.device = torch.device(kind)
        if device is not None and torch.device(device).type == kind:
            self.device = torch.device(device)

    def sum(self, local: Tensor) -> Tensor:
        """Return the sum over ranks of a tensor that has the same shape on each."""
        if self.size == 1:
            return local
        step = f"a sum of shape {tuple(local.shape)} in {local.dtype}"
        if local.numel() <= _RIDERS:
            return self._roll_call(step, local.detach().flatten()).reshape(local.shape).to(local)
        total = local.detach().to(self.device).clone(memory_format=torch.contiguous_format)
        self._roll_call(step)
        with _communicating(self.device):
            dist.all_reduce(total, group=self.group)
        return total.to(local.device)

    def gather(self, local: T) -> list[T]:
        """Return every rank's picklable value, in rank order."""
        if self.size == 1:
            return [local]
        self._roll_call("a gather")
        return self._exchange(local)

    def broadcast(self, local: T, source: int = 0) -> T:
        """Return one rank's picklable value. Any tensors in it should be on the CPU."""
        if self.size == 1:
            return local
        self._roll_call(f"a broadcast from rank {source}")
        box = [local]
        with _communicating(self.device):
            dist.broadcast_object_list(box, group=self.group, group_src=source)
        return box[0]

    def concatenate(self, local: Tensor) -> Tensor:
        """Return every rank's rows, in rank order."""
        if self.size == 1:
            return local
        return torch.cat(self.gather(local.detach().cpu().clone())).to(local.device)

    def agree(self, local: Any) -> bool:
        """Tell whether every rank holds an equal picklable value."""
        first, *rest = self.gather(local)
        return all(value == first for value in rest)

    def require_same(self, parameters: Mapping[str, Tensor]) -> None:
        """Refuse ranks whose models differ, since sums over them would mix unrelated gradients."""
        if self.size == 1:
            return
        first, *rest = self.gather({name: _checksum(value) for name, value in parameters.items()})
        for rank, other in enumerate(rest, start=1):
            for name in {**first, **other}:
                if first.get(name) != other.get(name):
                    raise ModelMismatchError(
                        f"The parameter {name} differs between ranks 0 and {rank}. Load the same "
                        "weights on every rank, or broadcast them from rank 0."
                    )

    @contextmanager
    def sharing_failures(self) -> Iterator[None]:
        """Raise on every rank when the block raises on any. Only the outermost block acts."""
        if self.size == 1 or self.group in _WATCHED.get():
            yield
            return
        token = _WATCHED.set((*_WATCHED.get(), self.group))
        try:
            yield
        except RankError:
            raise
        except Exception as error:
            self._roll_call(f"{type(error).__name__}: {error}", failed=True)
            raise
        else:
            self._roll_call("the end")
        finally:
            _WATCHED.reset(token)

    def _roll_call(
        self, step: str, riders: Tensor | None = None, *, failed: bool = False
    ) -> Tensor:
        """Check that no rank has failed and that all are at `step`. Return the sum of `riders`."""
        code = zlib.crc32(step.encode(errors="replace")) % 2**18
        call = torch.zeros(3 + _RIDERS, dtype=torch.float64, device=self.device)
        call[:3] = call.new_tensor([failed, code, code**2])
        end = 3 if riders is None else 3 + len(riders)
        if riders is not None:
            call[3:end] = riders
        with _communicating(self.device):
            dist.all_reduce(call, group=self.group)
        failures, codes, squares = map(int, call[:3].tolist())
        # Codes have no variance only when all are equal, and every rank sees the same variance.
        if failures or self.size * squares != codes**2:
            reports = self._exchange((failed, step))
            if not failed:
                raise RankError(_explain(reports))
        return call[3:end].clone()  # A view would keep the whole call alive.

    def _exchange(self, local: T) -> list[T]:
        values: list[Any] = [None] * self.size
        with _communicating(self.device):
            dist.all_gather_object(values, local, group=self.group)
        return values


def _check_group(group: Any) -> None:
    if isinstance(group, int) and group == dist.GroupMember.NON_GROUP_MEMBER:
        raise InputError("This process is not in `process_group`. Call only from its members.")
    if not isinstance(group, dist.ProcessGroup):
        raise InputTypeError(
            f"process_group is {group!r}. Give a group of torch.distributed, such as "
            "torch.distributed.group.WORLD after init_process_group."
        )


def _device_type(group: Any) -> str:
    """Choose from the group alone: roll calls on two of its backends would never meet."""
    served = [pair.partition(":")[0] for pair in dist.get_backend_config(group).split(",")]
    return "cpu" if "cpu" in served else served[0]


def _checksum(tensor: Tensor) -> int:
    # `contiguous` keeps any stride of a single element, which a view as bytes refuses.
    flat = torch.empty(tensor.numel(), dtype=tensor.dtype, device="cpu")
    return zlib.crc32(flat.copy_(tensor.detach().flatten()).view(torch.uint8).numpy().data)


def _explain(reports: list[tuple[bool, str]]) -> str:
    for rank, (failed, step) in enumerate(reports):
        if failed:
            return f"Rank {rank} failed with {step}"
    other = next(rank for rank, report in enumerate(reports) if report != reports[0])
    return (
        f"The ranks are out of step: rank 0 is at {reports[0][1]}, and rank {other} at "
        f"{reports[other][1]}. Give every rank the same model, side information and options, "
        "and rows of the same shape."
    )


@contextmanager
def _communicating(device: torch.device) -> Iterator[None]:
    """Report a broken collective as a `RankError`, after which no roll call is attempted."""
    try:
        with torch.device("cpu"):  # Torch's object collectives stage their bytes on the default.
            yield
    except RuntimeError as error:
        cure = "Another process has probably died or timed out; look in its log."
        if device.type != "cpu":
            cure += (
                f" Or two ranks share a GPU: the group has no backend for the CPU, so call "
                f"torch.{device.type}.set_device on each rank, even for a model on the CPU, or "
                "give a group made by new_group(backend='gloo')."
            )
        raise RankError(f"A collective failed ({error}). {cure}") from error
