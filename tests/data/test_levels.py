"""Every way of stating arms gives the same vectors of levels."""

import itertools

import pandas as pd
import pytest
from pyspark.sql import functions as F

from benchmarks import local_arms
from coarse_spark import CoarsePersonalizer, InputError
from coarse_spark.config.settings import Settings
from coarse_spark.data.experiments.row_arms import RowArms

OFFERS = {"coupon": {"cost": 1}, "shipping": {"cost": 1}}
BY_TYPE = {"level": {"shipping": "s", "coupon": "c"}}


def spec(offers=OFFERS, bundles=False, **experiment):
    return Settings(offers=offers, bundles=bundles, experiment={"outcome": "y", **experiment}).experiment_spec()


def read(spark, schema, rows, experiment):
    """Each row's levels by name; None for a row without an arm, and "bad" for one with a fault."""
    df = spark.createDataFrame(rows, schema)
    arms = RowArms(df, experiment)
    is_bad = F.array_contains(F.array(F.lit(False), *(fault.rows for fault in arms.faults)), True)
    names = list(experiment.offers)

    def levels(d, level):
        if d is None or d < 0:
            return None if d is None else {}
        return {names[d]: level} if d < len(names) else arms.bundles[d - len(names)]

    found = df.select(arms.offer_type, arms.level, is_bad).collect()
    return ["bad" if bad else levels(d, level) for d, level, bad in found]


def test_columns_labels_and_pandas_give_a_factorial_design_the_same_arms(spark):
    cells = list(itertools.product([0.0, 0.1, 5.0], [False, True]))
    wanted = [{name: level for name, level in zip(OFFERS, cell, strict=True) if level} for cell in cells]
    assert read(spark, "c float, s boolean", cells, spec(**BY_TYPE)) == wanted

    # As the assignments state them.
    labelled = [
        (" + ".join(levels) or None, c + s if len(levels) == 1 else None, c or None, float(s) or None, 0.1)
        for levels, (c, s) in zip(wanted, cells, strict=True)
    ]
    schema = "offer string, level double, level_coupon double, level_shipping double, p double"
    keys = {"bundles": True, "propensity": {"column": "p"}}
    assert read(spark, schema, labelled, spec(offer="offer", level="level", **keys)) == wanted
    assert read(spark, schema, labelled, spec(level={name: f"level_{name}" for name in OFFERS}, **keys)) == wanted

    in_pandas = local_arms.arms(pd.DataFrame(cells, columns=["c", "s"]), spec(**BY_TYPE))
    assert in_pandas.to_numpy().tolist() == [[-1, 0], [1, 1], [0, 0.1], [2, 1], [0, 5], [3, 1]]


def test_an_empty_cell_is_unknown_in_a_column_that_has_zeros(spark):
    rows = [(0.0, None), (5.0, None), (None, "yes"), (None, None), (-5.0, "yes"), (5.0, "yes")]
    both = {"coupon": 5, "shipping": 1}
    assert read(spark, "c double, s string", rows, spec(**BY_TYPE)) == [{}, {"coupon": 5}, None, None, "bad", both]


def test_a_type_that_never_has_a_level_is_on_or_off(spark):
    rows = [
        ("control", 0.0),
        ("Shipping", 0.0),
        ("shipping", None),
        ("coupon", 0.0),
        ("coupon", None),
        ("coupon", 5.0),
        ("coupon + shipping", 5.0),
    ]
    found = read(spark, "arm string, dose double", rows, spec(offer="arm", level="dose", bundles=True))
    assert found == [{}, {"shipping": 1}, {"shipping": 1}, {}, None, {"coupon": 5}, {"coupon": 5, "shipping": 1}]


def test_an_on_off_type_takes_no_keys_for_levels(spark):
    experiment = spec({"coupon": {"cost": 1, "max": 10}}, offer="arm", level="dose")
    with pytest.raises(InputError, match="'dose' is 0 or empty in all its rows, so it is on or off"):
        read(spark, "arm string, dose double", [("control", 0.0), ("coupon", None)], experiment)


@pytest.mark.parametrize(
    ("experiment", "message"),
    [
        ({"level": {"coupon": "c"}}, "name the column of 'shipping' too"),
        ({"level": {"coupon": "c", "shipping": "s", "gift": "g"}}, "'gift' is not among offers"),
        ({"level": {"coupon": "c", "shipping": "c"}}, "one column for two types"),
        (BY_TYPE | {"offer": "arm"}, "drop offer"),
        (BY_TYPE | {"features": ["s"]}, "'s' is the level, so it cannot be a feature"),
    ],
)
def test_level_columns_must_match_the_offers(experiment, message):
    with pytest.raises(InputError, match=message):
        CoarsePersonalizer(offers=OFFERS, experiment={"outcome": "y", **experiment})
