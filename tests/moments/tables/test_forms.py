"""A table as it is published gives the clean table's claims, or a message that names the cell."""

import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import torch_eoplus as eo
from tests.moments.tables.survey import (
    CROSSED,
    MEANS,
    SHARES,
    claims,
    csv,
    lowered,
    moment_of,
    survey,
)
from torch_eoplus.moments.tables.figures import read_figures

BOTH = ["region", "sex"]
LONG = pd.Series(CROSSED).rename_axis(BOTH).rename("share")
WIDE = "region,F,M,Total|North,300,200,500|South,180,120,300|West,120,80,200|Total,600,400,1000"


def shares(table, by="region", **columns):
    return claims(eo.KnownShares(csv(table) if isinstance(table, str) else table, by=by), **columns)


def means(table, by="region", statistic="pay", **columns):
    table = csv(table) if isinstance(table, str) else table
    return claims(eo.KnownMean(statistic, table, by=by), **columns)


@pytest.mark.parametrize(
    "table",
    [
        SHARES,
        pd.Series(SHARES) * 100,
        pd.Series(SHARES).to_frame(),
        pd.DataFrame([SHARES]),
        {"region": list(SHARES), "count": [50, 30, 20]},
        pl.DataFrame({"count": [5, 3, 2], "region": list(SHARES)}),
        pa.table({"region": list(SHARES), "count": [5, 3, 2]}),
        csv("region,n|North,5|South,3|West,2", index_col=0),
        csv("North,5|South,3|West,2", header=None),
        csv("Census 2020|region,n|North,5|South,3|West,2"),
        "Census 2020,|,|region,n|North,5|South,3|West,2|,|Source: the census,",
        ",region,n|0,North,5|1,South,3|2,West,2",
        "region,n|,persons|North,5|South,3|West,2",
        "Area,n|North,5|South,3|West,2",
        " REGION , n | north , 5 |SOUTH,3|West\u00a0,2",
        'region,n|North,"5,000"|South,3 000|West,2000*|All regions,"10,000"',
        "region,n|Total,100%|North,50.0%|South,30 %|West,20%",
        "region,n|North,50%|South,30|West,20",
        "region,n|North,50%|South,0.3|West,0.2",
        "region,count,percent,note|North,500,50,|South,300,30,revised|West,200,20,",
        "region,n|North,5|South,3|Subtotal,8|West,2|Grand total,10",
        "region,n|North,5|South,3|region,n|West,2",
        "region,n|North,500|South,(D)|West,200|Total,1000",
        "region,n|North,0.5|South,|West,0.2",
        "region,n|North,50%|South,..|West,20%",
    ],
)
def test_forms_of_one_margin(table):
    assert shares(table) == pytest.approx(lowered(SHARES))


@pytest.mark.parametrize(
    "table",
    [
        CROSSED,
        {(sex, region): share for (region, sex), share in CROSSED.items()},
        LONG.unstack().to_dict(),
        LONG.swaplevel(),
        LONG.reset_index(),
        LONG.reset_index().rename(columns={"sex": "Gender"}),
        LONG.reset_index("sex"),
        LONG.unstack(),
        LONG.unstack().T,
        LONG.to_frame().unstack(),
        LONG.unstack().rename_axis(index=None, columns=None).T,
        pl.from_pandas(LONG.unstack().reset_index()),
        csv(WIDE, index_col=0),
        WIDE,
        csv(WIDE).assign(note="revised"),
        WIDE.replace("region", ""),
        WIDE.replace("region", "region / sex").replace("M,Total", "M,Both sexes"),
        WIDE.replace("300,200", "x,x").replace("180", "x"),
        WIDE.replace("300,200", "x,200").rpartition("|")[0],
        LONG.reset_index().to_csv(index=False) + "North,Total,0.5|Total,,1",
    ],
)
def test_forms_of_a_crossed_table(table):
    assert shares(table, BOTH) == pytest.approx(lowered(CROSSED))


