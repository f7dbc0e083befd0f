"""A job on a standalone master under the installed Spark, with executors that have only what the manual lists."""

import json
import shutil
import subprocess
from pathlib import Path

import pytest

import coarse_spark
from benchmarks.cluster import QUICK_JAVA, SPARK_HOME
from tests.platforms.comparing import assert_same_figures

ROOT = Path(__file__).resolve().parents[2]


@pytest.mark.slow
def test_executors_in_processes_of_their_own_give_a_local_runs_figures(
    spark, cluster, executor_python, bare_python, launch, experiment_config, tmp_path
):
    shutil.make_archive(tmp_path / "package", "zip", ROOT, "coarse_spark")
    config = experiment_config | {"output": str(tmp_path / "submitted"), "mlflow": {"enabled": False}}
    (tmp_path / "campaign.yaml").write_text(json.dumps(config))
    options = ["--master", cluster.url, "--py-files", "package.zip", "--conf", "spark.ui.enabled=false"]
    options += ["--conf", "spark.sql.shuffle.partitions=4", "--driver-java-options", QUICK_JAVA]
    options += ["--conf", f"spark.executor.extraJavaOptions={QUICK_JAVA}"]

    job = launch(
        [SPARK_HOME / "bin" / "spark-submit", *options, ROOT / "jobs" / "run.py", "campaign.yaml"],
        stderr=subprocess.STDOUT,
        SPARK_HOME=str(SPARK_HOME),
        PYSPARK_PYTHON=executor_python,
        PYSPARK_DRIVER_PYTHON=bare_python,
    )
    log = job.communicate()[0]

    assert job.returncode == 0, log
    assert all("Asked to launch executor" in worker.log.read_text() for worker in cluster.workers)
    submitted = json.loads((tmp_path / "submitted" / "summary.json").read_text())
    assert_same_figures(submitted, coarse_spark.run(experiment_config, spark))
