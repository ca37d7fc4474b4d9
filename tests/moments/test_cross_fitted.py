import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.linear_model import LinearRegression, LogisticRegression, RidgeClassifier
from sklearn.neighbors import KNeighborsClassifier, KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures
from sklearn.tree import DecisionTreeRegressor
from torch import nn
from torch.utils.data import DataLoader

import torch_eoplus as eo
from benchmarks import models
from tests.helpers import converge, corrected, fit, flat, same_shift, slope_error
from torch_eoplus.errors import InputError, InputTypeError, UnsupportedError


def curved(x):
    return x.sum(1) + 2 * (x[:, 0].square() - 1)


def quadratic():
    return make_pipeline(PolynomialFeatures(2), LinearRegression())


@pytest.fixture
def case():
    """The best linear model has slopes 1 and no intercept."""
    x, spare = torch.randn(200, 2).double(), torch.randn(4000, 2).double()
    y = curved(x) + 0.3 * torch.randn(200)
    return models.linear_model(models.least_squares(x, y)), x, y, spare


class Recorder(RegressorMixin, BaseEstimator):
    """Notes the first input and the weight of every row that it is trained on."""

    seen = None

    def fit(self, features, targets, sample_weight=None):
        self.seen.append((set(features[:, 0].tolist()), sample_weight))
        return self

    def predict(self, features):
        return features[:, 1] ** 2


@pytest.fixture
def seen(monkeypatch):
    monkeypatch.setattr(Recorder, "seen", [])
    return Recorder.seen


def test_the_default_teacher_removes_most_of_a_misspecified_models_error(case):
    model, x, y, spare = case
    correction = fit(model, eo.CrossFittedTeacher(spare, folds=3), (x, y))
    assert correction.verdict == "improves"
    assert slope_error(corrected(model, correction)) < 0.3 * slope_error(model)


def test_a_teacher_that_learns_the_truth_matches_one_that_is_given(case):
    _, x, _, spare = case
    model, data = models.linear_model(models.least_squares(x, curved(x))), (x, curved(x))
    given = eo.PredictionPowered(lambda batch: curved(batch[0]), (spare, curved(spare)))
    same_shift(fit(model, eo.CrossFittedTeacher(spare, quadratic()), data), fit(model, given, data))


@pytest.mark.parametrize("method", [eo.Analytic(), eo.Analytic(adjustment="full")])
def test_a_teacher_that_memorises_noise_gains_nothing(case, method):
    _, x, _, spare = case
    y = torch.randn(200).double()
    source = eo.CrossFittedTeacher(spare, KNeighborsRegressor(1))
    model = models.linear_model(models.least_squares(x, y))
    assert fit(model, source, (x, y), method=method, guard=False).risk_ratio > 0.9


def test_folds_hold_whole_clusters_and_leave_out_rows_of_no_weight(case, seen):
    model, x, y, spare = case
    ids, weights = torch.arange(200) % 20, (torch.arange(200) % 3).double()
    source = eo.CrossFittedTeacher(spare, Recorder(), folds=4)
    fit(
        model,
        source,
        (x, y, ids, weights),
        clusters=lambda b: b[2],
        weights=lambda b: b[3],
        finish=True,
    )
    used = torch.tensor([[value in rows for value in x[:, 0].tolist()] for rows, _ in seen])
    assert used.sum(0).tolist() == (3 * (weights > 0)).tolist()
    for fold, (_, given) in zip(used, seen, strict=True):
        assert len(ids[fold].unique()) == 15
        assert given == pytest.approx((weights[fold] / weights[fold].mean()).numpy())


def test_in_time_order_a_fold_is_one_stretch(case, seen):
    model, x, y, spare = case
    source = eo.CrossFittedTeacher(spare, Recorder(), folds=2)
    eo.ControlVariateCorrector(model, nn.MSELoss(), source).fit((x, y), time_ordered=True)
    assert [rows for rows, _ in seen] == [set(x[100:, 0].tolist()), set(x[:100, 0].tolist())]


