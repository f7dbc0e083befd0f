"""A customer's offer depends neither on the order of the rows, nor on the surface, nor on columns that are not used."""

import datetime
import sys
import warnings
from dataclasses import replace

import mlflow
import numpy as np
import pandas as pd
import pytest
from pyspark.sql import functions as F

import coarse_spark
from benchmarks import local
from benchmarks.differential.surfaces import session_zone
from coarse_spark import CoarsePersonalizer, InputError, Policy
from coarse_spark.data.digest import digest
from coarse_spark.estimate.model import FirstStep
from coarse_spark.spark.frames import with_columns
from tests.builders import job_config
from tests.solve.helpers import fitted

COUPON = {"c": {"levels": [2], "cost": 1}}
STEPS = {"c": {"max": 5, "step": 1, "cost": 1}}
EXPERIMENT = {"outcome": "y", "level": "dose", "features": ["x"], "folds": 2}


def estimates(rows=300):
    x = np.random.default_rng(0).normal(size=rows)
    return pd.DataFrame({"id": range(rows), "x": x, "alpha_c": -0.5, "beta_c": np.maximum(2.5 + 1.5 * x, 0)})


def experiment(rows=1_000):
    rng = np.random.default_rng(1)
    table = estimates(rows).assign(dose=rng.choice([0.0, 1, 2, 4], rows))
    table["y"] = table["beta_c"] * np.log1p(table["dose"]) + rng.normal(size=rows)
    return table.drop(columns=["alpha_c", "beta_c"])


def segments(df):
    return df.select("id", "segment").toPandas().sort_values("id")["segment"].tolist()


@pytest.mark.main_job
def test_a_households_sum_does_not_depend_on_the_order_of_its_members(spark):
    """These intercepts cancel, but for a rounding error that differs with their order."""
    members = np.concatenate([np.random.default_rng(seed).permutation(3) for seed in range(100)])
    frame = pd.DataFrame({"alpha_c": np.array([-0.3, 0.1, 0.2])[members], "beta_c": 4.0, "id": range(300)})
    frame["home"] = frame["id"] // 3
    df = spark.createDataFrame(frame)
    policy = CoarsePersonalizer(offers=COUPON, id="id", same_offer_within="home", budget=300).fit(df)
    given = policy.predict(frame.sort_values("alpha_c")).sort_index()
    assert given["expected_cost"].sum() == 300
    assert segments(policy.transform(df.orderBy(F.desc("alpha_c")))) == given["segment"].tolist()


@pytest.mark.parametrize("keys", [{"budget": 3_000}, {"limits": {"max_offered": 1_500}}], ids=str)
def test_without_an_id_copies_get_one_offer_whatever_else_the_table_holds(spark, keys):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"id": range(400), "alpha_c": 0.0, "beta_c": rng.choice([3.0, 5.0], 400)})
    frame["w"] = rng.integers(1, 30, 400)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "A limit runs out")
        policy = CoarsePersonalizer(offers=COUPON, weight="w", **keys).fit(spark.createDataFrame(frame))
    given = policy.predict(frame.drop(columns="id"))
    assert 2_950 <= given["expected_cost"] @ frame["w"] <= 3_000
    assert (given["segment"].groupby([frame["beta_c"], frame["w"]]).nunique() == 1).all()
    assert policy.predict(frame[:7])["segment"].tolist() == given["segment"][:7].tolist()
    assert segments(policy.transform(spark.createDataFrame(frame[::-1]).repartition(3))) == given["segment"].tolist()


def test_copies_are_counted_off_only_with_a_warning_and_alike_on_both_surfaces(spark):
    frame = pd.DataFrame({"name": [None, "b", "a", "é"] * 25, "id": range(100), "alpha_c": 0.0, "beta_c": 5.0})
    with pytest.warns(UserWarning, match="counted off instead.*Set id"):
        policy = CoarsePersonalizer(offers=COUPON, budget=60).fit(spark.createDataFrame(frame))
    given = policy.predict(frame.sample(frac=1, random_state=0)).sort_index()
    assert given["expected_cost"].sum() == policy.predict(frame[["alpha_c", "beta_c"]])["expected_cost"].sum() == 60
    assert segments(policy.transform(spark.createDataFrame(frame[::-1].assign(more=1.0)))) == given["segment"].tolist()


