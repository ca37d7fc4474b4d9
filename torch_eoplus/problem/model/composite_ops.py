"""Equivalent forms of the operations whose fused kernels lack, or get wrong, some derivative."""

import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from types import FunctionType, SimpleNamespace
from typing import Any

import torch
import torch.utils.checkpoint
from torch import Tensor, nn
from torch.nn import functional
from torch.nn.attention import SDPBackend, sdpa_kernel
from torch.overrides import TorchFunctionMode

from torch_eoplus.problem.data import trees
from torch_eoplus.problem.model.switches import SWITCHING, SharedSwitches, replaced


class Composites(TorchFunctionMode):
    """Replaces operations as they are called, so that it also reaches users' own modules."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func is functional.multi_head_attention_forward:
            with self:  # Otherwise no mode would see the operations inside it.
                return _body_of(func)(*args, **(kwargs or {}))
        return _COMPOSITES.get(func, func)(*args, **(kwargs or {}))


class MixedComposites(Composites):
    """For a model whose weights were widened to one dtype, while its code still casts to theirs."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func in _CASTS:
            cast = func(*args, **(kwargs or {}))
            is_narrowed = isinstance(cast, Tensor) and _width(args[0]) > _width(cast) > 0
            return args[0].to(cast.device) if is_narrowed else cast
        name, call = getattr(func, "__name__", ""), (args, kwargs or {})
        is_in_place = name.startswith(("__i", "__set")) or (name[-1:] == "_" and name[-2:] != "__")
        dtypes = {t.dtype for t in trees.tensors(call) if t.is_floating_point()}
        if len(dtypes) > 1 and not is_in_place and "out" not in call[1]:
            widest = max(dtypes, key=lambda dtype: dtype.itemsize)
            args, kwargs = trees.map_tensors(lambda t: t.to(widest) if _width(t) else t, call)
        return super().__torch_function__(func, types, args, kwargs)


def _body_of(function: Any) -> Callable[..., Any]:
    """Return it without its hand-over to modes, as `redispatch_function` does in newer torch."""
    scope = {**function.__globals__, "has_torch_function": lambda _: False}
    return FunctionType(function.__code__, scope, argdefs=function.__defaults__)


def _width(tensor: Tensor) -> int:
    return tensor.dtype.itemsize if tensor.is_floating_point() else 0


_CASTS = (Tensor.to, Tensor.type, Tensor.type_as, Tensor.float, Tensor.half, Tensor.bfloat16)


@contextmanager
def plain_execution(model: nn.Module) -> Iterator[None]:
    """Turn off compilation, checkpointing and fast paths. The caller restores the modules."""
    for module in model.modules():
        if module._backward_hooks or module._backward_pre_hooks:
            vars(module).update(_backward_hooks={}, _backward_pre_hooks={})
        if isinstance(module, nn.RNNBase):
            # On a GPU it would move the weights, which are views of θ, to a buffer of its own.
            vars(module)["flatten_parameters"] = lambda: None
        if hasattr(module, "_current_fx_name"):
            # A LightningModule's `log` raises outside the trainer's steps, and counts inside them.
            vars(module)["log"] = lambda *args, **kwargs: None
    with _PLAIN.held():
        yield


def _switch_off(stack: ExitStack) -> None:
    if "torch._dynamo" in sys.modules:  # Importing it takes seconds.
        stack.enter_context(torch.compiler.set_stance("force_eager"))
    # Its checks branch on values, which `vmap` cannot, and fail on probes outside the support.
    stack.enter_context(replaced(torch.distributions.Distribution, "_validate_args", False))
    mha = torch.backends.mha
    stack.callback(mha.set_fastpath_enabled, mha.get_fastpath_enabled())
    mha.set_fastpath_enabled(False)
    # `checkpoint` has no switch, and is imported by name, so its two helpers are replaced.
    for name, plain in _WITHOUT_CHECKPOINTS.items():
        if hasattr(torch.utils.checkpoint, name):
            stack.enter_context(replaced(torch.utils.checkpoint, name, plain))


_PLAIN = SharedSwitches(_switch_off)


