"""Weights from the distance between feature vectors."""

import math
from abc import abstractmethod
from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import Literal

import torch
from torch import Tensor

from torch_eoplus.contextual.inputs import check_count, check_positive
from torch_eoplus.contextual.neighborhoods import DenseIndex, Index, Scaling, Weights, standardizer
from torch_eoplus.errors import InputError

_GAUSSIAN_REACH = 18
"""A weight below exp(−18), about 1e-8, of the nearest row's moves no decision, and is dropped."""
_NEIGHBOURS, _BANDWIDTH = 2, 1.5
"""The paper's factors on √n and on n^(−1/(d + 2))."""


class _ByDistance(Weights):
    standardize: bool

    @abstractmethod
    def _weigh(self, squared: Tensor, slack: Tensor, columns: int) -> Tensor:
        """Weigh squared distances (queries, rows), which rounding may have moved by `slack`."""

    def _fit(self, features: Tensor, outcomes: Tensor) -> Index:
        # Centring keeps the expanded square below from cancelling.
        varies = (features != features[0]).any(0)
        centering = Scaling(features.double().mean(0), varies.double())
        scale = standardizer(features) if self.standardize else centering
        points = scale(features)
        columns = int(varies.sum())
        weigh = partial(self._weigh_queries, scale, points, points.square().sum(1), columns)
        return DenseIndex(weigh, len(features))

    def _weigh_queries(
        self, scale: Scaling, points: Tensor, norms: Tensor, columns: int, queries: Tensor
    ) -> Tensor:
        queries = scale(queries)
        own = queries.square().sum(1, keepdim=True)
        squared = torch.addmm(norms, queries, points.T, alpha=-2).add_(own)
        if not math.isfinite(squared.sum()):
            raise InputError("The distances between rows overflow. Rescale `features`.")
        return self._weigh(squared, 1e-13 * own, columns)


def _nearest(squared: Tensor, slack: Tensor, count: int | None = None) -> Tensor:
    """Weigh the `count` nearest rows. Those tied for the last places share them."""
    rows = squared.shape[1]
    count = min(count or math.ceil(_NEIGHBOURS * math.sqrt(rows)), rows)
    edge = squared.topk(count, largest=False, sorted=False).values.amax(1, keepdim=True)
    slack = slack + 1e-12 * edge.abs()
    inside, within = squared < edge - slack, squared <= edge + slack
    sure = inside.sum(1, keepdim=True, dtype=squared.dtype)
    share = (count - sure) / (within.sum(1, keepdim=True) - sure)
    return torch.where(within, share, 0).masked_fill_(inside, 1)


@dataclass(frozen=True)
class NearestNeighbors(_ByDistance):
    """Equal weights on the `k` nearest rows. Rows tied for the last places share them.

    Args:
        k: By default ⌈2√n⌉ for n rows, as in the paper.
        standardize: Measure each feature in its standard deviations, not in its own units.
    """

    k: int | None = None
    _: KW_ONLY
    standardize: bool = True

    def __post_init__(self) -> None:
        if self.k is not None:
            check_count(self, "k", 1)

    def _weigh(self, squared: Tensor, slack: Tensor, columns: int) -> Tensor:
        return _nearest(squared, slack, self.k)


@dataclass(frozen=True)
class Kernel(_ByDistance):
    """Weights K(distance / bandwidth). A query whose box is empty gets the ⌈2√n⌉ nearest rows.

    Args:
        shape: `"box"` is 1 up to the bandwidth and 0 beyond; `"gaussian"` is exp(−x²).
        bandwidth: By default the paper's 1.5·n^(−1/(d + 2)) for n rows of d features. That is
            meant for the unit cube, so it is multiplied by √12 for standardised features.
        standardize: Measure each feature, and the bandwidth, in standard deviations.
    """

    shape: Literal["box", "gaussian"] = "box"
    _: KW_ONLY
    bandwidth: float | None = None
    standardize: bool = True

    def __post_init__(self) -> None:
        if self.shape not in ("box", "gaussian"):
            raise InputError(f"shape is {self.shape!r}. Use 'box' or 'gaussian'.")
        if self.bandwidth is not None:
            check_positive(self, "bandwidth")

    def _weigh(self, squared: Tensor, slack: Tensor, columns: int) -> Tensor:
        unit = math.sqrt(12) if self.standardize else 1
        bandwidth = self.bandwidth or _BANDWIDTH * unit * squared.shape[1] ** (-1 / (columns + 2))
        if self.shape == "gaussian":
            # Relative to the nearest row, so that a far query's weights do not all underflow.
            exponent = (squared - squared.amin(1, keepdim=True)) / bandwidth / bandwidth
            return torch.where(exponent < _GAUSSIAN_REACH, exponent.neg().exp(), 0)
        weights = (squared <= bandwidth * bandwidth * (1 + 1e-12) + slack).double()
        empty = ~weights.any(1)
        weights[empty] = _nearest(squared[empty], slack[empty])
        return weights
