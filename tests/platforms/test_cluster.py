"""The manual's own spark-submit lines, on a standalone master with two workers and with their files on MinIO.

Only Spark is given the store's address and keys, and those are of a user who is limited to prefixes. To run these,
in an environment with Spark 3.5:

    make cluster-tools
    CLUSTER_TOOLS=build/cluster-tools pytest tests/platforms/test_cluster.py
"""

import json
import os
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pyspark
import pytest

import coarse_spark
from benchmarks.cluster import QUICK_JAVA, SPARK_HOME
from coarse_spark import InputError
from coarse_spark.data.storage import files
from tests.platforms.comparing import assert_same_figures
from tests.platforms.minio import BUCKET, minio

ROOT = Path(__file__).resolve().parents[2]
LOG_SETTINGS = """
rootLogger.level = warn
rootLogger.appenderRef.console.ref = console
appender.console.type = Console
appender.console.name = console
appender.console.target = SYSTEM_ERR
"""

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(
        "CLUSTER_TOOLS" not in os.environ,
        reason="needs MinIO and hadoop-aws: `make cluster-tools`, then set CLUSTER_TOOLS=build/cluster-tools",
    ),
]


@pytest.fixture(scope="module")
def tools():
    assert pyspark.__version__.startswith("3.5."), "this hadoop-aws suits the Hadoop of Spark 3.5"
    return ROOT / os.environ["CLUSTER_TOOLS"]


@pytest.fixture(scope="module")
def store(tools, tmp_path_factory):
    with minio(tools / "minio" / "bin", tmp_path_factory.mktemp("minio")) as started:
        yield started


@pytest.fixture
def submit(tmp_path, tools, cluster, executor_python, bare_python, launch):
    """Starts the spark-submit line that a page gives for a job, in a folder where `make zip` has been run."""
    for name in ("coarse_spark", "jobs"):
        shutil.copytree(ROOT / name, tmp_path / name)
    subprocess.run(["make", "-f", ROOT / "Makefile", "zip", f"PYTHON={sys.executable}"], cwd=tmp_path, check=True)
    shutil.rmtree(tmp_path / "coarse_spark")
    jars = tools / "aws" / "sagemaker_pyspark" / "jars"
    class_path = f"{jars / 'hadoop-aws-3.3.1.jar'}:{jars / 'aws-java-sdk-bundle-1.11.901.jar'}"

    def start(page, job, spark_settings, core_site):
        lines = (ROOT / page).read_text().replace("\\\n", " ").splitlines()
        line = next(line for line in lines if line.startswith("spark-submit ") and job in line and "s3a://" in line)
        _, *arguments = shlex.split(line.replace("spark://host:7077", cluster.url))

        settings = {"spark.ui.enabled": "false", "spark.sql.shuffle.partitions": "4"} | spark_settings
        for side in ("driver", "executor"):
            settings |= {f"spark.{side}.extraClassPath": class_path, f"spark.{side}.extraJavaOptions": QUICK_JAVA}
        properties = [f"<property><name>{key}</name><value>{core_site[key]}</value></property>" for key in core_site]
        conf = tmp_path / f"conf_{Path(job).stem}"
        conf.mkdir()
        (conf / "spark-defaults.conf").write_text("".join(f"{key} {value}\n" for key, value in settings.items()))
        (conf / "core-site.xml").write_text(f"<configuration>{''.join(properties)}</configuration>")
        (conf / "log4j2.properties").write_text(LOG_SETTINGS)
        return launch(
            [SPARK_HOME / "bin" / "spark-submit", *arguments],
            stderr=subprocess.STDOUT,
            SPARK_HOME=str(SPARK_HOME),
            SPARK_CONF_DIR=str(conf),
            HADOOP_CONF_DIR=str(conf),
            PYSPARK_PYTHON=executor_python,
            PYSPARK_DRIVER_PYTHON=bare_python,
        )

    return start


def offers_in(path, store=None):
    frame = pd.read_parquet(path.removeprefix("s3a://"), filesystem=store and store.admin)
    return frame[["id", "offer", "level"]].sort_values("id", ignore_index=True)


