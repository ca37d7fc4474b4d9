"""A record of one real `training_step`, taken by hooks that only look.

Calling the step a second time would log, update metrics and even step optimizers.
"""

from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from torch_eoplus.lightning.side_effects import Randomness
from torch_eoplus.problem.data import trees
from torch_eoplus.problem.data.trees import Batch

_MOST_CALLS = 64
"""A step that calls more modules itself, as a loop over time does, is too much to keep."""


@dataclass(eq=False)
class Call:
    """One call of a module that no other module made.

    Attributes:
        outputs: The output's tensors, by path.
        draws: Whether it drew random numbers.
        nodes: Where each output joins the autograd graph.
        slopes: For each output and each backward pass, the derivative of that pass's loss.
        trainable: The parameters that required grad in the modules that ran, by id.
    """

    module: nn.Module
    inputs: list[Tensor]
    outputs: dict[str, Tensor]
    draws: bool
    trainable: set[int]
    nodes: dict[str, Any] = field(default_factory=dict)
    slopes: dict[str, dict[int, Tensor]] = field(default_factory=dict)


class StepRecord:
    """Records from its creation until `close`.

    Attributes:
        batch: The batch as the step got it.
        draws: Whether random numbers were drawn outside the calls.
        is_partial: Whether some modules could not be watched, as compiled ones cannot.
        losses: For each backward pass, where its loss joins the autograd graph.
        updates: For each optimizer's step, the optimizer and the backward passes just before it.
    """

    def __init__(self, module: nn.Module, batch: Batch, device: torch.device) -> None:
        self.batch = trees.copied(batch)
        self.calls: list[Call] = []
        self.updates: list[tuple[Optimizer, set[int]]] = []
        self.losses: dict[int, Any] = {}
        self.draws = False
        self._randomness = Randomness(device, [*module.modules(), module.training_step])
        self._fingerprint = self._randomness.fingerprint()
        self._trainable: set[int] = set()
        self._passes: list[int] = []
        self._is_backward = False
        self._hooks = ExitStack()
        watched = _watchable(module)
        self.is_partial = len(watched) < len(list(module.modules()))
        self._hooks.enter_context(outermost_calls(watched, self._enter, self._leave))

    def begin_backward(self, loss: Tensor) -> None:
        """Note that a backward pass starts."""
        if self.updates and self._passes and self._passes[-1] in self.updates[-1][1]:
            self._passes = []
        self._passes.append(len(self.losses))
        self.losses[self._passes[-1]] = loss.grad_fn
        self._is_backward = True

    def end_backward(self) -> None:
        """Note that it has ended."""
        self._is_backward = False

    def note_update(self, optimizer: Optimizer) -> None:
        """Note that an optimizer steps."""
        self.updates.append((optimizer, set(self._passes)))

    def close(self) -> None:
        """Take the hooks away."""
        self._hooks.close()
        self.draws |= self._has_drawn()
        if len(self.calls) > _MOST_CALLS:
            self.calls = []

    def _has_drawn(self) -> bool:
        before, self._fingerprint = self._fingerprint, self._randomness.fingerprint()
        return before != self._fingerprint

    def _enter(self, module: nn.Module, is_outermost: bool) -> None:
        own = {id(p) for p in module.parameters(recurse=False) if p.requires_grad}
        if self._is_backward:
            # Activation checkpointing runs it again, and may have kept it out of the graph.
            for call in self.calls:
                call.trainable -= own
            return
        if is_outermost and len(self.calls) <= _MOST_CALLS:
            self.draws |= self._has_drawn()
            self._trainable = set()
        self._trainable |= own

    def _leave(self, module: nn.Module, inputs: list[Tensor], output: Any) -> None:
        if self._is_backward or len(self.calls) > _MOST_CALLS:
            return
        tensors = {p: leaf for p, leaf in trees.leaves(output).items() if isinstance(leaf, Tensor)}
        copies = {path: tensor.detach().clone() for path, tensor in tensors.items()}
        inputs = [tensor.detach().clone() for tensor in inputs]
        call = Call(module, inputs, copies, self._has_drawn(), self._trainable)
        self.calls.append(call)
        for path, tensor in tensors.items():
            if tensor.requires_grad:
                call.nodes[path] = torch.autograd.graph.get_gradient_edge(tensor).node
                keep = partial(self._keep_slope, call.slopes.setdefault(path, {}))
                self._hooks.callback(tensor.register_hook(keep).remove)

    def _keep_slope(self, slopes: dict[int, Tensor], slope: Tensor | None) -> None:
        # A penalty may call `autograd.grad` before the loss is complete.
        if self._is_backward and slope is not None:
            slopes[self._passes[-1]] = slope.detach().clone()


@contextmanager
def outermost_calls(
    modules: Iterable[nn.Module],
    on_enter: Callable[[nn.Module, bool], None],
    on_leave: Callable[[nn.Module, list[Tensor], Any], Any],
) -> Iterator[None]:
    """Report the start of every call of `modules`, and the end of those that are inside no other.

    What `on_leave(module, input tensors, output)` returns, unless `None`, replaces the output.
    """
    depth, is_open = 0, True

    def is_seen() -> bool:
        # Compiled code, functorch and a copy of the module could all outlive the hooks' tensors.
        if torch.compiler.is_compiling():
            return False
        return is_open and not torch._C._are_functorch_transforms_active()

    def enter(module: nn.Module, _: Any) -> None:
        nonlocal depth
        if is_seen():
            depth += 1
            on_enter(module, depth == 1)

    def leave(module: nn.Module, args: Any, kwargs: Any, output: Any) -> Any:
        nonlocal depth
        if not is_seen():
            return None
        depth -= 1
        return None if depth else on_leave(module, trees.tensors([args, kwargs]), output)

    with ExitStack() as hooks:
        for module in modules:
            hooks.enter_context(module.register_forward_pre_hook(enter))
            hooks.enter_context(module.register_forward_hook(leave, with_kwargs=True))
        try:
            yield
        finally:
            is_open = False


def _watchable(root: nn.Module) -> list[nn.Module]:
    """Return the modules that take hooks, and compute the same with them."""
    hidden: set[nn.Module] = set()
    for module in root.modules():
        is_fused = isinstance(module, nn.TransformerEncoderLayer) and not module.training
        is_scripted = isinstance(module, torch.jit.ScriptModule)
        step = getattr(module, "training_step", None)
        if is_fused or is_scripted or module._compiled_call_impl or _is_compiled(step):
            hidden.update(module.modules())
        elif "_orig_mod" in module._modules or _is_compiled(module.forward):
            hidden.update(set(module.modules()) - {module})
    return [module for module in root.modules() if module not in hidden]


def _is_compiled(function: Any) -> bool:
    return hasattr(function, "_torchdynamo_orig_callable")
