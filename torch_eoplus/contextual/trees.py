"""Weights from sharing a leaf. Scikit-learn grows the trees, which are then kept as arrays."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from torch_eoplus.contextual.inputs import check_count, check_positive
from torch_eoplus.contextual.neighborhoods import BLOCK, Index, SparseWeights, Weights
from torch_eoplus.contextual.split_scales import SplitScale, crowded_columns, split_targets
from torch_eoplus.errors import InputError, LimitError, needs_extra

MAX_TREE_ROWS = 2**29
# Enough queries to amortise each step down a tree, and few enough to stay in cache.
_WALKERS = 2**14
_FOLD_TREES = 20
"""Weights change little past so many, and all folds together then cost one more fit."""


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
        ranked = crowded_columns(features)
        points = _to_numpy(SplitScale(features, ranked)(features).float())
        targets = _to_numpy(split_targets(outcomes).squeeze(1))
        forest = RandomForestRegressor(
            min_samples_leaf=self.min_samples_leaf,
            min_samples_split=self.min_samples_split,
            max_depth=self.max_depth,
            random_state=self.seed % 2**32,
            n_jobs=min(torch.get_num_threads(), options["n_estimators"]),
            **options,
        ).fit(points, targets)
        nodes = _node_arrays([tree.tree_ for tree in forest.estimators_])
        return _Leaves(features, {**nodes, "ranked": ranked})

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
        check_positive(self, "max_features")
        if self.max_features > 1:
            raise InputError(f"max_features is {self.max_features}. Give a fraction, at most 1.")

    def _fit(self, features: Tensor, outcomes: Tensor) -> Index:
        return self._grow(
            features, outcomes, n_estimators=self.n_estimators, max_features=self.max_features
        )

    def _for_folds(self, folds: int) -> Weights:
        trees = max(math.ceil(self.n_estimators / folds), min(self.n_estimators, _FOLD_TREES))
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
    """The rows in every leaf. Like the trees' growth, the look-up runs on the CPU."""

    def __init__(self, features: Tensor, nodes: dict[str, np.ndarray]) -> None:
        self.nodes = nodes
        # Files of version 1 have no ranked columns.
        self.scale = SplitScale(features, nodes.get("ranked", np.empty(0, dtype=int)))
        self.rows = len(features)
        leaves = np.concatenate([self._leaves(block) for block in features.split(_WALKERS)])
        starts = np.arange(0, leaves.size + 1, leaves.shape[1], dtype=np.int32)
        by_node = sparse.csr_array(
            (np.ones(leaves.size, dtype=bool), leaves.ravel(), starts),
            shape=(self.rows, len(nodes["feature"])),
        ).tocsc()
        self.members, self.starts = by_node.indices, by_node.indptr

    def state(self) -> dict[str, Tensor]:
        return {name: torch.from_numpy(array) for name, array in self.nodes.items()}

    def look_up(self, queries: Tensor) -> Iterator[SparseWeights]:
        for block in queries.split(_WALKERS):
            leaves = self._leaves(block)
            starts = self.starts.take(leaves)
            sizes = self.starts.take(leaves + 1) - starts
            step = max(1, BLOCK // int(sizes.sum(1).max()))
            for first in range(0, len(block), step):
                weights = self._weights(starts[first : first + step], sizes[first : first + step])
                parts = np.diff(weights.indptr), weights.indices, weights.data
                yield SparseWeights(*(torch.from_numpy(part).to(queries.device) for part in parts))

    def _weights(self, starts: np.ndarray, sizes: np.ndarray) -> Any:
        """Return sparse (queries, rows) weights from each query's leaves, (queries, trees)."""
        queries, trees = sizes.shape
        sizes = sizes.ravel()
        edges = np.cumsum(np.r_[0, sizes], dtype=np.int32)
        places = (starts.ravel() - edges[:-1]).repeat(sizes) + np.arange(edges[-1], dtype=np.int32)
        repeated = sparse.csr_array(
            ((1 / sizes).repeat(sizes), self.members.take(places), edges[::trees]),
            shape=(queries, self.rows),
        )
        # The product adds up a row's entries from different trees, without sorting them.
        return sparse.eye_array(queries, format="csr") @ repeated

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
