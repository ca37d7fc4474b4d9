"""Baselines that add λ times a penalty to the mean loss."""

import inspect
import math
from abc import abstractmethod
from collections.abc import Callable, Mapping
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torch_eoplus.baselines.base import Baseline
from torch_eoplus.baselines.first_order import Expansion
from torch_eoplus.baselines.local import Local, kinked_at_target
from torch_eoplus.baselines.objectives import (
    RowValues,
    Summary,
    added,
    mean_summary,
    on_largest,
    risk,
    summarised,
)
from torch_eoplus.baselines.setting import Setting
from torch_eoplus.errors import InputError, InputTypeError, UnsupportedError
from torch_eoplus.problem.data import trees
from torch_eoplus.problem.data.columns import as_rows
from torch_eoplus.problem.data.tables import as_tensor, require_finite
from torch_eoplus.problem.data.trees import Batch
from torch_eoplus.problem.derivatives.linearization import Linearization
from torch_eoplus.problem.model.parameters import named_parameters
from torch_eoplus.problem.problem import Problem

_DUAL = {1: math.inf, 2: 2, math.inf: 1}
_STRENGTHS = np.geomspace(1e-3, 100, 11)
"""Relative to the strength at which the penalty rivals the loss: from no effect to all of it."""


class _Penalized(Baseline):
    """With G the penalty and B its Hessian, M = ∇G + B·IF and H(λ) = −λ·(A + λB)⁻¹."""

    @abstractmethod
    def _row_values(self, problem: Problem) -> RowValues:
        """Return each row's part of the penalty."""

    def _summary(self, problem: Problem) -> Summary:
        return mean_summary(problem.rows)

    def _solve(self, setting: Setting, strength: float) -> Tensor:
        problem = setting.problem
        penalty = summarised(problem, self._row_values(problem), self._summary(problem))
        return setting.minimize(added(risk(problem), strength, penalty))

    def _expand(self, local: Local) -> Expansion:
        gradients, hessian = self._derivatives(local)

        def form(strength: float, _: Tensor, plain: Tensor) -> tuple[Tensor, Tensor, Tensor]:
            return gradients, hessian, -strength * local.inverse(plain + strength * hessian)

        # It may rival the loss in its curvature or in its noise.
        noise = local.rows.sampling_variance(gradients @ local.basis.T).sum() / local.dense.noise
        bend = torch.linalg.matrix_norm(local.basis @ hessian @ local.basis.T, 2)
        rate = float(bend + noise**0.5)
        strengths = (_STRENGTHS / (rate or 1.0)).tolist()
        return Expansion(form, strengths, wary=bool(noise <= 1e-10 * rate**2))

    def _derivatives(self, local: Local) -> tuple[Tensor, Tensor]:
        """Return the rows' gradients of the penalty, and its Hessian."""
        problem, theta = local.problem, local.at.theta
        row_values = self._row_values(problem)
        values = torch.cat([row_values(theta, batch) for batch in problem.batches])
        weights = self._summary(problem)(values.double())[1]
        identity, gradients = torch.diag(torch.ones_like(theta)), []
        hessian = torch.zeros_like(identity, dtype=torch.float64)

        def gradient(theta: Tensor, cotangent: Tensor, batch: Batch) -> Tensor:
            return torch.func.vjp(lambda theta: row_values(theta, batch), theta)[1](cotangent)[0]

        for span, batch in zip(problem.spans, problem.batches, strict=True):
            # The gradient is linear in the rows' factors, so its derivative in them is each row's.
            factors = (weights * local.rows.shares)[span].to(values)
            pull = torch.func.vjp(partial(gradient, batch=batch), theta, factors)[1]
            second, first = torch.func.vmap(pull, chunk_size=32)(identity)
            hessian += second
            gradients.append(first.T)
        require_finite(hessian, "The penalty's Hessian")
        return torch.cat(gradients) * weights[:, None], hessian


