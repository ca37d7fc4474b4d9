"""Recognising a trained model again, and writing parameters into it safely."""

import hashlib
import warnings
from collections.abc import Mapping
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from torch_eoplus.errors import EOPlusWarning, ModelMismatchError
from torch_eoplus.problem.model.parameters import named_parameters
from torch_eoplus.problem.problem import Problem


@dataclass
class Snapshot:
    """The selected parameters of a trained model, and digests of its others and its buffers."""

    trained: dict[str, Tensor]
    others: str
    buffers: str

    def __post_init__(self) -> None:
        self._last_write: list[tuple[int, int]] | None = None

    @classmethod
    def of(cls, problem: Problem) -> "Snapshot":
        """Record the problem's model. Call it outside `problem.session()`."""
        trained = problem.space.unflatten(problem.theta)
        module = problem.model.module
        return cls(trained, _digest(named_parameters(module), trained), _buffers_digest(module))

    def holds(self, model: nn.Module, values: Mapping[str, Tensor]) -> bool:
        """Tell whether this is the recorded model with `values` as its selected parameters."""
        present = named_parameters(model)
        return self._difference(present, values) is None

    def require_trained(self, model: nn.Module, corrected: Mapping[str, Tensor]) -> None:
        """Refuse any model but the recorded one, as it was trained."""
        present = named_parameters(model)
        difference = self._difference(present, self.trained)
        # A zero shift leaves no trace in the values, but the write shows in their versions.
        just_applied = self._last_write == _versions(present)
        if difference is None and not just_applied:
            return
        if self.holds(model, corrected):
            raise ModelMismatchError(
                "This correction is already applied to the model, and must not count twice. "
                "Use the model as it is, or call revert(model) first."
            )
        raise ModelMismatchError(
            f"This is not the model that the correction was fitted on: {difference}. "
            "Load those weights, or fit again on this model."
        )

    def apply(self, model: nn.Module, corrected: Mapping[str, Tensor]) -> None:
        """Write the corrected values into the trained model."""
        self.require_trained(model, corrected)
        present = named_parameters(model)
        if _buffers_digest(model) != self.buffers:
            warnings.warn(
                "The model's buffers, such as BatchNorm's statistics, have changed since the fit, "
                "so the shift may no longer suit it. Restore them, or fit again.",
                EOPlusWarning,
                stacklevel=3,
            )
        lost = shift = 0.0
        for name, value in corrected.items():
            lost += float((value.to(present[name].dtype) - value).square().sum())
            shift += float((value - self.trained[name]).square().sum())
        if lost > 0.25 * shift > 0:
            warnings.warn(
                "The model's dtype is too coarse to hold this shift, and rounds much of it away. "
                "Convert the model with model.float() before applying.",
                EOPlusWarning,
                stacklevel=3,
            )
        _write(present, corrected, undo=self.trained)
        self._last_write = _versions(present)

    def revert(self, model: nn.Module, corrected: Mapping[str, Tensor]) -> None:
        """Write the trained values into the corrected model."""
        present = named_parameters(model)
        difference = self._difference(present, corrected)
        if difference is not None:
            raise ModelMismatchError(
                f"This correction is not applied to the model, or the model has changed since: "
                f"{difference}. Call revert only on the model as apply left it."
            )
        _write(present, self.trained, undo=corrected)
        self._last_write = None

    def _difference(
        self, present: Mapping[str, Tensor], values: Mapping[str, Tensor]
    ) -> str | None:
        for name, value in values.items():
            if name not in present or present[name].shape != value.shape:
                return f"it has no parameter {name} of shape {tuple(value.shape)}"
            if not present[name].equal(value.to(present[name])):
                return f"its parameter {name} has other values"
        if _digest(present, values) != self.others:
            return "the parameters that were not selected differ"
        return None


def _write(
    present: Mapping[str, Tensor], values: Mapping[str, Tensor], undo: Mapping[str, Tensor]
) -> None:
    def copy(source: Mapping[str, Tensor]) -> None:
        for name, value in source.items():
            with torch.inference_mode(present[name].is_inference()), torch.no_grad():
                present[name].copy_(value)

    try:
        copy(values)
    except BaseException:  # Ctrl-C must not leave half of the parameters shifted.
        copy(undo)
        raise


def _versions(present: Mapping[str, Tensor]) -> list[tuple[int, int]]:
    return [
        (id(value), 0 if value.is_inference() else value._version) for value in present.values()
    ]


def _buffers_digest(model: nn.Module) -> str:
    """Hash the floating-point buffers that a checkpoint holds."""
    buffers = [
        buffer
        for module in model.modules()
        for key, buffer in module.named_buffers(recurse=False)
        if key not in module._non_persistent_buffers_set and buffer.is_floating_point()
    ]
    return _digest({str(index): buffer for index, buffer in enumerate(buffers)}, {})


def _digest(present: Mapping[str, Tensor], selected: Mapping[str, Tensor]) -> str:
    """Hash the unselected parameters as float32, which a move or `model.double()` keeps."""
    digest = hashlib.sha256()
    for name in sorted(set(present) - set(selected)):
        digest.update(name.encode())
        values = present[name].detach().to("cpu", torch.float32)
        if values.layout != torch.strided:
            values = values.to_sparse_coo().coalesce()
            digest.update(values.indices().contiguous().numpy().tobytes())
            values = values.values()
        digest.update(values.contiguous().numpy().tobytes())
    return digest.hexdigest()
