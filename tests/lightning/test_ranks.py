"""Lightning's own launchers on two processes. One launch serves every test."""

import pytest
import torch

from tests.launching import run_python
from tests.lightning import two_ranks
from tests.lightning.modules import (
    assert_same,
    plainly_corrected,
    weights,
)
from tests.lightning.steps import BIASED, HELD_OUT, SERIES, TRAIN


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("two_ranks")
    run_python("-m", two_ranks.__name__, folder)
    return folder


def ends(folder, name):
    """Return what each rank, or the parent of spawned ones, ended a scenario with."""
    saved = (torch.load(folder / f"{process}.pt") for process in ("parent", 0, 1))
    found = [results[name] for results in saved if name in results]
    assert len(found) == (1 if name in ("spawn", "fork_failure") else 2)
    return found


@pytest.mark.parametrize("name", ["spawn", "padded", "subset", "given"])
def test_every_process_equals_the_plain_corrector(folder, name):
    expected = plainly_corrected(weights(folder / name / "epoch=1.ckpt"))
    for end in ends(folder, name):
        assert end["error"] is None
        assert_same(end["weights"], expected)
        assert_same(end["best"], end["weights"], 0)
        findings = end["correction"]["fields"]["findings"]
        assert findings["rows"] == 101
        assert end["logged"]["eoplus/risk_ratio"] == findings["risk_ratio"]


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("series", {"data": SERIES, "time_ordered": True}),
        ("biased", {"data": BIASED, "sample": "biased"}),
        ("unfinished", {"method": None, "finish": False}),
    ],
)
def test_options_act_as_in_one_process(folder, name, options):
    expected = plainly_corrected(weights(folder / name / "epoch=1.ckpt"), **options)
    for end in ends(folder, name):
        assert_same(end["weights"], expected, 1e-8)


def test_a_mismatch_moves_no_rank(folder):
    for end in ends(folder, "mismatch"):
        assert end["logged"]["eoplus/mismatch"] == 1
        assert_same(folder / "mismatch/epoch=1.ckpt", end["weights"], 0)


def test_a_network_with_batch_norm_and_validation(folder):
    start = weights(folder / "network/last.ckpt")
    expected = plainly_corrected(start, TRAIN, HELD_OUT, two_ranks.network(), two_ranks.STEPS)
    first, second = ends(folder, "network")
    assert_same(first["weights"], expected, 1e-8)
    assert_same(second["weights"], first["weights"], 0)


@pytest.mark.parametrize(
    ("name", "words"),
    [("failure", "rank one"), ("fork_failure", "rank one"), ("full_disk", "disk full")],
)
def test_a_failure_on_one_rank_leaves_all_as_trained(folder, name, words):
    for end in ends(folder, name):
        assert words in end["error"]
        assert end["correction"] is None
        assert end["best"].endswith("epoch=1.ckpt")
        assert_same(folder / name / "last.ckpt", end["weights"], 0)


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("misshapen", "value a row"),
        ("rescaled", "rescales the batch"),
        ("sharded", "shards the model"),
    ],
)
def test_a_mistake_raises_on_every_rank_before_training(folder, name, words):
    assert all(words in message for message in ends(folder, name))
    assert not (folder / name).exists()


@pytest.mark.filterwarnings("ignore:Metric `SpearmanCorrcoef`")
@pytest.mark.parametrize("cut", [0, 50])
def test_metrics_and_comparisons_equal_one_process(folder, cut):
    expected = two_ranks.measure(slice(None), None)
    for end in ends(folder, f"metrics cut at {cut}"):
        torch.testing.assert_close(end, expected, rtol=1e-9, atol=0)
