import _thread
import json
import os
import shlex
import subprocess
import sys
import time
from pathlib import Path

import mlflow
import pandas as pd
import pytest
import yaml

from coarse_spark.config.schema import Tracking
from coarse_spark.config.settings import Config
from coarse_spark.tracking import records
from coarse_spark.tracking.destination import Destination, experiment_path
from coarse_spark.tracking.runs import Runs


def search(client, where=""):
    return client.search_runs([experiment.experiment_id for experiment in client.search_experiments()], where)


def history(client, run, metric):
    return {point.step: point.value for point in client.get_metric_history(run.info.run_id, metric)}


def artifact(client, run_id, name):
    return Path(client.download_artifacts(run_id, name)).read_text()


def experiment_of(client, tracker):
    return client.get_experiment(client.get_run(tracker.run_id).info.experiment_id).name


def test_runs_nest_as_job_market_draw(client, make_config, make_tracker, make_summary, tmp_path, capfd):
    capfd.readouterr()
    with make_tracker(run_name="june") as tracker:
        tracker.log(make_summary(["Leeds", "<b>../York's</b>"], draws=2), {"report.html": b"<p>report</p>"})
    assert capfd.readouterr() == ("", "")
    assert tracker.warnings == []
    assert shlex.split(tracker.ui_command)[1:] == ["ui", "--backend-store-uri", f"sqlite:///{tmp_path}/mlflow.db"]
    assert [run.info.status for run in search(client) if run.info.end_time] == ["FINISHED"] * (1 + 2 + 2 * 2 * 2)

    (job,) = search(client, "tags.level = 'job'")
    assert (job.info.run_id, job.info.run_name) == (tracker.run_id, "june")
    assert experiment_of(client, tracker) == "coarse-spark"
    assert job.data.params["offers.coupon.max"] == "5.0"
    assert job.data.tags["mlflow.note.content"].startswith("**Held-out profit: 180.00**")
    expected = {"held_out_profit": 180, "in_sample_profit": 300, "share_of_full": 0.8, "input_rejected": 1}
    assert expected.items() <= job.data.metrics.items()
    assert job.info.artifact_uri.startswith(str(tmp_path / "mlruns"))
    assert artifact(client, tracker.run_id, "report.html") == "<p>report</p>"
    assert Config(**yaml.safe_load(artifact(client, tracker.run_id, "config.yaml"))) == make_config(run_name="june")

    leeds, york = sorted(search(client, "tags.level = 'market'"), key=lambda run: run.data.metrics["customers"])
    assert york.data.tags["market"] == "<b>../York's</b>"
    assert york.data.metrics.keys() == leeds.data.metrics.keys()
    assert leeds.data.tags["mlflow.parentRunId"] == tracker.run_id
    assert leeds.data.tags["menu"] == "coupon 1.5"
    assert json.loads(artifact(client, leeds.info.run_id, "menu.json"))[0]["level"] == 1.5
    assert history(client, york, "in_sample_profit_by_iteration") == {0: 180, 1: 200}
    assert history(client, york, "frontier_in_sample_profit") == {1: 210, 2: 220}
    assert history(client, york, "baseline_blanket_in_sample_profit") == {0: 200}

    (draw,) = search(client, "tags.market = 'Leeds' and tags.method = 'coarse' and tags.draw = '2'")
    assert (draw.data.tags["mlflow.parentRunId"], draw.data.tags["job"]) == (leeds.info.run_id, tracker.run_id)
    assert history(client, draw, "frontier_in_sample_profit") == {1: 112, 2: 122}


def test_a_job_without_markets_has_one_market_run(client, make_tracker, make_summary):
    summary = make_summary(draws=1)
    surplus = {"market": None, "segments": 2, "segment": [None, 1], "consumer": [3, 9], "producer": -1, "total": 2}
    summary.frames["surplus"] = pd.DataFrame(surplus)
    held_out = {"market": None, "method": ["coarse", "full"], "segments": [2, None], "profit": [61, 70]}
    summary.frames["held_out"] = pd.DataFrame(held_out)
    with make_tracker() as tracker:
        tracker.log(summary)
    market, *_ = search(client, "tags.level = 'market'")
    assert len(search(client, "tags.market = 'all'")) == 3
    assert history(client, market, "frontier_consumer_surplus") == {2: 3}
    assert history(client, market, "frontier_held_out_profit") == {2: 61}


