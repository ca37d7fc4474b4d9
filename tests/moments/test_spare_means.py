"""KnownMean(..., unlabeled=...)."""

import pandas as pd
import pytest
import torch
from torch import nn
from torch.nn import functional

import torch_eoplus as eo
from benchmarks import models
from tests.helpers import corrected, fit, flat, same_shift, small_network


def people(rows):
    group = torch.randint(3, (rows,))
    x = torch.cat([3 * torch.randn(rows, 1), functional.one_hot(group)[:, 1:]], 1).double()
    y = x[:, 0] + group + torch.randn(rows)
    return x, y, pd.DataFrame({"group": group, "pay": 100 + 10 * y})


def gaps(model, spare, truth):
    predictions = pd.Series(model(spare[0]).detach()[:, 0]).groupby(spare[2].group).mean()
    return torch.tensor((predictions - truth).to_numpy())


@pytest.mark.parametrize("network", [False, True])
def test_the_mean_prediction_in_each_cell_is_held_to_the_known_mean(network):
    data, (x, _, frame) = people(200), people(30_000)
    model = models.linear_model(models.least_squares(*data[:2]))
    model = small_network(*data[:2], steps=100) if network else model
    truth = pd.Series(x[:, 0] + torch.tensor(frame.group)).groupby(frame.group).mean()
    spare = (x, torch.full((len(x),), torch.nan), frame[["group"]])
    side = eo.KnownMean("pay", 100 + 10 * truth, by="group", unlabeled=spare)
    moved = corrected(model, fit(model, side, data, guard=False))
    assert gaps(moved, spare, truth).norm() < 0.4 * gaps(model, spare, truth).norm()


def test_groups_by_label_and_by_function_agree():
    data, spare = people(200), people(2000)
    model = models.linear_model(models.least_squares(*data[:2]))
    named = eo.KnownMean("pay", {0: 100, 1: 110, 2: 120}, by="group", unlabeled=spare)

    def within(batch):
        return torch.cat([1 - batch[0][:, 1:].sum(1, keepdim=True), batch[0][:, 1:]], 1)

    plain = eo.KnownMean(lambda b: b[1], [0, 1, 2], within=within, unlabeled=spare[0])
    same_shift(fit(model, named, data, guard=False), fit(model, plain, data, guard=False))


def test_a_model_that_cannot_meet_the_means_is_not_contradicted():
    data, spare = people(2000), people(20_000)
    data, spare = ((rows[0][:, :1], *rows[1:]) for rows in (data, spare))
    model = models.linear_model(models.least_squares(*data[:2]))
    side = eo.KnownMean("pay", {0: 100, 1: 110, 2: 120}, by="group", unlabeled=spare)
    correction = fit(model, side, data, guard=False)
    assert correction.p_value > 0.01 and flat(correction.shift).abs().max() < 0.1


def test_a_classifier_s_mean_chance():
    x = torch.randn(50_300, 2).double()
    chances = (2 * x[:, 0] - 1).sigmoid()
    data = (x[:300], torch.bernoulli(chances[:300]))
    model = models.linear_model(models.logistic(*data))
    side = eo.KnownMean(lambda b: b[1], chances.mean(), unlabeled=x)
    moved = corrected(model, fit(model, side, data, nn.BCEWithLogitsLoss(), guard=False))
    before, after = (abs(m(x).sigmoid().mean() - chances.mean()) for m in (model, moved))
    assert after < 0.2 * before