@pytest.mark.parametrize(
    "table",
    [
        "region,n,pay|West,20,2|North,50,0|South,30,1|Total,100,0.7",
        "region,count,mean|West,20,$2.00|North,50,$0.00|South,30,$1.00",
        "North,South,West,All|0,1,2,0.7",
    ],
)
def test_forms_of_a_table_of_means(table):
    assert means(table) == lowered(MEANS)


def test_a_pivot_table_with_margins():
    frame = survey()[1][2]
    table = frame.pivot_table("pay", "sex", "region", margins=True)
    assert means(table, BOTH) == pytest.approx(lowered(frame.groupby(BOTH).pay.mean()))


@pytest.mark.parametrize(
    ("texts", "numbers"),
    [
        (["1,234", "12", "1,234,567.5", "1,23,456"], [1234, 12, 1234567.5, 123456]),
        (["1,234", "12,5", "1.234,5"], [1.234, 12.5, 1234.5]),
        (["0,125", "1,250"], [0.125, 1.25]),
        (["1.234", "2.500"], [1.234, 2.5]),
        (["1.234", "1.234.567"], [1234, 1234567]),
        (["\u22123", "-$4", "1e3", "1'234", ".5"], [-3, -4, 1000, 1234, 0.5]),
        (["12\u00b9", "12 (p)", "12 [3]", "12.5 %"], [12, 12, 12, 12.5]),
    ],
)
def test_numbers_as_text(texts, numbers):
    assert read_figures([("cell", text) for text in texts], "table") == numbers


@pytest.mark.parametrize(
    ("column", "labels"),
    [
        ([1, 2], ["01", "2.0"]),
        (["1", "2"], [1.0, 2.0]),
        ([False, True], ["FALSE", "True"]),
        (["18-24", "25+"], ["18 \u2013 24", "25 +"]),
        (["a", "A"], ["a", "A"]),
        (["All", "Total"], ["all", "total"]),
        (["a", None], ["a", None]),
        (pd.to_datetime(["2020-01-01", "2020-02-01"]), ["2020-01-01", "2020-02-01"]),
        (pd.cut([1, 3], [0.0, 2.0, 4.0]), ["(0, 2]", "(2, 4]"]),
    ],
)
def test_labels_of_other_types(column, labels):
    group = pd.Series(column).iloc[[0] * 100 + [1] * 200].reset_index(drop=True)
    table = pd.DataFrame({"group": labels, "pay": [100, 200]})
    source = eo.KnownMean("pay", table, by="group")
    gaps = moment_of(source, group=group, pay=0.0)[1].entries[:, 0]
    assert gaps.tolist() == [-100] * 100 + [-200] * 200


def test_percentages_take_the_units_of_the_statistic():
    table, points = "region,rate|North,50%|South,70%|West,87.5%", [50, 70, 87.5]
    assert list(means(table, statistic="works").values()) == pytest.approx([0.5, 0.7, 0.875])
    assert list(means(table, pay=60.0).values()) == points
    with pytest.raises(eo.EOPlusError, match=r"North.*neither"):
        means(table, pay=6.0)
    with pytest.raises(eo.EOPlusError, match=r"North.*divide them by 100"):
        means(table.replace("%", ""), statistic="works")


@pytest.mark.parametrize(
    ("table", "named", "expected"),
    [
        ("region,n|North,50|South,x|West,x|Total,100", "South.*West", {"south or west": 0.5}),
        ("region,n|North,50|South,x|West,20", "percentages.*South", {"south": 0.3}),
        ("region,n|North,0.5|South,0.3", "West", {"west": 0.2}),
        ("region,n|North,500|South,300|Total,1000", "West", {"west": 0.2}),
        ("region,n|North,50|South,30|West,19|Isles,1", "Isles", {"isles": 0.01}),
        ("region,n|Utopia,10|North,5|South,3|West,2", "Utopia.*total", {"west": 0.2}),
        ("region,n|North,0.4|South,0.3|West,0.1", "add up to 0.8", {"west": 0.125}),
    ],
)
def test_shares_that_need_a_word(table, named, expected):
    with pytest.warns(eo.EOPlusWarning, match=named):
        found = shares(table)
    assert sum(found.values()) == pytest.approx(1)
    assert {cell: found[cell] for cell in ["north", *expected]} == pytest.approx(
        {"north": 0.5, **expected}
    )


