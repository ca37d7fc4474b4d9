"""One shape for the outputs and targets of batches that differ in width."""

import math
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional

from torch_eoplus.errors import EOPlusWarning, InputError

Shapes = tuple[torch.Size, torch.Size]
"""The shapes of one row's output and target."""


@dataclass(frozen=True)
class Padding:
    """Brings each batch of one data set to the same shape, in a way that its loss cannot notice.

    Class labels are padded with the label that the loss ignores. No other loss has such a value,
    so the target's last column then tells which of `shapes` to crop the row back to.

    Attributes:
        shapes: Those of the batches, on all ranks.
        ignored: The label that the loss ignores, if the targets are class labels.
        classes_last: Whether the output's last axis must move to where torch wants the classes.
    """

    shapes: tuple[Shapes, ...]
    ignored: int | None = None
    classes_last: bool = False

    def __post_init__(self) -> None:
        if len(self.shapes) == 1:
            return
        fits = len({len(output) for output, _ in self.shapes}) == 1
        if fits and self.ignored is not None:
            classes = self.shapes[0][0][-1:] if self.classes_last else self.shapes[0][0][:1]
            fits = all(o.numel() == t.numel() * classes.numel() for o, t in self.shapes)
        if not fits:
            raise InputError(
                "A row's output and target change between batches in more than their length: their "
                f"shapes are {[tuple(map(tuple, pair)) for pair in self.shapes[:3]]}. Look for a "
                "bare squeeze(), or for labels that do not match the predictions one for one."
            )

    @property
    def crops(self) -> bool:
        """Whether the loss must take its rows from `groups`."""
        return len(self.shapes) > 1 and self.ignored is None

    def __call__(self, output: Tensor, target: Tensor) -> tuple[Tensor, Tensor]:
        """Return one batch's output and target in the common shape."""
        if len(self.shapes) == 1:
            return output.movedim(-1, 1) if self.classes_last else output, target
        rows = len(output)
        widest = [max(sizes) for sizes in zip(*(shape for shape, _ in self.shapes), strict=True)]
        if self.ignored is None:
            kind = self.shapes.index((output.shape[1:], target.shape[1:]))
            flat = target.reshape(rows, -1)
            flat = flat if flat.is_floating_point() else flat.long()
            flat = _padded(flat, [max(shape.numel() for _, shape in self.shapes)], 0)
            return _padded(output, widest, 0), functional.pad(flat, (0, 1), value=kind)
        if self.classes_last:
            output, widest = output.movedim(-1, 1), [widest[-1], *widest[:-1]]
        labels = target.reshape(rows, *output.shape[2:])
        labels = labels if labels.is_floating_point() else labels.long()
        # Even chances, so that log-probabilities stay log-probabilities.
        even = -math.log(widest[0])
        return _padded(output, widest, even), _padded(labels, widest[1:], self.ignored)

    def groups(self, output: Tensor, target: Tensor) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        """Yield the rows of each shape, with their outputs and targets as they were given."""
        for kind in target[:, -1].unique().tolist():
            rows = (target[:, -1] == kind).nonzero()[:, 0]
            shape, target_shape = self.shapes[int(kind)]
            own = target[rows, : target_shape.numel()].reshape(len(rows), *target_shape)
            yield rows, output[(rows, *map(slice, shape))], own


def has_classes_last(shapes: Sequence[Shapes], output: Tensor) -> bool:
    """Tell whether outputs are (rows, positions, classes), and warn if `output` reads both ways."""
    if not all(len(shape) > 1 and shape[:-1] == labels for shape, labels in shapes):
        return False
    if not all(shape[1:].numel() == labels.numel() for shape, labels in shapes):
        return True
    if output.stride(-1) == 1 and output.shape[1] > 1:  # Otherwise the user has transposed it.
        warnings.warn(
            f"The output has shape {tuple(output.shape)}, so its classes could be on the second "
            "axis or the last. They are taken from the second, as torch does. If they are last, "
            "give forward=lambda model, batch: (model(batch[0]).movedim(-1, 1), batch[1]).",
            EOPlusWarning,
            stacklevel=2,
        )
    return False


def _padded(values: Tensor, shape: Sequence[int], fill: float) -> Tensor:
    extra = [size - own for size, own in zip(shape, values.shape[1:], strict=True)]
    ends = [end for size in reversed(extra) for end in (0, size)]
    return functional.pad(values, ends, value=fill) if any(extra) else values
