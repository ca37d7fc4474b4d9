"""Named data is matched by name, and input with two readings gets a warning."""

import datasets
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import torch
from scipy import sparse
from torch import nn

import torch_eoplus as eo
from tests.helpers import fit, known_products, regression, same_shift
from torch_eoplus.problem.data import tables
from torch_eoplus.problem.problem import Problem

NAMES = ["age", "income", "tenure"]
FRAMES = {
    "pandas": pd.DataFrame,
    "polars": pl.DataFrame,
    "lazy polars": pl.LazyFrame,
    "arrow": pa.table,
    "datasets": datasets.Dataset.from_dict,
}


def columns(x, order=NAMES):
    return {name: x[:, NAMES.index(name)].numpy() for name in order}


@pytest.mark.parametrize("kind", FRAMES)
def test_other_rows_take_the_order_of_the_training_columns(kind):
    (model, x, y), frame = regression(50), FRAMES[kind]
    problem = Problem(model, nn.MSELoss(), (frame(columns(x)), pl.Series(y.numpy())))
    turned = frame(columns(x, NAMES[::-1]))
    with problem.session():
        other = problem.on((turned, pa.array(y.numpy())), "validation")
        bare = next(iter(problem.read(pd.DataFrame(columns(x, NAMES[::-1])), "unlabeled")))
    assert bare.equal(x)
    for found in (problem, other):
        torch.testing.assert_close(found.outputs, model(x).detach())
        assert found.targets.equal(y)


def test_renamed_columns_and_crossed_indexes_are_paired_by_position_with_a_warning():
    model, x, y = regression(50)
    frame, target = pd.DataFrame(columns(x)), pd.Series(y.numpy(), np.arange(50)[::-1])
    with pytest.warns(eo.EOPlusWarning, match="same index in different orders"):
        problem = Problem(model, nn.MSELoss(), (frame, target))
    assert problem.targets.equal(y)
    with problem.session(), pytest.warns(eo.EOPlusWarning, match="'years'.*by position"):
        problem.on((frame.rename(columns={"age": "years"}), y), "validation")


@pytest.mark.parametrize("kind", [sparse.csr_matrix, sparse.coo_array])
def test_sparse_inputs_are_filled_in_a_batch_at_a_time(kind, monkeypatch):
    model, x, y = regression(5000)
    monkeypatch.setattr(tables, "MOST_FILLED_VALUES", x.numel() - 1)
    problem = Problem(model, nn.MSELoss(), (kind(x.numpy()), y))
    torch.testing.assert_close(problem.outputs, model(x).detach())
    with pytest.raises(eo.EOPlusError, match="needed dense"):
        tables.as_tensor(kind(x.numpy()), "inputs")


def test_an_array_of_bytes_reaches_a_model_that_scales_them():
    class Images(nn.Linear):
        def forward(self, images):
            return super().forward(images / 255 if images.dtype == torch.uint8 else images)

    model, images = Images(4, 1), torch.randint(256, (20, 4), dtype=torch.uint8)
    problem = Problem(model, nn.MSELoss(), (images.numpy(), torch.randn(20)))
    torch.testing.assert_close(problem.outputs, model(images).detach())


@pytest.mark.parametrize("labelled", [dict, pd.Series, lambda means: pl.DataFrame([means])])
def test_means_follow_the_names_of_their_groups_and_columns(labelled):
    model, x, y = regression()
    data = (x, y, pd.DataFrame({"north": x[:, 0] > 0, "south": x[:, 0] <= 0}))
    for options, north, south in [
        ({"statistic": lambda b: b[1], "within": lambda b: b[2]}, 0.8, -0.8),
        ({"statistic": lambda b: b[2]}, 0.52, 0.48),
    ]:
        named = eo.KnownMean(mean=labelled({"south": south, "north": north}), **options)
        plain = eo.KnownMean(mean=[north, south], **options)
        same_shift(fit(model, named, data, guard=False), fit(model, plain, data, guard=False))


