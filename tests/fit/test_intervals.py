import numpy as np
import pytest
import statsmodels.api as sm
import torch
from torch import nn

import torch_eoplus as eo
from benchmarks import models
from tests.helpers import (
    converge,
    corrected,
    fit,
    flat,
    known_products,
    regression,
    small_network,
)


def test_without_side_information_they_are_the_robust_errors_of_statsmodels():
    model, x, y = regression(200)
    reference = sm.OLS(y.numpy(), models.with_ones(x).numpy()).fit(cov_type="HC3", use_t=True)
    correction = fit(model, [], (x, y))
    np.testing.assert_allclose(flat(correction.standard_errors()), reference.bse, rtol=1e-6)
    lower = [bounds[0] for bounds in correction.confidence_intervals(0.9).values()]
    np.testing.assert_allclose(flat(lower), reference.conf_int(0.1)[:, 0], rtol=1e-6)
    expected = reference.get_prediction(models.with_ones(x[:5]).numpy()).conf_int()
    np.testing.assert_allclose(
        torch.cat(correction.output_intervals(model, x[:5]), 1), expected, rtol=1e-6
    )


def test_weights_and_clusters_match_statsmodels():
    _, x, y = regression(3000)
    weights, cluster = torch.rand(3000).double() + 0.2, torch.arange(3000) % 300
    y = y + torch.randn(300)[cluster]
    wls = sm.WLS(y.numpy(), models.with_ones(x).numpy(), weights.numpy())
    reference = wls.fit(cov_type="cluster", cov_kwds={"groups": cluster.numpy()})
    model, data = models.linear_model(torch.tensor(reference.params)), (x, y, weights, cluster)
    correction = fit(model, [], data, weights=lambda b: b[2], clusters=lambda b: b[3])
    np.testing.assert_allclose(flat(correction.standard_errors()), reference.bse, rtol=0.01)


@pytest.mark.parametrize("moments", [known_products(), eo.SymmetricNoise()])
def test_errors_match_the_spread_over_samples_and_are_smaller(moments):
    estimates, errors = [], []
    for seed in range(60):
        model, x, y = regression(500, noise="10% outliers", seed=seed)
        correction = fit(model, moments, (x, y), guard=False)
        estimates.append(flat(corrected(model, correction).parameters()))
        errors.append(flat(correction.standard_errors()))
    spread, claimed = (
        torch.stack(estimates).var(0).sum(),
        torch.stack(errors).square().mean(0).sum(),
    )
    assert claimed.item() == pytest.approx(spread.item(), rel=0.3)
    assert claimed < 0.6 * 4 / 500


def test_a_softmax_has_intervals_for_outputs_only():
    x, y, model = torch.randn(200, 2).double(), torch.randint(3, (200,)), nn.Linear(2, 3).double()
    model = nn.Sequential(model, nn.LogSoftmax(1))
    converge(model, lambda: nn.functional.nll_loss(model(x), y))
    correction = fit(model, [], (x, y), nn.NLLLoss())
    with pytest.raises(eo.EOPlusError, match="would mean nothing"):
        correction.standard_errors()
    lower, upper = correction.output_intervals(model, torch.zeros(1, 2))
    torch.testing.assert_close(
        upper - lower, torch.full((1, 3), 2 * 1.96 * (2 / 200) ** 0.5).double(), rtol=0.25, atol=0
    )


def test_a_network_gets_none():
    _, x, y = regression(200)
    with pytest.raises(eo.EOPlusError, match="would mean nothing"):
        fit(small_network(x, y, 20), known_products(), (x, y)).confidence_intervals()


def test_independent_noise_leaves_the_level_as_uncertain_as_the_mean():
    _, x, _ = regression(2000)
    x = x - x.mean(0)
    y = x.sum(1) - torch.rand(2000).log()
    model = models.linear_model(models.least_squares(x, y))
    errors = fit(model, eo.IndependentNoise(), (x, y), guard=False).standard_errors()
    assert float(errors["bias"]) == pytest.approx(2000**-0.5, rel=0.1)
    assert float(errors["weight"].max()) < 0.5 * 2000**-0.5


def test_a_known_mean_sets_the_level_that_independent_noise_leaves():
    _, x, _ = regression(2000)
    y = x.sum(1) - torch.rand(2000).log() - 1
    model = models.linear_model(models.least_squares(x, y))
    sources = [eo.IndependentNoise(), eo.KnownMean(lambda b: b[1] - b[0].sum(1), 0.0)]
    correction = fit(model, sources, (x, y), guard=False)
    assert abs(float(corrected(model, correction).bias.detach())) < 0.1 * 2000**-0.5
    assert float(correction.standard_errors()["bias"]) < 0.1 * 2000**-0.5


def test_errors_with_few_clusters_match_the_jackknife():
    cluster = torch.arange(15).repeat(20)
    x = torch.randn(15, 3).double()[cluster]
    y = x.sum(1) + torch.randn(15)[cluster] + 0.3 * torch.randn(300)
    theta = models.least_squares(x, y)
    refits = torch.stack(
        [models.least_squares(x[cluster != c], y[cluster != c]) for c in range(15)]
    )
    jackknife = ((refits - theta).square().sum(0) * 14 / 15).sqrt()
    correction = fit(models.linear_model(theta), [], (x, y, cluster), clusters=lambda b: b[2])
    np.testing.assert_allclose(flat(correction.standard_errors()), jackknife, rtol=0.02)


def test_a_parameter_of_one_cluster_gets_no_interval():
    _, x, y = regression(400)
    cluster = torch.arange(400) % 40
    x[:, 0] = cluster == 0
    model = models.linear_model(models.least_squares(x, y))
    with pytest.raises(eo.EOPlusError, match="single cluster"):
        fit(model, [], (x, y, cluster), clusters=lambda b: b[2]).standard_errors()


def test_a_category_of_one_row_has_the_error_of_one_row():
    _, x, _ = regression(400)
    x[:, 0] = torch.arange(400) == 0
    y = x.sum(1) + torch.randn(400)
    errors = fit(models.linear_model(models.least_squares(x, y)), [], (x, y)).standard_errors()
    assert float(errors["weight"][0, 0]) == pytest.approx(1, rel=0.15)


def test_negative_curvature_of_the_loss_counts_in_the_errors():
    def welsch(output, target):
        return -(-(output[:, 0] - target).square() / 2).exp()

    model, x, y = regression(1000, noise="normal")
    converge(model, lambda: welsch(model(x), y).mean())
    default, exact = (
        flat(fit(model, [], (x, y), welsch, method=method).standard_errors())
        for method in (None, eo.Analytic(curvature="hessian"))
    )
    np.testing.assert_allclose(default, exact, rtol=0.02)
