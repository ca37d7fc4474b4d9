"""Watches a forward pass for the layers whose Jacobian follows from their inputs."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import accumulate, pairwise, starmap
from typing import Any

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge, get_gradient_edge
from torch.nn import functional
from torch.overrides import TorchFunctionMode

from torch_eoplus.problem.derivatives.jacobians.parts import DensePart, LookupPart, Part, SharedPart


@dataclass(frozen=True)
class Weight:
    """A parameter, or a contiguous slice of one, and its place in θ."""

    name: str
    span: slice


@dataclass(frozen=True)
class Call:
    """One call of a layer.

    Attributes:
        edge: Where autograd delivers the gradient of the layer's output.
        arrange: Views the output, or its gradient, as (all positions of all rows, channels).
        inputs: Returns the inputs with the same first axis.
        part: Makes the weight's part from slopes and inputs that have been split by row.
    """

    edge: GradientEdge
    shape: torch.Size
    weight: Weight | None
    bias: Weight | None
    arrange: Callable[[Tensor], Tensor]
    inputs: Callable[[], Tensor]
    part: Callable[[slice, Tensor, Tensor], Part]


class LayerRecorder(TorchFunctionMode):
    """Runs known layers with detached weights, so autograd reaches only their other uses."""

    def __init__(self, leaves: Mapping[str, Tensor]) -> None:
        """Watch for `leaves`: the parameters in the order of θ, each with a storage of its own."""
        super().__init__()
        self.calls: list[Call] = []
        ends = accumulate((leaf.numel() for leaf in leaves.values()), initial=0)
        self.spans = dict(zip(leaves, starmap(slice, pairwise(ends)), strict=True))
        self._names = {id(leaf): name for name, leaf in leaves.items()}
        self._zero = next(iter(leaves.values())).new_zeros(()).requires_grad_()
        self._versions: list[tuple[Tensor, int]] = []

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        handler = _HANDLERS.get(func)
        if handler is None or not torch.is_grad_enabled():
            return func(*args, **(kwargs or {}))
        return handler(self, func, *args, **(kwargs or {}))

    @property
    def inputs_intact(self) -> bool:
        """Whether no layer's input was overwritten later in the pass."""
        return all(tensor._version == version for tensor, version in self._versions)

    def _find(self, tensor: Tensor | None) -> tuple[Weight | None, Any]:
        """Return the tensor's place in θ if it has one, and the tensor to compute with."""
        if tensor is None or not tensor.requires_grad or not tensor.is_contiguous():
            return None, tensor
        name = self._names.get(id(tensor if tensor._base is None else tensor._base))
        if name is None:
            return None, tensor
        start = self.spans[name].start + int(tensor.storage_offset())
        return Weight(name, slice(start, start + tensor.numel())), tensor.detach()

    def _record(
        self,
        output: Tensor,
        source: Tensor,
        weights: tuple[Weight | None, Weight | None],
        arrange: Callable[[Tensor], Tensor],
        inputs: Callable[[Tensor], Tensor],
        part: Callable[[slice, Tensor, Tensor], Part],
    ) -> Tensor:
        if weights == (None, None):
            return output
        if output._is_view() or not output.requires_grad:
            output = output + self._zero  # Writing to a view would route gradients around it.
        source = source.detach()
        self._versions.append((source, source._version))
        edge = get_gradient_edge(output)
        self.calls.append(Call(edge, output.shape, *weights, arrange, lambda: inputs(source), part))
        return output

    def _linear(self, func: Any, input: Tensor, weight: Tensor, bias: Tensor | None = None) -> Any:
        usual = input.layout == torch.strided and not input.is_nested and weight.ndim == 2
        if not usual or (bias is not None and bias.shape != weight.shape[:1]):
            return func(input, weight, bias)
        (matrix, weight), (offset, bias) = self._find(weight), self._find(bias)
        output = func(input, weight, bias)
        return self._record(output, input, (matrix, offset), _last, _last, SharedPart)

    def _convolution(
        self,
        func: Any,
        input: Tensor,
        weight: Tensor,
        bias: Tensor | None = None,
        stride: Any = 1,
        padding: Any = 0,
        dilation: Any = 1,
        groups: int = 1,
    ) -> Any:
        if input.ndim != weight.ndim:
            return func(input, weight, bias, stride, padding, dilation, groups)
        (matrix, weight), (offset, bias) = self._find(weight), self._find(bias)
        output = func(input, weight, bias, stride, padding, dilation, groups)
        patches = partial(_patches, weight.shape[2:], stride, padding, dilation)
        part = SharedPart if groups == 1 else partial(_grouped, groups)
        return self._record(output, input, (matrix, offset), _second, patches, part)

    def _embedding(self, func: Any, input: Tensor, weight: Tensor, **options: Any) -> Any:
        table, weight = self._find(weight)
        padding = options.get("padding_idx")

        def part(span: slice, slopes: Tensor, indices: Tensor) -> Part:
            if padding is not None:
                slopes = slopes * (indices != padding % len(weight))[:, None]
            return LookupPart(span, slopes, indices[..., 0].long())

        output = func(input, weight, **options)
        return self._record(output, input, (table, None), _last, lambda i: i.reshape(-1, 1), part)

    def _normalisation(
        self, func: Any, input: Tensor, *args: Any, weight: Tensor | None = None, **options: Any
    ) -> Any:
        scale, detached = self._find(weight)
        if scale is None:
            return func(input, *args, weight=weight, **options)
        offset, bias = self._find(options.pop("bias", None))
        normalised = func(input, *args, **options)
        arrange: Callable[[Tensor], Tensor] = _second
        shape = (-1, *[1] * (input.ndim - 2))
        if func in (functional.layer_norm, functional.rms_norm):
            arrange, shape = partial(torch.reshape, shape=(-1, detached.numel())), detached.shape
        output = normalised * detached.reshape(shape)
        output = output if bias is None else output.add_(bias.reshape(shape))
        return self._record(output, normalised, (scale, offset), arrange, arrange, _elementwise)


