"""Builds a `LayeredJacobian` from one forward pass and a backward pass for each output."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from itertools import pairwise

import torch
from torch import Tensor
from torch.nn import functional

from torch_eoplus.problem.derivatives.jacobians.general import GeneralJacobian, uneven
from torch_eoplus.problem.derivatives.jacobians.layered import LayeredJacobian
from torch_eoplus.problem.derivatives.jacobians.layers import Call, LayerRecorder
from torch_eoplus.problem.derivatives.jacobians.parts import (
    DensePart,
    LayerPart,
    OuterPart,
    Part,
    SharedPart,
)
from torch_eoplus.problem.derivatives.jacobians.row_chunks import (
    WORKING_ELEMENTS,
    RowChunk,
    profile,
)

_ONE_MATRIX = 64
"""Up to this many parameters, one dense matrix is faster than a part for each."""

_MOST_SLOPES = 8 * WORKING_ELEMENTS
"""A chunk that could not be cut down to this is left to the general path."""


def trace(
    chunk: RowChunk, span: slice, theta: Tensor, most_dense: int
) -> tuple[Tensor, LayeredJacobian] | None:
    """Return the chunk's outputs and Jacobian.

    A parameter is held by its layer only if autograd finds no other use of it, and the layer's
    positions each belong to one row. The others get dense columns by the general path.

    Args:
        chunk: The rows.
        span: Their place in the problem, under which the check of their layers is remembered.
        theta: Where to differentiate.
        most_dense: Return None rather than give more parameters than this to the general path.
    """
    problem, space = chunk.problem, chunk.problem.space
    if chunk.rows * problem.outputs[0].numel() * profile(problem).activations > _MOST_SLOPES:
        return None
    if profile(problem).is_linear and isinstance(chunk.batch, tuple | list):
        inputs = chunk.batch[0]
        if inputs.ndim == 2 and inputs.layout == torch.strided and chunk.selection is None:
            return _linear_model(inputs, space.unflatten(theta))
    output, recorder, leaves = _recorded(chunk, theta)
    if not output.requires_grad or not recorder.inputs_intact:
        return None
    layout = (span.start, *(call.shape for call in recorder.calls))
    parts, others = _by_layer(chunk, output, recorder, leaves, layout)
    parts = list(map(_cheapest, parts))
    if sum(leaves[name].numel() for name in others) > most_dense or not (parts or others):
        return None
    if others:
        parts += _split(GeneralJacobian(chunk, theta, others).dense(), recorder, others)
    return output.detach(), _assembled(parts, space.size)


def trace_gradients(
    chunk: RowChunk,
    theta: Tensor,
    cotangents_for: Callable[[Tensor], Tensor],
    rows: Tensor | None = None,
) -> LayeredJacobian:
    """Return Jᵢᵀcᵢ by layer for all `rows` or some, from one backward pass.

    `cotangents_for` is given the outputs, and returns the cᵢ, both of shape (rows, k).
    """
    output, recorder, leaves = _recorded(chunk, theta)
    cotangents = cotangents_for(output.detach()).to(output.dtype)
    parts: list[Part] = []
    others = set(leaves)
    if output.requires_grad and recorder.inputs_intact:
        # One check serves all chunks whose rows have these shapes. A lone row shows no layout.
        layout = (chunk.rows > 1, *(call.shape.numel() / chunk.rows for call in recorder.calls))
        with torch.enable_grad():
            contracted = (output * cotangents).sum(1, keepdim=True)
        parts, others = _by_layer(chunk, contracted, recorder, leaves, layout)
        del contracted
    del output
    if rows is not None:
        parts, cotangents = [part[rows] for part in parts], cotangents[rows]
    others = others if parts else set(leaves)
    profile(chunk.problem).unlayered = sum(leaves[name].numel() for name in others)
    if others:
        blocks = gradients(GeneralJacobian(chunk, theta, others), rows, cotangents)
        parts += _split(torch.cat([block.dense() for block in blocks]), recorder, others)
    return LayeredJacobian(list(map(_as_outer, parts)), len(theta))


def gradients(
    jacobian: LayeredJacobian | GeneralJacobian, rows: Tensor | None, cotangents: Tensor
) -> Iterator[LayeredJacobian]:
    """Yield Jᵢᵀc for some rows of a batch, or all, in blocks of bounded size."""
    step = jacobian.rows
    if isinstance(jacobian, GeneralJacobian):
        step = max(1, min(step, jacobian.profile.working // jacobian.size))
    for start in range(0, len(cotangents), step):
        own = slice(start, start + step)
        yield jacobian[own if rows is None else rows[own]].contracted(cotangents[own])


def _recorded(chunk: RowChunk, theta: Tensor) -> tuple[Tensor, LayerRecorder, dict[str, Tensor]]:
    values = chunk.problem.space.unflatten(theta)
    leaves = {name: value.detach().clone().requires_grad_() for name, value in values.items()}
    with torch.enable_grad(), LayerRecorder(leaves) as recorder:
        return chunk(leaves), recorder, leaves


def _by_layer(
    chunk: RowChunk,
    output: Tensor,
    recorder: LayerRecorder,
    leaves: Mapping[str, Tensor],
    layout: Hashable,
) -> tuple[list[Part], set[str]]:
    """Return the parts that layers give, and the names of the parameters that are left."""
    slopes, others = _differentiate(output, recorder.calls, leaves)
    calls = [call for call, own in zip(recorder.calls, slopes, strict=True) if own is not None]
    reached = [own for own in slopes if own is not None]
    known, key = profile(chunk.problem).strides, (layout, *(own is None for own in slopes))
    strides = known.get(key)
    if strides is None:
        strides, is_sure = _row_strides(output, calls, reached)
        if is_sure:
            known[key] = strides

    by_name: dict[str, list[Part]] = defaultdict(list)
    for call, own, stride in zip(calls, reached, strides, strict=True):
        if stride is None:
            others |= {weight.name for weight in (call.weight, call.bias) if weight}
            continue
        for name, part in _parts(call, own, chunk.rows, stride):
            by_name[name].append(part)
    merged = {name: _merged(own) for name, own in by_name.items() if name not in others}
    others |= {name for name, own in merged.items() if not own}
    return [part for own in merged.values() for part in own], others


def _split(columns: Tensor, recorder: LayerRecorder, names: set[str]) -> Iterator[Part]:
    """Give each of the named parameters its own of the general path's `columns`."""
    spans = [span for name, span in recorder.spans.items() if name in names]
    blocks = columns.split([span.stop - span.start for span in spans], dim=2)
    return map(DensePart, spans, map(Tensor.contiguous, blocks))