def test_a_fit_survives_a_killed_worker_and_its_policy_is_applied(
    spark, store, cluster, submit, experiment_config, tmp_path
):
    customers = pd.read_parquet(experiment_config["input"])
    for part in range(3):
        store.put(f"shop/customers/part-{part}.parquet", customers[part::3].to_parquet(index=False))
    keys = {key: value for key, value in experiment_config.items() if key not in ("input", "output", "mlflow")}
    (tmp_path / "campaign.yaml").write_text(json.dumps(keys))

    as_spark_settings = {f"spark.hadoop.{key}": value for key, value in store.hadoop_settings().items()}
    fitting = submit("README.md", "jobs/run.py", as_spark_settings, core_site={})
    log = ""
    for line in fitting.stdout:
        print(line, end="")
        log += line
        if line.startswith("estimate: "):
            assert all("Asked to launch executor" in worker.log.read_text() for worker in cluster.workers)
            cluster.workers[0].kill()
    assert fitting.wait() == 0
    assert "Lost executor" in log
    submitted = json.loads(store.get("shop/offers/summary.json"))
    assert submitted["run_id"] and list(tmp_path.glob("mlruns/**/MLmodel"))

    # The policy is read before any input, the keys come from core-site.xml, and last week's offers are replaced.
    store.put("shop/new_customers.csv", customers.to_csv(index=False).encode())
    store.put("shop/new_offers/_coarse_spark_assignments", b"")
    store.put("shop/new_offers/part-old.parquet", customers.to_parquet())
    assigning = submit("docs/deployment.md", "jobs/assign.py", {}, core_site=store.hadoop_settings())
    local = coarse_spark.run(experiment_config, spark)
    print(assigning.communicate()[0])
    assert assigning.returncode == 0

    assert_same_figures(submitted, local)
    pd.testing.assert_frame_equal(offers_in(submitted["assignments"], store), offers_in(local["assignments"]))
    assigned = offers_in(f"{BUCKET}/shop/new_offers", store)
    predicted = coarse_spark.Policy.load(local["policy"]).predict(customers.sort_values("id", ignore_index=True))
    pd.testing.assert_frame_equal(assigned[["offer", "level"]], predicted[["offer", "level"]], check_dtype=False)
    assert not [name for name in store.names("shop") if name.startswith(("_", "."))]

    # As if the job had died before it made its run the current one.
    plan_path = f"shop/offers/runs/{store.names('shop/offers/runs')[0]}/publish.json"
    store.put(plan_path, json.dumps(json.loads(store.get(plan_path)) | {"undone": ["summary"]}).encode())
    store.admin.delete_file(f"{BUCKET}/shop/offers/summary.json")
    publishing = submit("docs/publishing.md", "jobs/publish.py", as_spark_settings, core_site={})
    print(publishing.communicate()[0])
    assert publishing.returncode == 0
    assert json.loads(store.get("shop/offers/summary.json")) == submitted


def test_pyarrow_stands_in_with_the_sessions_keys_and_keeps_to_the_prefix(store, spark):
    team = f"s3a://{BUCKET}/teams/crm"
    session = spark.newSession()  # It has no hadoop-aws, as a Connect client has no Hadoop.
    for key, value in store.hadoop_settings().items():
        session.conf.set(key, value)
    with files.through(session):
        files.make_folder(f"{team}/arrow/empty")
        files.write_atomic(f"{team}/arrow/staged/city=a/part", b"rows")
        files.move_folder(f"{team}/arrow/staged", f"{team}/arrow/final")
        assert files.list_files(f"{team}/arrow") == {"final/city=a/part": 4}
        assert files.missing_folders(f"{team}/absent/deeper") == [f"{team}/absent/deeper", f"{team}/absent"]
        with pytest.raises(InputError, match=r"Cannot write .*ACCESS_DENIED.*PyArrow was used"):
            files.write_atomic(f"s3a://{BUCKET}/elsewhere", b"rows")
    assert store.names("teams/crm/arrow") == ["empty", "final"]
    assert store.get("teams/crm/arrow/final/city=a/part") == b"rows"
