"""The Jacobian of any model, recomputed for each product."""

import warnings
from collections.abc import Callable, Collection
from functools import cache
from typing import TypeVar

import torch
from torch import Tensor
from torch.autograd import forward_ad

from torch_eoplus.errors import EOPlusError, UnsupportedError
from torch_eoplus.problem.data import trees
from torch_eoplus.problem.data.trees import Batch
from torch_eoplus.problem.derivatives.jacobians.layered import LayeredJacobian
from torch_eoplus.problem.derivatives.jacobians.row_chunks import Profile, RowChunk, profile
from torch_eoplus.problem.model.parameters import ParameterSpace

T = TypeVar("T")

_FEW_COLUMNS = 32

_PRIME, _SCRAMBLER = 2**31 - 1, 1_103_515_245
"""For a hash that any device computes alike, with no copy from the host to wait for."""


class GeneralJacobian:
    """Shape (rows, k, size), through `torch.func`, or plain autograd where that cannot go.

    With `names`, it has only the columns of those parameters.
    """

    def __init__(
        self, chunk: RowChunk, theta: Tensor, names: Collection[str] | None = None
    ) -> None:
        self._chunk, self._theta, self._names = chunk, theta, names
        self.profile = profile(chunk.problem)
        self._values = chunk.problem.space.unflatten(theta)
        free = {n: v for n, v in self._values.items() if names is None or n in names}
        self._space = ParameterSpace(free)
        self._point = theta if names is None else self._space.flatten(free)
        self.rows, self.width = chunk.rows, chunk.problem.outputs[0].numel()
        self.size = self._space.size

    def __getitem__(self, rows: slice | Tensor) -> "GeneralJacobian":
        return GeneralJacobian(self._chunk[rows], self._theta, self._names)

    def push(self, directions: Tensor) -> Tensor:
        """Return Jᵢv, shape (r, rows, k)."""
        own = directions.to(self._point.dtype)

        def forward_mode() -> Tensor:
            _load_forward_mode()
            return self._each(lambda v: torch.func.jvp(self._outputs, (self._point,), (v,))[1], own)

        pushed = first_working(self.profile, "jvp", forward_mode, lambda: self._transposed(own))
        return pushed.to(directions.dtype)

    def pull(self, cotangents: Tensor, total: Tensor) -> Tensor:
        """Add the sum of Jᵢᵀcᵢ to `total`, which has shape (r, size), and return it."""
        own = cotangents.to(self._point.dtype)

        def together() -> Tensor:
            pull = torch.func.vjp(self._outputs, self._point)[1]
            return self._each(lambda cotangent: pull(cotangent)[0], own)

        def in_turn() -> Tensor:
            return plain_pull(self._outputs, self._point, own)

        return total.add_(first_working(self.profile, "vjp", together, in_turn))

    def there_and_back(self, direction: Tensor, turn: Callable[[Tensor, Tensor], Tensor]) -> Tensor:
        """Return the sum of Jᵢᵀ·turn(outputs, Jv)ᵢ, from one forward pass where that works."""

        def in_one_pass() -> Tensor:
            _load_forward_mode()
            leaves = {n: v.detach().requires_grad_() for n, v in self._values.items()}
            tangents = self._space.unflatten(direction)
            with torch.enable_grad(), forward_ad.dual_level():
                duals = {n: forward_ad.make_dual(leaves[n], v) for n, v in tangents.items()}
                outputs, pushed = forward_ad.unpack_dual(self._chunk(self._values | duals))
            if pushed is None:
                return in_two_passes()
            pushed = pushed.detach()
            ends = [leaves[name] for name in tangents]
            found = torch.autograd.grad(
                outputs, ends, turn(outputs.detach(), pushed), materialize_grads=True
            )
            return torch.cat([gradient.flatten() for gradient in found])

        def in_two_passes() -> Tensor:
            with torch.no_grad():
                outputs = self._outputs(self._point)
            cotangents = turn(outputs, self.push(direction[None])[0])
            return self.pull(cotangents[None], torch.zeros_like(direction[None]))[0]

        return first_working(self.profile, "dual", in_one_pass, in_two_passes)

    def contracted(self, cotangents: Tensor) -> LayeredJacobian:
        """Return the one with k = 1 whose row i is Jᵢᵀcᵢ, for cotangents of shape (rows, k)."""
        if self.size <= _FEW_COLUMNS:
            return LayeredJacobian.from_dense(self.dense()).contracted(cotangents)
        return LayeredJacobian.from_dense(self._by_row(cotangents.to(self._point)[:, None]))

    def dense(self) -> Tensor:
        """Return all columns, shape (rows, k, size)."""
        if self.size <= max(_FEW_COLUMNS, self.width):
            return self.push(torch.diag(torch.ones_like(self._point))).permute(1, 2, 0)
        basis = torch.diag(self._point.new_ones(self.width))
        return self._by_row(basis.expand(self.rows, -1, -1))

    def _outputs(self, point: Tensor, chunk: RowChunk | None = None) -> Tensor:
        return (chunk or self._chunk)(self._values | self._space.unflatten(point))

    def _each(self, function: Callable[[Tensor], Tensor], vectors: Tensor) -> Tensor:
        chunk = self.profile.chunk(self.rows)
        if min(chunk, len(vectors)) == 1:
            return torch.stack([function(vector) for vector in vectors])
        return torch.func.vmap(function, chunk_size=chunk)(vectors)

    def _by_row(self, cotangents: Tensor) -> Tensor:
        """Map each row's own cotangents, (rows, count, k), to (rows, count, size)."""
        chunk = self._chunk

        def one_row(tensors: list[Tensor], own: Tensor) -> Tensor:
            waiting = iter(tensors)
            row: Batch = trees.map_tensors(lambda _: next(waiting)[None], chunk.batch)
            alone = RowChunk(chunk.problem, row, 1)
            pull = torch.func.vjp(lambda point: self._outputs(point, alone)[0], self._point)[1]
            return torch.func.vmap(pull)(own)[0]

        def together() -> Tensor:
            return torch.func.vmap(one_row)(trees.tensors(chunk.batch), cotangents)

        def in_turn() -> Tensor:
            return torch.stack(
                [
                    plain_pull(self[row : row + 1]._outputs, self._point, own[:, None])
                    for row, own in enumerate(cotangents)
                ]
            )

        if not chunk.divisible:
            return in_turn()
        return first_working(self.profile, "rows", together, in_turn)

    def _transposed(self, directions: Tensor) -> Tensor:
        """Push without forward mode: Jᵀc is linear in c, and its gradient there is Jv."""
        with torch.enable_grad():
            point = self._point.detach().requires_grad_()
            outputs = self._outputs(point)
            if not outputs.requires_grad:
                return outputs.new_zeros(len(directions), *outputs.shape)
            probe = uneven(outputs).requires_grad_()
            pulled = torch.autograd.grad(outputs, point, probe, create_graph=True)[0]
            try:
                pushed = torch.stack(
                    [torch.autograd.grad(pulled, probe, v, True)[0] for v in directions]
                )
            except RuntimeError as error:
                raise self._not_linearisable() from error
        terms, pulled = pushed * probe.detach(), pulled.detach()
        # A backward pass that autograd cannot see into drops terms without an error.
        gap = (terms.sum((1, 2)) - directions @ pulled).abs()
        scale = terms.norm(dim=(1, 2)) + (directions * pulled).norm(dim=1)
        if bool((gap > 1e-3 * scale).any()):
            raise self._not_linearisable()
        return pushed

    def _not_linearisable(self) -> UnsupportedError:
        names = ", ".join(sorted(self.profile.custom_functions)) or "an operation"
        return UnsupportedError(
            f"The model uses {names}, which has neither a forward-mode derivative nor a "
            "differentiable backward pass. Write it with PyTorch's operations, or select only "
            "`parameters` that come after it."
        )


