"""Spark, pandas and the SQL text read a column alike, and as its spec says, whatever type it comes in."""

import datetime
import unicodedata
from dataclasses import replace
from decimal import Decimal
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from benchmarks.differential.surfaces import session_zone
from coarse_spark import InputError
from coarse_spark.data.specs import ColumnSpec, ColumnSpecs, on_pandas, on_spark, sql
from coarse_spark.data.specs.inference import infer_specs
from coarse_spark.data.specs.text import categories_spec, market_spec, text_spec
from coarse_spark.data.values import checksums
from tests.builders import needs

pytestmark = pytest.mark.main_job

NAN, INF = np.nan, np.inf
NFD = unicodedata.normalize("NFD", "café")
IN_NEW_YORK = ColumnSpec("v", "date", time_zone="America/New_York", date_form="instant")
SERIALS = ColumnSpec("v", "date", date_form="serial")
CAFE = text_spec(ColumnSpec("v"), {"café": 3, "tea": 2})
CODES = categories_spec(ColumnSpec("v"), {"7": 3, "7.0": 2, "12345678": 2, "na": 9})
# 20:30 on 1 March in New York, and the hour that its clocks show twice.
INSTANTS = [datetime.datetime(2024, *at, tzinfo=datetime.timezone.utc) for at in ((3, 2, 1, 30), (11, 3, 5, 30))]

CASES = [
    ("label", ColumnSpec("v", stored_type="float"), [float(np.float32(0.1)), 2.0, None], ["0.1", "2", None]),
    ("label", ColumnSpec("v"), pa.array([0.1, 1e-5, None], pa.float32()), ["0.1", "1.0E-5", None]),
    ("label", ColumnSpec("v"), [12345678.5, -0.00025, 1e20], ["1.23456785E7", "-2.5E-4", "1.0E20"]),
    ("label", ColumnSpec("v"), [Decimal("1.50"), Decimal("2.00")], ["1.50", "2"]),
    ("label", ColumnSpec("v", stored_type="date", time_zone="UTC"), [datetime.datetime(2024, 1, 8)], ["2024-01-08"]),
    ("label", ColumnSpec("v", time_zone="GMT+5:30"), INSTANTS, ["2024-03-02 07:00:00", "2024-11-03 11:00:00"]),
    (
        "label",
        ColumnSpec("v", time_zone="UTC"),
        [datetime.datetime(2024, 1, 8, 1, 2, 3, 450_000)],
        ["2024-01-08 01:02:03.45"],
    ),
    ("label", market_spec(ColumnSpec("v"), {"café": 1, "Tea": 1}), [NFD, " Tea", "tea"], ["café", "Tea", "tea"]),
    ("label", market_spec(ColumnSpec("v"), {"True": 1, "False": 1}), [True, False], ["True", "False"]),
    ("number", ColumnSpec("v", stored_type="float"), [0.1, 1e60], [np.float32(0.1), INF]),
    ("number", ColumnSpec("v"), [" 1e3", "yes", "1_000", "", "٣"], [1000, 1, INF, NAN, INF]),
    ("feature", CAFE, [NFD, NFD.upper(), "CAFÉ", None], [*checksums(["café"] * 3), NAN]),
    ("feature", CODES, [7, 12345678, None], [*checksums(CODES.categories), NAN]),
    ("feature", CODES, [7.0, 12345678.0, NAN], [*checksums(CODES.categories), NAN]),
    ("feature", CODES, [" 7.00", "1.2345678E7", "007", "NA"], [*checksums([*CODES.categories, "007"]), NAN]),
    ("rule_value", IN_NEW_YORK, [*INSTANTS, None], [20240301, 20241103, NAN]),
    (
        "rule_value",
        IN_NEW_YORK,
        [datetime.datetime(2024, 3, 2, 1), datetime.datetime(9999, 12, 31)],
        [20240302, 99991231],
    ),
    ("rule_value", IN_NEW_YORK, ["2024-03-02T01:30:00Z", "2024-03-02 09:00:00+09:00"], [20240301, 20240301]),
    ("rule_value", IN_NEW_YORK, ["2024-02-29", "2023-02-29", "0000-00-00", "NA"], [20240229, NAN, NAN, NAN]),
    ("rule_value", IN_NEW_YORK, ["1 Mar 2024", "soon", "45352", None], [INF, INF, INF, NAN]),
    ("rule_value", SERIALS, ["80000", "0", "2024-03-01"], [21190111, 18991230, 20240301]),
    ("feature", ColumnSpec("v", "date", checks_calendar=False), ["2023-02-30"], np.float32([2023 + 60 / 372])),
    ("rule_value", SERIALS, [-1e30, 1e30, INF], [10101, 99991231, INF]),
    ("rule_value", IN_NEW_YORK, [datetime.datetime(1, 1, 1)], [10101]),
    ("rule_value", IN_NEW_YORK, [45352.99, 45353, 2024, 1e30, None], [20240301, 20240302, INF, INF, NAN]),
    ("feature", IN_NEW_YORK, [45292 + 1 / 24, 45292.5], np.float32([2024 + 1 / 24 / 372, 2024 + 0.5 / 372])),
    ("feature", ColumnSpec("v", "date", date_form="dmy"), ["31/04/2024", "1 July 2024", "x"], [NAN, 2024.5, INF]),
]


