"""The example and the benchmarks, on a tiny archive of simulated demand in the layout of ddop's."""

import hashlib
import io
import os
import runpy
import sys
import tarfile

import numpy as np
import pandas as pd
import pytest

from benchmarks import contextual_data, contextual_real, contextual_simulation, report
from benchmarks.contextual_methods import orders_by
from tests.contextual.data import LOSS, market
from torch_eoplus import Analytic
from torch_eoplus.contextual import Forest, Tree, WeightedCorrector

DAYS = pd.date_range("2020-01-01", periods=128)
ITEMS = ["calamari", "fish", "shrimp", "chicken", "koefte", "lamb", "steak"]


def write_archive(folder, shock_from=None):
    """Write the archive. From the day `shock_from`, rain and demand (of lamb alone) are higher."""
    random = np.random.default_rng(0)
    shock = 0 * DAYS.day if shock_from is None else 50 * (shock_from <= DAYS)
    calendar = pd.DataFrame({"date": DAYS, "weekday": "SUN", "rain": random.random(128) + shock})
    shops = pd.concat([calendar.assign(store=store, product=1) for store in (1, 2)])
    demand = random.poisson(20 + 3 * DAYS.day_of_week, (7, 128))
    sales = pd.DataFrame({"demand": (demand[:2] + np.array(shock)).ravel()})
    tables = {
        "yaz_data": calendar,
        "yaz_target": pd.DataFrame(demand.T, columns=ITEMS).assign(lamb=demand[5] + shock),
        "bakery_data": shops,
        "bakery_target": sales,
        "SID_data": shops.rename(columns={"product": "item"}),
        "SID_target": sales,
    }
    files = {f"ddop/datasets/data/{k}.csv": v.to_csv(index=False) for k, v in tables.items()}
    files["PKG-INFO"] = "Metadata-Version: 2.1\nName: ddop\nVersion: 0.7.6\n"
    files["setup.py"] = "raise SystemExit('setup.py ran')"
    folder.mkdir(exist_ok=True)
    with tarfile.open(folder / contextual_data.ARCHIVE, "w:gz") as archive:
        for name, text in files.items():
            member = tarfile.TarInfo(f"ddop-0.7.6/{name}")
            member.size = len(text)
            archive.addfile(member, io.BytesIO(text.encode()))
    return folder / contextual_data.ARCHIVE


def test_the_download_runs_no_setup_code_and_is_cached(tmp_path, monkeypatch):
    archive = write_archive(tmp_path / "links")
    content = archive.read_bytes()
    monkeypatch.setattr(contextual_data, "SHA256", hashlib.sha256(content).hexdigest())
    offline = {"CONFIG_FILE": os.devnull, "NO_INDEX": "1", "FIND_LINKS": str(archive.parent)}
    for name, value in (offline | {"DISABLE_PIP_VERSION_CHECK": "1", "NO_CACHE_DIR": "1"}).items():
        monkeypatch.setenv(f"PIP_{name}", value)
    cached = contextual_data.find_archive(tmp_path / "cache")
    archive.unlink()
    assert contextual_data.find_archive(tmp_path / "cache").read_bytes() == content
    assert list(cached.parent.iterdir()) == [cached]
    cached.write_bytes(content[:500])
    with pytest.raises(SystemExit, match="not a whole copy"):
        contextual_data.load(cached, "SID")


@pytest.mark.parametrize(("name", "index"), [("Restaurant", 5), ("Bakery", 0)])
def test_no_feature_or_forecast_sees_its_day(tmp_path, name, index):
    day = DAYS[28 + 56]  # The first day of a new forecast model in both data sets.
    calm, shocked = (
        contextual_data.load(write_archive(tmp_path, shock), name)[index] for shock in (None, day)
    )
    assert shocked.demand[day] == calm.demand[day] + 50
    assert shocked.features[:day].equals(calm.features[:day])
    assert shocked.forecast[:day].equals(calm.forecast[:day])
    assert not shocked.forecast.equals(calm.forecast)
    assert (calm.features["weekday_0"] == (calm.features.index.day_name() == "Monday")).all()


def test_the_example(tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("DDOP_DATA", str(write_archive(tmp_path)))
    monkeypatch.setattr(sys, "argv", ["example", "--quick", "--output", str(tmp_path / "out")])
    monkeypatch.setattr(sys, "path", list(sys.path))
    runpy.run_path(report.ROOT / "examples" / "restaurant_orders.py", run_name="__main__")
    profit = float(capsys.readouterr().out.split("corrected")[1].split()[0])
    assert 90 < profit < 4 * 29 * 1.1
    assert (tmp_path / "out" / "restaurant_orders.png").stat().st_size > 10_000


def test_the_real_study_resumes_where_it_stopped(tmp_path, monkeypatch, capsys):
    command = ["study", "--quick", "--resume", "--data", str(write_archive(tmp_path).parent)]
    monkeypatch.setattr(sys, "argv", command)
    monkeypatch.setattr(report, "ROOT", tmp_path)
    monkeypatch.setattr(contextual_real, "WEIGHTS", {"forest": Forest(2)})
    study, calls = contextual_real.study, []

    def interrupted(series, weights):
        calls.append(series.name)
        if len(calls) == 5:
            raise KeyboardInterrupt
        return study(series, weights)

    monkeypatch.setattr(contextual_real, "study", interrupted)
    with pytest.raises(KeyboardInterrupt):
        contextual_real.main()
    contextual_real.main()
    assert calls == ["calamari", "shrimp", "koefte", "1/1", "2/1", "2/1", "1/1", "2/1"]
    assert "| SID | forest | 2 |" in capsys.readouterr().out


def test_the_studies_shortcut_is_predict():
    data = market()
    corrector = WeightedCorrector(LOSS, Tree(), method=Analytic()).fit(data.features, data.demand)
    orders = orders_by(corrector, {"paper": Analytic()}, data.queries, data.query_mean)
    np.testing.assert_array_equal(orders["paper"], corrector.predict(data.queries, data.query_mean))


@pytest.mark.parametrize("noise", ["normal", "Laplace"])
def test_the_simulations_expected_cost_is_the_integral(noise):
    draws = contextual_simulation.NOISES[noise].ppf((np.arange(100_000) + 0.5) / 100_000)
    for margin in (-0.7, 1.3):
        expected = np.mean(margin - 20 * np.minimum(margin, draws))
        cost = contextual_simulation.unit_cost(noise, 20, np.array(margin))
        assert cost == pytest.approx(expected, abs=1e-3)