def _pause_once(*args: Any, **kwargs: Any) -> Iterator[None]:
    yield


_WITHOUT_CHECKPOINTS = {
    "CheckpointFunction": SimpleNamespace(apply=lambda function, _, *args: function(*args)),
    "_checkpoint_without_reentrant_generator": _pause_once,
    "_checkpoint_without_reentrant_generator_impl": _pause_once,  # Its name from torch 2.14.
}


def _attention(*args: Any, **kwargs: Any) -> Tensor:
    with SWITCHING, sdpa_kernel(SDPBackend.MATH):
        return functional.scaled_dot_product_attention(*args, **kwargs)


def _weight_norm(v: Tensor, g: Tensor, dim: int = 0) -> Tensor:
    return v * (g / torch.norm_except_dim(v, 2, dim))


def _recurrent(kernel: Callable[..., Any], inputs: Tensor, *rest: Any) -> Any:
    """Run unfused, from a state that `vmap` batches like the inputs: it is added to in place."""
    arguments = list(rest)
    is_packed = isinstance(rest[0], Tensor) and not rest[0].is_floating_point()
    state, zero = rest[is_packed], inputs.new_zeros(())
    arguments[is_packed] = state + zero if isinstance(state, Tensor) else [s + zero for s in state]
    backends = torch.backends
    with (
        SWITCHING,
        replaced(backends.mkldnn, "enabled", False),
        replaced(backends.cudnn, "enabled", False),
    ):
        return kernel(inputs, *arguments)


def _embedding(
    input: Tensor,
    weight: Tensor,
    padding_idx: int | None = None,
    max_norm: float | None = None,
    norm_type: float = 2.0,
    **_: Any,
) -> Tensor:
    """Look up with true, dense gradients, and without renormalising the table in place."""
    vectors = functional.embedding(input, weight, padding_idx)
    if max_norm is None:
        return vectors
    norms = vectors.detach().norm(norm_type, dim=-1, keepdim=True)
    shrunk = torch.where(norms > max_norm, max_norm / (norms + 1e-7), 1)
    return vectors + vectors.detach() * (shrunk - 1)


def _embedding_bag(
    input: Tensor,
    weight: Tensor,
    offsets: Tensor | None = None,
    *,
    mode: str = "mean",
    per_sample_weights: Tensor | None = None,
    include_last_offset: bool = False,
    padding_idx: int | None = None,
    **options: Any,
) -> Tensor:
    vectors = _embedding(input, weight, padding_idx, **options)
    used = (input != (-1 if padding_idx is None else padding_idx % len(weight)))[..., None]
    if per_sample_weights is not None:
        vectors = vectors * per_sample_weights[..., None]
    vectors = vectors.masked_fill(~used, -torch.inf if mode == "max" else 0)
    if offsets is None:
        counts, totals = used.sum(1), vectors.amax(1) if mode == "max" else vectors.sum(1)
    else:
        positions = torch.arange(len(input), device=input.device)
        bags = torch.bucketize(positions, offsets, right=True) - 1
        counts = bags.new_zeros(len(offsets), 1).index_add(0, bags, used.long())
        totals = vectors.new_zeros(len(offsets), weight.shape[1])
        if mode == "max":
            spread = bags[:, None].expand_as(vectors)
            totals = (totals - torch.inf).scatter_reduce(0, spread, vectors, "amax")
        else:
            totals = totals.index_add(0, bags, vectors)
        if include_last_offset:
            counts, totals = counts[:-1], totals[:-1]
    return totals / counts.clamp(min=1) if mode == "mean" else totals.masked_fill(counts == 0, 0)


_RECURRENT = ("lstm", "gru", "rnn_tanh", "rnn_relu")
_COMPOSITES: dict[Any, Callable[..., Any]] = {
    functional.scaled_dot_product_attention: _attention,
    functional.embedding: _embedding,
    functional.embedding_bag: _embedding_bag,
    torch._weight_norm: _weight_norm,
    **{
        kernel: partial(_recurrent, kernel)
        for name in _RECURRENT
        for kernel in (getattr(torch, name), getattr(torch, f"{name}_cell"))
    },
}
