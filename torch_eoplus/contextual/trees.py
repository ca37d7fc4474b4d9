"""Weights from sharing a leaf. Scikit-learn grows the trees, which are then kept as arrays."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from torch_eoplus.contextual.inputs import check_count, check_number
from torch_eoplus.contextual.neighborhoods import (
    BLOCK,
    Index,
    SparseWeights,
    Weights,
    standardizer,
)
from torch_eoplus.errors import InputError, LimitError, needs_extra

MAX_TREE_ROWS = 2**29
# Enough queries to amortise each step down a tree, and few enough to stay in cache.
_WALKERS = 2**14


@dataclass(frozen=True, kw_only=True)
class _Trees(Weights):
    min_samples_leaf: int = 5
    min_samples_split: int = 10
    max_depth: int | None = None
    seed: int = 0

    def __post_init__(self) -> None:
        check_count(self, "min_samples_leaf", 1)
        check_count(self, "min_samples_split", 2)
        check_count(self, "seed", 0)
        if self.max_depth is not None:
            check_count(self, "max_depth", 1)

    def _grow(self, features: Tensor, outcomes: Tensor, **options: Any) -> Index:
        with needs_extra("trees", f"{type(self).__name__}()"):
            from sklearn.ensemble import RandomForestRegressor
        if options["n_estimators"] * len(features) > MAX_TREE_ROWS:
            raise LimitError(
                f"{options['n_estimators']:,} trees on {len(features):,} rows pass the limit of "
                f"{MAX_TREE_ROWS:,} for trees × rows. Lower n_estimators, or use fewer rows."
            )
        # Scikit-learn splits in float32 and takes differences below 1e-7 for ties.
        points = _to_numpy(standardizer(features)(features).float())
        targets = _to_numpy(standardizer(outcomes)(outcomes).squeeze(1))
        forest = RandomForestRegressor(
            min_samples_leaf=self.min_samples_leaf,
            min_samples_split=self.min_samples_split,
            max_depth=self.max_depth,
            random_state=self.seed % 2**32,
            n_jobs=min(torch.get_num_threads(), options["n_estimators"]),
            **options,
        ).fit(points, targets)
        return _Leaves(features, _node_arrays([tree.tree_ for tree in forest.estimators_]))

    def _restore(self, features: Tensor, outcomes: Tensor, state: Mapping[str, Tensor]) -> Index:
        return _Leaves(features, {name: _to_numpy(array) for name, array in state.items()})


@dataclass(frozen=True, kw_only=True)
class Tree(_Trees):
    """Equal weights on the rows in the query's leaf of a regression tree. Needs the `trees` extra.

    Args:
        min_samples_leaf: Fewest rows in a leaf.
        min_samples_split: Fewest rows in a node that may be split.
        max_depth: By default unlimited.
        seed: Breaks ties between splits.
    """

    def _fit(self, features: Tensor, outcomes: Tensor) -> Index:
        return self._grow(features, outcomes, n_estimators=1, bootstrap=False)


@dataclass(frozen=True)
class Forest(_Trees):
    """The mean of `Tree` weights over a random forest. Needs the `trees` extra.

    Args:
        n_estimators: Number of trees.
        max_features: Fraction of the features tried at each split.
        min_samples_leaf: Fewest rows in a leaf.
        min_samples_split: Fewest rows in a node that may be split.
        max_depth: By default unlimited.
        seed: Draws each tree's rows and features.
    """

    n_estimators: int = 100
    _: KW_ONLY
    max_features: float = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count(self, "n_estimators", 1)
        check_number(self, "max_features", above=0)
        if self.max_features > 1:
            raise InputError(f"max_features is {self.max_features}. Give a fraction, at most 1.")

    def _fit(self, features: Tensor, outcomes: Tensor) -> Index:
        return self._grow(
            features, outcomes, n_estimators=self.n_estimators, max_features=self.max_features
        )

    def _for_folds(self, folds: int) -> Weights:
        # Weights change little past 20 trees, and all folds together then cost one more fit.
        trees = max(math.ceil(self.n_estimators / folds), min(self.n_estimators, 20))
        return replace(self, n_estimators=trees)


def _to_numpy(values: Tensor) -> np.ndarray:
    return values.cpu().numpy()


def _node_arrays(trees: Sequence[Any]) -> dict[str, np.ndarray]:
    """Join the trees' nodes. A leaf is its own child, so a query that reaches one stays there."""
    roots = np.cumsum([0] + [tree.node_count for tree in trees[:-1]])
    children = []
    for root, tree in zip(roots, trees, strict=True):
        pairs = np.stack([tree.children_left, tree.children_right], axis=1)
        children.append(root + np.where(pairs < 0, np.arange(tree.node_count)[:, None], pairs))
    exact = np.concatenate([tree.threshold for tree in trees])
    rounded = exact.astype(np.float32)
    return {
        "roots": roots,
        "children": np.concatenate(children).astype(np.int32),
        "feature": np.concatenate([tree.feature for tree in trees]).clip(0).astype(np.int32),
        # Rounding down leaves every comparison with a float32 as it was.
        "threshold": np.where(rounded > exact, np.nextafter(rounded, -np.inf), rounded),
    }


