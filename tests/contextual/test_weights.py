import sys

import numpy as np
import pytest
import torch
from scipy import sparse
from scipy.spatial.distance import cdist
from sklearn.ensemble import RandomForestRegressor
from sklearn.tree import DecisionTreeRegressor

from tests.contextual.data import LOSS, everyone, market, smooth, smooth_weights, weighted_quantiles
from torch_eoplus import EOPlusError, NewsvendorLoss
from torch_eoplus.contextual import (
    Forest,
    Kernel,
    NearestNeighbors,
    Tree,
    WeightedCorrector,
    neighborhoods,
    trees,
)

DATA = market()
RAW = cdist(DATA.queries, DATA.features)
SCALED = cdist(DATA.queries / DATA.features.std(0), DATA.features / DATA.features.std(0))
BANDWIDTH = 1.5 * 200 ** (-1 / 6)


def same_leaf(model):
    model.fit(DATA.features, DATA.demand)
    shared = model.apply(DATA.queries)[:, None] == model.apply(DATA.features)
    return np.atleast_3d(shared / shared.sum(1, keepdims=True)).sum(2)


def nearest(distances, k):
    return 1.0 * (distances.argsort(1).argsort(1) < k)


LEAVES = {"min_samples_leaf": 5, "min_samples_split": 10, "random_state": 0}
REFERENCES = [
    (NearestNeighbors(), lambda: nearest(SCALED, 29)),
    (NearestNeighbors(10, standardize=False), lambda: nearest(RAW, 10)),
    (NearestNeighbors(999), lambda: np.ones_like(RAW)),
    (Kernel(), lambda: 1.0 * (BANDWIDTH * 12**0.5 >= SCALED)),
    (Kernel(standardize=False), lambda: 1.0 * (RAW <= BANDWIDTH)),
    (Kernel("gaussian", bandwidth=0.9), lambda: np.exp(-((SCALED / 0.9) ** 2))),
    (Kernel(bandwidth=1e-3), lambda: nearest(SCALED, 29)),
    (Kernel("gaussian", bandwidth=1e-3), lambda: nearest(SCALED, 1)),
    (Tree(), lambda: same_leaf(DecisionTreeRegressor(**LEAVES))),
    (Forest(8), lambda: same_leaf(RandomForestRegressor(8, **LEAVES))),
    (smooth, lambda: smooth_weights(DATA)),
    (lambda *both: smooth(*both).to_sparse(), lambda: smooth_weights(DATA)),
    (lambda *both: sparse.csr_array(smooth(*both).numpy()), lambda: smooth_weights(DATA)),
]


@pytest.mark.parametrize(("weights", "reference"), REFERENCES)
def test_plain_decisions_match_dense_weights(weights, reference):
    dense = reference()
    expected = weighted_quantiles(DATA.demand, dense), dense @ DATA.demand / dense.sum(1)
    for loss, decisions in zip((LOSS, torch.nn.MSELoss()), expected, strict=True):
        corrector = WeightedCorrector(loss, weights).fit(DATA.features, DATA.demand)
        np.testing.assert_allclose(corrector.predict(DATA.queries), decisions, rtol=1e-8)


def test_a_weight_that_exactly_reaches_the_level_stops_there():
    corrector = WeightedCorrector(NewsvendorLoss(1, 5), everyone).fit(range(10), range(1, 11))
    assert corrector.predict([0]).item() == 8


def test_tied_neighbours_share_the_last_places():
    corrector = WeightedCorrector(torch.nn.MSELoss(), NearestNeighbors(2))
    corrector.fit([0.3, 0.2, 0.4, 0.4, 5], [12, 0, 3, 6, 99])
    assert corrector.predict([0.3]).item() == pytest.approx((12 + 3) / 2)


@pytest.mark.parametrize("weights", [NearestNeighbors(), Kernel("gaussian"), Forest(5), smooth])
def test_small_blocks_change_nothing_and_stay_small(weights, monkeypatch):
    corrector = WeightedCorrector(LOSS, weights).fit(DATA.features, DATA.demand, DATA.mean)
    whole = corrector.predict(DATA.queries, DATA.query_mean)
    for module in (neighborhoods, trees):
        monkeypatch.setattr(module, "BLOCK", 600)
    monkeypatch.setattr(trees, "_WALKERS", 30)
    torch.testing.assert_close(corrector.predict(DATA.queries, DATA.query_mean), whole)
    blocks = corrector._fitted.history.neighborhoods(torch.from_numpy(DATA.queries))
    assert 200 < max(near.outcomes.numel() * 4 for _, near in blocks) <= 4 * 600


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        (lambda queries, features: everyone(queries, features)[0], "shape"),
        (lambda queries, features: -everyone(queries, features), "negative"),
        (lambda queries, features: everyone(queries, features) / 0, "non-finite"),
        (lambda queries, features: everyone(queries, features) * 0, "zero weight"),
    ],
)
def test_unusable_weights_are_refused(weights, message):
    corrector = WeightedCorrector(LOSS, weights).fit(DATA.features, DATA.demand)
    with pytest.raises(EOPlusError, match=message):
        corrector.predict(DATA.queries)


def test_trees_name_their_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "sklearn.ensemble", None)
    with pytest.raises(ImportError, match=r"torch-eoplus\[trees\]"):
        WeightedCorrector(LOSS, Forest()).fit(DATA.features, DATA.demand)


def crowded(kind):
    """Return a feature and an outcome that rises with it, from 0 to 100."""
    level = torch.linspace(0, 1, 1000, dtype=torch.float64)
    feature, outcome = level.clone(), 100 * level
    if kind == "sentinel":
        feature[-1] = 999_999_999
    elif kind == "mostly sentinels":
        feature[400:], outcome[400:] = 999_999_999, 50
    elif kind == "categories":
        feature = (4 * level).floor()
        outcome, feature[-1] = 25 * feature, 999_999_999
    elif kind == "thirty decades":
        feature = 10 ** (30 * level)
    else:
        outcome[-1] = 1e15
    return feature, outcome


@pytest.mark.parametrize("weights", [Tree(), Forest(5)])
@pytest.mark.parametrize(
    "kind", ["sentinel", "mostly sentinels", "categories", "thirty decades", "outcome"]
)
def test_a_far_value_does_not_blind_the_trees(tmp_path, weights, kind):
    feature, outcome = crowded(kind)
    corrector = WeightedCorrector(torch.nn.L1Loss(), weights).fit(feature, outcome)
    queries = feature[:900:7] * (1 + 1e-6)
    decisions = corrector.predict(queries)
    assert (decisions - outcome[:900:7]).abs().max() < 1
    corrector.save(tmp_path / "file")
    assert WeightedCorrector.load(tmp_path / "file").predict(queries).equal(decisions)
