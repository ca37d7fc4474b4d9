"""The guard's cost on true side information and its worst harm on false, with many rows."""

import numpy as np
import torch
from scipy import special

from benchmarks import report
from torch_eoplus.fit.guard import REJECTION_LEVEL, kept_part
from torch_eoplus.moments.teaching import LATEST_CUT


def risks(dimensions: int, latest_cut: float | None) -> list[float]:
    """Return the risk ratio with no bias, and at the worst one."""
    errors = torch.randn(100_000, dimensions, generator=torch.Generator().manual_seed(0)).numpy()
    ratios = []
    for bias in np.arange(0, 10, 0.25):
        shifts = errors + bias * np.eye(dimensions)[0]
        seen = (shifts**2).sum(1)
        plausible = special.chdtrc(dimensions, seen) >= REJECTION_LEVEL
        scale = kept_part(seen / dimensions, dimensions, latest_cut) * plausible
        ratios.append(((errors - scale[:, None] * shifts) ** 2).mean() / (errors**2).mean())
    return [float(ratios[0]), float(max(ratios))]


def main() -> None:
    """Run the benchmark."""
    run = report.Run("guard", report.parser(__doc__).parse_args())
    rows = [
        [size, *(f"{ratio:.2f}" for cut in (None, LATEST_CUT) for ratio in risks(size, cut))]
        for size in (1, 2, 3, 4, 8, 20)
    ]
    header = ["True claim", "Worst bias", "True claim, a teacher", "Worst bias, a teacher"]
    run.table("guard", ["Dimensions", *header], rows)


if __name__ == "__main__":
    main()
