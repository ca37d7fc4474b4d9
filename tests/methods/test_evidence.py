"""One test of E[M] = 0 serves every method."""

import pytest
import torch
from scipy import stats

import torch_eoplus as eo
from tests.helpers import fit

METHODS = [eo.Analytic(), eo.Bootstrap(), eo.Fixed(-1.0)]


@pytest.mark.parametrize("method", METHODS, ids=lambda method: type(method).__name__)
@pytest.mark.parametrize("events", [1, 2, 3])
def test_a_rare_event_is_judged_by_the_variance_that_its_rate_implies(method, events):
    y = (torch.arange(400) < events).double() + 0.1 * torch.randn(400).double()
    correction = fit(eo.Decision(y.mean()), eo.TailProbability(0.5, 0.018), y, method=method)
    score = (events / 400 - 0.018) / (0.018 * 0.982 / 400) ** 0.5
    assert correction.p_value == pytest.approx(2 * stats.norm.sf(abs(score)), rel=0.25)
    assert correction.verdict != "contradicted"
