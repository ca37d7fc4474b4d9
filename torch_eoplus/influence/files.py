"""The file of an `Influence`, which is refused for any other model or rows."""

import hashlib
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any

import torch
from torch import Tensor, nn

from torch_eoplus.errors import FileFormatError, InputError, ModelMismatchError
from torch_eoplus.influence.approximate.factors import Factors
from torch_eoplus.influence.inverse import SolveReport
from torch_eoplus.influence.solving import Solving
from torch_eoplus.influence.training import Training
from torch_eoplus.problem.data import trees
from torch_eoplus.problem.model.parameters import named_parameters
from torch_eoplus.problem.snapshot import Snapshot
from torch_eoplus.storage import PathLike, read_file, write_file

_KIND, _VERSION = "influence", 1

_SAME = {"values": 1e-6, "shares": 1e-6, "losses": 1e-2}
"""How far each mark of a row may differ. A loss is computed anew, perhaps in TF32."""


def model_marks(training: Training) -> dict[str, str]:
    """Return digests of the model. Call it outside a session."""
    snapshot = Snapshot.of(training.problem)
    selected = hashlib.sha256(training.problem.theta.to("cpu", torch.float32).numpy().tobytes())
    return {
        "selected parameters": selected.hexdigest(),
        "other parameters": snapshot.others,
        "buffers": snapshot.buffers,
    }


def save(path: PathLike, solving: Solving, options: Mapping[str, Any], model: Any) -> None:
    """Write from the first rank what all ranks hold. `model` is the result of `model_marks`."""
    training, report = solving.training, solving.factorised()
    tensors = {f"rows.{name}": marks for name, marks in _row_marks(training).items()}
    tensors |= {} if solving.factors is None else solving.factors.tensors()
    tensors |= {"matrix": training.curvature.matrix} if training.curvature.is_formed else {}
    fields = {
        "options": dict(options),
        "parameters": {name: list(shape) for name, shape in training.problem.space.shapes.items()},
        "model": model,
        "check": report and asdict(report),
    }
    if training.problem.ranks.rank == 0:
        write_file(path, _KIND, _VERSION, fields, tensors)


@dataclass(frozen=True)
class Saved:
    """The contents of a file."""

    path: PathLike
    options: dict[str, Any]
    parameters: dict[str, list[int]]
    model: dict[str, str]
    check: dict[str, Any] | None
    tensors: dict[str, Tensor]

    @classmethod
    def read(cls, path: PathLike, model: nn.Module) -> "Saved":
        """Read the file, and refuse a model that lacks its parameters."""
        _, fields, tensors = read_file(path, _KIND, _VERSION)
        try:
            saved = cls(path, **fields, tensors=tensors)
        except TypeError as error:
            raise FileFormatError(
                f"{path} lacks a part of an influence file. Save again."
            ) from error
        present = named_parameters(model)
        for name, shape in saved.parameters.items():
            if name not in present or list(present[name].shape) != shape:
                raise saved._other_model(f"it has no parameter {name} of shape {tuple(shape)}")
        return saved

    def restore(self, solving: Solving, model: Mapping[str, str]) -> None:
        """Give `solving` the factors, if its rows and the `model_marks` are those of the file."""
        for name, digest in self.model.items():
            if model[name] != digest:
                raise self._other_model(f"its {name} have other values")
        training = solving.training
        for name, marks in _row_marks(training).items():
            self._require_rows(name, marks)
        theta, tensors = training.problem.theta, self.tensors
        if "matrix" in tensors:
            training.curvature.matrix = tensors.pop("matrix").to(theta.device)
        if "root" in tensors:
            placed = {n: t.to(theta) if t.is_floating_point() else t for n, t in tensors.items()}
            factors = Factors.from_tensors(training.problem.space, placed)
            solving.restore(factors, None if self.check is None else SolveReport(**self.check))

    def _require_rows(self, name: str, marks: Tensor) -> None:
        saved = self.tensors.pop(f"rows.{name}")
        if len(marks) != len(saved):
            fault = f"data has {len(marks):,} rows, not {len(saved):,}"
        else:
            differs = (marks - saved).abs() > _SAME[name] * (saved.abs() + saved.abs().median())
            if not differs.any():
                return
            what = {"values": "values", "shares": "weight", "losses": "loss"}[name]
            fault = f"row {int(differs.nonzero()[0])} differs in its {what}"
        raise InputError(
            f"These are not the rows that {self.path} was made from: {fault}. Give the same data, "
            "in the same order and with the same padding, loss, `forward` and `weights`."
        )

    def _other_model(self, fault: str) -> ModelMismatchError:
        return ModelMismatchError(
            f"This is not the model that {self.path} was made from: {fault}. Load those weights, "
            "or make a new Influence."
        )


def _row_marks(training: Training) -> dict[str, Tensor]:
    """Return numbers for each row of all ranks that do not depend on its batch."""
    problem, sums = training.problem, []
    for rows, batch in zip(problem.sizes, problem.batches, strict=True):
        total = torch.zeros(rows, dtype=torch.float64, device="cpu")
        for tensor in trees.tensors(batch):
            if tensor.shape[:1] == (rows,) and tensor.layout == torch.strided:
                flat = tensor.reshape(rows, -1).cpu().double().nan_to_num(0, 0, 0)
                total += flat @ torch.arange(1, flat.shape[1] + 1, device="cpu").double().cos()
        sums.append(total)
    marks = torch.cat(sums), problem.rows.shares, training.row_losses()
    own = (mark[: training.gradients.rows].cpu().double() for mark in marks)
    return dict(zip(_SAME, map(problem.ranks.concatenate, own), strict=True))
