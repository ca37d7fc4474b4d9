"""Losses over sequences: padding and the widths of batches change nothing."""

import pytest
import torch
from torch import nn
from torch.nn import functional

import torch_eoplus as eo
from tests.influence.reference import error
from tests.problem.losses import checks


def tagger():
    return nn.Sequential(nn.Embedding(10, 4).requires_grad_(False), nn.Linear(4, 3)).double()


def sentences(rows, length):
    return torch.randint(1, 10, (rows, length)), torch.randint(3, (rows, length))


def padded(batches, width):
    def one(values, fill):
        return functional.pad(values, (0, width - values.shape[1]), value=fill)

    return torch.cat([one(x, 0) for x, _ in batches]), torch.cat([one(y, -100) for _, y in batches])


def token_mean(output, target):
    return functional.cross_entropy(output.reshape(-1, 3), target.reshape(-1))


def by_token(output, target):
    return functional.cross_entropy(output.transpose(1, 2), target, reduction="none")


def masked_mean(output, target):
    return by_token(output, target).sum() / (target != -100).sum().clamp(min=1)


def selected(output, target):
    return functional.cross_entropy(output[target >= 0], target[target >= 0])


LOSSES = [nn.CrossEntropyLoss(), token_mean, by_token, masked_mean, selected]


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("width", [None, 9])
def test_every_token_counts_the_same(loss, width):
    model, batches, test = tagger(), [sentences(7, 2), sentences(5, 6)], sentences(2, 4)
    x, y = padded(batches, 6)
    data = batches if width is None else padded(batches, width)
    influence = checks.assert_rows_add_up(model, loss, data, token_mean(model(x), y))
    matrix = checks.hessian(model, token_mean(model(x), y))
    assert error(checks.curvature(influence), matrix) < 1e-6
    rows, tests = (
        checks.row_gradients(model, by_token(model(x), y).sum(1) / (44 / 12))
        for x, y in ((x, y), test)
    )
    expected = tests @ torch.linalg.solve(matrix + 0.01 * torch.eye(15), rows.T)
    for given in (test, padded([test], 7)):
        assert error(influence.scores(given), expected) < 1e-6


@pytest.mark.parametrize("loss", [nn.CrossEntropyLoss(), token_mean])
def test_the_corrector_sets_weight_decay_against_the_mean_over_tokens(loss):
    model, batches = tagger(), [sentences(60, 2), sentences(40, 6)]
    x, y = padded(batches, 6)

    def objective():
        decay = sum(p.square().sum() for p in model[1].parameters()) * 0.1 / 2
        return token_mean(model(x), y) + decay

    checks.nearly_trained(model, objective)
    checks.assert_finishes_at_the_minimum(model, loss, batches, objective, weight_decay=0.1)


def test_log_probabilities_in_batches_of_different_widths():
    model, batches = tagger(), [sentences(7, 2), sentences(5, 6)]
    normalised = nn.Sequential(model, nn.LogSoftmax(-1))
    found = eo.Influence(normalised, nn.NLLLoss(), batches).scores(batches)
    expected = eo.Influence(model, nn.CrossEntropyLoss(), batches).scores(batches)
    assert error(found, expected) < 1e-6


@pytest.mark.parametrize("loss", [nn.MSELoss(), lambda o, t: (o - t).square().mean((1, 2))])
def test_regression_on_sequences_of_different_lengths(loss):
    model = nn.Linear(2, 1).double()
    batches = [(torch.randn(4, n, 2).double(), torch.randn(4, n, 1).double()) for n in (5, 2, 5)]
    losses = torch.cat([(model(x) - y).square().mean((1, 2)) for x, y in batches])
    influence = eo.Influence(model, loss, batches)
    assert error(checks.gradients(influence), checks.row_gradients(model, losses)) < 1e-9
    assert error(checks.curvature(influence), checks.hessian(model, losses.mean())) < 1e-9


def test_as_many_positions_as_classes_keeps_torchs_reading_and_warns():
    model, (x, y) = tagger(), sentences(6, 3)
    loss = nn.CrossEntropyLoss()
    with pytest.warns(eo.EOPlusWarning, match="second axis or the last"):
        checks.assert_rows_add_up(model, loss, (x, y), loss(model(x), y))

    def forward(model, batch):
        return model(batch[0]).transpose(1, 2), batch[1]

    checks.assert_rows_add_up(model, loss, (x, y), token_mean(model(x), y), forward=forward)


def test_labels_that_do_not_match_the_predictions_are_refused():
    batches = [sentences(4, 5), (sentences(4, 6)[0], sentences(4, 2)[1])]
    with pytest.raises(eo.EOPlusError, match="one for one"):
        eo.Influence(tagger(), nn.CrossEntropyLoss(), batches)
