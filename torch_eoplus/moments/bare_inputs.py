"""Spare rows that have inputs alone, read by a `forward` that expects whole training batches."""

import copy
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torch_eoplus.errors import InputError
from torch_eoplus.problem.data import trees
from torch_eoplus.problem.data.entries import INPUT_PATHS, TARGET_PATHS
from torch_eoplus.problem.data.tables import is_table
from torch_eoplus.problem.data.trees import Batch
from torch_eoplus.problem.problem import Problem

_LAYOUT = "Give `unlabeled` the layout of the training rows, without the target."


@dataclass(frozen=True)
class BareInputs:
    """Spare rows as a problem, whose targets mean nothing.

    Attributes:
        template: A training batch.
    """

    problem: Problem
    template: Batch

    @classmethod
    def read(cls, training: Problem, data: Any) -> "BareInputs":
        """Return the spare rows. What they lack is filled in, provided the model ignores it."""
        template, reader = next(iter(training.batches)), copy.copy(training)
        reader.forward = lambda model, batch: training.forward(
            model, _filled(template, _entries(template, batch))
        )
        data = _wrapped(template, data) if is_table(data) else data
        spare = cls(reader.on(data, "unlabeled", weighted=None, labelled=False), template)
        spare._require_model_inputs(training)
        return spare

    def laid_out(self, batch: Batch) -> Batch:
        """Return a spare or training batch with its inputs where the training rows have them."""
        return _wrapped(self.template, batch) if isinstance(batch, Tensor) else batch

    def features(self, batch: Batch) -> Tensor:
        """Return the input as a table; if no entry is named so, all that spare rows have."""
        entries = _entries(self.template, batch)
        paths = [path for path in self._shared_paths() if path not in TARGET_PATHS]
        paths = [path for path in paths if path.startswith(INPUT_PATHS[1:])] or paths
        columns = [entries[path] for path in paths]
        return torch.cat([column.reshape(len(column), -1).double() for column in columns], dim=1)

    def _shared_paths(self) -> list[str]:
        spare = _entries(self.template, next(iter(self.problem.batches)))
        return [path for path in trees.leaves(self.template) if torch.is_tensor(spare.get(path))]

    def _require_model_inputs(self, training: Problem) -> None:
        entries = trees.leaves(self.template)
        spare = _entries(self.template, next(iter(self.problem.batches)))
        given = {path: leaf for path, leaf in entries.items() if path in spare}
        with torch.no_grad():
            outputs = training.run(training.theta, _filled(self.template, given))[0]
        whole = training.outputs[training.spans[0]]
        if not torch.allclose(outputs, whole, 1e-3, 1e-3 * float(whole.abs().max())):
            lacking = ", ".join(f"batch{path}" for path in entries if path not in spare)
            raise InputError(
                f"The model reads some of {lacking}, which `unlabeled` lacks. {_LAYOUT}"
            )


def _wrapped(template: Batch, inputs: Any) -> Batch:
    """Put a lone table where the training rows have their input."""
    if not isinstance(template, Mapping):
        return inputs if isinstance(template, Tensor) else (inputs,)
    keys = [key for key in template if f"[{key!r}]" not in TARGET_PATHS]
    keys = [key for key in keys if f"[{key!r}]" in INPUT_PATHS] or keys
    if len(keys) != 1:
        raise InputError(
            f"`unlabeled` is one table, but the inputs have the keys {keys}. {_LAYOUT}"
        )
    return {keys[0]: inputs}


def _entries(template: Batch, batch: Batch) -> dict[str, Any]:
    return trees.leaves(_wrapped(template, batch) if isinstance(batch, Tensor) else batch)


def _filled(template: Batch, given: dict[str, Any]) -> Batch:
    """Return a batch laid out as `template`, whose first row stands in for what is not given."""
    known = trees.leaves(template)
    rows = [len(leaf) for path, leaf in given.items() if path in known and torch.is_tensor(leaf)]
    if not rows:
        raise InputError(f"`unlabeled` has none of {trees.described(template)}. {_LAYOUT}")

    def fill(leaf: Any, path: str) -> Any:
        if path in given or not isinstance(leaf, Tensor) or not leaf.ndim:
            return given.get(path, leaf)
        return leaf[:1].repeat_interleave(rows[0], dim=0)

    return trees.map_leaves(fill, template)
