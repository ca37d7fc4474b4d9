"""The parameters to correct, and their layout in the flat vector θ."""

import difflib
from collections.abc import Iterable, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from torch_eoplus.errors import InputError, InputTypeError, UnsupportedError

Selector = str | nn.Module | Tensor
Selection = Selector | Iterable[Selector] | None


def unwrap(model: nn.Module) -> nn.Module:
    """Return the module inside any `torch.compile` and data-parallel wrappers."""
    if not isinstance(model, nn.Module):
        raise InputTypeError(f"The model is a {type(model).__name__}. Give a torch.nn.Module.")
    if isinstance(model, nn.DataParallel | nn.parallel.DistributedDataParallel):
        return unwrap(model.module)
    if isinstance(model, torch.jit.ScriptModule):
        raise UnsupportedError(
            "The model is a TorchScript module, which cannot be differentiated this way. "
            "Give the module that it was scripted from."
        )
    inner = model._modules.get("_orig_mod")
    return model if inner is None else unwrap(inner)


def named_parameters(model: nn.Module, *, aliases: bool = False) -> dict[str, nn.Parameter]:
    """Return the parameters by the names that they have without wrappers."""
    pairs = unwrap(model).named_parameters(remove_duplicate=not aliases)
    return {name.replace("_orig_mod.", ""): parameter for name, parameter in pairs}


class ParameterSpace:
    """Converts between a name-to-tensor dict and vectors whose last axis has length `size`."""

    def __init__(self, parameters: Mapping[str, Tensor]) -> None:
        self.shapes = {name: parameter.shape for name, parameter in parameters.items()}
        self.sizes = [shape.numel() for shape in self.shapes.values()]
        self.size = sum(self.sizes)

    def flatten(self, tensors: Mapping[str, Tensor]) -> Tensor:
        """Join tensors, which may share leading axes, into shape (..., size)."""
        parts = []
        for name, shape in self.shapes.items():
            leading = tensors[name].shape[: tensors[name].ndim - len(shape)]
            parts.append(tensors[name].reshape(*leading, shape.numel()))
        return torch.cat(parts, dim=-1)

    def unflatten(self, vectors: Tensor) -> dict[str, Tensor]:
        """Split shape (..., size) into named tensors that keep the leading axes."""
        parts = vectors.split(self.sizes, dim=-1)
        return {
            name: part.reshape((*vectors.shape[:-1], *shape))
            for (name, shape), part in zip(self.shapes.items(), parts, strict=True)
        }


def select_parameters(model: nn.Module, selection: Selection) -> dict[str, nn.Parameter]:
    """Resolve names, submodules or parameters; by default all that require grad.

    "last_layer" gives the one that was registered last, until a forward pass shows the true one.
    """
    everything = named_parameters(model)
    if selection is None:
        wanted = {id(parameter) for parameter in everything.values() if parameter.requires_grad}
    else:
        wanted = {id(parameter) for one in listed(selection) for parameter in _resolve(model, one)}
    if not wanted:
        raise InputError(
            "No parameter is selected: none requires grad, or `parameters` is empty. "
            "Name the ones to use, for example parameters='last_layer'."
        )
    if not wanted <= set(map(id, everything.values())):
        raise InputError(
            "`parameters` has a submodule or tensor that is not part of this model. "
            "Take it from the same model object, or give its name."
        )
    chosen = {name: parameter for name, parameter in everything.items() if id(parameter) in wanted}
    for name, parameter in chosen.items():
        if isinstance(parameter, nn.UninitializedParameter) or parameter.is_meta:
            raise InputError(f"The parameter {name} has no values. Load or train the model first.")
        if not is_movable(parameter):
            raise UnsupportedError(
                f"The parameter {name} is complex, quantised, sparse or sharded. "
                "Select whole floating-point parameters with `parameters=`."
            )
    return chosen


def is_movable(parameter: Tensor) -> bool:
    """Tell whether a parameter is a whole, dense tensor of real numbers."""
    has_values = not (isinstance(parameter, nn.UninitializedParameter) or parameter.is_meta)
    is_whole = parameter.layout == torch.strided and not hasattr(parameter, "device_mesh")
    return has_values and is_whole and parameter.is_floating_point()


def listed(selection: Selection) -> list[Any]:
    """Return the selectors in `selection`."""
    is_several = isinstance(selection, Iterable) and not isinstance(selection, Selector)
    return list(selection) if is_several else [selection]  # type: ignore[arg-type]


def beside_last_layer(model: nn.Module, selectors: list[Any]) -> set[str] | None:
    """Return the names that the other selectors give, if one of them asks for the last layer."""
    others = [one for one in selectors if not (isinstance(one, str) and one == "last_layer")]
    if len(others) == len(selectors):
        return None
    if any(name.split(".")[0] == "last_layer" for name in named_parameters(model, aliases=True)):
        return None
    return set(select_parameters(model, others)) if others else set()


def _resolve(model: nn.Module, selector: Selector) -> list[Tensor]:
    if isinstance(selector, nn.Module):
        return list(selector.parameters())
    if isinstance(selector, Tensor):
        return [selector]
    if not isinstance(selector, str):
        raise InputTypeError(
            f"`parameters` has a {type(selector).__name__}. Give names, submodules or 'last_layer'."
        )
    named = named_parameters(model, aliases=True)
    name = selector.replace("_orig_mod.", "")
    for prefix in (name, name.removeprefix("module.") if unwrap(model) is not model else name):
        found: list[Tensor] = [p for n, p in named.items() if f"{n}.".startswith(f"{prefix}.")]
        if found:
            return found
    if selector == "last_layer":
        return _last_layer(model)
    close = difflib.get_close_matches(name, named, n=5, cutoff=0.3) or list(named)[:5]
    raise InputError(
        f"The model has no parameter or submodule named {selector!r}. Use a name from "
        f"model.named_parameters(), such as {', '.join(map(repr, close))}, or 'last_layer'."
    )


def _last_layer(model: nn.Module) -> list[Tensor]:
    """Return the parameters of the last registered module that has some of its own."""
    layers = [
        module
        for name, module in model.named_modules()
        if "parametrizations" not in name.split(".")
        and (any(p is not None for p in module._parameters.values()) or _is_parametrized(module))
    ]
    if not layers:
        return []
    return list(layers[-1].parameters(recurse=_is_parametrized(layers[-1])))


def _is_parametrized(module: nn.Module) -> bool:
    return "parametrizations" in module._modules
