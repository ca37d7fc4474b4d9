"""The saved form of a fitted corrector: its options by name, and its history as arrays."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from torch_eoplus.contextual.distances import Kernel, NearestNeighbors
from torch_eoplus.contextual.fitted import Fitted, Layout
from torch_eoplus.contextual.inputs import Columns
from torch_eoplus.contextual.methods import LOCAL_METHODS
from torch_eoplus.contextual.neighborhoods import History, Weights
from torch_eoplus.contextual.recentering import ForecastReport
from torch_eoplus.contextual.rules import public_name
from torch_eoplus.contextual.solvers import make_solver
from torch_eoplus.contextual.trees import Forest, Tree
from torch_eoplus.errors import FileFormatError, InputError
from torch_eoplus.problem.losses.decisions import NewsvendorLoss, PinballLoss
from torch_eoplus.problem.losses.row_loss import Loss
from torch_eoplus.problem.model.host_float64 import float64_device
from torch_eoplus.storage import PathLike, read_file, write_file

T = TypeVar("T")

_KIND, _VERSION = "WeightedCorrector", 2

# The classes that a file may name. Those that are not dataclasses list their options.
_LOSSES: dict[type, tuple[str, ...]] = {
    NewsvendorLoss: ("cost", "price"),
    PinballLoss: ("quantile",),
    nn.MSELoss: (),
    nn.L1Loss: (),
}
_CLASSES: dict[str, type] = {
    public_name(kind): kind
    for kind in (*_LOSSES, NearestNeighbors, Kernel, Tree, Forest, *LOCAL_METHODS)
}


def save(fitted: Fitted, path: PathLike) -> None:
    """Write one file."""
    history = fitted.history
    fields = {
        "loss": _describe(fitted.solver.loss.function),  # A copy, as it was at fit.
        "weights": _describe(history.weights),
        "method": _describe(fitted.method),
        "nonnegative": fitted.nonnegative,
        "layout": asdict(fitted.layout) | {"dtype": str(fitted.layout.dtype).split(".")[1]},
        "report": None if fitted.report is None else asdict(fitted.report),
    }
    tensors = {
        "features": history.features,
        "outcomes": history.outcomes,
        "mean": history.mean,
        "initial": fitted.initial,
        **{f"index.{name}": array for name, array in history.index.state().items()},
    }
    present = {name: tensor for name, tensor in tensors.items() if tensor is not None}
    write_file(path, _KIND, _VERSION, fields, present)


def load(
    path: PathLike, loss: Loss | None, weights: Weights | None, device: torch.device | str
) -> Fitted:
    """Read a file, with the user's own `loss` or `weights` where it was fitted with them."""
    try:
        torch.empty(0, device=device)
    except (RuntimeError, AssertionError) as error:  # Torch asserts that it was built for it.
        raise InputError(f"device {device!r} is not available ({error}). Use 'cpu'.") from error
    _, fields, tensors = read_file(path, _KIND, _VERSION)
    with _expecting_entries(path):
        saved = {name: _rebuild(fields[name]) for name in ("loss", "weights", "method")}
    loss = _saved_or_given(saved["loss"], loss, "loss", path)
    weights = _saved_or_given(saved["weights"], weights, "weights", path)
    with _expecting_entries(path):
        layout = _read_layout(fields["layout"])
        history = _read_history(tensors, weights, float64_device(torch.device(device)))
        report = fields["report"] and ForecastReport(**fields["report"])
        nonnegative, initial = fields["nonnegative"], tensors.get("initial")
    solver = make_solver(loss, history.outcomes, layout.outcome_shape, initial)
    return Fitted(loss, saved["method"], nonnegative, initial, layout, history, solver, report)


@contextmanager
def _expecting_entries(path: PathLike) -> Iterator[None]:
    try:
        yield
    except (KeyError, TypeError, AttributeError, InputError) as error:
        raise FileFormatError(
            f"{path} has a missing or unknown entry ({error!r}). Upgrade torch-eoplus, or fit and "
            "save again."
        ) from error


def _read_layout(fields: dict[str, Any]) -> Layout:
    features, outcomes, mean = (
        fields[name] and Columns(**fields[name]) for name in ("features", "outcomes", "mean")
    )
    return Layout(features, outcomes, mean, fields["flat"], getattr(torch, fields["dtype"]))


def _read_history(
    tensors: dict[str, Tensor], weights: Weights, device: torch.device | str
) -> History:
    features, outcomes = tensors["features"].to(device), tensors["outcomes"].to(device)
    mean = tensors["mean"].to(device) if "mean" in tensors else None
    state = {k.removeprefix("index."): v for k, v in tensors.items() if k.startswith("index.")}
    return History(features, outcomes, mean, weights, weights._restore(features, outcomes, state))


def _describe(part: Any) -> dict[str, Any] | None:
    """Return the class and options of a built-in part, and `None` for the user's own code."""
    kind = type(part)
    if _CLASSES.get(public_name(kind)) is not kind:
        return None
    names = _LOSSES[kind] if kind in _LOSSES else asdict(part)
    return {"class": public_name(kind), "options": {name: getattr(part, name) for name in names}}


def _rebuild(description: dict[str, Any] | None) -> Any:
    return description and _CLASSES[description["class"]](**description["options"])


def _saved_or_given(saved: T | None, given: T | None, name: str, path: PathLike) -> T:
    if given is not None and _describe(given) != _describe(saved):
        raise InputError(
            f"{path} was fitted with other {name} options: {_describe(saved) or 'your own code'}. "
            f"Give `{name}` as it was, or fit again."
        )
    part = given if saved is None else saved
    if part is None:
        raise InputError(
            f"{path} was fitted with your own {name}, and a file holds no code. "
            f"Pass the same again: WeightedCorrector.load(path, {name}=...)."
        )
    return part
