"""Calls of a model's layers: which of them produce a result, and giving them other outputs."""

import functools
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import Any

from torch import Tensor, nn
from torch.autograd.function import BackwardCFunction

from torch_eoplus.problem.model.nested import tensors_of, with_tensors

Call = tuple[nn.Module, int]
"""A module, and how many calls of it came before in the same pass."""

_PRODUCTS = ("Mm", "Mv", "Bmm", "Addmm", "Addmv", "Convolution")


def is_plain_stack(model: nn.Module) -> bool:
    """Tell whether torch's own layers run once each in their order, which needs no trial."""
    modules = [module for _, module in model.named_modules(remove_duplicate=False)]
    return (
        type(model) in (nn.Sequential, nn.Linear)
        and len(set(modules)) == len(modules)
        and all(type(module).__module__.startswith("torch.nn.") for module in modules)
        and all(type(module) is nn.Sequential or not module._modules for module in modules)
    )


def layers_of(model: nn.Module) -> list[nn.Module]:
    """Return the modules that have parameters, and no submodule with parameters of its own."""
    children = [child for name, child in model.named_children() if name != "parametrizations"]
    found = dict.fromkeys(layer for child in children for layer in layers_of(child))
    return list(found) or [model] * any(True for _ in model.parameters())


@contextmanager
def recorded(modules: Iterable[nn.Module]) -> Iterator[dict[Call, Any]]:
    """Yield a dict that receives the output of each call of `modules`."""
    outputs: dict[Call, Any] = {}

    def record(call: Call, run: Callable[[], Any]) -> Any:
        outputs[call] = output = run()
        # What follows may work in place.
        return with_tensors(output, {path: t.clone() for path, t in tensors_of(output).items()})

    with _intercepted(modules, record):
        yield outputs


@contextmanager
def answered(outputs: Mapping[Call, Any]) -> Iterator[None]:
    """Let these calls return the given outputs, without running."""
    modules = {module for module, _ in outputs}
    with _intercepted(modules, lambda call, run: outputs[call] if call in outputs else run()):
        yield


@contextmanager
def _intercepted(
    modules: Iterable[nn.Module], handle: Callable[[Call, Callable[[], Any]], Any]
) -> Iterator[None]:
    counts: Counter[nn.Module] = Counter()

    def standing_in(module: nn.Module, forward: Callable[..., Any]) -> Callable[..., Any]:
        @functools.wraps(forward)
        def call(*args: Any, **kwargs: Any) -> Any:
            counts[module] += 1
            return handle((module, counts[module] - 1), lambda: forward(*args, **kwargs))

        return call

    with ExitStack() as stack:
        for module in modules:
            attributes = vars(module)
            if "forward" in attributes:
                stack.callback(attributes.update, forward=attributes["forward"])
            else:
                stack.callback(attributes.pop, "forward")
            attributes["forward"] = standing_in(module, module.forward)
        yield


class Sources:
    """What autograd meets first on its way back from some `results`.

    Attributes:
        calls: Those of the recorded calls that it meets, in their order.
        leaves: The ids of the tensors that it reaches without passing through any of them.
        has_product: Whether a matrix product lies on the way.
        has_custom: Whether an `autograd.Function` does.
    """

    def __init__(self, results: Iterable[Tensor], outputs: Mapping[Call, Any] = {}) -> None:
        results = list(results)
        ends = {
            tensor.grad_fn: call
            for call, output in outputs.items()
            for tensor in tensors_of(output).values()
        }
        waiting: list[Any] = [result.grad_fn for result in results]
        seen: set[Any] = set()
        while waiting:
            node = waiting.pop()
            if node is not None and node not in seen:
                seen.add(node)
                waiting += [] if node in ends else [parent for parent, _ in node.next_functions]
        met, passed = {ends[node] for node in seen if node in ends}, seen - set(ends)
        self.calls = [call for call in outputs if call in met]
        self.leaves = {id(node.variable) for node in passed if hasattr(node, "variable")}
        self.leaves |= {id(result) for result in results if result.is_leaf}
        self.has_product = any(node.name().startswith(_PRODUCTS) for node in passed)
        self.has_custom = any(isinstance(node, BackwardCFunction) for node in passed)


def last_layer(
    results: Iterable[Tensor], outputs: Mapping[Call, Any], values: Mapping[str, Tensor]
) -> set[str]:
    """Return the names in `values` of the layers that produce `results`, and feed no other one."""
    found = Sources(results, outputs)
    direct = {name for name, value in values.items() if id(value) in found.leaves}
    if not found.calls or (found.has_product and any(values[n].numel() > 1 for n in direct)):
        return direct  # The last layer is written out, as in `features @ self.weight`.
    feeding: set[Call] = set()
    for call in found.calls:
        others = {other: outputs[other] for other in found.calls if other != call}
        feeding.update(Sources(tensors_of(outputs[call]).values(), others).calls if others else ())
    calls = [call for call in found.calls if call not in feeding]
    own = {id(parameter) for module, _ in calls for parameter in module.parameters()}
    return {name for name, value in values.items() if id(value) in own}
