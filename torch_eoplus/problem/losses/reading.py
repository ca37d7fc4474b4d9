"""What one call of the user's own loss shows: what it reads, and what it does with it."""

import warnings
from collections.abc import Mapping
from contextlib import nullcontext
from functools import cached_property
from typing import Any

from torch import Tensor

from torch_eoplus.problem.data.forward import Forward
from torch_eoplus.problem.losses.layout import Loss, Part
from torch_eoplus.problem.model.calls import Sources
from torch_eoplus.problem.model.nested import tensors_of, with_tensors
from torch_eoplus.problem.model.trials import Trials, Watch

_FAR = 1e3
"""A move of the outputs that crosses any kink of the loss."""


class Reading:
    """The loss on the trial rows, as `forward` gives them.

    Attributes:
        pair: The output and the target.
        result: What the loss returned, or the exception that it raised.
        read: The tensors that it may use, by their path in `pair`.
        differentiates: Whether it takes a derivative of its own.
    """

    def __init__(self, trials: Trials, forward: Forward, loss: Loss, pair: Any = None) -> None:
        self._trials, self.forward, self.loss = trials, forward, loss
        self.pair = pair or trials.run(forward)
        self._tensors = tensors_of(self.pair)
        given = {path: tensor.detach().clone() for path, tensor in self._tensors.items()}
        watch = Watch()
        self.result = self._call(given, watch)
        used = watch.read | {id(self.result)}
        self.read = {
            path: tensor
            for path, tensor in self._tensors.items()
            if watch.branches or id(given[path]) in used
        }
        self.differentiates = watch.differentiates

    def again(self) -> "Reading":
        """Return the same reading, after other parameters were selected."""
        return Reading(self._trials, self.forward, self.loss, self.pair)

    @property
    def runs(self) -> bool:
        """Whether the loss gave a tensor."""
        return isinstance(self.result, Tensor)

    @cached_property
    def leaves(self) -> set[int]:
        """The ids of the tensors that require grad, and that the loss takes from elsewhere."""
        return Sources([self.result]).leaves if self.runs else set()

    @cached_property
    def varying(self) -> list[str]:
        """The paths of what is read and depends on θ."""
        return [path for path, tensor in self.read.items() if self._trials.varies(tensor)]

    @cached_property
    def is_plain(self) -> bool:
        """Whether they are two tensors with the rows first, and only the output depends on θ."""
        output, target = self.pair
        if not (isinstance(output, Tensor) and isinstance(target, Tensor)):
            return False
        is_aligned = output.ndim > 0 and output.shape[:1] == target.shape[:1]
        if not is_aligned or self._trials.varies(target):
            return False
        # A sequence that comes first may be as long as the trial rows are many.
        return len(output) not in output.shape[1:] or self._axes("[0]")[:1] in ([], [0])

    @property
    def has_statistic(self) -> bool:
        """Whether something that is read has no rows, and still depends on them."""
        return not self.is_plain and any(map(self._is_statistic, self.read))

    @property
    def is_already_the_loss(self) -> bool:
        """Whether the output holds a mean over the batch, or losses that are only added up."""
        if self.has_statistic:
            return True
        has_target = any(path.startswith("[1]") for path in self.read)
        is_narrow = all(self._tensors[path].shape[1:].numel() == 1 for path in self.varying)
        return (is_narrow or not has_target) and bool(self.linear) and self.linear == self.varying

    @cached_property
    def linear(self) -> list[str]:
        """The paths in `varying` that change the loss, and in which it has no curvature.

        A lone output of log-probabilities does not count: its curvature is known.
        """
        if len(self.varying) == 1 and _is_normalised(self._tensors[self.varying[0]].detach()):
            return []
        return list(filter(self._is_linear_in, self.varying))

    def _is_linear_in(self, path: str) -> bool:
        ends = []
        for sign in (1, -1):
            moved = {own: tensor.detach().clone() for own, tensor in self._tensors.items()}
            moved[path] += sign * _FAR * (1 + moved[path].abs())
            ends.append(self._call(moved))
        if not all(isinstance(end, Tensor) and end.shape == self.result.shape for end in ends):
            return False
        bend, rise = ends[0] + ends[1] - 2 * self.result, ends[0] - ends[1]
        return bool(bend.abs().sum() < 1e-5 * rise.abs().sum())

    @property
    def has_pairs_of_rows(self) -> bool:
        """Whether something that is read has two axes of rows, as a matrix of similarities."""
        squares = [p for p, t in self.read.items() if t.ndim > 1 and t.shape[0] == t.shape[1]]
        return any(self._fewer and self._axes(path)[:2] == [0, 1] for path in squares)

    def parts(self) -> list[Part]:
        """Return what the loss reads. If that has no rows, the target is kept to count them."""
        paths = list(self.read)
        if not any(map(self._axes, paths)):
            paths += [path for path in self._tensors if self._axes(path)][-1:]
        return [
            Part(p, self._tensors[p].ndim, next(iter(self._axes(p)), None), p in self.varying)
            for p in paths
        ]

    @cached_property
    def _fewer(self) -> dict[str, Tensor] | None:
        pair = self._trials.run_fewer(self.forward)
        return None if pair is None else tensors_of(pair)

    def _axes(self, path: str) -> list[int]:
        """Return the axes that follow the number of rows, the likeliest first."""
        shape = self._tensors[path].shape
        if self._fewer is None:
            lengths = [len(tensor) for tensor in self._tensors.values() if tensor.ndim]
            targets = [len(t) for t in tensors_of(self.pair[1]).values() if t.ndim]
            return [
                axis for axis, size in enumerate(shape[:2]) if [size] == (targets or lengths)[:1]
            ]
        sizes = zip(shape, self._fewer[path].shape, strict=False)
        return [axis for axis, (size, fewer) in enumerate(sizes) if size != fewer]

    def _is_statistic(self, path: str) -> bool:
        """Tell whether a tensor with no rows may still depend on them."""
        tensor = self._tensors[path]
        if self._axes(path) or any(tensor is value for value in self._trials.values.values()):
            return False
        return self._fewer is None or not tensor.equal(self._fewer[path])

    def _call(self, tensors: Mapping[str, Tensor], watch: Watch | None = None) -> Any:
        pair = with_tensors(self.pair, tensors)
        with warnings.catch_warnings(action="ignore"), self._trials.live(), watch or nullcontext():
            try:
                return self.loss(*pair)
            except Exception as error:  # Another reading may suit it; if none does, it is raised.
                return error


def _is_normalised(values: Tensor) -> bool:
    axes = {1, values.ndim - 1} if values.ndim > 1 else ()
    return any(bool(values.logsumexp(axis).abs().max() < 1e-4) for axis in axes)
