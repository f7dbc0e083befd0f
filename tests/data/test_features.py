import datetime

import numpy as np
import pandas as pd
import pytest

from coarse_spark import InputError
from coarse_spark.data.drift import drift_warnings, profile_of
from coarse_spark.data.features import Features
from coarse_spark.data.specs import ColumnSpec
from coarse_spark.data.specs.text import text_spec
from tests.builders import features_of

DAYS = pd.to_datetime(["2019-12-31", "2020-01-01", None, "2020-02-29", "2023-05-13"])


def test_a_date_is_the_same_number_however_it_is_written(spark):
    forms = ["%Y-%m-%d", "%Y/%m/%d %H:%M:%S", "%d.%m.%Y", "%m/%d/%Y", "%d %B %Y", "%b %d, %Y"]
    frame = pd.DataFrame({f"text {place}": DAYS.strftime(form).fillna("NA") for place, form in enumerate(forms)})
    frame = frame.assign(
        stamp=DAYS, day=[day.date() if isinstance(day, datetime.datetime) and day == day else None for day in DAYS]
    )
    df = spark.createDataFrame(frame)
    features = features_of(df)
    on_spark = features.matrix(
        df.select(*(value.alias(name) for name, value in features.columns(df).items())).toPandas()
    )
    np.testing.assert_array_equal(on_spark, features.encode(frame))
    years = np.array([2019.997, 2020, np.nan, 2020.16, 2023.365])
    np.testing.assert_allclose(on_spark, np.tile(years[:, None], len(frame.columns)), atol=0.004)


def test_dates_are_not_guessed():
    assert text_spec(ColumnSpec("day"), {"01/02/2020": 5, "03/04/2020": 5}).kind == "text"
    days = dict.fromkeys([*(f"2020-01-{day}" for day in range(10, 30)), "soon"], 1)
    with pytest.raises(InputError, match="'day' holds dates, but also 'soon'"):
        text_spec(ColumnSpec("day"), days)


def customers(seed, rows=2_000):
    rng = np.random.default_rng(seed)
    spend = np.where(rng.random(rows) < 0.1, np.nan, rng.lognormal(3, 1, rows))
    joined = pd.Timestamp("2020-01-01") + pd.to_timedelta(rng.integers(1_000, size=rows) + 30 * seed, "D")
    return pd.DataFrame(
        {"tier": rng.choice(["gold", "none"], rows), "spend": spend, "joined": joined, "price": rng.uniform(1, 2, rows)}
    )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({}, None),
        ({"tier": lambda t: t["tier"].str.upper()}, None),
        (
            {"tier": lambda t: t["tier"].replace("gold", "Tier 1")},
            "'tier' has values that the experiment did not see",
        ),
        ({"tier": None}, "'tier' is empty for 100%"),
        ({"spend": lambda t: t["spend"] * 100}, "'spend' runs from"),
        ({"spend": lambda t: t["spend"] / 10}, "'spend' runs from"),
        ({"spend": lambda t: t["spend"].where(t.index % 2 == 0)}, "'spend' is empty for 5"),
        ({"price": lambda t: t["price"] * 100}, "'price' runs from"),
        ({"joined": "1970-01-01"}, "'joined' runs from"),
    ],
)
def test_customers_unlike_the_experiments_are_named(change, message):
    tier = ColumnSpec("tier", "text", categories=("gold", "none"))
    features = Features((tier, ColumnSpec("spend"), ColumnSpec("joined", "date")))
    before = customers(0)
    profile = profile_of(features, pd.DataFrame(features.pandas_columns(before)), {"price": before["price"].to_numpy()})
    found = drift_warnings(features, profile, customers(1).assign(**change))
    assert [message in warning for warning in found] == ([True] if message else [])
    assert not any(drift_warnings(features, profile, customers(1)[row : row + 1]) for row in range(50))