def first_working(
    known: Profile, name: str, transformed: Callable[[], T], plain: Callable[[], T]
) -> T:
    """Return `transformed()`, or `plain()` if the model does something `torch.func` cannot do."""
    if known.may_work(name):
        try:
            return transformed()
        except EOPlusError:
            raise
        except (RuntimeError, ValueError):
            known.failed.add(name)
    return plain()


def plain_pull(function: Callable[[Tensor], Tensor], point: Tensor, cotangents: Tensor) -> Tensor:
    """Return the gradient of `function` at `point` for each cotangent, by plain autograd."""
    with torch.enable_grad():
        point = point.detach().requires_grad_()
        outputs = function(point)
    if not outputs.requires_grad:
        return point.new_zeros(len(cotangents), len(point))
    return torch.stack(
        [
            torch.autograd.grad(outputs, point, cotangent, True, materialize_grads=True)[0]
            for cotangent in cotangents
        ]
    )


def uneven(like: Tensor) -> Tensor:
    """Return fixed numbers between 1 and 2 that follow no pattern a model could share."""
    places = torch.arange(1, like.numel() + 1, device=like.device).reshape(like.shape)
    return 1 + ((places * _SCRAMBLER % _PRIME).square() % _PRIME).to(like.dtype) / _PRIME


@cache
def _load_forward_mode() -> None:
    """On first use torch calls its own deprecated `jit.script`, which users cannot act on."""
    one = torch.ones(1, device="cpu")
    with warnings.catch_warnings(action="ignore"):
        torch.func.jvp(torch.neg, (one,), (one,))
