"""A classifier's change of class mix, by Bayes' rule, in the bias of its output layer."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torch_eoplus.fit.output_map import Scores
from torch_eoplus.fit.reweighting.tilt import reweighted
from torch_eoplus.problem.derivatives.linearization import Linearization
from torch_eoplus.problem.problem import Problem

_SCALES = tuple(2 ** (power / 16) for power in range(-40, 17))
"""The temperatures tried. Networks are overconfident far more often than the opposite."""
_LEAST_FACTOR = 1e-6
"""A class that the population lacks becomes this unlikely, which keeps its logit finite."""
_TOLERANCE = 0.02


@dataclass(frozen=True)
class OutputLayer:
    """Where the logits' offsets and scale sit in θ.

    Attributes:
        bias: The positions of the offsets.
        whole: Those of the whole layer, or None if scaling it does not scale the logits.
    """

    bias: Tensor
    whole: Tensor | None

    @classmethod
    def of(cls, at: Linearization) -> "OutputLayer | None":
        """Find it by trying, for a classifier with one label a row. Else return None."""
        scores, problem = Scores(at), at.problem
        if _labels(problem) is None or not scores.are_logits:
            return None
        positions = problem.space.unflatten(torch.arange(len(at.theta), device=at.theta.device))

        def gives(theta: Tensor, expected: Tensor) -> bool:
            gap = Scores(at, problem.outputs_at(theta)).values - expected
            gap = gap - gap.mean(1, keepdim=True) if scores.has_classes else gap
            return bool((problem.rows.quantile(gap.abs(), 0.5) < _TOLERANCE).all())

        probe = torch.linspace(1, 0, at.width, device=at.theta.device, dtype=torch.float64)
        for name, bias in reversed(positions.items()):
            layer = cls(bias, None)
            if bias.shape != probe.shape:
                continue
            if gives(layer.shifted(at.theta, probe), scores.values + probe):
                weight = positions.get(name.removesuffix("bias") + "weight", bias[:0])
                scaling = cls(bias, torch.cat([weight.flatten(), bias]))
                return scaling if gives(scaling.scaled(at.theta, 0.5), scores.values / 2) else layer
        return None

    def shifted(self, theta: Tensor, offsets: Tensor) -> Tensor:
        """Return θ with the offsets added to the logits."""
        return theta.index_add(0, self.bias, offsets.to(theta))

    def scaled(self, theta: Tensor, scale: float) -> Tensor:
        """Return θ with the logits multiplied by `scale`."""
        assert self.whole is not None
        return theta.index_copy(0, self.whole, scale * theta[self.whole])

    def calibrated(self, theta: Tensor, offsets: Tensor, rows: Problem, factors: Tensor) -> Tensor:
        """Scale the logits to suit held-out rows, since Bayes' rule needs honest chances.

        They keep their own class mix, where they say the most, and the logits are moved to it.
        """
        if self.whole is None or _labels(rows) is None:
            return theta
        own, within = split_by_class(rows, factors)
        scores = Scores(Linearization(reweighted(rows, within), theta, budget=0))

        def loss(scale: float) -> float:
            return scores.with_values(scale * scores.values + offsets - own).loss

        return self.scaled(theta, min(_SCALES, key=loss))


def split_by_class(problem: Problem, factors: Tensor) -> tuple[Tensor, Tensor]:
    """Return the change in the logits that the classes' mean factors make, and what they leave."""
    labels, shares, width = _labels(problem), problem.rows.shares, problem.outputs[0].numel()
    assert labels is not None
    factors = factors.to(shares.device)
    totals = shares.new_zeros(max(width, 2), 2)
    totals.index_add_(0, labels, torch.stack([shares, shares * factors], 1))
    before, after = problem.ranks.sum(totals).T
    means = torch.where(before > 0, after / before, 1).clamp(min=_LEAST_FACTOR)
    return means.log() if width > 1 else means.log().diff(), factors / means[labels]


def _labels(problem: Problem) -> Tensor | None:
    """Return each row's class, if it has exactly one."""
    targets, width = problem.targets.reshape(len(problem.targets), -1), problem.outputs[0].numel()
    if targets.shape[1] != 1 or problem.outputs.ndim > 2:
        return None
    labels = targets[:, 0].long()
    is_class = (labels == targets[:, 0]) & (labels >= 0) & (labels < max(width, 2))
    return None if problem.rows.mean(~is_class) else labels.clamp(0, max(width, 2) - 1)
