"""Which lines are kept, and which stand for the others."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_eoplus.influence.approximate.lines import Lines
from torch_eoplus.numerics.draws import seeded
from torch_eoplus.problem.data.ranks import Ranks
from torch_eoplus.problem.derivatives.jacobians.layered import LayeredJacobian

_NEGLIGIBLE = 1e-8
"""A line under this part of the mean size changes nothing, and its squares may underflow."""

_TIE_BREAK = 0.05
"""Lines of about one size are taken in a random order, since the rows may be sorted."""


@dataclass(frozen=True)
class Sample:
    """Each tensor has shape (rows, slots). The two masks are on the CPU.

    Attributes:
        full: The weights with which all the lines would estimate the curvature without bias.
        own: The part of those that is certain: the curvature less own·llᵀ is never negative.
        kept: The largest lines.
        others: Some of the rest, drawn with chances that grow with their size.
        for_others: The weights with which those estimate all the rest.
    """

    lines: Lines
    full: Tensor
    own: Tensor
    kept: Tensor
    others: Tensor
    for_others: Tensor

    @property
    def slots(self) -> int:
        """How many lines a row may have."""
        return self.kept.shape[1]

    def stream(self, mask: Tensor) -> Iterator[tuple[Tensor, LayeredJacobian]]:
        """Yield some lines, with their places in the flattened (rows, slots).

        Gradients come last, where their part of a triangular inverse is cheapest.
        """
        for slot in reversed(range(self.slots)):
            for rows, block in self.lines.stream(slot, mask[:, slot].nonzero()[:, 0]):
                yield rows * self.slots + slot, block


def draw(lines: Lines, kept_count: int, other_count: int) -> Sample:
    """Choose so many lines over all ranks; the others by priority sampling."""
    gradients, ranks, sizes = lines.gradients, lines.problem.ranks, lines.sizes()
    *with_fixed, with_random = ranks.sum((sizes > 0).sum(0)).tolist()
    wanted = math.ceil((kept_count - sum(with_fixed)) / max(1, with_random))
    random = int(max(1, min(wanted, lines.most_random)))

    def by_slot(fixed: Tensor, others: Tensor) -> Tensor:
        return torch.cat([fixed, others[:, None].expand(-1, random)], dim=1)

    full = by_slot(lines.fixed_weights, lines.random_weight / random)
    own = by_slot(lines.fixed_weights, lines.random_weight / lines.most_random)
    sizes = by_slot(sizes[:, :-1], sizes[:, -1] / random)
    sizes = (sizes * (sizes > _NEGLIGIBLE * ranks.sum(sizes.sum()) / gradients.all_rows)).cpu()
    # The numbers are those of one process, so the sample does not depend on the sharding.
    shape = (gradients.first + len(sizes), 2, sizes.shape[1])
    uniform = seeded(torch.rand, *shape)
    order, luck = 1 - uniform[gradients.first :].transpose(0, 1)
    priorities = sizes * (1 + _TIE_BREAK * order)
    kept = priorities > _threshold(priorities, kept_count, ranks)
    priorities = sizes * ~kept / luck
    threshold = _threshold(priorities, other_count, ranks)
    others = priorities > threshold
    boosts = torch.where(others, (threshold / sizes).clamp(min=1), 0)
    return Sample(lines, full, own, kept, others, full * boosts.to(full))


def _threshold(priorities: Tensor, count: int, ranks: Ranks) -> float:
    """Return the largest priority of all ranks after the first `count`."""
    leading = priorities.flatten().topk(min(count + 1, priorities.numel())).values
    leading = ranks.concatenate(leading).sort(descending=True).values
    return float(leading[count]) if count < len(leading) else 0.0
