"""What one Lloyd pass and one fit cost on uncached Parquet, from which a cluster's time can be worked out."""

import time
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import numpy as np
from pyspark.sql import functions as F

from benchmarks import populations
from benchmarks.measuring import show, timed
from coarse_spark import CoarsePersonalizer
from coarse_spark.config.settings import Settings
from coarse_spark.data.specs import ColumnSpecs
from coarse_spark.pipeline.customers import customers_of
from coarse_spark.solve.lloyd_passes import menu_sums
from coarse_spark.spark.queries import Query
from coarse_spark.spark.session import get_session

_PARTS = 10


def main(folder: Path) -> None:
    settings = populations.SETTINGS["promotions"]
    df = get_session().read.parquet(populations.saved_promotions(_PARTS, folder / "passes"))
    customers = customers_of(df, None, Settings(**settings), ColumnSpecs(), {}, ExitStack())
    menu = np.array([[1, np.nan], [2, np.nan], [3, np.nan], [np.nan, 10], [np.nan, 15]])

    def lloyd_pass() -> None:
        customers.run(Query(0, partial(menu_sums, customers.space.scoring(menu[None])), (1, 6, customers.width)))

    fit = CoarsePersonalizer(**settings).fit
    show("customers, partitions", f"{df.count():,}", str(df.rdd.getNumPartitions()))
    _measure("one Lloyd pass", lloyd_pass)
    _measure("a fit, consecutive whole ids", partial(fit, df))
    _measure("a fit, text ids", partial(fit, df.withColumn("id", F.concat(F.lit("c"), F.col("id").cast("string")))))


def _measure(label: str, work: Callable[[], object]) -> None:
    before = _shuffled_bytes()
    work()
    shuffled = _shuffled_bytes() - before
    show(label, f"{timed(work, 3)[0]:.1f} s", f"{shuffled:,} bytes shuffled")


def _shuffled_bytes() -> int:
    time.sleep(1)  # Spark's listeners lag behind its jobs
    executors = get_session().sparkContext._jsc.sc().statusStore().executorList(True)
    return sum(executors.apply(index).totalShuffleWrite() for index in range(executors.size()))