@pytest.fixture(scope="module")
def table(spark, tmp_path_factory):
    """A column for each case, padded with gaps, in Spark and in pandas."""
    columns = [pa.array(values) if isinstance(values, list) else values for _, _, values, _ in CASES]
    padded = {
        f"v{place}": pa.concat_arrays([own, pa.nulls(5 - len(own), own.type)]) for place, own in enumerate(columns)
    }
    path = tmp_path_factory.mktemp("specs") / "cases.parquet"
    pq.write_table(pa.table(padded), path)
    with session_zone(spark, "Asia/Tokyo"):
        df = spark.read.parquet(str(path))
        read = [
            getattr(on_spark, reader)(df, replace(spec, name=name)).alias(name)
            for name, (reader, spec, _, _) in zip(padded, CASES, strict=True)
        ]
        return df.select(read).collect(), columns


@pytest.mark.parametrize("place", range(len(CASES)))
def test_a_column_is_read_as_its_spec_says(table, place):
    rows, columns = table
    reader, spec, _, expected = CASES[place]
    in_spark = [row[place] for row in rows[: len(expected)]]
    forms = [columns[place].to_pandas(timestamp_as_object=True), pd.Series(columns[place].to_pylist())]
    if not pa.types.is_floating(columns[place].type):
        forms.append(forms[1].astype("category"))
    elif columns[place].type == pa.float32():
        forms[1] = forms[0].astype("Float32")
    for found in (in_spark, *(getattr(on_pandas, reader)(form, spec) for form in forms)):
        if reader == "label":
            assert list(found) == expected
        else:
            np.testing.assert_array_equal(np.array(found, dtype=float), expected)


def test_the_sql_reads_as_the_policy_does_in_any_session(spark):
    single = ColumnSpec("f", stored_type="float")
    conditions = {
        sql.is_before(replace(IN_NEW_YORK, name="at"), datetime.date(2024, 3, 2)): True,
        sql.is_before(ColumnSpec("n", "date", date_form="serial"), datetime.date(2024, 3, 1)): False,
        sql.is_labelled(single, "0.1"): True,
        sql.is_labelled(ColumnSpec("at", stored_type="timestamp", time_zone="UTC"), "2024-03-02 01:30:00"): True,
        sql.is_among(replace(CAFE, name="s.word", path=("s", "word")), ["café"], gaps=False): True,
        sql.is_gap(ColumnSpec("na", stored_type="double", varies_by_reader=True, has_gaps=True)): True,
        sql.is_among(replace(CODES, name="n", stored_type="int"), ["45352"], gaps=False): True,
        sql.is_among(replace(CODES, name="code"), ["12345678"], gaps=False): True,
        sql.is_among(replace(CODES, name="na"), [], gaps=True): True,
    }
    row = [(INSTANTS[0], 45352, 0.1, (NFD.upper(),), "NA", 12345678.0)]
    df = spark.createDataFrame(row, "at timestamp, n int, f float, s struct<word: string>, na string, code double")
    with session_zone(spark, "Asia/Tokyo"):
        assert list(df.selectExpr(*conditions).first()) == list(conditions.values())


