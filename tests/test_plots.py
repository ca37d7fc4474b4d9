import pytest
import torch
from matplotlib.figure import Figure

import torch_eoplus as eo
from tests.helpers import fit, regression
from torch_eoplus import plots


@pytest.fixture
def axes():
    figure = Figure()
    yield figure.add_subplot()
    figure.draw_without_rendering()


@pytest.fixture(scope="module")
def correction():
    model, x, y = regression(noise="10% outliers")
    wrong = eo.KnownMean(lambda batch: batch[1], 9.0, name=r"income in $\ and $")
    return fit(model, [eo.SymmetricNoise(), wrong], (x, y), validation=(x, x.sum(1)))


def test_gains(correction, axes):
    plots.gains(correction, axes=axes)
    expected = [*(source.gain for source in correction.findings.sources), 1 - correction.risk_ratio]
    assert [bar.get_width() for bar in axes.patches] == pytest.approx(expected)


def test_learned_score_is_bounded_for_outliers(correction, axes):
    residuals, score = plots.learned_score(correction, axes=axes).lines[0].get_data()
    assert 0 < score[-1] < 0.5 * residuals[-1]


def test_validation_path_marks_the_chosen_step(correction, axes):
    star = plots.validation_path(correction, axes=axes).lines[-1]
    assert star.get_ydata()[0] == correction.findings.path[0].loss < 0


def test_influential_rows_are_ordered_by_size(axes):
    plots.influential_rows(
        torch.tensor([[1.0, -6.0, 2.0], [1.0, -2.0, 4.0]]), k=2, names="abc", axes=axes
    )
    assert [label.get_text() for label in axes.get_yticklabels()] == ["b", "c"]
    assert [bar.get_width() for bar in axes.patches] == [-4, 3]


@pytest.mark.parametrize("plot", [plots.gains, plots.learned_score, plots.validation_path])
def test_nothing_to_draw_is_refused(plot):
    model, x, y = regression()
    with pytest.raises(eo.EOPlusError, match="Fit with"):
        plot(fit(model, [], (x, y)))
