import copy

import pytest
import torch
from scipy import stats
from torch import nn
from torch.utils.data import DataLoader, TensorDataset
from torchmetrics import Accuracy, MeanAbsoluteError, MetricCollection, SpearmanCorrCoef
from torchmetrics.classification import MulticlassAccuracy, MulticlassConfusionMatrix

import torch_eoplus as eo
from tests.scenarios import KNOWN, linear, regression
from torch_eoplus.errors import EOPlusError, InputError, InputTypeError, ModelMismatchError
from torch_eoplus.metrics import compare

LOSS = nn.MSELoss()


@pytest.fixture
def fitted():
    model = linear(regression(301))
    return eo.ControlVariateCorrector(model, LOSS, KNOWN).fit(regression(301)), model


@torch.no_grad()
def errors(correction, model, data):
    corrected = copy.deepcopy(model)
    correction.apply(corrected)
    return [(one(data[0]) - data[1])[:, 0].numpy() for one in (model, corrected)]


@pytest.mark.filterwarnings("ignore:Metric `SpearmanCorrcoef`")
@pytest.mark.parametrize("applied", [False, True])
def test_it_is_a_paired_t_interval_beside_the_metrics(fitted, applied):
    correction, model = fitted
    inputs, targets = regression(65, 1)
    before, after = errors(correction, model, (inputs, targets))
    if applied:
        correction.apply(model)
    weights = copy.deepcopy(model.state_dict())
    metrics = MetricCollection([MeanAbsoluteError(), SpearmanCorrCoef()], prefix="test/")
    metrics.update(torch.zeros(2), torch.full((2,), 100.0))
    loader = DataLoader(TensorDataset(inputs, targets[:, 0]), 32, shuffle=True, drop_last=True)

    found = compare(correction, model, LOSS, loader, metrics, level=0.9)

    limits = stats.ttest_rel(after**2, before**2).confidence_interval(0.9)
    assert found.interval == pytest.approx(tuple(limits), rel=1e-9)
    assert found.change == pytest.approx((after**2 - before**2).mean(), rel=1e-9)
    for table, error in ((found.before, before), (found.after, after)):
        assert table["loss"] == pytest.approx((error**2).mean())
        assert float(table["test/MeanAbsoluteError"]) == pytest.approx(abs(error).mean())
    assert "65 rows" in str(found)
    assert metrics["MeanAbsoluteError"].compute() == 100
    torch.testing.assert_close(model.state_dict(), weights, rtol=0, atol=0)


def test_repeats_in_a_cluster_do_not_narrow_the_interval(fitted):
    data = (*regression(40, 1), torch.arange(40))
    repeated = tuple(torch.cat([column] * 5) for column in data)
    found = compare(*fitted, LOSS, repeated, clusters=lambda batch: batch[2])
    assert found.interval == pytest.approx(compare(*fitted, LOSS, data).interval)


def test_a_classifier_and_a_metric_that_is_a_table():
    inputs, labels = torch.randn(200, 2), torch.randint(3, (200,))
    model, loss = nn.Linear(2, 3), nn.CrossEntropyLoss()
    correction = eo.ControlVariateCorrector(model, loss, [], finish=True).fit((inputs, labels))
    hits = (model(inputs).argmax(1) == labels).sum()
    found = compare(correction, model, loss, (inputs, labels), MulticlassConfusionMatrix(3))
    assert found.before["MulticlassConfusionMatrix"].trace() == hits
    assert "shape (3, 3)" in str(found)
    accuracy = MulticlassAccuracy(3, average="micro")
    found = compare(correction, model, loss, (inputs, labels), accuracy)
    assert found.before["MulticlassAccuracy"] == hits / 200
    assert found.interval[1] < 0


def test_bad_input_is_refused(fitted):
    correction, model = fitted
    data = regression(20, 1)
    with pytest.raises(ModelMismatchError):
        compare(correction, nn.Linear(3, 1).double(), LOSS, data)
    with pytest.raises(InputTypeError, match="MetricCollection"):
        compare(correction, model, LOSS, data, [MeanAbsoluteError()])
    with pytest.raises(InputTypeError, match="result of `fit`"):
        compare(None, model, LOSS, data)
    with pytest.raises(InputError, match="> 0 and < 1"):
        compare(correction, model, LOSS, data, level=95)
    with pytest.raises(EOPlusError, match="raw output"):
        compare(correction, model, LOSS, data, Accuracy("binary"))
    with pytest.raises(InputError, match="two rows"):
        compare(correction, model, LOSS, regression(1))


@pytest.mark.filterwarnings("ignore:Metric `SpearmanCorrcoef`")
@pytest.mark.parametrize("together", [False, True])
def test_metrics_that_training_has_called(fitted, together):
    correction, model = fitted
    inputs, targets = regression(65, 1)
    metrics = error = MeanAbsoluteError()
    if together:
        metrics = MetricCollection([error, SpearmanCorrCoef()])
    metrics(model(inputs[:9])[:, 0], targets[:9, 0])
    seen = error.compute()
    found = compare(correction, model, LOSS, (inputs, targets[:, 0]), metrics)
    expected = abs(errors(correction, model, (inputs, targets))[1]).mean()
    assert float(found.after["MeanAbsoluteError"]) == pytest.approx(expected)
    assert error.total == 9
    assert error.compute() == seen
