import numpy as np
import pandas as pd
import pytest
from pyspark.sql import functions as F

from coarse_spark import InputError
from coarse_spark.config.settings import Settings
from coarse_spark.pipeline.inputs import checked_input


def read(spark, rows, names=("Coupon",), **experiment):
    """The design, and each distinct row's arm and outcome."""
    settings = Settings(offers={name: {"cost": 2} for name in names}, experiment={"outcome": "y", **experiment})
    frame = pd.concat([pd.DataFrame(rows)] * 20).rename_axis("row").reset_index()
    checked, columns = checked_input(spark.createDataFrame(frame), settings, "data")
    design = columns.design(checked.good)
    arms = checked.good.select(
        "row",
        F.when(columns.observed, columns.arms.assigned(design)).otherwise(-1).alias("arm"),
        columns.outcome.alias("money"),
    ).distinct()
    return design, arms.toPandas().sort_values("row")


def test_arms_are_read_whatever_their_spelling_and_gaps_are_counted_out(spark):
    rows = {
        "arm": ["CONTROL ", " coupon", "Coupon", "Coupon", None, None, "Coupon", "Coupon"],
        "level": [None, 1, 3, 0, 0, 3, None, 1],
        "y": [1, 1, 1, 1, 1, 1, 1, None],
    }
    design, arms = read(spark, rows, offer="arm", level="level")
    assert arms["arm"].tolist() == [0, 1, 2, 0, 0, -1, -1, -1]
    assert [(arm.level, arm.rows) for arm in design.arms] == [(0, 60), (1, 20), (3, 20)]


@pytest.mark.parametrize(("negatives", "response"), [(3, "free"), (40, "auto")])
def test_negative_levels_are_arms_if_they_are_declared_or_many(spark, negatives, response):
    df = spark.range(400).selectExpr(f"IF(id < {negatives}, -1, id % 3) AS level", "1 AS y")
    keys = {"experiment": {"outcome": "y", "level": "level"}}
    checked, columns = checked_input(df, Settings(offers={"a": {"cost": 1, "response": response}}, **keys), "data")
    assert columns.design(checked.good).tested(0) == (-1, 1, 2)


def test_a_stray_negative_level_is_a_bad_row(spark):
    df = spark.range(400).selectExpr("IF(id < 3, -1, id % 3) AS level", "1 AS y")
    settings = Settings(offers={"a": {"cost": 1}}, experiment={"outcome": "y", "level": "level"})
    with pytest.raises(InputError, match=r"3 rows: 'level' is negative.*offers.a.response: free"):
        checked_input(df, settings, "data")
    checked, columns = checked_input(df, settings, "data", reject=True)
    assert (checked.rejected, columns.design(checked.good).tested(0)) == (3, (1, 2))


def test_rounding_noise_makes_no_new_level(spark):
    design, _ = read(spark, {"level": [0, 0.1, 0.3 - 0.2, float(np.float32(0.1))], "y": 1.0}, level="level")
    assert design.tested(0) == (0.1,)


def test_a_treated_flag_is_an_on_off_offer(spark):
    design, arms = read(spark, {"treated": [0.0, 1.0], "y": [1, 2]}, offer="treated", control=0)
    assert (arms["arm"].tolist(), design.tested(0)) == ([0, 1], (1,))


def test_an_outcome_net_of_cost_gets_its_cost_back(spark):
    outcome = {"column": "y", "scale": 10, "net_of_cost": True}
    _, arms = read(spark, {"level": [0, 3], "y": [1, 1]}, level="level", outcome=outcome)
    assert arms["money"].tolist() == [10, 16]


def test_continuous_levels_are_pooled_into_runs_that_cover_them(spark):
    levels = np.append(0, np.random.default_rng(0).uniform(1, 5, 90).round(5))
    design, arms = read(spark, {"level": levels, "y": 1.0}, level="level")
    assert len(design.arms) == 7
    assert (design.tested(0)[0], design.tested(0)[-1]) == (levels[1:].min(), levels.max())
    assert all(
        design.arms[arm].low <= level <= design.arms[arm].high for arm, level in zip(arms["arm"], levels, strict=True)
    )


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        (["control", "Coupon", "Cupon", "Email"], r"20 rows: the arm in 'arm' is neither .* Did you mean 'Coupon'"),
        (["control", "Coupon"], "offers.Email has 0 rows"),
        (["Email", "Coupon"], "The control group has 0 rows"),
    ],
)
def test_arms_that_do_not_match_the_config_are_refused(spark, labels, message):
    with pytest.raises(InputError, match=message):
        read(spark, {"arm": labels, "y": 1.0}, names=("Coupon", "Email"), offer="arm")


def test_gaps_can_be_declared_zeros(spark):
    design, arms = read(
        spark, {"level": [0, 1, 1], "y": [None, None, 3]}, level="level", outcome={"column": "y", "missing": "zero"}
    )
    assert (design.rows.tolist(), arms["money"].tolist()) == ([20, 40], [0, 0, 3])


def test_a_row_with_a_propensity_and_no_offer_is_a_control(spark):
    rows = {"arm": [None, "Coupon", None], "level": [None, 2, None], "p": [0.5, 0.5, None], "y": 1.0}
    _, arms = read(spark, rows, offer="arm", level="level", propensity={"column": "p"})
    assert arms["arm"].tolist() == [0, 1, -1]
