"""`WeightedCorrector` inside scikit-learn's tools, against the same work done by hand."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import sklearn
import torch
from sklearn.base import clone, is_regressor
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV, KFold, cross_val_predict, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.validation import check_is_fitted

import torch_eoplus as eo
from tests.contextual.data import LOSS, market, smooth
from torch_eoplus.contextual import NearestNeighbors, Recentered, WeightedCorrector

DATA = market(rows=120, queries=10)
X, Y, MEAN = DATA.features, DATA.demand, DATA.mean
RELEASED = Path(__file__).parent.parent / "released"


def make(k=None, **options):
    return WeightedCorrector(LOSS, NearestNeighbors(k), **options)


def profit(orders, demand):
    return 5 * np.minimum(np.asarray(orders), demand) - np.asarray(orders)


def by_hand(corrector, mean=MEAN):
    for known, held in KFold(3).split(X):
        corrector.fit(X[known], Y[known], None if mean is None else mean[known])
        yield profit(
            corrector.predict(X[held], None if mean is None else mean[held]), Y[held]
        ).mean()


@pytest.fixture
def routing():
    with sklearn.config_context(enable_metadata_routing=True):
        yield


def test_the_score_is_minus_the_mean_loss():
    corrector, weights = make().fit(X, Y, MEAN), np.arange(120.0)
    profits = profit(corrector.predict(X, MEAN), Y)
    assert corrector.score(X, Y, MEAN) == pytest.approx(profits.mean())
    assert corrector.score(X, Y, MEAN, weights) == pytest.approx(
        np.average(profits, weights=weights)
    )


def test_the_score_pairs_columns_by_name_and_sums_them():
    outcomes = pd.DataFrame({"bread": Y, "cake": Y / 4})
    corrector = make().fit(X, outcomes)
    expected = profit(corrector.predict(X), outcomes.to_numpy()).sum(1).mean()
    assert corrector.score(X, outcomes[["cake", "bread"]]) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ((X, Y[1:]), "119 rows"),
        ((X[:0], Y[:0]), "needs a row"),
        ((X, Y, None, Y[1:]), "119 rows"),
        ((X, Y, None, Y - 11), "negative"),
    ],
)
def test_a_score_refuses_rows_that_do_not_pair(rows, message):
    with pytest.raises(eo.EOPlusError, match=message):
        make().fit(X, Y).score(*rows)


@pytest.mark.parametrize("weights", [NearestNeighbors(7), smooth])
@pytest.mark.parametrize("method", [None, eo.Fixed(-1), eo.Bootstrap(replications=5)])
def test_a_clone_is_unfitted_and_decides_alike(weights, method):
    corrector = WeightedCorrector(LOSS, weights, method=method).fit(X, Y, MEAN)
    assert corrector.get_params()["method"] is method and is_regressor(corrector)
    check_is_fitted(corrector)
    fresh = clone(corrector)
    with pytest.raises(NotFittedError):
        check_is_fitted(fresh)
    assert fresh.fit(X, Y, MEAN).predict(X, MEAN).equal(corrector.predict(X, MEAN))


def test_parameters_change_at_the_next_fit():
    corrector = make().fit(X, Y - 12)
    before = corrector.predict(X)
    corrector.set_params(weights__k=3, method__folds=2, method=Recentered(), nonnegative=True)
    assert corrector.get_params()["method__folds"] == 2
    assert before.min() < 0 and corrector.predict(X).equal(before)
    expected = make(3, nonnegative=True).fit(X, Y - 12).predict(X)
    assert corrector.fit(X, Y - 12).predict(X).equal(expected)


@pytest.mark.parametrize(
    "change", [{"k": 3}, {"weights__depth": 3}, {"weights__k": 0}, {"loss": 1}]
)
def test_a_refused_change_leaves_the_parameters(change):
    corrector = make()
    before = corrector.get_params()
    with pytest.raises(eo.EOPlusError):
        corrector.set_params(nonnegative=True, **change)
    assert corrector.get_params() == before


def test_cross_validation_without_a_forecast():
    assert cross_val_score(make(), X, Y, cv=3) == pytest.approx(list(by_hand(make(), None)))
    orders = cross_val_predict(make(), X, Y, cv=3)
    assert profit(orders, Y).mean() == pytest.approx(np.mean(list(by_hand(make(), None))))
    errors = cross_val_score(make(), X, Y, cv=3, scoring="neg_mean_absolute_error")
    assert -errors.mean() == pytest.approx(np.abs(np.asarray(orders) - Y).mean())


def test_a_forecast_is_routed_through_a_search_and_a_pipeline(routing):
    pipeline = make_pipeline(StandardScaler(), make())  # The neighbours ignore the features' units.
    search = GridSearchCV(pipeline, {"weightedcorrector__weights__k": [2, 30]}, cv=3)
    scores = search.fit(X, Y, mean=MEAN).cv_results_["mean_test_score"]
    assert scores == pytest.approx([np.mean(list(by_hand(make(k)))) for k in (2, 30)])
    assert scores[1] > np.mean(list(by_hand(make(30), None)))
    best = make(*search.best_params_.values()).fit(X, Y, MEAN)
    orders = search.best_estimator_.predict(DATA.queries, mean=DATA.query_mean)
    torch.testing.assert_close(orders, best.predict(DATA.queries, DATA.query_mean))
    assert search.n_features_in_ == 4


def test_a_forecast_may_go_by_another_name(routing):
    corrector = make().set_fit_request(mean="forecast").set_score_request(mean="forecast")
    corrector = pickle.loads(pickle.dumps(corrector))
    scores = cross_val_score(corrector, X, Y, cv=3, params={"forecast": MEAN})
    assert scores == pytest.approx(list(by_hand(make())))
    with pytest.raises(eo.EOPlusError, match="takes no 'forecast'"):
        corrector.set_predict_request(forecast=True)


@pytest.mark.parametrize(("routed", "scoring"), [(False, None), (True, "neg_mean_absolute_error")])
def test_a_forecast_that_reaches_only_fit_warns(routed, scoring):
    warning = pytest.warns(eo.EOPlusWarning, match="do not use the forecast")
    with sklearn.config_context(enable_metadata_routing=routed), warning:
        cross_val_score(make(), X, Y, cv=2, scoring=scoring, params={"mean": MEAN})


def test_a_score_without_the_forecast_warns():
    with pytest.warns(eo.EOPlusWarning, match="do not use the forecast"):
        make().fit(X, Y, MEAN).score(X, Y)


def test_released_correctors_can_be_cloned():
    pickled = torch.load(RELEASED / "objects.pt", weights_only=False)["orders"][0]
    for corrector in (pickled, WeightedCorrector.load(RELEASED / "weighted_corrector_v1.npz")):
        assert repr(clone(corrector)) == repr(corrector)
        assert clone(corrector).fit(X, Y).score(X, Y) > 0