def _assembled(parts: Sequence[Part], size: int) -> LayeredJacobian:
    jacobian = LayeredJacobian(parts, size)
    return LayeredJacobian.from_dense(jacobian.dense()) if size <= _ONE_MATRIX else jacobian


def _linear_model(inputs: Tensor, values: Mapping[str, Tensor]) -> tuple[Tensor, LayeredJacobian]:
    weight, size = values["weight"], sum(value.numel() for value in values.values())
    slopes = torch.diag(weight.new_ones(len(weight))).repeat(len(inputs), 1, 1)
    parts: list[Part] = [OuterPart(slice(0, weight.numel()), slopes, inputs.contiguous())]
    if "bias" in values:
        parts.append(DensePart(slice(weight.numel(), size), slopes))
    return functional.linear(inputs, weight, values.get("bias")), _assembled(parts, size)


def _differentiate(
    output: Tensor, calls: Sequence[Call], leaves: Mapping[str, Tensor]
) -> tuple[list[Tensor | None], set[str]]:
    """Return each call's slopes, (k, positions, channels), and the parameters used elsewhere."""
    if not calls:
        return [], set(leaves)
    width = output.shape[1]
    slopes: list[Tensor | None] = [None] * len(calls)
    others: set[str] = set()
    for column, unit in enumerate(torch.diag(output.new_ones(width))):
        ends = [*(call.edge for call in calls), *(leaves.values() if column == 0 else ())]
        found = torch.autograd.grad(output, ends, unit.expand_as(output), True, allow_unused=True)
        others |= {n for n, g in zip(leaves, found[len(calls) :], strict=False) if g is not None}
        for index, (call, gradient) in enumerate(zip(calls, found, strict=False)):
            if gradient is None:
                continue
            arranged, whole = call.arrange(gradient), slopes[index]
            if whole is None:
                # Stored by position, so that a layer with one position a row needs no copy.
                whole = arranged.new_empty(len(arranged), width, arranged.shape[1]).transpose(0, 1)
            whole[column], slopes[index] = arranged, whole
    return slopes, others


