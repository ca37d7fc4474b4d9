"""Real ranks under torchrun against one process. One launch serves every test."""

from functools import cache

import numpy as np
import pytest
import torch

import torch_eoplus as eo
from tests.launching import torchrun
from tests.problem.data import worker
from tests.scenarios import FITS, SOLVERS, approximate_influence, influence
from torch_eoplus.errors import InputError, ModelMismatchError, RankError


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ranks")
    torchrun(3, worker.__name__, folder)
    return [torch.load(folder / f"{rank}.pt", weights_only=False) for rank in range(3)]


@pytest.fixture(params=worker.LAYOUTS)
def ranks(request, saved):
    return [results[request.param] for results in saved if request.param in results]


def results(ranks, name):
    found = [results[name] for results in ranks]
    for result in found:
        assert not (isinstance(result, dict) and "raised" in result), result["trace"]
    return found


def flat(correction):
    return torch.cat([value.flatten() for value in correction.shift.values()])


@cache
def alone(name):
    return FITS[name](lambda data: data, None)


@pytest.mark.parametrize("name", FITS)
def test_ranks_equal_one_process(ranks, name):
    expected = alone(name)
    tolerance = 1e-6 if name.startswith("learned") else 1e-8
    assert flat(expected).norm() > 1e-3
    first, *rest = map(eo.Correction.from_state_dict, results(ranks, name))
    assert (flat(first) - flat(expected)).norm() <= tolerance * flat(expected).norm()
    assert first.findings.rows == expected.findings.rows
    assert first.verdict == expected.verdict
    assert first.risk_ratio == pytest.approx(expected.risk_ratio, rel=100 * tolerance)
    assert first.p_value == pytest.approx(expected.p_value, rel=100 * tolerance)
    assert [p.chosen for p in first.findings.path] == [p.chosen for p in expected.findings.path]
    for other in rest:
        assert flat(other).equal(flat(first))
        assert other.findings == first.findings


@pytest.mark.parametrize("name", ["auxiliary_sample", "weights_and_clusters_that_span_ranks"])
def test_intervals_equal_one_process(ranks, name):
    for state in results(ranks, name):
        covariance = eo.Correction.from_state_dict(state).covariance()
        torch.testing.assert_close(covariance, alone(name).covariance(), rtol=1e-8, atol=1e-12)


@pytest.mark.parametrize("solver", SOLVERS)
def test_influence_equals_one_process(ranks, solver):
    expected, top = influence("cholesky", lambda data: data, None)
    parts, tops = zip(*results(ranks, f"influence by {solver}"), strict=True)
    joined = {name: torch.cat([part[name] for part in parts]) for name in expected}
    torch.testing.assert_close(joined, expected, rtol=1e-8, atol=1e-8)
    torch.testing.assert_close(tops, [top] * len(tops), rtol=1e-8, atol=1e-8)


def test_approximate_influence_equals_one_process(ranks, tmp_path):
    expected, error = approximate_influence(tmp_path / "alone.npz", lambda data: data, None)
    parts, errors = zip(*results(ranks, "approximate influence"), strict=True)
    assert error > 0.01
    assert errors == pytest.approx([error] * len(errors), rel=1e-4)
    torch.testing.assert_close(torch.cat(parts), expected, rtol=1e-4, atol=1e-4)


def test_a_ddp_wrapper_is_seen_through(ranks):
    for state in results(ranks, "wrapped_in_ddp"):
        shift = eo.Correction.from_state_dict(state).shift
        torch.testing.assert_close(shift, alone("known_mean").shift, rtol=0, atol=1e-10)


def test_short_and_long_sums_are_exact(ranks):
    found = results(ranks, "sums")
    for totals in found:
        for size, total in zip(worker.SUM_SIZES, totals, strict=True):
            expected = sum(torch.arange(float(size)) + rank for rank in range(len(found)))
            assert torch.equal(total, expected.double())
            assert total.untyped_storage().nbytes() == total.nbytes


def test_quantiles_are_exact(ranks):
    values, weights = (tensor.numpy() for tensor in worker.awkward_values())
    expected = np.quantile(values, worker.LEVELS, axis=0, weights=weights, method="inverted_cdf")
    for found in results(ranks, "quantiles"):
        np.testing.assert_array_equal(found.numpy(), expected)


@pytest.mark.parametrize(
    ("name", "kind", "words"),
    [
        ("data", InputError, "not finite"),
        ("test_data", InputError, "not finite"),
        ("late", KeyError, "late"),
        ("frozen", InputError, "No parameter is selected"),
    ],
)
def test_an_error_on_one_rank_raises_on_all(ranks, name, kind, words):
    for rank, found in enumerate(ranks):
        assert issubclass(found[name]["raised"], kind if rank == 1 else RankError)
        assert words in found[name]["message"]
        assert rank == 1 or "Rank 1 failed" in found[name]["message"]


@pytest.mark.parametrize(
    ("name", "kind", "words"),
    [
        ("validation", RankError, "out of step"),
        ("width", RankError, "out of step"),
        ("model", ModelMismatchError, "bias differs between ranks 0 and 1"),
        ("other_test_data", InputError, "differs between ranks"),
        ("no_rows", InputError, "has no rows"),
    ],
)
def test_ranks_that_disagree_are_refused(ranks, name, kind, words):
    for found in ranks:
        assert found[name]["raised"] is kind
        assert words in found[name]["message"]


def test_a_process_outside_the_group_is_refused(saved):
    assert "not in `process_group`" in saved[2]["outsider"]["message"]


def test_a_group_of_the_wrong_type_is_refused():
    with pytest.raises(TypeError, match=r"group\.WORLD"):
        FITS["known_mean"](lambda data: data, "gloo")
