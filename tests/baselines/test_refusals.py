import math

import numpy as np
import pytest
import torch
from torch import nn

import torch_eoplus as eo
from benchmarks.paper_references import cubes, linear, regression
from torch_eoplus import baselines

INPUTS, TARGETS, START = regression(60, 0)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: baselines.ChiSquareDRO(math.nan), "finite number"),
        (lambda: baselines.KLDRO("0.1"), "finite number"),
        (lambda: baselines.CVaR(1), "between −1 and 1"),
        (lambda: baselines.WassersteinDRO(0.1, order=0.5), "order"),
        (lambda: baselines.WassersteinDRO(0.1, order="2"), "order"),
        (lambda: baselines.WassersteinDRO(0.1, norm=[1]), "norm"),
        (lambda: baselines.WassersteinDRO(0.1, norm=3), "norm"),
        (lambda: baselines.Regularization(0.1, penalty="l1"), "function of the model"),
        (lambda: baselines.Transfer(0.1, anchor=START), "by name"),
        (lambda: baselines.GMM([]), "empty"),
        (lambda: baselines.GMM(cubes, weighting=-np.eye(6)), "semi-definite"),
    ],
)
def test_bad_options(make, message):
    with pytest.raises(eo.EOPlusError, match=message):
        make()


@pytest.mark.parametrize(
    ("baseline", "message"),
    [
        (baselines.Transfer(0.1, anchor=linear(np.zeros(2))), r"weight of shape \(1, 3\)"),
        (baselines.Regularization(1, penalty=lambda m: m.weight.abs()), "3 values"),
        (baselines.Regularization(1, penalty=lambda m: m.weight.detach().sum()), "no gradient"),
        (baselines.Regularization(1, penalty=lambda m, b: m(b[0]).mean()), "one value a row"),
        (baselines.Regularization(9, penalty=lambda m: -m.weight.square().sum()), "without limit"),
        (baselines.GMM(cubes, weighting=np.eye(3)), r"give \(6, 6\)"),
    ],
)
def test_options_that_do_not_fit_the_problem(baseline, message):
    with pytest.raises(eo.EOPlusError, match=message):
        baseline.fit(linear(START), nn.MSELoss(), (INPUTS, TARGETS))


@pytest.mark.parametrize(
    ("baseline", "message"),
    [(baselines.GMM(cubes), "kinks"), (baselines.WassersteinDRO(0.1), "order=1")],
)
def test_objectives_that_would_jump(baseline, message):
    with pytest.raises(NotImplementedError, match=message):
        baseline.fit(linear(START), eo.PinballLoss(0.8), (INPUTS, TARGETS))


def test_options_may_be_scalars_of_torch_or_numpy():
    assert baselines.CVaR(torch.tensor(0.25)).strength == 0.25
    assert eo.Bootstrap(replications=np.int64(50)).replications == 50


def test_one_cluster_gives_no_analysis():
    with pytest.raises(eo.EOPlusError, match="single row or cluster"):
        baselines.KLDRO().first_order(
            linear(START), nn.MSELoss(), (INPUTS, TARGETS), clusters=lambda b: b[0][:, 0].long() * 0
        )


def test_shrinking_zero():
    with pytest.raises(ValueError, match="zero"):
        baselines.Shrinkage(1).fit(linear(np.zeros(3)), nn.MSELoss(), (INPUTS, TARGETS))


def test_a_network_is_analysed_through_its_last_layer():
    model = nn.Sequential(nn.Linear(3, 4), nn.Tanh(), nn.Linear(4, 1))
    inputs = torch.randn(60, 3)
    problem = (model, nn.MSELoss(), (inputs, model(inputs).detach() + torch.randn(60, 1)))
    with pytest.raises(NotImplementedError, match="last_layer"):
        baselines.ChiSquareDRO().fit(*problem)
    found = baselines.ChiSquareDRO().first_order(*problem, parameters="last_layer")
    assert found.moment.shape == (60, 5)


def test_a_perfect_fit_has_nothing_to_gain():
    problem = (eo.Decision(2.0), nn.MSELoss(), torch.full((20,), 2.0))
    assert not baselines.KLDRO(0.1).fit(*problem).shift["value"].any()
    with pytest.raises(eo.EOPlusError, match="fits every row"):
        baselines.KLDRO().first_order(*problem)
