"""Gradients of chosen rows in blocks of bounded size, with nothing kept between passes."""

import math
from collections.abc import Callable, Iterator
from functools import partial

import torch
from torch import Tensor

from torch_eoplus.problem.derivatives.jacobians.layered import LayeredJacobian
from torch_eoplus.problem.derivatives.jacobians.row_chunks import RowChunk, profile, row_chunks
from torch_eoplus.problem.derivatives.jacobians.tracing import trace_gradients
from torch_eoplus.problem.problem import Problem

Cotangents = Callable[[Tensor, RowChunk, Tensor], Tensor]
"""(the rows' indices, their chunk, its outputs of shape (rows, k)) -> one cotangent a row."""

_COPIES = 4
"""Beside the activations, a pass holds the layers' slopes, their patches and the gradients."""

_FIRST_ROWS = 8
"""The first chunk is small: it shows which layers can be traced, at the cost of a second pass."""


def stream_gradients(
    problem: Problem, rows: Tensor, cotangents: Cotangents
) -> Iterator[tuple[Tensor, LayeredJacobian]]:
    """Yield some of the `rows`, which are sorted, distinct and on the CPU, with their Jᵢᵀcᵢ."""
    if not len(rows):
        return
    device = problem.theta.device
    for span, whole in row_chunks(problem, 1, int(rows[0])):
        inside = rows[(rows >= span.start) & (rows < span.stop)]
        can_cut = whole.tape is None and len(inside) > 0 and whole.divisible
        while len(inside):
            step = math.ceil(len(inside) / math.ceil(len(inside) / _most_rows(problem, can_cut)))
            some, inside = inside[:step], inside[step:]
            numbers = _placed(some, device)
            if can_cut:
                chunk, kept = whole[numbers - span.start], None
            else:
                chunk, kept = whole, numbers - span.start
                numbers = torch.arange(span.start, span.stop, device=device)
            own = partial(cotangents, numbers, chunk)
            yield some, trace_gradients(chunk, problem.theta, own, kept)
        if span.stop > rows[-1]:
            return


def _placed(rows: Tensor, device: torch.device) -> Tensor:
    """A copy would wait for all that the device has yet to do, so a range is made there."""
    first, last = int(rows[0]), int(rows[-1])
    is_range = last - first + 1 == len(rows)
    return torch.arange(first, last + 1, device=device) if is_range else rows.to(device)


def _most_rows(problem: Problem, can_cut: bool) -> int:
    known = profile(problem)
    if known.unlayered is None:
        return max(1, min(_FIRST_ROWS, known.working // (known.activations + len(problem.theta))))
    return max(1, known.working // (1 + can_cut * _COPIES * known.activations + known.unlayered))


def compacted(
    blocks: Iterator[tuple[Tensor, LayeredJacobian]], most_elements: int
) -> Iterator[tuple[Tensor, LayeredJacobian]]:
    """Cut and join the blocks into `compact` ones of about `most_elements` numbers."""
    waiting: list[tuple[Tensor, LayeredJacobian]] = []

    def joined() -> tuple[Tensor, LayeredJacobian]:
        rows, pieces = zip(*waiting, strict=True)
        waiting.clear()
        return torch.cat(rows), LayeredJacobian.concatenate(pieces)

    room = 0
    for rows, block in blocks:
        start = 0
        while start < block.rows:
            room = room or max(1, most_elements // block.compact_width)
            own = slice(start, min(start + room, block.rows))
            waiting.append((rows[own], block[own].compact()))
            start, room = own.stop, room - (own.stop - own.start)
            if not room:
                yield joined()
        del block
    if waiting:
        yield joined()