class _Leaves(Index):
    """Weights as a sparse product, (queries × nodes)·(nodes × rows), formed on the CPU."""

    def __init__(self, features: Tensor, nodes: dict[str, np.ndarray]) -> None:
        self.nodes = nodes
        self.scale = standardizer(features)
        leaves = np.concatenate([self._leaves(block) for block in features.split(_WALKERS)])
        self.members = self._membership(leaves, np.ones(leaves.size, dtype=bool)).T.tocsr()
        self.sizes = np.diff(self.members.indptr)
        self.members.data = np.repeat(1 / self.sizes.clip(1), self.sizes)

    def state(self) -> dict[str, Tensor]:
        return {name: torch.from_numpy(array) for name, array in self.nodes.items()}

    def look_up(self, queries: Tensor) -> Iterator[SparseWeights]:
        for block in queries.split(_WALKERS):
            leaves = self._leaves(block)
            widest = min(int(self.sizes[leaves].sum(1).max()), self.members.shape[1])
            size = max(1, BLOCK // widest)
            for part in np.split(leaves, range(size, len(leaves), size)):
                product = self._membership(part, np.ones(part.size)) @ self.members
                parts = np.diff(product.indptr), product.indices, product.data
                yield SparseWeights(*(torch.from_numpy(a).to(queries.device) for a in parts))

    def _membership(self, leaves: np.ndarray, ones: np.ndarray) -> Any:
        starts = np.arange(0, leaves.size + 1, leaves.shape[1], dtype=np.int32)
        shape = (len(leaves), len(self.nodes["feature"]))
        return sparse.csr_array((ones, leaves.ravel(), starts), shape=shape)

    def _leaves(self, queries: Tensor) -> np.ndarray:
        """Return the node that each query reaches in each tree, shape (queries, trees)."""
        points = _to_numpy(self.scale(queries).float())
        roots = self.nodes["roots"]
        step = max(1, _WALKERS // len(points))
        groups = np.split(roots, range(step, len(roots), step))
        return np.concatenate([self._walk(points, group) for group in groups]).T.copy()

    def _walk(self, points: np.ndarray, roots: np.ndarray) -> np.ndarray:
        children, feature, threshold = (
            self.nodes[name].ravel() for name in ("children", "feature", "threshold")
        )
        node = np.repeat(roots, len(points))
        start = np.tile(np.arange(0, points.size, points.shape[1]), len(roots))
        reached, walker = np.empty(len(node), dtype=np.int32), np.arange(len(node))
        while len(node):
            for _ in range(4):  # Dropping the finished walkers costs as much as a step.
                previous = node
                right = points.take(start + feature.take(node)) > threshold.take(node)
                node = children.take(2 * node + right).astype(np.intp)
            reached[walker] = node
            moving = np.flatnonzero(node != previous)
            node, start, walker = node.take(moving), start.take(moving), walker.take(moving)
        return reached.reshape(len(roots), -1)
