"""Results on the simulated device against a float64 CPU run. `test_simulated` runs this file."""

import warnings
from functools import cache

import pytest
import torch

import torch_eoplus as eo
from tests.devices import cases, simulated
from torch_eoplus import check_device

DEVICE, REFERENCE = cases.Place("sim", torch.float32), cases.Place("cpu", torch.float64)


@pytest.fixture(params=[{"tf32": True}, {"float64": False}], ids=["tf32", "no float64"])
def hardware(request):
    with (
        check_device.tf32_allowed(),
        simulated.hardware(**request.param),
        warnings.catch_warnings(action="ignore", category=eo.EOPlusWarning),
    ):
        yield


@cache
def expected(case, place):
    return case(place)


def error(case, reference=REFERENCE):
    return check_device.relative_error(case(DEVICE), expected(case, reference))


def test_the_device_rounds_and_refuses_as_real_ones_do():
    x = torch.randn(8, 8)
    with check_device.tf32_allowed(), simulated.hardware(tf32=True):
        rounded = x.to("sim") @ x.to("sim")
    assert 1e-5 < check_device.relative_error(rounded, x @ x) < 1e-2
    with pytest.raises(RuntimeError, match="same device"):
        rounded + x
    with simulated.hardware(float64=False), pytest.raises(TypeError, match="no float64"):
        rounded.double()


@pytest.mark.parametrize("name", cases.SHIFTS)
def test_shifts(name, hardware):
    assert error(cases.SHIFTS[name]) < check_device.SHIFT_TOLERANCE


@pytest.mark.parametrize("name", cases.SCORES)
def test_scores_and_other_results(name, hardware):
    assert error(cases.SCORES[name]) < check_device.SCORE_TOLERANCE


@pytest.mark.parametrize("name", cases.APPROXIMATE)
def test_approximate_influence(name, hardware):
    # The approximation allows for the rounding of its dtype, so float64 gives another one.
    in_float32 = cases.Place("cpu", torch.float32)
    assert error(cases.APPROXIMATE[name], in_float32) < check_device.SCORE_TOLERANCE


def test_saved_factors_move_between_devices(hardware, tmp_path):
    model, loss, rows = cases.setting("network", "curved")
    first, test = cases.influence(DEVICE, solver="approximate", check=False), cases.draw(3, 4)
    first.save(tmp_path / "factors.npz")
    for place in (DEVICE, cases.Place("cpu", torch.float32)):
        loaded = eo.Influence.load(tmp_path / "factors.npz", place(model), loss, rows)
        assert check_device.relative_error(loaded.scores(test), first.scores(test).cpu()) < 1e-4


def test_a_correction_is_applied_saved_and_reverted(hardware, tmp_path):
    correction, model = cases.corrected(DEVICE, cases.mean(DEVICE))
    before = model.weight.detach().clone()
    assert "improves" in f"{correction!r} {correction}"
    correction.save(tmp_path / "correction.npz")
    eo.Correction.load(tmp_path / "correction.npz").apply(model)
    assert torch.allclose(model.weight - before, correction.shift["weight"], atol=1e-6)
    correction.revert(model)
    assert model.weight.equal(before)


def test_a_mismatch_is_found(hardware):
    def rescaled(rows):
        return rows[0], 100 * rows[1] + 50

    correction, _ = cases.corrected(DEVICE, [], "network", rows=rescaled)
    assert correction.verdict == "mismatch"


def test_the_products_stay_on_a_device_with_no_float64():
    flops = []
    for float64 in (True, False):
        with simulated.hardware(float64=float64):
            simulated.counts()
            assert cases.SCORES["conjugate gradients"](DEVICE).device.type == "sim"
            flops.append(simulated.counts()["flops32"])
    assert flops[1] > 0.9 * flops[0] > 0


@pytest.mark.parametrize("place", [DEVICE, REFERENCE], ids=["on the device", "on the CPU"])
def test_a_refit_leaves_the_random_state_of_the_device(place):
    def refit(model, data):
        torch.rand(3, device="sim")
        cases.least_squares(model, data)

    method = eo.Bootstrap(replications=8, refit=refit)
    cases.setting("linear", "curved")
    torch.manual_seed(123)
    before = torch.sim.get_rng_state()
    cases.corrected(place, cases.mean(place), method=method, guard=False)
    assert torch.sim.get_rng_state().equal(before)
