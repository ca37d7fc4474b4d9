import pytest
import torch
from torch import nn

import torch_eoplus as eo
from tests.helpers import converge, corrected, fit, same_shift, small_network


def identity(batch):
    return batch


def estimate(y, moments, **options):
    model = eo.Decision(y.mean(0))
    return corrected(model, fit(model, moments, y, guard=False, **options)).value.detach()


def test_group_means_replace_a_saturated_model():
    group = torch.randint(3, (300,))
    x = nn.functional.one_hot(group).double()
    truth = torch.tensor([[1.0, 0.0], [2.0, 5.0], [4.0, -1.0]]).double()
    y = truth[group] + torch.randn(300, 2)
    model = nn.Linear(3, 2, bias=False).double()
    model.weight.data = torch.linalg.lstsq(x, y).solution.T.clone()
    known = eo.KnownMean(lambda batch: batch[1], truth, within=lambda batch: batch[0] > 0)
    correction = fit(model, known, (x, y), guard=False)
    before, after = (
        (m.weight.T - truth).norm().item() for m in (model, corrected(model, correction))
    )
    assert after < 0.1 * before
    assert correction.risk_ratio < 0.05


def test_a_standard_error_weights_by_precision():
    y = torch.randn(100).double()
    variance = y.var(correction=0) / 100
    known = eo.KnownMean(identity, 0.2, standard_error=(3 * variance).sqrt())
    assert estimate(y, known).item() == pytest.approx((0.75 * y.mean() + 0.25 * 0.2).item())


def test_an_auxiliary_sample_is_pooled_by_precision():
    y, other = torch.randn(100).double(), torch.randn(300).double()
    own, theirs = 100 / y.var(correction=0), 300 / other.var()
    expected = (own * y.mean() + theirs * other.mean()) / (own + theirs)
    assert estimate(y, eo.AuxiliaryMean(identity, other)).item() == pytest.approx(expected.item())


def test_a_tail_probability_post_stratifies():
    y = torch.randn(200).double()
    expected = 0.3 * y[y > 0.5].mean() + 0.7 * y[y <= 0.5].mean()
    assert estimate(y, eo.TailProbability(0.5, 0.3)).item() == pytest.approx(expected.item())


@pytest.mark.parametrize(("probability", "verdict"), [(0.001, "no_gain"), (0.3, "contradicted")])
def test_an_event_that_no_row_shows_is_judged_by_its_claimed_rate(probability, verdict):
    y = torch.rand(200)
    correction = fit(eo.Decision(y.mean()), eo.TailProbability(2.0, probability), y)
    assert correction.verdict == verdict
    assert correction.shift["value"].item() == 0


def test_an_empty_group_is_ignored():
    y = torch.randn(100).double()
    model = eo.Decision(y.mean())
    groups = eo.KnownMean(identity, [0.0, 7.0], within=lambda b: torch.stack([b < 50, b > 50], 1))
    same_shift(fit(model, groups, y), fit(model, eo.KnownMean(identity, 0.0), y))


@pytest.mark.parametrize("head", ["logits", "log_softmax"])
def test_rounded_class_shares_move_the_predicted_shares(head):
    x = torch.randn(400, 1)
    y = torch.multinomial(torch.tensor([0.5, 0.3, 0.2]), 400, replacement=True)
    model = nn.Sequential(nn.Linear(1, 3), nn.LogSoftmax(1) if head != "logits" else nn.Identity())
    loss = nn.CrossEntropyLoss() if head == "logits" else nn.NLLLoss()
    converge(model, lambda: loss(model(x), y))
    shares = torch.tensor([0.5, 0.3, 0.1999])
    known = eo.KnownMean(lambda batch: nn.functional.one_hot(batch[1], 3), shares)
    model = corrected(model, fit(model, known, (x, y), loss, guard=False))
    torch.testing.assert_close(model(x).softmax(1).mean(0), shares, atol=3e-3, rtol=0)


def test_a_network_stopped_early_still_lands_near_the_known_mean():
    x = torch.randn(300, 2)
    y = x.sum(1).tanh() + torch.randn(300)
    model = small_network(x, y, 30, 32)
    model[2].bias.data += 0.3
    claim = y.mean().item() - 0.03
    correction = fit(model, eo.KnownMean(lambda batch: batch[1], claim), (x, y), guard=False)
    assert corrected(model, correction)(x).mean().item() == pytest.approx(claim, abs=0.1)


def test_a_group_with_no_rare_event_is_judged_by_the_claimed_rate():
    group = torch.arange(400) % 8
    events = ((torch.arange(400) // 8 < 4) & (group > 0)).float()

    def verdict_on(rate):
        known = eo.KnownMean(
            lambda b: b[1], [rate] + [0.08] * 7, within=lambda b: b[2][:, None] == torch.arange(8)
        )
        return fit(eo.Decision(events.mean()), known, (events, events, group))

    # No event in 50 rows has a chance of 0.015 at the first rate, and of 2e-8 at the second.
    assert verdict_on(0.08).p_value > 0.05
    assert verdict_on(0.3).p_value < 0.05


def test_an_unseen_rare_class_does_not_contradict_true_shares():
    labels = torch.tensor([0] * 300 + [1] * 97 + [2] * 3)
    shares = eo.KnownMean(lambda b: b[:, None] == torch.arange(4), [0.74, 0.24, 0.01, 0.01])
    assert fit(eo.Decision(labels.float().mean()), shares, labels.float()).p_value > 0.01