def test_a_point_that_may_group_thousands_is_warned_of():
    with pytest.warns(eo.EOPlusWarning, match="1.234 for 'region=North'"):
        shares("region,n|North,1.234|South,987|West,2.500")


def test_rounded_shares_are_scaled_without_a_word():
    assert shares("region,n|North,50%|South,30%|West,19%|Total,100%")["north"] == 50 / 99


@pytest.mark.parametrize("row", ["", "|West,x", "|West,"])
def test_a_cell_without_a_mean_is_left_out(row):
    with pytest.warns(eo.EOPlusWarning, match="region=West"):
        assert means("region,pay|North,0|South,1" + row) == {"north": 0, "south": 1}


def test_a_mean_without_rows_stays_a_column():
    assert means(MEANS | {"Isles": 3.0})["isles"] == 3


@pytest.mark.parametrize("read", [shares, means])
@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("region,n|Nroth,5|South,3|West,2", "'Nroth'.*'North'"),
        ("region,n|North (1),5|South,3|West,2", r"'North \(1\)'.*'North'"),
        ("region,n|North,5|north ,1|South,3|West,2", "region=North' twice"),
        ("region,n|North,5|South,three|West,2", "'South' is 'three'"),
        ("region,n|North,5|South,(3)|West,2", "'South'"),
        ("region,n|North,5|South,inf|West,2", "'South'"),
        ('region,n|North,"5,5"|South,3.5|West,2', "'North'.*'South'.*decimal mark"),
        ("region,n|North,1.234|South,987|West,x", "'North'.*'South'.*thousands"),
        ("region,n|North,5%|South,3|West,2", "North' is a percentage"),
        ("region,n|North,5|South,3|West,2|NA,1", "without a label"),
        ("region,n|1,5|2,3|3,2", "None is on both sides"),
        ("region,a,b|North,5,1|South,3,1|West,2,1", "several columns.*'a', 'b'"),
        ("region;n|North;5|South;3|West;2", "sep"),
        ("region,n|North,x", "no figures"),
        (CROSSED, "'North, F' has 2 label"),
        (0.5, "a figure for each label"),
    ],
)
def test_ambiguous_tables_are_refused(read, table, message):
    with pytest.raises(eo.EOPlusError, match=message):
        read(table)


@pytest.mark.parametrize(
    ("table", "by", "message"),
    [
        ("region,n|North,500|South,<5|West,200", "region", "South.*Total row"),
        ("region,n|North,500|South,300", "region", "no share for 'region=West'"),
        ("region,n|North,0.6|South,0.399", "region", "no share for 'region=West'"),
        ("region,n|North,5|South,-3|West,2", "region", "negative for 'region=South'"),
        ("region,n|North,5|South,3|West,2|Total,12", "region", "Total' is 12.*add up to 10"),
        (WIDE.replace("180", "280"), BOTH, "region=South, sex=Total"),
        ("region,F,M|North,60,40|South,55,45|West,50,50", BOTH, "North.*within groups"),
    ],
)
def test_tables_that_do_not_settle_the_shares_are_refused(table, by, message):
    with pytest.raises(eo.EOPlusError, match=message):
        shares(table, by)


def test_rows_without_a_label_have_no_share():
    frame = survey()[1][2]
    with pytest.raises(eo.EOPlusError, match=r"region=\(blank\)"):
        shares(SHARES, region=frame.region.where(frame.index > 0))