def _row_strides(
    output: Tensor, calls: Sequence[Call], slopes: Sequence[Tensor]
) -> tuple[list[int | None], bool]:
    """Find for each call how many neighbouring positions belong to one row; None if rows mix.

    Shapes cannot tell: a sequence may come first and be as long as the batch. So each row's
    cotangent gets its own factor, which must come back at exactly that row's positions. Slopes of
    zero would fit any layout, so the second result tells whether the first holds for other rows.
    """
    if not calls:
        return [], True
    rows = len(output)
    factors, mix = uneven(output[:, 0]), uneven(output[0])
    edges = [call.edge for call in calls]
    found = torch.autograd.grad(output, edges, factors[:, None] * mix, True)

    def fits(call: Call, own: Tensor, gradient: Tensor) -> Iterator[tuple[int, Tensor]]:
        positions, spare = divmod(own.shape[1], rows)
        if spare or not positions:
            return
        expected, seen = mix @ own.transpose(0, 1), call.arrange(gradient)
        for run in dict.fromkeys((positions, *range(1, positions))):
            if positions % run == 0:
                gap = seen.reshape(-1, rows, run * own.shape[2]).addcmul(
                    expected.reshape(-1, rows, run * own.shape[2]), factors[:, None], value=-1
                )
                yield run, gap.norm() <= 1e-4 * seen.norm()

    # The usual layout of every call is read from the device at once.
    never = 0, output.new_zeros((), dtype=torch.bool)
    layers = list(zip(calls, slopes, found, strict=True))
    usual = [next(fits(*layer), never) for layer in layers]
    moving = torch.stack([own[0].any() for own in slopes]).all()
    is_sure, *fitting = torch.stack([moving, *(fit for _, fit in usual)]).tolist()
    return [
        run if does_fit else next((other for other, fit in fits(*layer) if fit), None)
        for (run, _), does_fit, layer in zip(usual, fitting, layers, strict=True)
    ], is_sure


def _parts(call: Call, slopes: Tensor, rows: int, stride: int) -> Iterator[tuple[str, Part]]:
    def by_row(tensor: Tensor) -> Tensor:
        return tensor.unflatten(0, (-1, rows, stride)).transpose(0, 1).flatten(1, 2)

    slopes = by_row(slopes.transpose(0, 1)).transpose(1, 2)
    if call.weight:
        yield call.weight.name, call.part(call.weight.span, slopes, by_row(call.inputs()))
    if call.bias:
        summed = slopes[:, :, 0] if slopes.shape[2] == 1 else slopes.sum(2)
        yield call.bias.name, DensePart(call.bias.span, summed)


def _merged(parts: Sequence[Part]) -> list[Part]:
    """Join the uses of one parameter. Return nothing if they do not fit together."""
    by_span: dict[tuple[int, int], list[Part]] = defaultdict(list)
    for part in parts:
        by_span[part.span.start, part.span.stop].append(part)
    if any(left[1] > right[0] for left, right in pairwise(sorted(by_span))):
        return []
    merged = []
    for first, *rest in by_span.values():
        kinds = {(type(part), part.slopes.shape[-1]) for part in (first, *rest)}
        if len(kinds) > 1:
            return []
        if rest and isinstance(first, LayerPart):
            tensors = [part.tensors() for part in (first, *rest)]
            slopes = torch.cat([own["slopes"] for own in tensors], dim=2)
            first = type(first)(first.span, slopes, torch.cat([t["inputs"] for t in tensors], 1))
        elif rest:
            first = DensePart(first.span, sum((part.slopes for part in rest), first.slopes))
        merged.append(first)
    return merged


def _cheapest(part: Part) -> Part:
    """Write out the columns of a layer with many positions, if memory allows."""
    part = _as_outer(part)
    if isinstance(part, LayerPart) and not isinstance(part, OuterPart):
        width, held = part.slopes.shape[1], part.slopes[0].numel() + part.inputs[0].numel()
        if width * part.size <= 4 * held and width * part.size * 32 <= part.cost(16):
            return DensePart(part.span, part.dense())
    return part.mapped(_on_its_own)


def _as_outer(part: Part) -> Part:
    if isinstance(part, SharedPart) and part.inputs.shape[1] == 1:
        return OuterPart(part.span, part.slopes[:, :, 0], part.inputs[:, 0]).mapped(_on_its_own)
    return part


def _on_its_own(tensor: Tensor) -> Tensor:
    """A view, such as one token of a sequence, would keep all the rest alive."""
    is_excerpt = tensor.is_contiguous() and tensor.untyped_storage().nbytes() > tensor.nbytes
    return tensor.clone() if is_excerpt else tensor.contiguous()
