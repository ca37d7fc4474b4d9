"""Kernel derivatives of functions with jumps, whose slope autograd reports as zero.

The derivative of a row's function, averaged over a small window, sees a jump in proportion to the
density of rows at it. That is Powell's kernel estimate, and it needs only the function's values.
"""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torch_eoplus.problem.data.rows import Rows

Path = Callable[[float], Tensor]
"""`t -> values`, with t in units of the bandwidth."""

HALF_WIDTHS = (1.12, 1.61, 1.91, 2.14)
"""Uniform windows that average to an Epanechnikov kernel of unit variance."""

STENCIL = (-2.0, -1.0, 0.0, 1.0, 2.0)
_ZOOMS = 5


def robust_scale(values: Tensor, rows: Rows) -> Tensor:
    """Return each column's median |value| as a normal σ, or its RMS if most values are zero."""
    spread = rows.mean(values.double().square()).sqrt()
    median = rows.quantile(values.abs(), 0.5) / 0.6745
    return torch.where(median > 1e-3 * spread, median, spread)


def smoothed_derivative(path: Path) -> Tensor:
    """Return the kernel-weighted derivative of `path` around t = 0, in float64."""
    slopes = ((path(t).double() - path(-t).double()) / (2 * t) for t in HALF_WIDTHS)
    return sum(slopes, next(slopes)) / len(HALF_WIDTHS)


def roughness(values: Sequence[Tensor]) -> Tensor:
    """Return the size of the fourth difference over `STENCIL`: 0 for a cubic, ≥ a jump's height."""
    a, b, c, d, e = values
    return (a - 4 * b + 6 * c - 4 * d + e).abs().nan_to_num(0, 0, 0)


def has_jump(path: Path, values: Sequence[Tensor]) -> bool:
    """Tell whether some entry of `path`, given as (rows, m) `values` on `STENCIL`, jumps.

    The roughest entry is looked at ever more closely. Only a jump keeps its height: a corner
    fades with the window, a curve faster, and a pole grows.
    """
    change = (values[-1] - values[0]).abs().nan_to_num(0, 0, 0).mean(0)
    # The second part keeps rounding from passing for a jump in a column that does not move.
    score = (roughness(values) / (change + 1e-3 * values[2].abs().mean(0))).nan_to_num(0, 0, 0)
    if not float(score.max()) > 0.05:
        return False
    entry = int(score.argmax())
    points, seen = list(STENCIL), [float(value.flatten()[entry]) for value in values]
    first = None
    for zoom in range(_ZOOMS + 1):
        rises = [seen[index + 1] - seen[index] for index in range(4)]
        usual = sum(sorted(rises)[1:3]) / 2
        part = max(range(4), key=[abs(rise - usual) for rise in rises].__getitem__)
        height = abs(rises[part] - usual)
        first = height if first is None else first
        if not 0.1 * first < height < 10 * first:
            return False
        if zoom < _ZOOMS:
            start, width = points[part], (points[part + 1] - points[part]) / 4
            points = [start + index * width for index in range(5)]
            inner = [float(path(t).flatten()[entry]) for t in points[1:4]]
            seen = [seen[part], *inner, seen[part + 1]]
    return True
