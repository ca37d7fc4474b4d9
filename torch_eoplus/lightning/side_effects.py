"""Running the user's code in the middle of training, without leaving a trace in it."""

import copy
import pickle
import random
from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import islice
from types import FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torch_eoplus.lightning.frameworks import Trainer

_GENERATORS = torch.Generator | random.Random | np.random.RandomState | np.random.Generator
_DEPTH = 6
"""Attributes followed in search of generators: loader, subset, dataset, transforms, list, one."""

_ITEMS = 64
"""A longer container holds data, and only its start is searched."""

_LARGEST_TALLY = 2**16
"""A larger tensor among a module's attributes is data, and is not worth a copy."""

_USER_CODE = ("forward", "on_before_batch_transfer", "on_after_batch_transfer")
_MODULE_INTERNALS = frozenset(vars(nn.Module()))


class Randomness:
    """The global random generators, and those which `owners` hold."""

    def __init__(self, device: torch.device, owners: Iterable[object] = ()) -> None:
        self._device = None if device.type == "cpu" else device
        self._generators = [torch.default_generator, random, np.random, *_generators_in(owners)]

    def fingerprint(self) -> int:
        """Return a number that changes whenever any of them draws."""
        states = self._states()
        plain = [state.numpy() if isinstance(state, Tensor) else state for state in states]
        return hash(pickle.dumps(plain))

    @contextmanager
    def restored(self) -> Iterator[None]:
        """Undo the block's draws."""
        states = self._states()
        try:
            yield
        finally:
            if self._device is not None:
                torch.get_device_module(self._device).set_rng_state(states.pop(), self._device)
            for generator, state in zip(self._generators, states, strict=True):
                _set_state(generator, state)

    def _states(self) -> list[Any]:
        states = [_state(generator) for generator in self._generators]
        if self._device is not None:
            states.append(torch.get_device_module(self._device).get_rng_state(self._device))
        return states


@contextmanager
def without_trace(trainer: Trainer, *data: Any) -> Iterator[None]:
    """Undo what reading `data` and calling the module do to generators, counters and metrics."""
    datamodule = trainer.datamodule  # type: ignore[attr-defined]
    owners = [*trainer.lightning_module.modules(), *([datamodule] if datamodule else [])]
    loaders = trainer.train_dataloader, trainer.val_dataloaders, *data
    code = [getattr(owner, name, None) for owner in owners for name in _USER_CODE]
    saved = [_own_attributes(owner) for owner in owners]
    with Randomness(trainer.strategy.root_device, [*owners, *loaders, *code]).restored():
        try:
            for owner, attributes in zip(owners, saved, strict=True):
                vars(owner).update({name: _scratch(value) for name, value in attributes.items()})
            yield
        finally:
            for owner, attributes in zip(owners, saved, strict=True):
                for name in _own_attributes(owner).keys() - attributes.keys():
                    del vars(owner)[name]
                vars(owner).update(attributes)


def _own_attributes(owner: object) -> dict[str, Any]:
    return {name: value for name, value in vars(owner).items() if name not in _MODULE_INTERNALS}


def _scratch(value: Any) -> Any:
    """Return a stand-in for what code adds to in place, such as a list or a metric's sum."""
    if type(value) is Tensor and not value.requires_grad and value.numel() <= _LARGEST_TALLY:
        return value.clone()
    return copy.copy(value) if type(value) in (list, dict, set, deque) else value


def _generators_in(owners: Iterable[object]) -> Iterator[Any]:
    level = {id(owner): owner for owner in owners}
    seen = dict(level)
    for _ in range(_DEPTH):
        parts = (part for value in level.values() for part in _parts(value))
        level = {id(part): part for part in parts if id(part) not in seen}
        seen.update(level)
    for value in seen.values():
        if isinstance(value, _GENERATORS) and not isinstance(value, random.SystemRandom):
            yield value


def _parts(value: Any) -> Iterable[Any]:
    if isinstance(value, dict | list | tuple):
        return islice(value.values() if isinstance(value, dict) else value, _ITEMS)
    if isinstance(value, MethodType):
        return [value.__func__]
    if isinstance(value, FunctionType):
        named = map(value.__globals__.get, value.__code__.co_names)
        return [*named, *map(_contents, value.__closure__ or ())]
    if isinstance(value, Tensor | ModuleType | type) or type(value).__name__ == "Trainer":
        return ()
    return _own_attributes(value).values() if hasattr(value, "__dict__") else ()


def _contents(cell: Any) -> Any:
    try:
        return cell.cell_contents
    except ValueError:  # The variable is not assigned yet.
        return None


def _state(generator: Any) -> Any:
    if isinstance(generator, np.random.Generator):
        return generator.bit_generator.state
    return generator.getstate() if hasattr(generator, "getstate") else generator.get_state()


def _set_state(generator: Any, state: Any) -> None:
    if isinstance(generator, np.random.Generator):
        generator.bit_generator.state = state
    elif hasattr(generator, "setstate"):
        generator.setstate(state)
    else:
        generator.set_state(state)
