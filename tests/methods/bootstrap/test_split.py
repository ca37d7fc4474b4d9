"""The joint bootstrap's literal sample split, and the generators around a user's refit."""

import numpy as np
import pytest
import torch
from scipy import optimize

import torch_eoplus as eo
from tests import cases
from tests.cases import MSE
from torch_eoplus.errors import InputError

KNOWN = eo.KnownMean(lambda batch: batch[1], 0, name="mean")


def test_h_minimises_the_loss_on_the_other_part():
    model, (inputs, targets) = cases.regression(150)
    method = eo.Bootstrap(replications=30, split=0.6, seed=3)
    found = cases.fit(model, MSE, KNOWN, (inputs, targets), method=method).adjustment()

    draws = [np.random.default_rng([3, index]).integers(150, size=150) for index in range(30)]
    refits = [cases.least_squares(inputs[rows[:90]], targets[rows[:90]]) for rows in draws]

    def held_out_errors(matrix):
        errors = []
        for rows, theta in zip(draws, refits, strict=True):
            moved = theta + torch.tensor(matrix) * (targets[rows[:90]].mean() - targets.mean())
            errors.append(targets[rows[90:]] - cases.design(inputs[rows[90:]]) @ moved)
        return torch.cat(errors).numpy()

    expected = torch.tensor(optimize.least_squares(held_out_errors, np.zeros(3)).x)
    assert cases.relative_error(found[:, 0], expected) < 1e-3


def test_a_split_selects_tests_and_bounds_like_whole_resamples():
    model, data = cases.regression(150)
    family = eo.MomentFamily([eo.KnownMean(lambda b: b[0][:, 0] ** 2, 1, name="useless"), KNOWN])
    whole, split = (
        cases.fit(model, MSE, family, data, method=eo.Bootstrap(replications=200, split=share))
        for share in (None, 0.4)
    )
    assert cases.statuses(split) == {"mean": "used", "useless": "not_selected"}
    assert split.p_value == pytest.approx(whole.p_value, abs=0.1)
    assert cases.relative_error(split.covariance().diag(), whole.covariance().diag()) < 0.35


@pytest.mark.parametrize("share", [0, 1, 0.001, 0.999])
def test_a_split_with_an_empty_part_is_refused(share):
    model, data = cases.regression(100)
    with pytest.raises(InputError, match="split"):
        cases.fit(model, MSE, KNOWN, data, method=eo.Bootstrap(split=share))


def test_every_device_gets_its_random_state_back(monkeypatch):
    states = {0: "first", 1: "second"}
    monkeypatch.setattr(torch.accelerator, "current_accelerator", lambda **_: torch.device("cuda"))
    for name, fake in {
        "device_count": lambda: 2,
        "manual_seed_all": lambda seed: states.update(dict.fromkeys(states, seed)),
        "get_rng_state": states.get,
        "set_rng_state": lambda state, device: states.update({device: state}),
    }.items():
        monkeypatch.setattr(torch.cuda, name, fake)
    model, data = cases.regression(50)
    seeds = set()

    def refit(model, data):
        seeds.add(states[1])
        return cases.linear(cases.least_squares(*data))

    cases.fit(model, MSE, KNOWN, data, method=eo.Bootstrap(replications=8, refit=refit))
    assert len(seeds) == 8
    assert states == {0: "first", 1: "second"}
