"""The options for a sample that is not random."""

import math
from dataclasses import dataclass

from torch_eoplus.arguments import require_number
from torch_eoplus.errors import InputError


@dataclass(frozen=True, kw_only=True)
class BiasedSample:
    """`sample="biased"`, with a choice of how far the rows are reweighted.

    Args:
        max_weight: The most that a row's weight may be multiplied by, or None for no bound. The
            default lets a class grow from 2% of the rows to over half.
        ridge: How loosely the claims are met, in rows. It keeps thin and nearly collinear cells
            from wild weights, and fades as rows grow. With 0 and no bound, this is exact raking.
    """

    max_weight: float | None = 30.0
    ridge: float = 3.0

    def __post_init__(self) -> None:
        require_number("ridge", self.ridge)
        is_bounded = self.max_weight not in (None, math.inf)
        if is_bounded and require_number("max_weight", self.max_weight) <= 1:
            raise InputError(f"max_weight is {self.max_weight}. Give more than 1, or None.")
