"""The rows in chunks small enough to differentiate, and what is known of the model on them."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice
from typing import Any
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from torch_eoplus.errors import UnsupportedError
from torch_eoplus.problem.data import trees
from torch_eoplus.problem.data.batches import Batches
from torch_eoplus.problem.data.forward import default_forward
from torch_eoplus.problem.data.trees import Batch
from torch_eoplus.problem.model.functional import Point
from torch_eoplus.problem.problem import Problem

WORKING_ELEMENTS = 2**24
"""About how many activations, with their derivatives, are held at once."""

_PROBE_ROWS = 5


@dataclass(frozen=True)
class RowChunk:
    """Some rows of one batch, as a function of θ.

    Attributes:
        tape: The index of the batch's tape, if it has one.
        selection: The rows of `batch` that are meant, when the batch could not be cut to them.
    """

    problem: Problem
    batch: Batch
    rows: int
    tape: int | None = None
    selection: Tensor | None = None

    def run(self, point: Point) -> tuple[Tensor, Tensor]:
        """Return the output and the target."""
        if self.tape is None:
            output, target = self.problem.run(point, self.batch)
        else:
            output, target = self.problem.frozen_body.replay(self.tape, point)
        if self.selection is None:
            return output, target
        return output[self.selection], target[self.selection]

    def __call__(self, point: Point) -> Tensor:
        """Return the outputs, shape (rows, k)."""
        return self.run(point)[0].reshape(self.rows, -1)

    @cached_property
    def divisible(self) -> bool:
        """Whether the model can be run on some of the rows."""
        has_rows = self.selection is None and trees.plain_rows(self.batch) == self.rows
        return has_rows and profile(self.problem).runs_on_fewer_rows(self.problem)

    def __getitem__(self, rows: slice | Tensor) -> "RowChunk":
        chosen = torch.arange(self.rows, device=self.problem.theta.device)[rows]
        if isinstance(rows, slice) and len(chosen) == self.rows:
            return self
        if self.divisible:
            return RowChunk(self.problem, trees.take(self.batch, rows), len(chosen))
        selection = chosen if self.selection is None else self.selection[chosen]
        return replace(self, rows=len(chosen), selection=selection)


class Profile:
    """What a pass over a few rows shows of the model.

    Attributes:
        activations: How many numbers a row's backward pass needs.
        custom_functions: The names of the `autograd.Function`s between θ and the output.
        is_linear: Whether the model is one `nn.Linear` on a table, so that nothing needs probing.
        failed: The transforms of `torch.func` that have failed, and are not tried again.
        strides: What `tracing` has found of the place of the rows in each layer.
        unlayered: How many parameters it has had to leave to the general path, once it has tried.
        working: About how many numbers a pass may hold at once.
    """

    def __init__(self, problem: Problem) -> None:
        self.activations = 0
        self.unlayered: int | None = None
        self.working = WORKING_ELEMENTS
        self.custom_functions: set[str] = set()
        self.failed: set[str] = set()
        self.strides: dict[Any, list[int | None]] = {}
        self._divisible: bool | None = None
        rows = problem.spans[0].stop
        self.is_linear = _is_bare_linear(problem)
        if self.is_linear:
            self.activations = len(problem.theta) // problem.outputs.shape[1]
            self.activations += problem.outputs.shape[1]
        elif problem.frozen_body:
            self._measure(RowChunk(problem, None, rows, tape=0))
        elif not self.runs_on_fewer_rows(problem):
            self._measure(RowChunk(problem, next(iter(problem.batches)), rows))

    def runs_on_fewer_rows(self, problem: Problem) -> bool:
        """Tell whether batches can be cut, and refuse a model whose rows depend on each other."""
        if self._divisible is None:
            batch, rows = next(iter(problem.batches)), problem.spans[0].stop
            self._divisible = trees.plain_rows(batch) == rows
            if self._divisible:
                count = max(1, min(_PROBE_ROWS, rows - 1))
                few = RowChunk(problem, trees.take(batch, slice(0, count)), count)
                torch.rand(7, device=problem.theta.device)  # A random model must draw anew.
                try:
                    self._measure(few)
                except UnsupportedError:
                    self._divisible = None
                    raise
                except (RuntimeError, ValueError, IndexError):
                    self._divisible = False  # The model fixes the size of its batches.
        return self._divisible

    def _measure(self, chunk: RowChunk) -> None:
        problem, count = chunk.problem, 0
        theta = problem.theta.detach().requires_grad_()
        weights = {t.untyped_storage().data_ptr() for t in problem.model.module.parameters()}
        weights.add(theta.untyped_storage().data_ptr())

        def counted(tensor: Tensor) -> None:
            nonlocal count
            if tensor.layout == torch.strided:
                count += tensor.numel() * (tensor.untyped_storage().data_ptr() not in weights)

        with (
            torch.enable_grad(),
            torch.autograd.graph.saved_tensors_hooks(counted, lambda _: theta),
        ):
            output = chunk(theta)
        # The first measurement stands, since the chunks must be the same on every pass.
        self.activations = self.activations or count // chunk.rows + output.shape[1]
        self.custom_functions |= _custom_functions(output)
        expected = problem.outputs[: chunk.rows].reshape(output.shape)
        if bool((output - expected).abs().max() > 1e-2 * problem.outputs.abs().max()):
            raise UnsupportedError(
                "The model's output for a row changes with the other rows of its batch, or from "
                "call to call, even in eval mode. Look for BatchNorm with track_running_stats="
                "False, a mean over the batch, or dropout called without training=self.training."
            )

    def may_work(self, transform: str) -> bool:
        """Tell whether a transform of `torch.func` is worth trying on this model."""
        return transform not in self.failed and not self.custom_functions

    def chunk(self, rows: int) -> int:
        """Return how many directions to take through `rows` rows at once."""
        return max(1, min(32, self.working // (rows * self.activations)))


_PROFILES: WeakKeyDictionary[Batches, Profile] = WeakKeyDictionary()


def profile(problem: Problem) -> Profile:
    """Return the model's profile on these rows, which is measured once."""
    if problem.batches not in _PROFILES:
        _PROFILES[problem.batches] = Profile(problem)
    return _PROFILES[problem.batches]


