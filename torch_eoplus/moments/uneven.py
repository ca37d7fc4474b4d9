"""Noise whose spread depends on the inputs, so that the quiet rows should count for more."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from torch_eoplus.arguments import require_function
from torch_eoplus.moments.base import MomentContext
from torch_eoplus.moments.noise import require_residuals, residuals
from torch_eoplus.moments.spreads import Spread
from torch_eoplus.moments.terms import GradientShaped, RowObjective, Term
from torch_eoplus.problem.data import trees
from torch_eoplus.problem.data.columns import RowFunction
from torch_eoplus.problem.data.forward import output_and_target
from torch_eoplus.problem.data.rows import Rows
from torch_eoplus.problem.data.tables import require_finite
from torch_eoplus.problem.data.trees import Batch
from torch_eoplus.problem.derivatives.row_gradients import RowGradients
from torch_eoplus.problem.losses.output_curvature import loss_curvature
from torch_eoplus.problem.problem import Problem

_FOLDS = 5
"""A row's spread is learned without its own fold, or luck in its residual would pass for gain."""
_STRETCHES = 4 * _FOLDS
"""In time order, folds are made of stretches: few enough that few rows border another fold."""
_MOST_ROWS = 20_000
"""Spreads are learned from at most this many, beyond which their error costs nothing."""
_MOST_FEATURES = 256
"""In a wider input, such as a picture, single columns say little and the search is slow."""
_MOST_SPREADS = 8
"""With more outputs, they share one spread, which they then pin down the better."""


class UnevenNoise(GradientShaped):
    """The model can fit the target's mean given the input, and the noise's spread varies with it.

    The spread is learned from the residuals, and the model moves towards the fit in which quiet
    rows count for more. For any regression loss; with a quantile's loss, the claim is about that
    quantile.

    Args:
        features: `batch -> (rows, d)`, what the spread may depend on besides the model's output.
            It must not reveal the noise. By default the model's inputs, up to 256 numbers a row.
    """

    def __init__(self, features: RowFunction | None = None) -> None:
        self.features = None if features is None else require_function(features, "features")

    def terms(self, context: MomentContext) -> list[Term]:
        """Return the weighted loss less the user's own."""
        require_residuals(context, self.name)
        home, theta = context.problem, context.linearization.theta
        errors = residuals(home, context.linearization.outputs)
        size = home.rows.mean(home.targets.reshape(errors.shape).double().square()).sqrt()
        if bool((home.rows.mean(errors.abs()) <= 30 * torch.finfo(theta.dtype).eps * size).all()):
            return []
        features = self._features(home, context.linearization.outputs)
        weighting, width = _Weighting(context, features), features.shape[1]
        at_home = weighting.on(home, features, errors)

        def on(problem: Problem) -> RowObjective:
            if problem is home:
                return at_home
            outputs = problem.outputs_at(theta)
            features = self._features(problem, outputs, width)
            return weighting.on(problem, features, residuals(problem, outputs))

        # The shift lies along a few directions, where an early cut would cost a third of the gain.
        return [Term(on, bounds=(0.0, 1.0), reweights=True, latest_cut=math.inf)]

    def _features(self, problem: Problem, outputs: Tensor, width: int | None = None) -> Tensor:
        """Return the outputs and the features. Inputs of varying length are padded to one width."""
        flat = outputs.reshape(len(outputs), -1).double()
        levels = flat if flat.shape[1] <= _MOST_SPREADS else flat.mean(1, keepdim=True)
        if self.features is not None:
            label = f"`features` of {self.name}"
            parts = [problem.column(self.features, label).double()]
            require_finite(parts[0], f"The result of {label}")
        else:
            with torch.no_grad(), problem.model.at(problem.theta) as model:
                parts = [_model_inputs(problem, model, batch) for batch in problem.batches]
        widest = max(problem.ranks.gather(max(part.shape[1] for part in parts)))
        wanted = widest if width is None else width - levels.shape[1]
        given = torch.cat([functional.pad(part, (0, wanted - part.shape[1])) for part in parts])
        return torch.cat([levels, given], dim=1)


@dataclass(frozen=True)
class _Reweighting(RowObjective):
    """(wᵢ − 1)·ℓᵢ, where `extra` is w − 1: one column, or one for each output."""

    extra: Tensor
    problem: Problem

    def values(self, outputs: Tensor) -> Tensor:
        loss, targets = self.problem.loss, self.problem.targets
        if self.extra.shape[1] == 1:
            return self.extra[:, 0] * loss(outputs, targets)
        # An output's own part of the loss is what is left when the others are on target.
        columns = torch.arange(self.extra.shape[1], device=outputs.device).view(outputs.shape[1:])
        exact = targets.reshape(outputs.shape).to(outputs)
        parts = [loss(outputs.where(columns == j, exact), targets) for j in range(columns.numel())]
        return (self.extra * torch.stack(parts, dim=1)).sum(1)

    def slopes(self, outputs: Tensor) -> RowGradients:
        own = self.problem.loss.slopes(outputs, self.problem.targets)
        return RowGradients(self.extra * own.reshape(len(own), -1))

    def curvatures(self, outputs: Tensor) -> Tensor:
        problem = self.problem
        own = loss_curvature(
            problem.loss, outputs, problem.targets, problem.rows, len(problem.theta)
        )
        return self.extra * own.diagonal()


