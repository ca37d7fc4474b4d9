"""A table gives the shift of the same claim written out by hand, in any form of the data."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import torch
from torch.utils.data import DataLoader

import torch_eoplus as eo
from tests.helpers import fit, same_shift
from tests.moments.tables.survey import CROSSED, MEANS, SHARES, csv, moment_of, survey


def indicators(frame, cells):
    rows = frame[["region", "sex"]].to_numpy()
    keys = [np.atleast_1d(key) for key in cells]
    return torch.tensor(np.stack([(rows[:, : len(key)] == key).all(1) for key in keys], 1))


def by_hand(data):
    x, y, frame = data
    return x, y, indicators(frame, MEANS), indicators(frame, CROSSED)


def written_out(**options):
    return [
        eo.KnownMean(lambda b: b[1], list(MEANS.values()), within=lambda b: b[2], **options),
        eo.KnownMean(lambda b: b[3], list(CROSSED.values())),
    ]


def tables(**options):
    return [
        eo.KnownMean("pay", pd.Series(MEANS)[::-1], by="region", **options),
        eo.KnownShares(CROSSED, by=["region", "sex"]),
    ]


def records(x, y, frame):
    return list(zip(x, y, frame.to_dict("records"), strict=True))


FORMS = {
    "pandas": lambda x, y, frame: (x, y, frame),
    "categories": lambda x, y, frame: (x, y, frame.astype({"region": "category", "sex": "string"})),
    "polars": lambda x, y, frame: (x, y, pl.from_pandas(frame).cast({"sex": pl.Categorical})),
    "arrow": lambda x, y, frame: (x, y, pa.Table.from_pandas(frame.astype({"sex": "category"}))),
    "series": lambda x, y, frame: (x, y, frame.region, frame.sex, frame.pay),
    "dict of lists": lambda x, y, frame: {"x": x, "y": y, **frame.to_dict("list")},
    "loader of records": lambda *data: DataLoader(records(*data), 64, shuffle=True),
    "loader of frames": lambda x, y, frame: DataLoader(
        range(len(x)), 64, shuffle=True, collate_fn=lambda i: (x[i], y[i], frame.iloc[i])
    ),
    "untidy": lambda x, y, frame: (
        x,
        y,
        frame.assign(region=frame.region.where(frame.works, " " + frame.region.str.upper())),
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_forms_of_the_data(form):
    model, data = survey()
    same_shift(fit(model, tables(), FORMS[form](*data)), fit(model, written_out(), by_hand(data)))


def test_validation_rows_are_matched_by_their_own_labels():
    (model, data), (_, held_out) = survey(), survey(200, seed=1)
    found = fit(model, tables(), data, validation=held_out)
    same_shift(found, fit(model, written_out(), by_hand(data), validation=by_hand(held_out)))


def test_labels_from_a_function():
    model, (x, y, frame) = survey()
    expected = fit(model, eo.KnownShares(SHARES, by="region"), (x, y, frame))
    codes = torch.tensor(frame.region.map(list(SHARES).index).to_numpy())
    for table, labels in [([5, 3, 2], codes), (SHARES, frame.region.to_numpy())]:
        same_shift(fit(model, eo.KnownShares(table, by=lambda b: b[2]), (x, y, labels)), expected)


def test_standard_errors_of_means_are_matched_by_label():
    model, data = survey()
    expected = fit(model, written_out(standard_error=[0.1, 0.2, 0.4]), by_hand(data))
    errors = csv("Region,SE|west,0.4|Total,0.05|NORTH ,0.1|South,0.2")
    same_shift(fit(model, tables(standard_error=errors), data), expected)
    both = csv("region,se,estimate|West,0.4,2|North,0.1,0|South,0.2,1")
    sources = [eo.KnownMean("pay", both, by="region", standard_error="se"), tables()[1]]
    same_shift(fit(model, sources, data), expected)


@pytest.mark.parametrize("unit", [1, 100, 5000])
def test_standard_errors_of_shares_give_the_covariance_of_their_sample(unit):
    shares = pd.Series(SHARES)
    errors = (shares * (1 - shares) / 400)[::-1] ** 0.5
    source = eo.KnownShares(shares * unit, by="region", standard_error=errors * unit)
    expected = (np.diag(shares) - np.outer(shares, shares)) / 400
    np.testing.assert_allclose(moment_of(source)[0].reference_covariance, expected)


def test_a_table_keeps_one_entry_a_row():
    for source in tables():
        assert moment_of(source)[1].entries.shape == (300, 1)