def test_a_frame_of_means_follows_both_its_axes():
    model, x, y = regression()
    groups = pd.DataFrame({"north": x[:, 0] > 0, "south": x[:, 0] <= 0})
    means = pd.DataFrame(0.0, ["South ", "North"], NAMES[::-1]).assign(age=[-0.8, 0.8])

    def shift(means):
        known = eo.KnownMean(lambda b: b[0], means, within=lambda b: b[2])
        return fit(model, known, (pd.DataFrame(columns(x)), y, groups), guard=False)

    same_shift(shift(means), shift([[0.8, 0, 0], [-0.8, 0, 0]]))


def test_means_whose_labels_only_partly_match_keep_their_position_with_a_warning():
    model, x, y = regression()
    data, means = (pd.DataFrame(columns(x)), y), {"tenure": 0.01, "pay": 0.02, "age": 0.03}
    with pytest.warns(eo.EOPlusWarning, match="matched by position"):
        found = fit(model, eo.KnownMean(lambda b: b[0], means), data, guard=False)
    plain = eo.KnownMean(lambda b: b[0], list(means.values()))
    same_shift(found, fit(model, plain, data, guard=False))


def test_tail_probabilities_follow_the_names_of_the_targets():
    x = regression()[1]
    model, data = eo.Decision(x.mean(0)), pd.DataFrame(columns(x))
    named = eo.TailProbability(
        {"tenure": 1.0, "age": 0.0, "income": -1.0}, {"income": 0.84, "tenure": 0.16, "age": 0.5}
    )
    plain = eo.TailProbability([0.0, -1.0, 1.0], [0.5, 0.84, 0.16])
    same_shift(fit(model, named, data, guard=False), fit(model, plain, data, guard=False))


def test_a_frame_with_text_is_read_by_name_and_refused_as_numbers():
    model, x, y = regression()
    weight, home = torch.rand(400).double() + 0.5, torch.arange(400) // 4
    frame = pd.DataFrame({"w": weight, "home": [f"house {i}" for i in home.tolist()]})
    by_place = {"weights": lambda b: b[2], "clusters": lambda b: b[3]}
    found = fit(model, known_products(), (x, y, frame), weights="w", clusters="home")
    same_shift(found, fit(model, known_products(), (x, y, weight, home), **by_place))
    with pytest.raises(eo.EOPlusError, match=r"'home'.*text.*name of a column"):
        fit(model, [], (x, y, frame), weights=lambda b: b[2][:, 0])
    with pytest.raises(eo.EOPlusError, match=r"no column 'weight'.*'w', 'home'"):
        fit(model, [], (x, y, frame), weights="weight")


def test_weights_and_clusters_reach_an_auxiliary_sample_that_carries_them():
    (model, x, y), (_, other_x, other_y) = regression(), regression(200, seed=1)
    weight, home = torch.rand(200).double() + 0.5, torch.arange(200) // 10
    design = {"weights": lambda b: b[2], "clusters": lambda b: b[3], "guard": False}

    def shift(source):
        return fit(model, source, (x, y, torch.ones(400), torch.arange(400)), **design)

    def known(mean, error):
        return shift(eo.KnownMean(lambda b: b[1], mean, standard_error=error))

    share = weight / weight.sum()
    totals = (share * (other_y - share @ other_y)).view(20, 10).sum(1)
    homes = 1 / share.view(20, 10).sum(1).square().sum()
    expected = known(share @ other_y, totals.norm() * (homes / (homes - 1)).sqrt())
    same_shift(shift(eo.AuxiliaryMean(lambda b: b[1], (other_x, other_y, weight, home))), expected)
    expected = known(other_y.mean(), other_y.std() / 200**0.5)
    same_shift(shift(eo.AuxiliaryMean(lambda b: b[1], (other_x, other_y))), expected)


def test_a_teachers_predictions_are_not_taken_for_the_last_entry_of_the_training_rows():
    model, x, y = regression(50)
    problem = Problem(model, nn.MSELoss(), (x, y, y.abs()), weights=lambda b: b[-1])
    with problem.session():
        spare = problem.on((x, y.exp()), "unlabeled", weighted=None)
    assert spare.rows.effective_count == pytest.approx(50)
