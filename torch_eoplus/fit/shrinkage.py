"""Keeping the shrinkage of a small model that stopped short of its minimum on purpose."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torch_eoplus.fit.stepper import PredictedRisk, Proposal
from torch_eoplus.methods.local_curvature import LocalCurvature

_LEAST_SEEN, _LEAST_SUSPECTED = 0.1, 0.3
"""Less is what a converging optimiser leaves: by a steady lag, or by jitter in any direction."""
_AMPLE_ROWS, _LARGE_GAIN = 30, 0.8
"""With this many rows a parameter and a risk ratio this low at stake, caution needs evidence."""
_BEYOND_CHANCE = 2
"""Standard errors by which shrinkage must show, and by which the minimum must beat it."""
_LEAST_RISK = 0.1
"""Of the minimum's. Stein's estimate of θ̂'s risk is noisy, and may even be negative."""
_KEPT = (
    "The model stops short of its minimum by about the sampling error. If that is from early "
    "stopping, a penalty or fine-tuning, it is worth keeping, so it is kept. Intervals are those "
    "of the minimum."
)


def keeping_shrinkage(
    proposal: Proposal, trained: LocalCurvature, minimum: LocalCurvature, guard: bool
) -> Proposal:
    """Return the proposal from θ̂ itself, unless the corrected minimum is clearly better.

    The guard also allows for shrinkage that cannot be seen, and shortens the shift by it.
    """
    after, noise = proposal.risk.after, minimum.noise
    suspected = _suspected(trained, minimum, proposal.shift, after) if guard else 0.0
    short = max(_seen(trained, minimum), suspected)
    if short < _LEAST_SEEN:
        return proposal
    # Stein's estimate of θ̂'s error, from its distance to the corrected minimum.
    gap = minimum.at.theta + proposal.shift - trained.at.theta
    before = max(float(minimum.sizes(gap[None])) + (1 - 2 * short) * after, _LEAST_RISK * noise)
    doubt = short * after * math.sqrt(2 / len(gap))
    part = 1 - short if guard else 1.0
    gain = (noise - after) * part * (2 * (1 - short) - part)
    if after + _BEYOND_CHANCE * doubt <= before - gain:
        return replace(proposal, risk=replace(proposal.risk, before=before))
    return replace(
        proposal,
        base=trained.at.theta,
        shift=part * proposal.shift,
        risk=PredictedRisk(before, max(before - gain, 0.0), gain),
        notes=(*proposal.notes, _KEPT),
        minimum=proposal.theta,
    )


def _suspected(
    trained: LocalCurvature, minimum: LocalCurvature, shift: Tensor, after: float
) -> float:
    """Return the most shrinkage that is plausible towards a good start, as in fine-tuning.

    The shift is a known part of the minimum's error, and θ̂ would lie that way from it.
    """
    offset, noise = (trained.at.theta - minimum.at.theta).double(), minimum.noise
    (distance, along), (_, size) = minimum.sizes(torch.stack([offset, shift])).tolist()
    most = min(math.sqrt(distance / noise), 1.0) if noise > 0 else 0.0
    if size > 0:
        seen, error = along / size, math.sqrt(distance / len(offset) / size)
        is_ample = minimum.rows.effective_count >= _AMPLE_ROWS * len(offset)
        if is_ample and after < _LARGE_GAIN * noise and seen < error:
            return 0.0
        most = min(most, seen + error)
    return most if most >= _LEAST_SUSPECTED else 0.0


def _seen(trained: LocalCurvature, minimum: LocalCurvature) -> float:
    """Return the part of the minimum's sampling error that θ̂ escapes by lying nearer to zero.

    Early stopping and penalties pull weak coefficients to zero, and their errors with them,
    while an optimiser's jitter has no direction. So this is the mean part by which a
    coordinate falls short of the minimum, if that is beyond chance. A lasso shows it along the
    parameters, and early stopping along the curvature's eigenvectors.
    """
    ends = torch.stack([trained.at.theta, minimum.at.theta]).double()
    found = 0.0
    for stop, end in (ends, minimum.coordinates(ends)):
        short = (1 - stop / end)[end != 0].clamp(-1, 1)
        if short.sum() > _BEYOND_CHANCE * short.norm():
            found = max(found, float(short.mean()))
    return found
