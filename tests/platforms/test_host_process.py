"""As a library, the package leaves its caller's process as it found it."""

import sys

import pytest

SCRIPT = """
import os
import coarse_spark, pandas

pandas.DataFrame({"id": range(50), "alpha_a": 0.0, "beta_a": 4.0}).to_parquet("in.parquet")
import pyspark
environment = dict(os.environ)


def refuse(*_):
    raise AssertionError("a file descriptor was redirected")


os.dup2 = refuse
offers = {"a": {"levels": [1, 2], "cost": 1}}
keys = {"id": "id", "offers": offers, "budget": 31, "limits": {"max_offered": 20}, "mlflow": {"enabled": False}}
summary = coarse_spark.run({"input": "in.parquet", **keys})
assert summary["results"][0]["cost"] == 31
assert pyspark.sql.SparkSession.getActiveSession().conf.get("spark.driver.bindAddress") == "127.0.0.1"
changed = {name for name, _ in set(os.environ.items()) ^ set(environment.items())}
assert not changed & {"PYSPARK_PYTHON", "SPARK_LOCAL_IP"}, changed
"""


@pytest.mark.slow
def test_a_run_that_starts_spark_changes_neither_the_environment_nor_the_streams(launch):
    process = launch(["env", "-u", "SPARK_LOCAL_IP", sys.executable, "-c", SCRIPT])
    _, errors = process.communicate()
    assert process.returncode == 0, errors[-4000:]