def test_specs_are_found_from_the_rows(spark):
    frame = pd.DataFrame({"signupDate": 45_000 + np.arange(40), "spend": 45_000 + np.arange(40), "days_since": 30})
    frame = frame.assign(
        town=["café", NFD] * 20, day=["2023-02-30", "2023-03-20"] * 20, shop=["Café", NFD.title()] * 20
    )
    df = spark.createDataFrame(frame)
    with session_zone(spark, "Europe/Paris"):
        specs, warnings = infer_specs(
            df, needs(labels=[None, "shop"], features=frame.columns[:-1]), ColumnSpecs(), True
        )
    assert [specs[name].kind for name in frame] == ["date", "number", "number", "text", "date", "text"]
    assert (specs["signupDate"].date_form, specs["day"].time_zone) == ("serial", "Europe/Paris")
    assert specs["town"].categories == specs["shop"].categories == ("café",)
    assert set(on_pandas.label(frame["shop"], specs["shop"])) == {"Café"}
    serials, perhaps, impossible = warnings
    assert "'signupDate'" in serials and "2023-03-15 to 2023-04-23" in serials
    assert "'spend'" in perhaps and "read as numbers" in perhaps
    assert "'day'" in impossible and "20 rows" in impossible


def test_a_number_is_taken_for_a_date_only_under_a_dates_name(spark):
    dates = ["order_date", "birthdate", "createdAt", "last seen", "DOB"]
    numbers = ["revenue_to_date", "income_at_signup", "consolidated", "time_on_site_ms", "steps_per_day"]
    df = spark.range(20_000, 20_020).selectExpr(*(f"id AS `{name}`" for name in dates + numbers))
    specs, _ = infer_specs(df, needs(features=df.columns), ColumnSpecs(), False)
    assert [name for name in df.columns if specs[name].kind == "date"] == dates


def test_values_that_may_be_misread_are_named_on_both_surfaces(spark):
    frame = pd.DataFrame({"day": ["45352", "2023-02-30", "2024-01-01"], "code": [7, 12, 7]})
    specs = [ColumnSpec("day", "date"), ColumnSpec("code", "text", categories=("007", "12"))]
    warnings = [warning for spec in specs for warning in on_pandas.reading_warnings(frame[spec.name], spec)]
    assert sorted(warnings) == sorted(on_spark.reading_warnings(spark.createDataFrame(frame), specs))
    for words, warning in zip(("in place of dates, in 1 row", "calendar", "'007'"), warnings, strict=True):
        assert words in warning


@pytest.mark.parametrize("name", ["Z", "UTC", "GMT-08:00", "+05:30", "UTC+8", "Europe/Paris", "PST", "IST"])
def test_pandas_knows_sparks_time_zones(spark, name):
    (hour,) = spark.sql(f"SELECT convert_timezone('UTC', '{name}', TIMESTAMP_NTZ '2024-07-01 12:00:00')").first()
    noon = datetime.datetime(2024, 7, 1, 12, tzinfo=ZoneInfo("UTC"))
    assert noon.astimezone(on_pandas.time_zone(name)).replace(tzinfo=None) == hour


def test_an_unknown_time_zone_is_named():
    with pytest.raises(InputError, match="does not know the time zone 'Mars/Base'"):
        on_pandas.time_zone("Mars/Base")
