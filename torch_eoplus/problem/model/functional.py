"""The user's model as a function of the flat vector θ, borrowed and handed back unchanged."""

import random
from collections.abc import Collection, Hashable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor, nn

from torch_eoplus.errors import ModelMismatchError, UnsupportedError
from torch_eoplus.problem.data.tables import require_all_finite
from torch_eoplus.problem.model.composite_ops import Composites, MixedComposites, plain_execution
from torch_eoplus.problem.model.parameters import (
    ParameterSpace,
    Selection,
    beside_last_layer,
    is_movable,
    listed,
    named_parameters,
    select_parameters,
    unwrap,
)
from torch_eoplus.problem.model.precision import full_precision

Point = Tensor | Mapping[str, Tensor]
"""A value of θ: flat, or by name in the order of `ParameterSpace`."""


class FunctionalModel:
    """Runs `module` at any θ by putting views of θ where the selected parameters were.

    The module itself is used rather than a copy, so callbacks and hooks that close over it see θ
    too. Slots are swapped here because `torch.func.functional_call` does not restore a submodule
    that is registered under two names.

    Attributes:
        dtype: The dtype of computation: the model's widest, but at least float32.
        candidates: All the parameters that could be selected.
        beside_last_layer: If "last_layer" was asked for, the names that are selected as well.
    """

    def __init__(self, model: nn.Module, selection: Selection) -> None:
        self.module = unwrap(model)
        selection = None if selection is None else listed(selection)
        chosen = select_parameters(model, selection)
        self.beside_last_layer = beside_last_layer(model, selection or [])
        self.candidates = {n: p for n, p in named_parameters(model).items() if is_movable(p)}
        self.select(chosen)
        self.device = next(iter(chosen.values())).device
        double = any(p.dtype == torch.float64 for p in self.candidates.values())
        self.dtype = torch.float64 if double else torch.float32
        held = (*self.candidates.values(), *self.module.buffers())
        self._is_mixed = any(t.is_floating_point() and t.dtype != self.dtype for t in held)
        names = {id(parameter): name for name, parameter in self.candidates.items()}
        self._slots: dict[str, list[tuple[nn.Module, str]]] = {name: [] for name in self.candidates}
        for module in self.module.modules():
            for key, parameter in module._parameters.items():
                if id(parameter) in names:
                    self._slots[names[id(parameter)]].append((module, key))
        self._borrowed = False

    def select(self, names: Collection[str]) -> None:
        """Make θ of these parameters, in the model's order."""
        self.parameters = {name: p for name, p in self.candidates.items() if name in names}
        self.space = ParameterSpace(self.parameters)
        devices = {parameter.device for parameter in self.parameters.values()}
        if len(devices) > 1:
            raise UnsupportedError(
                f"The selected parameters are on several devices ({sorted(map(str, devices))}). "
                "Move the model to one device."
            )

    def current(self, name: str) -> Tensor:
        """Return what the module now holds as the parameter `name`."""
        module, key = self._slots[name][0]
        return cast(Tensor, module._parameters[key])

    def read_theta(self) -> Tensor:
        """Return a copy of the selected parameters, shape (p,)."""
        values = {name: p.detach().to(self.dtype) for name, p in self.parameters.items()}
        require_all_finite({f"The model's parameter {n}": value for n, value in values.items()})
        return self.space.flatten(values)

    def stamp(self) -> dict[str, Hashable]:
        """Return marks that change when a buffer or a parameter outside θ is written or moved."""
        selected = set(map(id, self.parameters.values()))
        return {
            name: (id(t), t.dtype, t.device, 0 if t.is_inference() else t._version)
            for name, t in (*self.module.named_parameters(), *self.module.named_buffers())
            if id(t) not in selected
        }

    def require_unchanged(self, stamp: dict[str, Hashable]) -> None:
        """Refuse a model that is no longer the one which `stamp` and any caches describe."""
        changed = sorted(name for name, _ in stamp.items() ^ self.stamp().items())
        if changed:
            raise ModelMismatchError(
                f"The model's {changed[0]} has changed since this object was made, so what it has "
                "cached is out of date. Make a new one."
            )

    @contextmanager
    def borrowed(self) -> Iterator[None]:
        """Hold the module in eval mode at full precision; restore it and the random state after."""
        if self._borrowed:
            yield
            return
        with ExitStack() as stack:
            stack.enter_context(torch.inference_mode(False))
            stack.enter_context(torch.enable_grad())
            stack.enter_context(full_precision(self.device))
            stack.enter_context(_random_state_restored(self.device))
            stack.enter_context(_state_restored(self.module))
            stack.enter_context(plain_execution(self.module))
            stack.callback(setattr, self, "_borrowed", False)
            self._borrowed = True
            self._substitute_constants()
            yield

    def values(self, theta: Point) -> Mapping[str, Tensor]:
        """Return θ by name."""
        return self.space.unflatten(theta.to(self.device)) if isinstance(theta, Tensor) else theta

    @contextmanager
    def at(self, theta: Point) -> Iterator[nn.Module]:
        """Yield the module with `theta`, or any parameters by name, in place. Needs `borrowed`."""
        slots = [(*slot, v) for name, v in self.values(theta).items() for slot in self._slots[name]]
        before = [module._parameters[key] for module, key, _ in slots]
        try:
            for module, key, value in slots:
                module._parameters[key] = value  # type: ignore[assignment]
            with MixedComposites() if self._is_mixed else Composites():
                yield self.module
        finally:
            for (module, key, _), earlier in zip(slots, before, strict=True):
                module._parameters[key] = earlier

    def _substitute_constants(self) -> None:
        """Detach the parameters, and copy the buffers, which some modules write even in eval."""
        for module in self.module.modules():
            module.training = False
            for key, parameter in module._parameters.items():
                if parameter is not None:
                    module._parameters[key] = self._constant(parameter)  # type: ignore[assignment]
            for key, buffer in module._buffers.items():
                if buffer is not None:
                    module._buffers[key] = self._constant(buffer).clone()

    def _constant(self, tensor: Tensor) -> Tensor:
        tensor = tensor.clone() if tensor.is_inference() else tensor
        is_narrow = tensor.dtype in (torch.float16, torch.bfloat16, torch.float32)
        return tensor.detach().to(self.dtype) if is_narrow else tensor.detach()


@contextmanager
def _state_restored(model: nn.Module) -> Iterator[None]:
    """Put back every submodule's attributes, parameters and buffers, as the same objects."""
    tables: list[dict[str, Any]] = [
        table
        for module in model.modules()
        for table in (module.__dict__, module._parameters, module._buffers)
    ]
    saved = [dict(table.items()) for table in tables]
    try:
        yield
    finally:
        for table, entries in zip(tables, saved, strict=True):
            for key in set(table.keys()) - set(entries):
                del table[key]
            for key, value in entries.items():
                table[key] = value


@contextmanager
def _random_state_restored(device: torch.device) -> Iterator[None]:
    python_state = random.getstate()
    numpy_state: Any = np.random.get_state()
    if isinstance(numpy_state, tuple):  # A list is set three times as fast as an array.
        numpy_state = (numpy_state[0], numpy_state[1].tolist(), *numpy_state[2:])
    devices = [] if device.type == "cpu" else [device]
    try:
        with torch.random.fork_rng(devices, device_type=device.type):
            yield
    finally:
        random.setstate(python_state)
        np.random.set_state(numpy_state)