def test_a_models_last_digit_does_not_tell_copies_apart(monkeypatch):
    table = experiment().assign(x=lambda t: np.sign(t["x"]))
    fit = local.fit(table, {"id": "id", "offers": COUPON, "budget": 300, "experiment": EXPERIMENT})[0]
    policy = Policy(replace(fit._content, id=None, copies="counted_off"))
    expected = policy.predict(table)["segment"]
    exact = FirstStep.outputs
    monkeypatch.setattr(FirstStep, "outputs", lambda *given: exact(*given) * (1 + 1e-15 * (np.arange(1_000) % 2)))
    assert 0 < expected.sum() < (table["x"] > 0).sum()
    assert policy.predict(table)["segment"].equals(expected)


def test_keeping_the_limits_on_more_copies_counts_them_off(spark):
    copies = spark.range(0, 200, 1, 1).selectExpr("0D AS alpha_c", "5D AS beta_c")
    policy = CoarsePersonalizer(offers=COUPON, budget=100).fit(copies.limit(1))
    with pytest.warns(UserWarning, match="counted off"):
        assert policy.totals(copies, keep_limits=True)[0]["cost"] == 100


@pytest.mark.parametrize("fitted_as", ["float32", "float64"])
def test_a_rule_splits_alike_at_either_precision(fitted_as):
    frame = estimates().assign(score=lambda t: np.select([t["x"] < 0, t["x"] < 0.8], [0.1, 0.2], 0.3))
    policy = fitted(frame.astype({"score": fitted_as}), offers=STEPS, rules={"depth": 2, "features": ["score"]})
    for given_as in ("float32", "float64"):
        given = policy.predict(frame.astype({"score": given_as}))["segment"]
        assert given.groupby(frame["score"]).first().tolist() == [0, 1, 2]


def test_the_features_win_over_curves_that_another_fit_left():
    table = experiment()
    policy, _, _ = local.fit(table, {"offers": STEPS, "experiment": EXPERIMENT})
    stale = table.assign(alpha_c=-1.0, beta_c=0.0)
    with pytest.warns(UserWarning, match="ignores 'alpha_c', 'beta_c'"):
        assert policy.predict(stale).equals(policy.predict(table))
    assert policy.predict(table)["segment"].any() and not policy.predict(stale.drop(columns="x"))["segment"].any()


@pytest.mark.main_job
def test_a_feature_may_be_a_structs_field(spark):
    frame = estimates().assign(tier=lambda t: np.where(t["x"] > 0, "gold", "iron"))
    df = spark.createDataFrame(frame).withColumn("Profile", F.struct("tier")).drop("tier")
    policy = CoarsePersonalizer(offers=COUPON, rules={"depth": 1, "features": ["profile.tier"]}).fit(df)
    given = policy.transform(df)
    assert given.columns[: len(df.columns) + 1] == [*df.columns, "segment"]
    expected = (frame["tier"] == "gold").astype(int).tolist()
    assert segments(given) == segments(df.selectExpr("id", f"{policy.sql} AS segment")) == expected
    assert policy.predict(df.toPandas())["segment"].tolist() == expected
    for name, hint in {"profile.teir": "Did you mean 'Profile.tier'", "Profile": "such as 'Profile.tier'"}.items():
        with pytest.raises(InputError, match=hint):
            CoarsePersonalizer(offers=COUPON, rules={"features": [name]}).fit(df)


def test_a_csv_files_rules_run_as_sql_on_what_spark_makes_of_it(spark, tmp_path):
    frame = estimates().assign(app=lambda t: t["x"] > 0, size=lambda t: t["x"].round(1).where(t["id"] % 9 > 0))
    frame["size"] = frame["size"].where(frame["app"])
    frame.to_csv(tmp_path / "in.csv", index=False, na_rep="NA")
    config = job_config(tmp_path / "job", frame, offers=STEPS, rules={"depth": 2, "features": ["app", "size"]})
    summary = coarse_spark.run(config | {"input": str(tmp_path / "in.csv")}, spark)
    sql = Policy.load(summary["policy"]).sql
    df = spark.read.csv(str(tmp_path / "in.csv"), header=True, inferSchema=True)
    assert "`app`" in sql and "`size`" in sql
    expected = pd.read_parquet(summary["assignments"]).sort_values("id")["segment"].tolist()
    assert segments(df.selectExpr("id", f"{sql} AS segment")) == expected


