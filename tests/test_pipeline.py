import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import coarse_spark
from benchmarks.designs import simulate
from coarse_spark import InputError, Policy
from coarse_spark.pipeline import run as pipeline
from tests.builders import job_config, offers, population, table


@pytest.fixture(scope="module")
def experiment(spark, tmp_path_factory):
    simulation = simulate("smooth", 12_000, seed=0, features=5, noise=2)
    data = simulation.data
    data["tier"] = np.where(data["x2"] > 0, "gold", None)
    data.loc[data["id"] % 7 == 0, "x3"] = np.nan
    data.loc[:99, "sales"] = np.nan
    simulation.features.append("tier")
    config = job_config(tmp_path_factory.mktemp("experiment"), data, **simulation.settings(segments=3))
    return simulation, config, coarse_spark.run(config, spark)


@pytest.mark.main_job
def test_an_experiment_becomes_a_policy_that_truly_earns(experiment):
    simulation, config, summary = experiment
    assigned, (result,) = pd.read_parquet(summary["assignments"]), summary["results"]
    assert list(assigned) == ["id", "segment", "offer", "level", "expected_profit", "expected_cost"]
    assert assigned["expected_profit"].sum() == pytest.approx(result["profit"])
    assert simulation.true_profit(assigned) > 0.9 * simulation.true_full_profit()
    assert result["held_out"]["low"] < simulation.true_profit(assigned) < result["held_out"]["high"]
    assert result["held_out"]["personalising_pays"]
    assert (summary["input"]["without_outcome_or_arm"], len(assigned)) == (100, 12_000)
    assert json.loads(Path(config["output"], "summary.json").read_text()) == summary
    assert result["held_out"]["verdict"] in Path(summary["report"]).read_text(encoding="utf-8")


def test_arm_effects_are_welchs(experiment):
    simulation, _, summary = experiment
    groups = dict(list(simulation.data.dropna(subset="sales").groupby(["offer", "level"])["sales"]))
    for arm in table(summary, "arms")[1:].itertuples():
        welch = stats.ttest_ind(groups[arm.offer, arm.level], groups["control", 0], equal_var=False)
        alpha, beta = simulation.truth[:2] if arm.offer == "coupon" else simulation.truth[2:]
        true = np.mean(alpha + beta * np.log1p(arm.level))
        assert (arm.t, arm.p) == pytest.approx((welch.statistic, welch.pvalue), rel=1e-6)
        assert abs(arm.adjusted_effect - true) < 3.5 * arm.adjusted_se < 3.5 * arm.se
        assert arm.left_out == pytest.approx(true, abs=0.4)
    assert (table(summary, "curve_fit")["r2"] > 0.9).all()


@pytest.mark.main_job
def test_the_saved_policy_serves_new_customers_from_features_or_curves(spark, experiment):
    _, config, summary = experiment
    policy, new = Policy.load(config["output"]), simulate("smooth", 3_000, seed=1, features=5)
    features = new.data.drop(columns=["offer", "level", "sales"]).assign(
        tier=np.where(new.data["x2"] > 0, "GOLD", None)
    )
    assigned = policy.transform(spark.createDataFrame(features)).toPandas()
    assert new.true_profit(assigned) > 0.9 * new.true_full_profit()
    pd.testing.assert_frame_equal(policy.predict(features), assigned.iloc[:, -5:], check_dtype=False)
    again = policy.predict(pd.read_parquet(summary["curves"]))
    assert again["expected_profit"].sum() == pytest.approx(summary["results"][0]["profit"])


@pytest.mark.slow
def test_a_failed_study_leaves_the_last_result_and_the_rerun_reuses_its_curves(spark, tmp_path, monkeypatch):
    simulation = simulate("uniform", 1_500, seed=0, features=5)
    simulation.features.clear()
    block = {"segments": [1], "baselines": [], "rounding": []}
    config = job_config(tmp_path, simulation.data, **simulation.settings(segments=1))
    first, latest = coarse_spark.run(config, spark), tmp_path / "out/summary.json"

    with monkeypatch.context() as patch:
        patch.setattr(pipeline, "StudyRun", lambda *_: 1 / 0)
        with pytest.raises(ZeroDivisionError):
            coarse_spark.run(config | {"study": block}, spark)
    assert json.loads(latest.read_text()) == first
    assert len(pd.read_parquet(first["assignments"])) == 1_500
    assert len(list((tmp_path / "out/runs").iterdir())) == 1

    rerun = coarse_spark.run(config | {"study": block}, spark)
    assert rerun["curves_reused"] and rerun["curves"] == first["curves"]
    assert rerun["results"][0]["offers"] == first["results"][0]["offers"]