class _Weighting:
    """Weights for any rows, from spreads that each fold of the training rows had no part in.

    Every rank learns the same spreads, from a gathered sample that does not depend on the sharding.
    """

    def __init__(self, context: MomentContext, features: Tensor) -> None:
        problem, rows = context.problem, context.problem.rows
        errors = residuals(problem, context.linearization.outputs)
        self.power = _best_power(problem, errors)
        # A sampling weight multiplies a row's noise in the gradient, just as its spread does.
        sizes = errors.abs() * rows.shares[:, None] ** (1 / self.power)
        leverage = torch.ones_like(errors) * rows.shares[:, None]
        if context.leverage is not None:
            leverage = context.leverage.double()
            sizes = sizes / (1 - leverage.clamp(max=0.75)).sqrt()
        sizes = (sizes / rows.mean(sizes)).nan_to_num(0, 0, 0)
        if sizes.shape[1] > _MOST_SPREADS or problem.loss.family != "elementwise":
            sizes, leverage = sizes.mean(1, keepdim=True), leverage.sum(1, keepdim=True)

        turns = _places(rows, errors) // _FOLDS
        chosen = (rows.shares > 0) & (turns % math.ceil(rows.count / _MOST_ROWS) == 0)
        folds, inputs, outputs = (
            rows.ranks.concatenate(column[chosen]).cpu().numpy()
            for column in (_folds(rows, errors), features, sizes)
        )
        self.spreads = [
            [Spread.learn(inputs[folds != fold], one[folds != fold]) for one in outputs.T]
            for fold in range(_FOLDS)
        ]
        # Scaled to keep the curvature's trace, so that one h and one curvature suit every fit.
        mass = rows.ranks.sum(leverage.sum(0))
        sums = [(self._raw(spreads, features) * leverage).sum(0) for spreads in self.spreads]
        self.means = (rows.ranks.sum(torch.stack(sums)) / mass).nan_to_num(1, 1, 1)

    def on(self, problem: Problem, features: Tensor, errors: Tensor) -> _Reweighting:
        """Return the term on some rows, given their features and residuals."""
        folds = _folds(problem.rows, errors)
        extra = features.new_zeros(len(features), self.means.shape[1])
        for fold, spreads in enumerate(self.spreads):
            own = folds == fold
            extra[own] = self._raw(spreads, features[own]) / self.means[fold] - 1
        return _Reweighting(extra * (extra.abs() > 1e-9), problem)

    def _raw(self, spreads: Sequence[Spread], features: Tensor) -> Tensor:
        table = features.cpu().numpy()
        logs = torch.stack([features.new_tensor(spread(table)) for spread in spreads], dim=1)
        return (-self.power * logs).exp()


def _folds(rows: Rows, errors: Tensor) -> Tensor:
    """Keep related rows together. Deal others out by residual, which ignores their order."""
    if rows.timeline is not None:
        return rows.timeline.blocks(_STRETCHES) % _FOLDS
    return (_places(rows, errors) if rows.clusters is None else rows.clusters) % _FOLDS


def _places(rows: Rows, errors: Tensor) -> Tensor:
    """Return each row's place among all ranks' sorted residuals. Ties get different places."""
    present = rows.shares > 0
    keys = errors.sum(1)[present]
    start = sum(rows.ranks.gather(len(keys))[: rows.ranks.rank])
    order = rows.ranks.concatenate(keys).argsort(stable=True).argsort()
    return order.new_zeros(len(present)).masked_scatter(present, order[start : start + len(keys)])


def _best_power(problem: Problem, errors: Tensor) -> float:
    """Return q such that the best weight is 1 / spreadᵠ: 2 for squared error, 1 for a quantile."""
    zeros = torch.zeros_like(problem.targets, dtype=problem.outputs.dtype)
    outputs = -errors.reshape(problem.outputs.shape).to(zeros)
    near, far = (
        float(problem.rows.mean(problem.loss.slopes(scale * outputs, zeros).abs()).sum())
        for scale in (0.5, 2.0)
    )
    return 1 + max(math.log(far / near, 4), 0) if min(near, far) > 0 else 1.0


def _model_inputs(problem: Problem, model: nn.Module, batch: Batch) -> Tensor:
    """Return what `forward` hands the model, less the target and anything too wide."""
    seen: list[Tensor] = []

    def record(_: nn.Module, arguments: Any, keywords: Any) -> None:
        seen.extend(tensor.clone() for tensor in trees.tensors([arguments, keywords]))

    with model.register_forward_pre_hook(record, with_kwargs=True):
        target = output_and_target(problem.forward, model, batch)[1]
    target = target.reshape(len(target), -1).double()
    tables = [t.reshape(len(t), -1).double() for t in seen if t.shape[:1] == target.shape[:1]]
    kept = [t for t in tables if t.shape[1] <= _MOST_FEATURES and not t.equal(target)]
    return torch.cat([target[:, :0], *kept], dim=1).nan_to_num(0, 0, 0)