def test_an_estimate_has_no_profit_and_no_children(client, make_tracker, make_summary):
    summary = make_summary(markets=[])
    summary.held_out = None
    with make_tracker() as tracker:
        tracker.log(summary)
    (job,) = search(client)
    counts = {"input_rows": 31, "input_customers": 30, "input_rejected": 1, "input_without_outcome_or_arm": 0}
    assert job.data.metrics == counts | {"seconds_solve": 1.5}


def test_past_the_caps_the_largest_markets_and_our_method_are_kept(client, make_tracker, make_summary, monkeypatch):
    monkeypatch.setattr(records, "MAX_MARKET_RUNS", 1)
    monkeypatch.setattr(records, "MAX_DRAW_RUNS", 3)
    with make_tracker() as tracker:
        tracker.log(make_summary(["small", "large"], draws=2))
    kept = sorted(run.info.run_name for run in search(client, "tags.level != 'job'"))
    assert kept == ["large", "large blanket draw 1", "large coarse draw 1", "large coarse draw 2"]
    assert "1 largest of 2 markets" in tracker.warnings[0] and "3 of 8 draw runs" in tracker.warnings[1]
    assert len(artifact(client, tracker.run_id, "tables/draws.csv").splitlines()) == 1 + 2 * 3 * 2


def test_awkward_configs_are_logged_and_credentials_are_not(client, make_tracker, make_summary, tmp_path):
    names = ["50% off", "50$ off", "../up", "é" * 400, *(f"offer {number}" for number in range(28))]
    offers = {name: {"levels": list(range(1, 2000)), "cost": 1} for name in names}
    source = "s3a://key:hunter2@bucket/customers"
    summary = make_summary(["m" * 9000])
    summary.input.source = source
    with make_tracker(source, offers) as tracker:
        tracker.log(summary)
    assert tracker.warnings == []
    params = client.get_run(tracker.run_id).data.params
    assert params["input.path"] == "s3a://***@bucket/customers"
    assert sum(value.startswith("[1.0, 2.0") for value in params.values()) == len(names)
    assert not any(b"hunter2" in path.read_bytes() for path in tmp_path.rglob("*") if path.is_file())


@pytest.mark.parametrize("error", [ValueError, KeyboardInterrupt])
def test_a_failed_job_is_marked_and_raises(client, make_tracker, error):
    with pytest.raises(error), make_tracker():
        raise error
    assert [run.info.status for run in search(client)] == ["FAILED"]


def test_an_interrupt_while_logging_fails_the_open_runs(client, make_tracker, make_summary, monkeypatch):
    start_child = Runs.start_child

    def interrupt_at_a_draw(self, record, *ids):
        if record.tags["level"] == "draw":
            _thread.interrupt_main()
            while not tracker._failed:
                time.sleep(0.01)
        return start_child(self, record, *ids)

    monkeypatch.setattr(Runs, "start_child", interrupt_at_a_draw)
    with pytest.raises(KeyboardInterrupt), make_tracker() as tracker:
        tracker.log(make_summary(["a", "b"], draws=5))
    assert [run.info.status for run in search(client)] == ["FAILED"] * 3


def test_a_child_that_is_cut_short_is_not_left_running(client, make_tracker, make_summary, monkeypatch):
    end = Runs.end

    def lose_one_request(self, run_id):
        monkeypatch.setattr(Runs, "end", end)
        raise OSError("connection lost")

    monkeypatch.setattr(Runs, "end", lose_one_request)
    with make_tracker() as tracker:
        tracker.log(make_summary(draws=1))
    statuses = {run.data.tags["level"]: run.info.status for run in search(client)}
    assert statuses == {"job": "FINISHED", "market": "FAILED", "draw": "FAILED"}
    assert tracker.warnings == ["MLflow could not log the results: connection lost"]


def test_metrics_survive_an_unwritable_artifact_store(client, make_tracker, make_summary, tmp_path):
    (tmp_path / "blocked").write_text("a file in the way")
    client.create_experiment("coarse-spark", artifact_location=str(tmp_path / "blocked"))
    with make_tracker() as tracker:
        tracker.log(make_summary(["a", "b"]))
    assert "could not log the artifacts" in tracker.warnings[-1]
    assert [run.info.status for run in search(client, "metrics.in_sample_profit > 0")] == ["FINISHED"] * 3