def _last(tensor: Tensor) -> Tensor:
    return tensor.reshape(-1, tensor.shape[-1])


def _second(tensor: Tensor) -> Tensor:
    return _last(tensor.movedim(1, -1))


def _patches(
    kernel: Sequence[int], stride: Any, padding: Any, dilation: Any, images: Tensor
) -> Tensor:
    """Return what a convolution's kernel sees at each position, in the order of its weights."""
    axes = len(kernel)

    def each(option: Any) -> list[int]:
        return ([option] if isinstance(option, int) else list(option)) * axes

    strides, gaps = each(stride), each(dilation)
    reaches = [gap * (size - 1) for gap, size in zip(gaps, kernel, strict=False)]
    if padding == "same":
        margins = [(reach // 2, reach - reach // 2) for reach in reaches]
    else:
        margins = [(margin, margin) for margin in each(0 if padding == "valid" else padding)[:axes]]
    windows = functional.pad(images, [side for margin in reversed(margins) for side in margin])
    for axis in range(axes):
        windows = windows.unfold(2 + axis, reaches[axis] + 1, strides[axis])[..., :: gaps[axis]]
    return windows.movedim(1, 1 + axes).flatten(1 + axes).flatten(0, axes)


def _grouped(groups: int, span: slice, slopes: Tensor, inputs: Tensor) -> Part:
    slopes, inputs = slopes.unflatten(3, (groups, -1)), inputs.unflatten(2, (groups, -1))
    return DensePart(span, torch.einsum("nktgo,ntgi->nkgoi", slopes, inputs).flatten(2))


def _elementwise(span: slice, slopes: Tensor, inputs: Tensor) -> Part:
    return DensePart(span, (slopes * inputs[:, None]).sum(2))


_HANDLERS: dict[Any, Callable[..., Any]] = {
    functional.linear: LayerRecorder._linear,
    functional.embedding: LayerRecorder._embedding,
    **dict.fromkeys((torch.conv1d, torch.conv2d, torch.conv3d), LayerRecorder._convolution),
    **dict.fromkeys(
        (functional.layer_norm, functional.rms_norm, functional.group_norm, functional.batch_norm),
        LayerRecorder._normalisation,
    ),
}
