"""Moments describe their columns, and too many columns are refused before they are made."""

import pytest
import torch
from torch import nn

import torch_eoplus as eo
from tests.helpers import fit, regression
from torch_eoplus.moments.base import MomentContext
from torch_eoplus.moments.cells import CellRows
from torch_eoplus.problem.derivatives.linearization import Linearization
from torch_eoplus.problem.problem import Problem


def described(source, model, data, weights=None):
    """Return a source's cells, and what the rows show in each."""
    problem = Problem(model, nn.MSELoss(), data)
    with problem.session():
        cells = source.moment(MomentContext(Linearization(problem))).cells
        return cells, cells.observed(problem, weights)


def test_cells_give_their_own_means_under_any_weights():
    (model, x, y), weights = regression(100), torch.rand(100).double()

    def mean(values, rows=slice(None)):
        return float(weights[rows] @ values[rows].double() / weights[rows].sum())

    groups = eo.KnownMean(lambda b: b[1], [0.5, 2.0], within=lambda b: b[0][:, :2] > 0)
    for source, labels, claimed, expected in [
        (groups, ("group 0", "group 1"), [0.5, 2], [mean(y, x[:, 0] > 0), mean(y, x[:, 1] > 0)]),
        (eo.TailProbability(1.5, 0.25), ("target > 1.5",), [0.25], [mean(y > 1.5)]),
        (eo.AuxiliaryMean(lambda b: b[1], (x, y + 1)), ("column 0",), [y.mean() + 1], [mean(y)]),
    ]:
        cells, observed = described(source, model, (x, y), weights)
        assert cells.labels == labels
        assert cells.claimed.tolist() == pytest.approx(list(map(float, claimed)))
        assert observed.tolist() == pytest.approx(expected)


def test_sparse_rows_act_as_their_dense_matrix():
    columns, entries = torch.randint(5, (40, 1)), torch.randn(40, 1).double()
    offset, weights = torch.randn(5).double(), torch.rand(40).double()
    rows = CellRows(columns, entries, offset)
    dense = nn.functional.one_hot(columns[:, 0], 5) * entries - offset
    torch.testing.assert_close(rows.dense(slice(7, 20)), dense[7:20])
    torch.testing.assert_close(rows.sums(weights), weights @ dense)
    torch.testing.assert_close(rows.times(offset), dense @ offset)


@pytest.mark.parametrize(
    "source",
    [
        lambda wide: lambda model, batch: wide(batch),
        lambda wide: eo.KnownMean(wide, torch.zeros(5000)),
        lambda wide: eo.KnownMean(lambda batch: batch[1], 0.0, within=wide),
        lambda wide: eo.AuxiliaryMean(wide, regression(300)[1:]),
    ],
)
def test_too_many_moments_are_refused_before_they_are_made(source):
    (model, x, y), asked = regression(300), []

    def wide(batch):
        asked.append(len(batch[0]))
        return batch[0][:, :1].repeat(1, 5000) > 0

    with pytest.raises(eo.EOPlusError, match="4,096"):
        fit(model, source(wide), (x, y))
    assert sum(asked) < 30