def test_the_job_nests_in_an_active_run_and_leaves_it_alone(client, make_tracker, make_summary):
    mlflow.set_tracking_uri(client.tracking_uri)
    with mlflow.start_run(experiment_id=client.create_experiment("theirs")) as theirs:
        environment = dict(os.environ)
        with make_tracker() as tracker:
            tracker.log(make_summary())
        assert mlflow.active_run().info.run_id == theirs.info.run_id
        assert dict(os.environ) == environment
        after = client.get_run(theirs.info.run_id)
        assert (after.info.status, after.data.params, after.data.metrics) == ("RUNNING", {}, {})
    assert client.get_run(tracker.run_id).data.tags["mlflow.parentRunId"] == theirs.info.run_id
    assert experiment_of(client, tracker) == "theirs"
    assert tracker.ui_command is None


def test_the_job_nests_in_the_run_named_by_the_environment(client, make_tracker, monkeypatch):
    theirs = client.create_run("0").info.run_id
    monkeypatch.setenv("MLFLOW_RUN_ID", theirs)
    with make_tracker() as tracker:
        assert client.get_run(tracker.run_id).data.tags["mlflow.parentRunId"] == theirs
    assert os.environ["MLFLOW_RUN_ID"] == theirs


def test_the_experiment_is_the_configs_else_the_one_set_else_the_environments(client, make_tracker, monkeypatch):
    def chosen(**tracking):
        with make_tracker(**tracking) as tracker:
            return experiment_of(client, tracker)

    monkeypatch.setenv("MLFLOW_TRACKING_URI", client.tracking_uri)
    monkeypatch.setenv("MLFLOW_EXPERIMENT_NAME", "environment")
    assert chosen() == "environment"
    mlflow.set_experiment("set")
    assert chosen() == "set"
    assert chosen(experiment="config") == "config"


def test_the_configs_store_wins_and_takes_no_ids_from_another(client, make_tracker, monkeypatch):
    monkeypatch.setenv("MLFLOW_TRACKING_URI", "sqlite:///other.db")
    monkeypatch.setenv("MLFLOW_EXPERIMENT_ID", "77")
    monkeypatch.setenv("MLFLOW_RUN_ID", "a" * 32)
    with make_tracker(tracking_uri=client.tracking_uri) as tracker:
        assert "mlflow.parentRunId" not in client.get_run(tracker.run_id).data.tags
    assert experiment_of(client, tracker) == "coarse-spark"
    assert not Path("other.db").exists()


def test_databricks_is_its_own_store_and_names_experiments_by_path(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setenv("DATABRICKS_RUNTIME_VERSION", "15.4")
        assert Destination(Tracking()).given_uri == "databricks"
    assert experiment_path("promotions", "databricks://profile") == "/Shared/promotions"
    assert experiment_path("/Team/promotions", "databricks") == "/Team/promotions"
    assert experiment_path("promotions", "sqlite:///databricks.db") == "promotions"


@pytest.mark.parametrize(("tracking", "warnings"), [({"enabled": False}, 0), ({"tracking_uri": "nonsense://x"}, 1)])
def test_without_a_store_the_job_goes_on(make_tracker, make_summary, tmp_path, tracking, warnings):
    with make_tracker(**tracking) as tracker:
        tracker.log(make_summary())
    assert (tracker.run_id, tracker.ui_command, len(tracker.warnings)) == (None, None, warnings)
    assert list(tmp_path.iterdir()) == []


@pytest.mark.slow
def test_two_jobs_create_the_default_store_at_once_and_quietly(tmp_path):
    script = """
import sys
from coarse_spark.config.schema import Tracking
from coarse_spark.tracking.tracker import Tracker
assert "mlflow" not in sys.modules
with Tracker(Tracking(), "customers.parquet", {"seed": 0}) as tracker:
    pass
assert tracker.warnings == [], tracker.warnings
"""
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    jobs = [subprocess.Popen([sys.executable, "-c", script], **options) for _ in range(2)]
    assert [job.communicate()[0] for job in jobs] == ["", ""]
    assert sorted(path.name for path in tmp_path.iterdir()) == ["mlflow.db", "mlruns"]
    runs = search(mlflow.MlflowClient(f"sqlite:///{tmp_path}/mlflow.db"))
    assert [run.info.status for run in runs] == ["FINISHED"] * 2
