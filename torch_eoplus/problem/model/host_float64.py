"""Float64 for a device that has none, such as Apple's MPS: those tensors live on the CPU.

The rest of the package is written as if every device had float64. Only calls that would otherwise
raise are changed, so the model and its float32 products stay on the device.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

_CPU = torch.device("cpu")
_FROM_DATA = (torch.tensor, torch.as_tensor, torch.asarray)
_INDEXING = (Tensor.__getitem__, Tensor.__setitem__)
_TAKING_BOTH = {
    *("expand_as", "view_as", "reshape_as", "tensor_split", "ctc_loss"),
    *("_pack_padded_sequence", "_pad_packed_sequence", "lstm", "gru", "rnn_tanh", "rnn_relu"),
    *("__set__", "_has_compatible_shallow_copy_type"),
}
"""These take shapes or lengths from the CPU beside values on the device, or move a module."""
_AUGMENTED = {
    f"__i{name}__"
    for name in (
        "add",
        "sub",
        "mul",
        "div",
        "truediv",
        "floordiv",
        "mod",
        "pow",
        "and",
        "or",
        "xor",
    )
}


def has_float64(device: torch.device) -> bool:
    """Tell whether the device can hold float64 and compute in it."""
    if device.type in ("cpu", "cuda"):
        return True
    try:
        torch.ones(1, dtype=torch.float64, device=device)
    except (TypeError, RuntimeError):
        return False
    return True


def float64_device(device: torch.device) -> torch.device:
    """Return where float64 values that belong to `device` are kept."""
    return device if has_float64(device) else _CPU


def as_float64(tensor: Tensor) -> Tensor:
    """Return the tensor in float64, on its own device if that can hold it."""
    return tensor.to(float64_device(tensor.device)).double()


def float64_for(device: torch.device) -> AbstractContextManager[Any]:
    """Return a context in which code may use float64 with the tensors of `device`."""
    return nullcontext() if has_float64(device) else HostFloat64(device)


class HostFloat64(TorchFunctionMode):
    """Runs each operation where its operands can meet, by moves that autograd follows.

    That is at the tensor which it indexes or writes into; else on the CPU if it is in float64;
    else on the device, if any operand is there.
    """

    def __init__(self, device: torch.device) -> None:
        super().__init__()
        self._device = device

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = dict(kwargs or {})
        if func is Tensor.double:
            return func(args[0].cpu(), **kwargs)
        if func in (Tensor.to, Tensor.type_as):
            return _cast(*args, **kwargs)
        if func in _FROM_DATA and kwargs.get("device") is not None:
            return self._from_data(func, args, kwargs)
        if func is torch.autograd.grad:
            return func(*args, **_beside_outputs(args[0], kwargs))
        is_asked = any(value is torch.float64 for value in (*args, *kwargs.values()))
        if is_asked and kwargs.get("device") is not None:
            kwargs["device"] = _CPU
        operands = list(_operands((*args, *kwargs.values())))
        on_device = [tensor for tensor in operands if not tensor.is_cpu]
        if not on_device or (len(on_device) == len(operands) and not is_asked):
            return func(*args, **kwargs)
        if getattr(func, "__name__", "") not in _TAKING_BOTH:
            fixed = _fixed_operand(func, args, kwargs)
            is_double = is_asked or _promotes_to_float64(operands)
            home = fixed.device if fixed is not None else _CPU if is_double else self._device
            args = _moved(args, home)
            kwargs = {name: _moved(value, home) for name, value in kwargs.items()}
        return func(*args, **kwargs)

    def _from_data(self, func: Callable[..., Tensor], args: Any, kwargs: dict[str, Any]) -> Tensor:
        if args and isinstance(args[0], Tensor):
            args = (_cast(args[0], kwargs["device"], kwargs.get("dtype")), *args[1:])
            return func(*args, **{**kwargs, "device": args[0].device})
        return _cast(func(*args, **{**kwargs, "device": _CPU}), kwargs["device"])


def _cast(tensor: Tensor, *args: Any, **kwargs: Any) -> Tensor:
    """Do as `Tensor.to`, but leave on the CPU a result in float64."""
    given = (*args, *kwargs.values())
    dtypes = [getattr(one, "dtype", one) for one in given if isinstance(one, torch.dtype | Tensor)]
    if (dtypes[0] if dtypes else tensor.dtype) == torch.float64:
        return tensor.cpu().to(torch.float64, copy=kwargs.get("copy", False))
    # The device must not see float64 even on its way to being narrowed.
    narrow = tensor.to(dtypes[0]) if tensor.dtype == torch.float64 else tensor
    return narrow.to(*args, **kwargs)


def _fixed_operand(func: Any, args: Any, kwargs: dict[str, Any]) -> Tensor | None:
    name = getattr(func, "__name__", "")
    writes = name in _AUGMENTED or (name.endswith("_") and not name.endswith("__"))
    fixed = args[0] if args and (writes or func in _INDEXING) else kwargs.get("out")
    return fixed if isinstance(fixed, Tensor) else None


def _promotes_to_float64(operands: Sequence[Tensor]) -> bool:
    """As in torch, a scalar does not widen a tensor of floats."""
    floats = [tensor for tensor in operands if tensor.is_floating_point()]
    return any(tensor.dtype == torch.float64 for tensor in [t for t in floats if t.ndim] or floats)


def _operands(values: Sequence[Any]) -> Iterator[Tensor]:
    for value in values:
        if isinstance(value, Tensor):
            yield value
        elif type(value) in (tuple, list):
            yield from _operands(value)


def _moved(value: Any, home: torch.device) -> Any:
    if type(value) in (tuple, list):
        return type(value)(_moved(item, home) for item in value)
    if not isinstance(value, Tensor):
        return value
    return (value.float() if value.dtype == torch.float64 and home != _CPU else value).to(home)


def _beside_outputs(outputs: Any, kwargs: dict[str, Any]) -> dict[str, Any]:
    """Put each cotangent of `torch.autograd.grad` where its output is."""
    given = kwargs.get("grad_outputs")
    if given is None:
        return kwargs
    pairs = zip(
        *([one] if isinstance(one, Tensor) else one for one in (given, outputs)), strict=True
    )
    moved = [
        _moved(own, output.device) if torch.is_tensor(output) else own for own, output in pairs
    ]
    return {**kwargs, "grad_outputs": moved}
