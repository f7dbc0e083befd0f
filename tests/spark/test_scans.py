"""How often a job reads its input, by the plans that Spark ran. Caching is refused, as on serverless compute."""

import json

import pandas as pd
import pytest

import coarse_spark
from benchmarks import populations
from benchmarks.scans import last_query, scans_after
from coarse_spark import InputError
from coarse_spark.cli import main
from coarse_spark.estimate import crossfit, plan
from tests.builders import job_config, population

FEATURES = 16


@pytest.fixture(autouse=True)
def without_caches(spark, monkeypatch):
    def refuse(df):
        raise RuntimeError("this is not supported on serverless compute")

    monkeypatch.setattr(type(spark.range(1)), "cache", refuse)


@pytest.mark.slow
def test_a_run_that_learns_from_all_rows_reads_their_features_only_where_it_must(spark, tmp_path, monkeypatch):
    monkeypatch.setattr(plan, "SHARD_ROWS", 5_000)  # so that there are rows to stream and to validate on
    monkeypatch.setattr(crossfit, "_FEWEST_ROWS_TO_SPREAD", 1_000)
    simulation = populations.experiment(8_000, features=FEATURES)
    keys = simulation.settings(segments=2)
    keys["experiment"]["folds"] = 2
    before = last_query(spark)

    summary = coarse_spark.run(job_config(tmp_path, simulation.data, **keys), spark)

    wide = [scan for scan in scans_after(spark, before) if scan.columns >= FEATURES]
    of_input = [scan for scan in wide if "data.parquet" in scan.location]
    assert len(of_input) == 4  # row checks, samples, training and scoring
    assert len(wide) - len(of_input) <= 3  # of the stored curves: balance, the drift record and the profiles
    # The input is one row group, and yet its rows were scored in several tasks.
    assert len(list(tmp_path.glob("out/curves/*/curves.parquet/*.parquet"))) > 1
    assert sorted(pd.read_parquet(summary["assignments"])["id"]) == list(range(8_000))


@pytest.mark.slow
def test_each_command_parses_a_csv_once_and_leaves_no_copy(spark, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    customers = population(0, 50)
    (tmp_path / "data.csv").write_text("Export of Monday\n" + customers.to_csv(index=False) + ",,,,,,\n")
    config = job_config(tmp_path, customers, input="data.csv", segments=2)
    (tmp_path / "config.yaml").write_text(json.dumps(config))

    def parses(*command):
        before = last_query(spark)
        main(command)
        return [scan.format for scan in scans_after(spark, before)].count("csv")

    assert parses("check", "config.yaml") == 1
    assert not (tmp_path / "out").exists()
    assert parses("run", "config.yaml") == 1
    assert parses("assign", "--policy", "out", "--input", "data.csv", "--output", "monday") == 1
    assert sorted(pd.read_parquet(tmp_path / "monday")["id"]) == list(range(50))
    assert not [*tmp_path.glob("_monday*"), *tmp_path.glob("out/.*")]


def test_a_csv_that_is_refused_is_parsed_once_and_leaves_no_copy(spark, tmp_path):
    customers = population(0, 5)
    (tmp_path / "data.csv").write_text(customers.to_csv(index=False) + "5,1\n")
    before = last_query(spark)
    with pytest.raises(InputError, match="1 row with more or fewer cells than the header's 7: '5,1'"):
        coarse_spark.run(job_config(tmp_path, customers, input=str(tmp_path / "data.csv")), spark)
    assert [scan.format for scan in scans_after(spark, before)].count("csv") == 1
    assert not (tmp_path / "out").exists()