class Regularization(_Penalized):
    """Minimise mean(ℓ) + λ·G.

    Args:
        strength: The factor λ. A negative value extrapolates; by default, the best one.
        penalty: G, as `model -> one number` or `(model, batch) -> one number a row`. It may have
            kinks, as the lasso's does. By default ‖θ‖², over the selected parameters.
    """

    def __init__(
        self, strength: float | None = None, *, penalty: Callable[..., Tensor] | None = None
    ) -> None:
        super().__init__(strength)
        if penalty is not None and not (_accepts(penalty, 1) or _accepts(penalty, 2)):
            raise InputTypeError(
                f"penalty is {penalty!r}. Give a function of the model that returns one number, "
                "or of the model and a batch that returns one number a row."
            )
        self.penalty = penalty

    def _row_values(self, problem: Problem) -> RowValues:
        penalty = self.penalty
        if penalty is None:
            return _same_in_every_row(problem, lambda theta: theta @ theta)

        def call(theta: Tensor, *batch: Batch) -> Tensor:
            with problem.model.at(theta) as module:
                return penalty(module, *batch)

        batch = [] if _accepts(penalty, 1) else [next(iter(problem.batches))]
        value = call(problem.theta.clone().requires_grad_(), *batch)
        if not isinstance(value, Tensor) or not value.requires_grad:
            raise InputError(
                "The penalty has no gradient in the selected parameters. Compute it from the model "
                "that it is given, with torch operations and without detach or item."
            )
        width = value.numel()
        if batch:
            width = problem.evaluate(penalty, problem.theta, "`penalty`").shape[1]
        if width != 1:
            raise InputError(f"The penalty returned {width} values where one is due. Sum them.")
        if not batch:
            return _same_in_every_row(problem, call)
        return lambda theta, one: as_rows(call(theta, one), None, "`penalty`", theta.device)[:, 0]


class Transfer(_Penalized):
    """Minimise mean(ℓ) + λ·‖θ − anchor‖².

    Args:
        strength: The factor λ. A negative value extrapolates; by default, the best one.
        anchor: A model of the same shape, or its parameters by name, as in a `state_dict`.
    """

    def __init__(
        self, strength: float | None = None, *, anchor: nn.Module | Mapping[str, Any]
    ) -> None:
        super().__init__(strength)
        if not isinstance(anchor, nn.Module | Mapping):
            raise InputTypeError(
                f"anchor is a {type(anchor).__name__}. Give a model, or its parameters by name."
            )
        named = named_parameters(anchor) if isinstance(anchor, nn.Module) else anchor
        self.anchor = {
            name: as_tensor(value, f"The anchor's {name}").detach().clone()
            for name, value in named.items()
        }

    def _row_values(self, problem: Problem) -> RowValues:
        for name, shape in problem.space.shapes.items():
            if name not in self.anchor or self.anchor[name].shape != shape:
                raise InputError(
                    f"The anchor has no parameter {name} of shape {tuple(shape)}. Give a model of "
                    "the same shape, or select only the shared ones with `parameters`."
                )
        anchor = problem.space.flatten(self.anchor).to(problem.theta)
        require_finite(anchor, "The anchor")
        return _same_in_every_row(problem, lambda theta: (theta - anchor).square().sum())


