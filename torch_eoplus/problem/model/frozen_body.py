"""A record of what a head does to a frozen body's features, so that the body runs only once."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from torch_eoplus.problem.data import trees
from torch_eoplus.problem.model.functional import FunctionalModel, Point

FEATURE_BUDGET = 2**30
"""Bytes of a frozen body's features that are kept. Beyond it the body runs on each pass."""

_MOST_STEPS = 64
_DESCRIPTIONS = {"size", "dim", "numel", "__len__", "is_floating_point", "is_contiguous", "__get__"}


@dataclass(frozen=True)
class _Slot:
    """Stands for a tensor that depends on θ."""

    index: int


class FrozenBody:
    """For each batch, the operations that depend on θ, with their other arguments as constants.

    Attributes:
        finish: What a replayed output and target still go through, such as padding.
    """

    def __init__(self, model: FunctionalModel) -> None:
        self.finish: Callable[[Tensor, Tensor], tuple[Tensor, Tensor]] = lambda *pair: pair
        self._model = model
        self._tapes: list[_Tape] = []
        self._bytes = 0
        total = sum(parameter.numel() for parameter in model.module.parameters())
        self._recording = total > model.space.size

    def __len__(self) -> int:
        """Return how many batches, from the first, have a tape."""
        return len(self._tapes)

    def record(
        self, theta: Tensor, run: Callable[[nn.Module], tuple[Tensor, Tensor]]
    ) -> tuple[Tensor, Tensor]:
        """Return the next batch's output and target, and keep a tape of it if that is sound."""
        if not self._recording:
            with torch.no_grad(), self._model.at(theta) as module:
                return run(module)
        with torch.enable_grad():
            values = self._model.space.unflatten(theta.detach().requires_grad_())
            with self._model.at(values) as module, _Tape(values, module) as tape:
                output, target = run(module)
        self._recording = tape.finish(output, target) and self._bytes + tape.bytes <= FEATURE_BUDGET
        if self._recording:
            self._tapes.append(tape)
            self._bytes += tape.bytes
        return output.detach(), target.detach()

    def replay(self, index: int, point: Point) -> tuple[Tensor, Tensor]:
        """Return the output and target of a batch that has a tape."""
        values = self._model.values(point)
        with self._model.at(values):
            return self.finish(*self._tapes[index].replay(values))


class _Tape(TorchFunctionMode):
    """Gives up at anything a replay could get wrong, such as a branch or an index taken from θ."""

    def __init__(self, values: Mapping[str, Tensor], module: nn.Module) -> None:
        super().__init__()
        self.bytes = 0
        self._sound = True
        self._steps: list[tuple[Any, Any]] = []
        self._live = list(values.values())  # Held, so that no id is used twice.
        self._slots = {id(tensor): _Slot(index) for index, tensor in enumerate(self._live)}
        graphs = [buffer for buffer in module.buffers() if buffer.layout != torch.strided]
        self._weights = set(map(id, (*module.parameters(), *graphs)))
        self._result: Any = None

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        call = (args, kwargs or {})
        tensors = trees.tensors(call) if self._sound else []
        if not any(id(tensor) in self._slots or tensor.requires_grad for tensor in tensors):
            return func(*args, **call[1])
        constants = [t for t in tensors if id(t) not in self._slots and not t.is_inference()]
        versions = [constant._version for constant in constants]
        result = func(*args, **call[1])
        outputs = trees.tensors(result)
        if not outputs:
            self._sound = getattr(func, "__name__", "") in _DESCRIPTIONS
            return result
        self._sound = (
            torch.is_grad_enabled()  # It is off inside a custom autograd.Function.
            and all(output.is_floating_point() and output.requires_grad for output in outputs)
            and versions == [constant._version for constant in constants]
            and len(self._steps) < _MOST_STEPS
        )
        self._steps.append((func, trees.map_tensors(self._stored, call)))
        for output in outputs:
            self._slots[id(output)] = _Slot(len(self._live))
            self._live.append(output)
        return result

    def _stored(self, tensor: Tensor) -> _Slot | Tensor:
        if id(tensor) in self._slots:
            return self._slots[id(tensor)]
        if tensor.requires_grad:  # It came from θ by a way that modes do not see.
            self._sound = False
        if id(tensor) in self._weights:
            return tensor
        if tensor.layout != torch.strided:
            self._sound = False
            return tensor
        self.bytes += tensor.nbytes
        return tensor.clone()

    def finish(self, output: Tensor, target: Tensor) -> bool:
        """Stop recording, and tell whether the tape can be replayed."""
        if self._sound:
            self._result = (self._stored(output), self._stored(target))
        self._live, self._slots = [], {}
        return self._sound

    def replay(self, values: Mapping[str, Tensor]) -> tuple[Tensor, Tensor]:
        """Return the output and target for other values of the parameters."""
        live = list(values.values())

        def filled(value: Any) -> Any:
            if isinstance(value, _Slot):
                return live[value.index]
            if type(value) is dict:
                return {key: filled(item) for key, item in value.items()}
            return type(value)(map(filled, value)) if type(value) in (tuple, list) else value

        for func, call in self._steps:
            args, kwargs = filled(call)
            live += trees.tensors(func(*args, **kwargs))
        return filled(self._result)