def test_every_layout_gives_the_same_shift(case):
    model, x, y, spare = case
    tree = DecisionTreeRegressor(max_features=1)

    def shift(unlabeled, data, **options):
        source = pickle.loads(pickle.dumps(eo.CrossFittedTeacher(unlabeled, tree, folds=2)))
        return fit(model, source, data, guard=False, **options)

    def unpacking(model, batch):
        inputs, target, _ = batch
        return model(inputs), target

    plain = shift(spare, (x, y))
    frames = pd.DataFrame(x, columns=["a", "b"]), pd.DataFrame(spare, columns=["a", "b"])
    same_shift(shift(frames[1][["b", "a"]], (frames[0], y.numpy())), plain)
    same_shift(shift(DataLoader(spare, 1500), (x, y, y), forward=unpacking), plain)
    same_shift(shift((spare, torch.zeros(4000)), (x, y)), plain)
    same_shift(shift(spare, {"x": x, "y": y}), plain)
    named = {"forward": lambda model, batch: (model(batch["size"]), batch["price"])}
    same_shift(shift({"size": spare}, {"price": y, "size": x}, **named), plain)
    assert tree.random_state is None and not hasattr(tree, "tree_")


def test_the_teacher_may_see_more_than_the_model(case):
    _, x, _, spare = case
    hidden, more = torch.randn(200).double(), torch.randn(4000).double()
    y = x.sum(1) + 3 * hidden
    model = models.linear_model(models.least_squares(x, y))
    source = eo.CrossFittedTeacher(
        {"x": spare, "more": more},
        LinearRegression(),
        inputs=lambda batch: torch.column_stack([batch["x"], batch["more"]]),
    )
    correction = fit(model, source, {"x": x, "more": hidden, "y": y}, guard=False)
    assert slope_error(corrected(model, correction)) < 0.3 * slope_error(model)


@pytest.mark.parametrize(
    ("classes", "estimator"),
    [
        (3, KNeighborsClassifier(3)),
        (3, KNeighborsRegressor(3)),
        (3, make_pipeline(PolynomialFeatures(2), RidgeClassifier())),
        (1, make_pipeline(PolynomialFeatures(2), LogisticRegression())),
    ],
)
def test_classifiers_come_closer_to_their_fit_to_all_rows(classes, estimator):
    x = torch.randn(3300, 2).double()
    y = torch.bucketize(x[:, 0].square() + x[:, 1], torch.tensor([0.3, 1.5]).double())
    y, loss = (
        (y, nn.CrossEntropyLoss())
        if classes > 1
        else ((y > 0)[:, None] * 1.0, nn.BCEWithLogitsLoss())
    )
    model, best, data = (
        nn.Linear(2, classes).double(),
        nn.Linear(2, classes).double(),
        (x[:300], y[:300]),
    )
    converge(model, lambda: loss(model(data[0]), data[1]))
    converge(best, lambda: loss(best(x), y))
    correction = fit(model, eo.CrossFittedTeacher(x[300:], estimator), data, loss, guard=False)
    before, after, least = (
        loss(m(x), y).item() for m in (model, corrected(model, correction), best)
    )
    assert after - least < 0.7 * (before - least)


def test_an_estimator_of_one_output_serves_several(case, seen):
    _, x, y, spare = case
    model, targets = nn.Linear(2, 2).double(), torch.stack([y, x[:, 1].square()], 1)
    source = eo.CrossFittedTeacher(spare, Recorder(), folds=2)
    assert flat(fit(model, source, (x, targets), finish=True).shift).any()
    assert len(seen) == 4


def test_bad_input_is_refused(case):
    model, x, y, spare = case
    for estimator in (LinearRegression, np.mean):
        with pytest.raises(InputTypeError, match="instance of a scikit-learn"):
            eo.CrossFittedTeacher(spare, estimator)
    with pytest.raises(InputError, match="2 or more"):
        eo.CrossFittedTeacher(spare, folds=1)
    with pytest.raises(UnsupportedError, match="Give a regressor"):
        fit(model, eo.CrossFittedTeacher(spare, LogisticRegression()), (x, y))
    with pytest.raises(InputError, match="include the target"):
        fit(model, eo.CrossFittedTeacher((spare, spare[:, 0]), inputs=lambda b: b[1]), (x, y))
    with pytest.raises(InputError, match=r"reads some of batch\[1\], batch\[2\]"):
        offset = {"forward": lambda model, batch: (model(batch[0]) + batch[2], batch[1])}
        fit(model, eo.CrossFittedTeacher(spare), (x, y, 0.1 * x[:, :1]), finish=True, **offset)
    with pytest.raises(InputError, match="has none of"):
        fit(model, eo.CrossFittedTeacher({"z": spare}), {"x": x, "y": y})