class WassersteinDRO(_Penalized):
    """Minimise mean(ℓ) + λ·mean(‖∂ℓ/∂row‖^q)^(1/q), the worst case over a small Wasserstein ball.

    The gradient is in the row's floating-point entries, ‖·‖ is the dual of `norm`, and q is the
    conjugate of `order`.

    Args:
        strength: The radius λ. A negative value extrapolates; by default, the best one.
        order: The order of the Wasserstein distance, from 1 to `math.inf`.
        norm: The norm in which a row's move is measured: 1 (the paper's), 2 or `math.inf`.
        move_targets: Whether floating-point targets may move, as well as the inputs.
    """

    def __init__(
        self,
        strength: float | None = None,
        *,
        order: float = 2,
        norm: float = 1,
        move_targets: bool = True,
    ) -> None:
        super().__init__(strength)
        if not (isinstance(order, Real) and float(order) >= 1):
            raise InputError(f"order is {order!r}. Give a number from 1 to math.inf.")
        if not isinstance(norm, Real) or norm not in _DUAL:
            raise InputError(f"norm is {norm!r}. Use 1, 2 or math.inf.")
        self.order: float = order
        self.norm: float = norm
        self.move_targets: bool = move_targets

    @property
    def _power(self) -> float:
        """The power of each row's norm; order 1 takes the largest of the norms themselves."""
        return self.order / (self.order - 1) if 1 < self.order < math.inf else 1.0

    def _row_values(self, problem: Problem) -> RowValues:
        self._check(problem)

        def total_loss(movable: list[Tensor], theta: Tensor, batch: Batch) -> Tensor:
            supply = iter(movable)
            moved = trees.map_tensors(lambda t: next(supply) if t.is_floating_point() else t, batch)
            output, target = problem.run(theta, moved)
            return problem.loss(output, target if self.move_targets else target.detach()).sum()

        def row_values(theta: Tensor, batch: Batch) -> Tensor:
            movable = [tensor for tensor in trees.tensors(batch) if tensor.is_floating_point()]
            slopes = torch.func.grad(total_loss)(movable, theta, batch)
            flat = torch.cat([slope.reshape(len(slope), -1) for slope in slopes], dim=1)
            if self.norm == 2 and self._power == 2:
                return flat.square().sum(1)
            sizes = torch.linalg.vector_norm(flat, _DUAL[self.norm], dim=1)
            # Powers under two have no second derivative at zero.
            return torch.where(sizes > 0, sizes, 1) ** self._power * (sizes > 0)

        first = next(iter(problem.batches))
        if not bool(row_values(problem.theta, first).any()) and not self.move_targets:
            raise InputError(
                "The loss does not change with the inputs, so nothing can move. "
                "Set move_targets=True, or start from a trained model."
            )
        return row_values

    def _summary(self, problem: Problem) -> Summary:
        def summary(values: Tensor) -> tuple[Tensor, Tensor]:
            if self.order == 1:
                weights = on_largest(values, problem.rows)
                return problem.rows.mean(weights * values), weights
            mean = problem.rows.mean(values).clamp(min=1e-300)
            total = mean ** (1 / self._power)
            return total, (total / mean / self._power).expand_as(values)

        return summary

    def _check(self, problem: Problem) -> None:
        batch = next(iter(problem.batches))
        movable = any(map(torch.is_floating_point, trees.tensors(batch)))
        if not (trees.plain_rows(batch) and movable):
            raise UnsupportedError(
                "WassersteinDRO moves the floating-point entries of each row, so a batch must hold "
                "some, and only tensors with one entry a row. Use ChiSquareDRO or KLDRO otherwise."
            )
        targets = problem.targets
        if self.order > 1 and kinked_at_target(Linearization(problem)):
            kinks = targets.reshape(problem.outputs.shape).to(problem.outputs)
            step = 1 + kinks.abs()
            above, below = (problem.loss.slopes(kinks + s, targets) for s in (step, -step))
            if not torch.allclose(above.abs(), below.abs()):
                raise UnsupportedError(
                    "This loss has unequal slopes on the two sides of its kink, so the penalty "
                    "would jump in θ. Use order=1, for which it is exact."
                )


def _same_in_every_row(problem: Problem, penalty: Callable[[Tensor], Tensor]) -> RowValues:
    def row_values(theta: Tensor, batch: Batch) -> Tensor:
        rows = trees.plain_rows(batch) or len(problem.run(problem.theta, batch)[0])
        return penalty(theta).reshape(1).expand(rows)

    return row_values


def _accepts(function: Any, count: int) -> bool:
    try:
        inspect.signature(function).bind(*[None] * count)
    except (TypeError, ValueError):
        return False
    return True
