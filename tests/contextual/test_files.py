import json
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

from tests.contextual.data import LOSS, market, smooth
from torch_eoplus import (
    Analytic,
    Bootstrap,
    EOPlusError,
    Fixed,
    NewsvendorLoss,
    PinballLoss,
    baselines,
)
from torch_eoplus.contextual import (
    Forest,
    Kernel,
    NearestNeighbors,
    Recentered,
    Reweighted,
    Tree,
    WeightedCorrector,
)
from torch_eoplus.errors import FileFormatError
from torch_eoplus.storage import read_file, write_file

DATA = market(rows=40, queries=8)
# Written by the first release, with the orders it then gave. Never regenerate these two files.
RELEASED = Path(__file__).with_name("corrector_v1.npz")
RELEASED_ORDERS = json.loads(RELEASED.with_suffix(".json").read_text())


def huber(order, demand):
    return torch.nn.functional.huber_loss(order, demand, reduction="none")


@pytest.mark.parametrize(
    ("loss", "weights", "options", "again"),
    [
        (LOSS, Forest(np.int64(3), max_features=0.5), {"nonnegative": True}, {}),
        (LOSS, Tree(max_depth=2), {"method": Recentered(time_ordered=True)}, {"loss": LOSS}),
        (
            PinballLoss(0.3),
            Kernel("gaussian", bandwidth=2),
            {"method": Bootstrap(replications=9, seed=4)},
            {},
        ),
        (torch.nn.MSELoss(), NearestNeighbors(4), {"method": Fixed(torch.tensor([[-0.5]]))}, {}),
        (torch.nn.L1Loss(), Kernel(standardize=False), {"method": baselines.CVaR(-0.2)}, {}),
        (LOSS, smooth, {"method": Reweighted()}, {"weights": smooth}),
        (LOSS, Kernel(), {"method": baselines.ChiSquareDRO(0.1)}, {}),
        (LOSS, Kernel(), {"method": baselines.Regularization(0.1)}, {}),
        (huber, Tree(), {"method": Analytic(), "initial": 3}, {"loss": huber}),
    ],
)
def test_a_loaded_corrector_decides_the_same(tmp_path, loss, weights, options, again):
    saved = WeightedCorrector(loss, weights, **options)
    saved.fit(DATA.features.astype("float32"), DATA.demand.astype("float32") - 12, DATA.mean - 12)
    saved.save(tmp_path / "orders")
    with torch.device("meta"), torch.inference_mode():
        loaded = WeightedCorrector.load(tmp_path / "orders", **again)
    for mean in (DATA.query_mean - 12, None):
        expected = saved.predict(DATA.queries, mean)
        torch.testing.assert_close(loaded.predict(DATA.queries, mean), expected, rtol=0, atol=0)
    sent = pickle.loads(pickle.dumps(saved))
    assert torch.equal(sent.predict(DATA.queries), expected)
    assert loaded.report == saved.report
    assert repr(loaded) == repr(saved)


def test_the_released_file_gives_its_orders():
    corrector = WeightedCorrector.load(RELEASED)
    queries = pd.DataFrame(RELEASED_ORDERS["features"]).iloc[:, ::-1]
    for name, mean in (("orders", RELEASED_ORDERS["mean"]), ("plain", None)):
        np.testing.assert_allclose(corrector.predict(queries, mean), RELEASED_ORDERS[name])


def test_saved_trees_need_neither_scikit_learn_nor_pandas():
    code = (
        "import sys; sys.modules.update(sklearn=None, pandas=None)\n"
        "from torch_eoplus.contextual import WeightedCorrector\n"
        "print(WeightedCorrector.load(sys.argv[1]).predict([eval(sys.argv[2])]).item())"
    )
    first = [column[0] for column in RELEASED_ORDERS["features"].values()]
    command = [sys.executable, "-c", code, RELEASED, repr(first)]
    printed = subprocess.check_output(command, cwd=Path(__file__).parents[2])
    assert float(printed) == RELEASED_ORDERS["plain"][0]


def test_own_code_must_be_passed_again_and_nothing_else(tmp_path):
    WeightedCorrector(huber, smooth).fit(DATA.features, DATA.demand).save(tmp_path / "own")
    for path, options, message in [
        (tmp_path / "own", {"weights": smooth}, r"loss=\.\.\."),
        (tmp_path / "own", {"loss": huber}, r"weights=\.\.\."),
        (tmp_path / "own", {"loss": LOSS, "weights": smooth}, "other loss"),
        (RELEASED, {"loss": NewsvendorLoss(1, 9)}, "other loss"),
        (RELEASED, {"weights": smooth}, "other weights"),
        (RELEASED, {"device": "gpu"}, "not available"),
    ]:
        with pytest.raises(EOPlusError, match=message):
            WeightedCorrector.load(path, **options)


def test_cut_foreign_and_newer_files_are_refused(tmp_path):
    _, fields, tensors = read_file(RELEASED, "WeightedCorrector", 1)
    (tmp_path / "cut").write_bytes(RELEASED.read_bytes()[:-200])
    torch.save(tensors, tmp_path / "pickle")
    write_file(tmp_path / "foreign", "Correction", 1, {}, {})
    write_file(tmp_path / "newer", "WeightedCorrector", 3, fields, tensors)
    unknown = fields | {"weights": {"class": "Boosting", "options": {}}}
    write_file(tmp_path / "unknown", "WeightedCorrector", 1, unknown, tensors)
    del tensors["index.roots"]
    write_file(tmp_path / "partial", "WeightedCorrector", 1, fields, tensors)
    messages = {
        "cut": "cut short",
        "pickle": "not a WeightedCorrector",
        "foreign": "holds a torch_eoplus.Correction",
        "newer": "newer release",
        "unknown": "Boosting",
        "partial": "roots",
    }
    for name, message in messages.items():
        with pytest.raises(FileFormatError, match=message):
            WeightedCorrector.load(tmp_path / name)
    with pytest.raises(FileNotFoundError):
        WeightedCorrector.load(tmp_path / "absent")
