"""Runs of the model on a few rows, which show how it is wired before all the rows are read."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from torch_eoplus.problem.data import trees
from torch_eoplus.problem.data.forward import Forward, pair_of
from torch_eoplus.problem.data.trees import Batch
from torch_eoplus.problem.model.calls import Sources
from torch_eoplus.problem.model.functional import FunctionalModel
from torch_eoplus.problem.model.nested import tensors_of, with_tensors

FEW_ROWS = 3

_BRANCHES = (Tensor.__bool__, Tensor.item, Tensor.nonzero, Tensor.tolist)


class Watch(TorchFunctionMode):
    """Notes what the user's code does.

    Attributes:
        read: The ids of the tensors that it used.
        branches: Whether Python saw a value, so that other rows might take another path.
        differentiates: Whether it took a derivative of its own.
    """

    def __init__(self) -> None:
        super().__init__()
        self.read: set[int] = set()
        self.branches = self.differentiates = False

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        for value in (*args, *kwargs.values()):
            self.read.update(map(id, value if isinstance(value, tuple | list) else (value,)))
        is_masked = func is Tensor.__getitem__ and getattr(args[1], "dtype", None) == torch.bool
        self.branches |= is_masked or func in _BRANCHES
        self.differentiates |= (
            func is torch.autograd.grad
            or torch._C._functorch.maybe_current_level() is not None
            or torch.autograd.forward_ad._current_level >= 0
        )
        return func(*args, **kwargs)


class Trials:
    """Differentiable runs on the first rows of one batch, or on all of it if it cannot be cut.

    Attributes:
        forward: The user's, made able to take derivatives of its own if it does.
        first: Its output and target.
        differentiates: Whether it takes derivatives of its own, as for a differential equation.
        values: Every parameter, as a leaf of the runs' graphs.
    """

    def __init__(self, model: FunctionalModel, forward: Forward, batch: Batch) -> None:
        self.model, self._batch = model, batch
        self.values = {
            name: model.current(name).detach().to(model.dtype).requires_grad_()
            for name in model.candidates
        }
        self._is_cut = bool(trees.plain_rows(batch))
        watch = Watch()
        try:
            self.forward, self.first = self._first_run(forward, watch)
        except Exception:  # The model may fix the size of its batches.
            self._is_cut = False
            self.forward, self.first = self._first_run(forward, watch)
        self.differentiates = watch.differentiates
        if self.differentiates:
            self.forward = partial(_differentiating, model, self.forward)

    def _first_run(self, forward: Forward, watch: Watch) -> tuple[Forward, tuple[Any, Any]]:
        try:
            with watch:
                return forward, self.run(forward)
        except RuntimeError:
            if not watch.differentiates:
                raise
        forward = partial(_with_leaf_inputs, forward)  # As they may have been in training.
        return forward, self.run(forward)

    @contextmanager
    def live(self) -> Iterator[nn.Module]:
        """Yield the module with `values` as its parameters."""
        with self.model.at(self.values) as module:
            yield module

    def run(self, forward: Forward, rows: int = FEW_ROWS) -> tuple[Any, Any]:
        """Return the output and target of some rows."""
        batch = self._batch
        if self._is_cut:
            places = torch.arange(rows, device=self.model.device)
            batch = trees.take(batch, places % (trees.plain_rows(batch) or 1))
        with self.live() as module:
            return pair_of(forward, module, batch)

    def run_fewer(self, forward: Forward) -> tuple[Any, Any] | None:
        """Return the same for one row less, which shows the axes that the rows lie along."""
        return self.run(forward, FEW_ROWS - 1) if self._is_cut else None

    def selected_among(self, leaves: set[int]) -> list[str]:
        """Return the names of the selected parameters that have these ids in a graph."""
        return [name for name in self.model.parameters if id(self.values[name]) in leaves]

    def varies(self, tensor: Tensor) -> bool:
        """Tell whether a result of a run depends on the selected parameters."""
        return tensor.requires_grad and bool(self.selected_among(Sources([tensor]).leaves))


def _with_leaf_inputs(forward: Forward, module: nn.Module, batch: Batch) -> tuple[Any, Any]:
    def leaf(tensor: Tensor) -> Tensor:
        return tensor.detach().requires_grad_() if tensor.is_floating_point() else tensor

    return forward(module, trees.map_tensors(leaf, batch))


def _differentiating(
    model: FunctionalModel, forward: Forward, _: nn.Module, batch: Batch
) -> tuple[Any, Any]:
    """Run a forward pass that takes derivatives, whatever is being done with it outside."""
    values = {name: model.current(name) for name in model.parameters}
    is_wanted = torch.is_grad_enabled() and any(value.requires_grad for value in values.values())
    is_wanted |= torch._C._functorch.maybe_current_level() is not None
    with ExitStack() as stack:
        stack.enter_context(torch.enable_grad())
        # Hooks that count what is saved for a backward pass do not keep it.
        if hooks := torch._C._autograd._top_saved_tensors_default_hooks(True):
            torch._C._autograd._pop_saved_tensors_default_hooks()
            stack.callback(torch._C._autograd._push_saved_tensors_default_hooks, *hooks)
        # A weight also acts in the backward pass. A copy is not taken for one layer's alone.
        with model.at({name: value.clone() for name, value in values.items()}) as module:
            pair = forward(module, batch)
    if is_wanted:
        return pair
    detached: tuple[Any, Any] = with_tensors(
        pair, {path: tensor.detach() for path, tensor in tensors_of(pair).items()}
    )
    return detached
