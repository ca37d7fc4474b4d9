import pytest
import torch
from scipy import stats

import torch_eoplus as eo
from tests.helpers import fit, flat, known_products, regression, same_shift


def mean_off_by(z):
    y = torch.randn(400).double()
    claim = y.mean() + z * y.std(correction=0) / 20
    return eo.Decision(y.mean()), eo.KnownMean(lambda batch: batch, claim), y, claim - y.mean()


@pytest.mark.parametrize(("z", "kept"), [(0.8, 1.0), (2.0, 0.25), (-3.0, 1 / 9), (6.0, 0.0)])
def test_the_shift_is_scaled_by_the_size_expected_over_the_size_seen(z, kept):
    model, known, y, whole = mean_off_by(z)
    guarded, unguarded = fit(model, known, y), fit(model, known, y, guard=False)
    assert guarded.shift["value"].item() == pytest.approx(kept * whole.item())
    assert unguarded.shift["value"].item() == pytest.approx(whole.item())
    assert guarded.verdict == unguarded.verdict == ("improves" if kept else "contradicted")
    expected = stats.ttest_1samp(y.numpy(), (y.mean() + whole).item()).pvalue
    assert guarded.p_value == unguarded.p_value == pytest.approx(expected)


def test_a_contradicted_source_is_dropped_and_the_others_kept():
    model, x, y = regression()
    wrong = eo.KnownMean(lambda batch: batch[0][:, 2] * batch[1], 3.0, name="wrong")
    mixed = fit(model, [*known_products(), wrong], (x, y))
    same_shift(mixed, fit(model, known_products(), (x, y)))
    assert [source.status for source in mixed.findings.sources] == ["used", "used", "contradicted"]
    assert mixed.verdict == "improves"
    assert "contradict wrong" in str(mixed)


def test_sources_that_contradict_only_each_other_are_all_dropped():
    y = torch.randn(400).double()
    pair = (y, y, y + 0.01 * torch.randn(400))
    claims = [eo.KnownMean(lambda b: b[1], y.mean() + 0.05), eo.KnownMean(lambda b: b[2], y.mean())]
    correction = fit(eo.Decision(y.mean()), claims, pair)
    assert correction.verdict == "contradicted"
    assert correction.shift["value"].item() == 0


def test_true_but_useless_information_changes_nothing():
    model, x, y = regression()
    correction = fit(model, eo.KnownMean(lambda b: b[2], [0.0] * 5), (x, y, torch.randn(400, 5)))
    assert (correction.verdict, correction.risk_ratio) == ("no_gain", 1.0)
    assert not flat(correction.shift).any()


def test_validation_refuses_a_shift_that_raises_its_loss():
    model, known, y, whole = mean_off_by(0.9)
    agreeing, disagreeing = y + whole, y - whole
    assert fit(model, known, y, validation=agreeing).shift["value"].item() == pytest.approx(
        whole.item()
    )
    refused = fit(model, known, y, validation=disagreeing)
    assert (refused.verdict, refused.shift["value"].item()) == ("no_gain", 0)
    assert "validation" in str(refused)


def test_clusters_keep_a_true_claim_from_being_rejected():
    cluster = torch.arange(40).repeat_interleave(50)
    effects = torch.randn(40).double()
    y = (effects - effects.mean() + 0.15)[cluster] + 0.1 * torch.randn(2000)
    model, known = eo.Decision(y.mean()), eo.KnownMean(lambda batch: batch[1], 0.0)
    assert fit(model, known, (y, y, cluster)).verdict == "contradicted"
    clustered = fit(model, known, (y, y, cluster), clusters=lambda batch: batch[2])
    means = y.reshape(40, 50).mean(1).numpy()
    assert clustered.p_value == pytest.approx(stats.ttest_1samp(means, 0).pvalue)
    assert clustered.verdict == "improves"


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_column_that_restates_the_gradient_adds_nothing(dtype):
    model, x, y = regression()
    model.to(dtype)

    def both(model, batch):
        return torch.stack([batch[1] - model(batch[0])[:, 0], batch[1]], 1)

    alone = fit(model, eo.KnownMean(lambda batch: batch[1], 0.0), (x, y), guard=False)
    same_shift(fit(model, both, (x, y), guard=False), alone, 1e-4)


def test_as_many_moments_as_clusters_give_no_gain():
    model, x, y = regression()
    correction = fit(
        model, known_products(), (x, y, torch.arange(400) % 4), clusters=lambda b: b[2]
    )
    assert correction.verdict == "no_gain"
