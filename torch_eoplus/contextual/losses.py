"""The user's loss on many queries at once, and the checks that a numerical search relies on."""

import math
import warnings
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from torch_eoplus.contextual.search import value_and_gradient
from torch_eoplus.errors import EOPlusError, EOPlusWarning, InputError
from torch_eoplus.problem.losses.row_loss import Loss, without_reduction

_PROBE_ROWS, _ROUNDING = 32, 1e-5
"""Rows on which a loss is tried, and the share of it that float32 may get wrong."""


class _LossFailedError(InputError):
    """The user's loss raised."""


@dataclass(frozen=True)
class PairLoss:
    """The user's loss on any leading axes, called with the shapes that the user's data has."""

    function: Loss
    decision_shape: tuple[int, ...]
    outcome_shape: tuple[int, ...]
    dtype: torch.dtype

    @classmethod
    def of(
        cls, loss: Loss, like: Tensor, decision: tuple[int, ...], outcome: tuple[int, ...]
    ) -> Self:
        """Prepare `loss` for the dtype and device of `like`, and for these two shapes."""
        return cls(without_reduction(loss, like), decision, outcome, like.dtype)

    @property
    def decision_size(self) -> int:
        """The number of entries in one decision."""
        return math.prod(self.decision_shape)

    def __call__(self, decisions: Tensor, outcomes: Tensor) -> Tensor:
        """Return one loss for each pair of a decision (..., size) and an outcome (..., columns)."""
        leading = torch.broadcast_shapes(decisions.shape[:-1], outcomes.shape[:-1])
        rows = math.prod(leading)

        def flat(values: Tensor, shape: tuple[int, ...]) -> Tensor:
            # A copy, since the loss may work in place.
            return values.expand(*leading, -1).to(self.dtype, copy=True).reshape(rows, *shape)

        losses = self._call(
            flat(decisions, self.decision_shape), flat(outcomes, self.outcome_shape)
        )
        shapes = (rows,), (rows, 1), (rows, *self.decision_shape), (rows, *self.outcome_shape)
        if not isinstance(losses, Tensor) or losses.shape not in shapes:
            found = f"shape {tuple(losses.shape)}" if isinstance(losses, Tensor) else "no tensor"
            raise InputError(
                f"The loss returned {found} for {rows} rows. Return a tensor with one loss a "
                f"row, shape ({rows},); the corrector takes the weighted mean itself."
            )
        return losses.double().reshape(*leading, -1).sum(-1)

    def _call(self, decisions: Tensor, outcomes: Tensor) -> Tensor:
        try:
            return self.function(decisions, outcomes)
        except (EOPlusError, torch.OutOfMemoryError):
            raise
        except (RuntimeError, TypeError, ValueError, IndexError) as error:
            raise _LossFailedError(
                f"The loss raised {error!r} on decisions of shape {tuple(decisions.shape)} and "
                f"outcomes of shape {tuple(outcomes.shape)}. Write it with torch operations, for "
                "any real decision: take a logit in place of a probability, for example. If a "
                "decision is not shaped like an outcome, give one as `initial`."
            ) from error


def searchable(
    loss: Loss, outcomes: Tensor, outcome_shape: tuple[int, ...], initial: Tensor | None
) -> PairLoss:
    """Return the user's own loss, having tried it on some of the history's `outcomes`."""
    shapes = outcome_shape if initial is None else tuple(initial.shape), outcome_shape
    # More rows than columns, so that a loss which broadcasts to (rows, rows) cannot pass.
    rows = _PROBE_ROWS + max(map(math.prod, shapes))
    sample = outcomes[torch.arange(rows, device=outcomes.device) * len(outcomes) // rows]
    center, reach = outcomes.mean(0), outcomes.std(0, correction=0)
    if initial is not None:
        center = initial.to(outcomes).flatten()
        reach = center.abs()
    places = torch.arange(rows * len(center), dtype=torch.float64, device=center.device)
    waves = places.square().sin().reshape(rows, -1)
    decisions = center + torch.where(reach > 0, reach, 1) * waves / 2
    try:
        return _checked(PairLoss.of(loss, outcomes, *shapes), decisions, sample)
    except _LossFailedError:  # A loss that multiplies by float32 matrices refuses float64.
        return _checked(PairLoss.of(loss, sample.float(), *shapes), decisions, sample)


def _checked(loss: PairLoss, decisions: Tensor, outcomes: Tensor) -> PairLoss:
    values, slopes = value_and_gradient(lambda points: loss(points, outcomes), decisions)
    # Relative to the loss's terms, which may cancel in its value.
    slack = _ROUNDING * (values.abs() + (slopes * decisions).abs().sum(1))
    # Two rows, since a bare squeeze() would drop the axis of one.
    for row in (0, len(values) // 2, -1):
        alone = loss(decisions[[row, row]], outcomes[[row, row]])[0]
        if bool((alone - values[row]).abs() > slack[row]):
            raise InputError(
                "The loss of a row depends on the other rows, which belong to other days and "
                "queries. Sum or average over a row's own entries only, as with sum(1)."
            )
    # A convex function lies above its tangents.
    others = decisions.roll(1, 0)
    rise = loss(others, outcomes) - values
    tangent = (slopes * (others - decisions)).sum(1)
    if bool((rise < tangent - slack - _ROUNDING * tangent.abs()).any()):
        warnings.warn(
            "The loss is not convex in the decision, or its gradient misses a step such as round() "
            "or a comparison, so the search may stop far from the best decision. Use a convex "
            "loss, and round the decisions afterwards.",
            EOPlusWarning,
            stacklevel=5,
        )
    return loss