def row_chunks(
    problem: Problem, copies: int, first_row: int = 0
) -> Iterator[tuple[slice, RowChunk]]:
    """Yield chunks with room for `copies` of their activations, from the one with `first_row`."""
    most = max(1, profile(problem).working // (copies * profile(problem).activations))
    skipped = sum(span.stop <= first_row for span in problem.spans)
    if skipped == len(problem.spans):
        return
    batches = enumerate(zip(problem.spans, problem.batches, strict=True))
    for index, (span, batch) in islice(batches, skipped, None):
        tape = index if index < len(problem.frozen_body) else None
        whole = RowChunk(problem, batch, span.stop - span.start, tape)
        if whole.rows <= most or tape is not None or not whole.divisible:
            yield span, whole
            continue
        step = -(whole.rows // -((whole.rows + most - 1) // most))
        for start in range(span.start, span.stop, step):
            stop = min(start + step, span.stop)
            if stop > first_row:
                yield slice(start, stop), whole[start - span.start : stop - span.start]


def _is_bare_linear(problem: Problem) -> bool:
    module, everywhere = problem.model.module, torch.nn.modules.module
    return (
        type(module) is torch.nn.Linear
        and problem.forward is default_forward
        and problem.outputs.ndim == 2
        and list(problem.space.shapes) == ["weight", "bias"][: 1 + (module.bias is not None)]
        and not (module._forward_hooks or module._forward_pre_hooks or "forward" in vars(module))
        and not (everywhere._global_forward_hooks or everywhere._global_forward_pre_hooks)
    )


def _custom_functions(output: Tensor) -> set[str]:
    seen, waiting = set(), [output.grad_fn]
    while waiting:
        node = waiting.pop()
        if node is not None and node not in seen:
            seen.add(node)
            waiting += [parent for parent, _ in node.next_functions]
    custom = torch.autograd.function.BackwardCFunction
    return {node.name().removesuffix("Backward") for node in seen if isinstance(node, custom)}