def test_a_mistaken_argument_gets_a_message(spark, tmp_path):
    frame = estimates()
    df = spark.createDataFrame(frame)
    policy = fitted(frame, offers=STEPS, rules={"depth": 1, "features": ["x"]})
    mistakes = {
        "createDataFrame": lambda: CoarsePersonalizer(offers=STEPS).fit(frame),
        "holds array<double>. Make": lambda: CoarsePersonalizer(offers=STEPS, experiment=EXPERIMENT).fit(
            df.selectExpr("x", "x AS y", "array(x) AS dose")
        ),
        "given str": lambda: CoarsePersonalizer(offers=STEPS).fit("customers.parquet"),
        "Use predict": lambda: policy.transform(frame),
        "Use transform": lambda: policy.predict(df),
        "given dict": lambda: policy.predict({"x": [1]}),
        "totals takes a Spark": lambda: policy.totals(None),
        "True or False": lambda: policy.transform(df, keep_limits="no"),
        "not a stream": lambda: policy.transform(spark.readStream.format("rate").load()),
        "as `experiment`": lambda: policy.evaluate(df, "y"),
        "as `weight`": lambda: policy.evaluate(df, EXPERIMENT, df["x"]),
        "takes a path": lambda: policy.save(None),
        "load takes a path": lambda: Policy.load(policy),
        "not made directly": lambda: Policy("policy.json"),
        "takes a config": lambda: coarse_spark.run(["config.yaml"]),
        "input: should hold keys": lambda: coarse_spark.run({"input": df, "offers": STEPS}),
        "a SparkSession": lambda: coarse_spark.run({}, df),
        "matches several columns": lambda: policy.predict(pd.concat([frame, frame[["x"]]], axis=1)),
        "holds date, but": lambda: policy.transform(df.withColumn("x", F.current_date())),
        "holds array<double>": lambda: policy.transform(df.withColumn("x", F.array("x"))),
        "holds dates, but": lambda: policy.predict(frame.assign(x=pd.Timestamp("2024-01-01"))),
        "holds lists": lambda: policy.predict(frame.assign(beta_c=[[1]] * len(frame))),
    }
    for message, mistake in mistakes.items():
        with pytest.raises(InputError, match=message):
            mistake()


def test_a_column_that_spark_cannot_hash_still_counts_in_the_digest(spark):
    nested = "parse_json(string(id))" if hasattr(F, "parse_json") else "map(1, id)"
    rows = spark.range(2).selectExpr(f"array(struct({nested} AS v)) AS extra")
    assert digest(rows.limit(1)) != digest(rows.offset(1))


def test_adding_columns_does_not_multiply_the_planners_constraints(spark):
    """Each alias of a column in a constraint doubles the constraints, and so the time to plan a query."""
    df = spark.range(1).selectExpr(*(f"rand({place}) AS c{place}" for place in range(8)))
    df = df.where(F.xxhash64(*df.columns) > 0)

    def constraints(frame):
        return (
            frame._jdf.queryExecution().analyzed().getAllValidConstraints(frame._jdf.logicalPlan().projectList()).size()
        )

    assert constraints(with_columns(df, {"new": F.lit(1)})) < 30 < constraints(df.toDF(*(f"d{k}" for k in range(8))))


@pytest.mark.slow
def test_curves_of_another_time_zone_are_not_reused(spark, tmp_path):
    table = experiment()
    table["at"] = pd.Timestamp("2024-03-01", tz="UTC") + pd.to_timedelta((6 * table["x"]).round(), "h")
    config = job_config(tmp_path, table, offers=STEPS, experiment=EXPERIMENT | {"features": ["at"]})
    for zone in ("UTC", "Asia/Tokyo"):
        with session_zone(spark, zone):
            summary = coarse_spark.run(config, spark)
        given = pd.read_parquet(summary["assignments"]).sort_values("id")["segment"].tolist()
        assert not summary["curves_reused"]
        assert Policy.load(summary["policy"]).predict(table)["segment"].tolist() == given


@pytest.mark.slow
def test_a_registered_model_takes_its_rows_in_every_usual_form(spark, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))  # loading a model adds its code to the path
    frame = estimates()
    frame["n"] = pd.array((3 * frame["x"]).round().where(frame["id"] % 9 > 0), dtype="Int64")
    frame["kind"] = pd.Categorical(np.where(frame["x"] > 1, "keen", "plain"))
    frame["week"] = [datetime.date(2024, 1, 1 + 7 * (row % 2)) for row in frame["id"]]
    uri = f"sqlite:///{tmp_path}/mlflow.db"
    keys = {"market": "week", "rules": {"depth": 2, "features": ["n", "kind"]}, "offers": STEPS}
    config = job_config(tmp_path / "job", frame, mlflow={"tracking_uri": uri, "register_as": "offers"}, **keys)
    summary = coarse_spark.run(config, spark)
    source = mlflow.MlflowClient(uri, uri).get_model_version("offers", "1").source
    model = mlflow.pyfunc.load_model(source.removeprefix("file://"))
    given = pd.read_parquet(summary["assignments"]).sort_values("id")
    for form in (frame, spark.read.parquet(config["input"]).toPandas()):
        assert model.predict(form)["segment"].tolist() == given["segment"].tolist()
