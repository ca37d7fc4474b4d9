"""The predicted excess risk of a model, before and after its correction."""

import math

import torch
from torch import Tensor

from torch_eoplus.methods.local_curvature import LocalCurvature

_LEAST_SHRINKAGE = 0.1
_LEAST_SUSPECTED = 0.3
_AMPLE_ROWS = 30
"""Rows a parameter from which a start nearer the truth than their own fit is unusual."""


class PredictedRisk:
    """Twice the excess risk, kept up to date as the stages of a correction add their gains.

    Args:
        trained: The curvature at θ̂.
        start: The same, or at the minimum if the training was finished.

    Attributes:
        noise: The part that sampling causes at the minimum.
        unconverged: What more training would remove, as a multiple of that.
    """

    def __init__(self, trained: LocalCurvature, start: LocalCurvature) -> None:
        self.trained, self.start = trained, start
        self.noise = self.before = self.after = start.noise
        self._shift_gain = 0.0
        if start is trained:
            leftover = trained.newton_decrement
        else:
            ends = [
                float(trained.problem.objective(g.at.theta, g.at.outputs)) for g in (trained, start)
            ]
            leftover = max(2 * (ends[0] - ends[1]), 0.0)
            self.before += leftover
        kernel = trained.at.output_curvature.kernel
        # On a tie, the one-sided gradient of an optimum says nothing of convergence.
        unknown = self.noise == 0 or (kernel and kernel.pinned)
        self.unconverged = None if unknown else leftover / self.noise

    @property
    def ratio(self) -> float:
        """After over before, at most 1."""
        return min(self.after / self.before, 1.0) if self.before > 0 else 1.0

    def gain(self, ratio: float) -> None:
        """Count a shift that leaves `ratio` of the excess risk."""
        self._shift_gain += self.after * (1 - ratio)
        self.after *= ratio

    def shorten(self, fraction: float) -> None:
        """Count that only `fraction` of the shifts is taken."""
        self.after += (1 - fraction) ** 2 * self._shift_gain

    def count_underfitting(self, shift: Tensor) -> None:
        """Count the error that one step leaves an underfitted model, or adds by going uphill."""
        leftover = self.trained.newton_decrement
        if leftover > self.noise:
            uphill = max(2 * float(self.trained.gradient.double() @ shift), 0.0)
            self.before += leftover - self.noise
            self.after += (leftover + uphill) * (1 - self.noise / leftover)

    def weigh_shrinkage(self, shift: Tensor, guard: bool) -> float | None:
        """Return θ̂'s shrinkage if it is to be kept, and None if the corrected minimum is better.

        Args:
            shift: From the minimum. From θ̂ it is shortened by the shrinkage, with the guard.
            guard: Whether to allow also for shrinkage that cannot be seen.
        """
        if self.start is self.trained:
            return None
        short = max(self._shrinkage(), self._suspected(shift) if guard else 0.0)
        if short < _LEAST_SHRINKAGE:
            return None
        # Stein's estimate of θ̂'s error, from its distance to the corrected minimum.
        gap = self.start.at.theta + shift - self.trained.at.theta
        distance = float(self.start.sizes(gap[None]))
        self.before = max(distance + (1 - 2 * short) * self.after, 0.1 * self.noise)
        doubt = short * self.after * math.sqrt(2 / len(gap))
        part = 1 - short if guard else 1.0
        gain = (self.noise - self.after) * part * (2 * (1 - short) - part)
        if self.after + 2 * doubt <= self.before - gain:
            return None
        self.after, self._shift_gain = max(self.before - gain, 0.0), gain
        return short

    def _suspected(self, shift: Tensor) -> float:
        """Return the most shrinkage that is plausible towards a good start, as in fine-tuning.

        The shift is a known part of the minimum's error, and θ̂ would lie that way from it.
        """
        offset = (self.trained.at.theta - self.start.at.theta).double()
        (leftover, along), (_, size) = self.start.sizes(torch.stack([offset, shift])).tolist()
        most = min(math.sqrt(leftover / self.noise), 1.0) if self.noise > 0 else 0.0
        if size > 0:
            seen, error = along / size, math.sqrt(leftover / len(offset) / size)
            is_ample = self.start.rows.effective_count >= _AMPLE_ROWS * len(offset)
            # With much to gain from the whole shift, caution needs evidence.
            if is_ample and self.after < 0.8 * self.noise and seen < error:
                return 0.0
            most = min(most, seen + error)
        return most if most >= _LEAST_SUSPECTED else 0.0

    def _shrinkage(self) -> float:
        """Return the part of the minimum's sampling error that θ̂ escapes by lying nearer to zero.

        Early stopping and penalties pull weak coefficients to zero, and their errors with them,
        while an optimiser's jitter has no direction. So this is the mean part by which a
        coordinate falls short of the minimum, if that is beyond chance. A lasso shows it along the
        parameters, and early stopping along the curvature's eigenvectors.
        """
        ends = torch.stack([self.trained.at.theta, self.start.at.theta]).double()
        found = 0.0
        for stop, end in (ends, self.start.coordinates(ends)):
            short = (1 - stop / end)[end != 0].clamp(-1, 1)
            if short.sum() > 2 * short.norm():
                found = max(found, float(short.mean()))
        return found