def test_curves_are_reused_only_while_the_rows_that_were_kept_are_the_same(spark, tmp_path):
    from contextlib import ExitStack

    from coarse_spark.data.storage.output import OutputFolder
    from coarse_spark.pipeline.config_file import load_config
    from coarse_spark.pipeline.preparing import prepare_input

    def digest(*cells):
        data = pd.DataFrame({"id": [1, 2], "alpha_a": 0.0, "beta_a": cells})
        config = load_config(
            job_config(tmp_path, data, id="id", offers={"a": {"max": 5, "cost": 1}}, bad_rows="reject")
        )
        with ExitStack() as cleanup:
            return prepare_input(spark, config, OutputFolder(config.output, config.input), cleanup, True).checked.digest

    assert digest(1.0, np.nan) == digest(1.0, np.inf) != digest(2.0, np.nan)


def test_the_fingerprint_sees_one_changed_cell_and_no_reordering(spark):
    from coarse_spark.data.digest import digest

    rows = [(1, None, 2.0), (2, 3.0, None)]
    marks = [
        digest(spark.createDataFrame(own, "id long, a double, b double"))
        for own in (rows, rows[::-1], [(1, 2.0, None), rows[1]], [rows[0], (2, 3.000001, None)], rows + rows)
    ]
    assert marks[0] == marks[1]
    assert len(set(marks)) == 4


@pytest.mark.main_job
def test_a_spreadsheets_file_gives_the_clean_result_and_names_stay_text(spark, tmp_path):
    name = "<script>alert(1)</script>"
    frame = population(0, 200, 1).round(4).assign(city=np.tile([name, "Zürich"], 100))
    own = {name: {"alpha": "alpha_a", "beta": "beta.`a`", "cost": "cost_a", "max": 10}}
    frame = frame.rename(columns={"beta_a": "beta.`a`"}).assign(id=lambda rows: rows["id"].map("{:019d}".format))
    config = job_config(tmp_path, frame, offers=own, market="city", segments=2)
    clean = coarse_spark.run(config, spark)

    saved = frame.rename(columns=lambda column: f" {column.upper()} ").to_csv(sep=";", decimal=",", index=False)
    (tmp_path / "export.csv").write_text("Customer export\n\n" + saved, encoding="utf-16", newline="\r\n")
    messy = coarse_spark.run(config | {"input": (tmp_path / "export.csv").as_uri()}, spark)

    assert messy["results"] == clean["results"]
    assert sorted(pd.read_parquet(messy["assignments"])["id"]) == frame["id"].tolist()
    report = Path(messy["report"]).read_text(encoding="utf-8")
    assert name not in report and "&lt;script&gt;alert(1)&lt;/script&gt;" in report


def test_rejects_are_set_aside_and_without_an_id_the_input_is_carried(spark, tmp_path):
    frame = population(0, 50).assign(offer="old", note="keep me")
    frame.loc[:2, "beta_a"] = np.inf
    config = job_config(tmp_path, frame, id=None)
    with pytest.raises(InputError, match="3 of the 50 rows"):
        coarse_spark.run(config, spark)
    summary = coarse_spark.run(config | {"bad_rows": "reject"}, spark)
    assigned = pd.read_parquet(summary["assignments"])
    assert sorted(pd.read_parquet(summary["rejects"])["id"]) == [0, 1, 2]
    assert sorted(assigned["id"]) == list(range(3, 50))
    assert set(assigned["input_offer"]) == {"old"} and set(assigned["note"]) == {"keep me"}


def test_tables_in_and_out_and_the_fit_of_supplied_effects(spark, tmp_path):
    frame = pd.DataFrame({"id": [1, 2], "low": [1.0, 1.0], "mid": [3.0, 1.5], "top": [3.2, 3.0], "cost_a": 0.1})
    spark.createDataFrame(frame).write.saveAsTable("pipeline_customers")
    own = offers(1, effects={1: "low", 2: "mid", 4: "top"}, max=9)
    config = job_config(tmp_path, frame, offers=own, input={"table": "pipeline_customers"})
    summary = coarse_spark.run(config | {"output": {"path": config["output"], "table": "pipeline_offers"}}, spark)
    r2 = np.mean([np.corrcoef(np.log1p([1, 2, 4]), row)[0, 1] ** 2 for row in frame[["low", "mid", "top"]].to_numpy()])
    assert summary["diagnostics"]["curve_fit"][0]["r2"] == pytest.approx(r2)
    assert [row.level for row in spark.table("pipeline_offers").collect()] == [9, 9]
    assert summary["results"][0]["offers"][0]["extrapolated"]
    assert "Extrapolation" in summary["warnings"][0]
