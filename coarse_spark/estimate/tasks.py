"""Running the training's tasks on Spark. Each task is shown its own rows, in the same order on any cluster."""

import pickle
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from itertools import groupby
from operator import itemgetter
from typing import Any, NamedTuple, Protocol

import pandas as pd
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from coarse_spark.estimate.more_rows import added
from coarse_spark.estimate.plan import Mask, Table
from coarse_spark.spark.frames import mapped, packed, to_pandas, uniform
from coarse_spark.spark.partitions import partition_keys

Frames = Iterable[pd.DataFrame]


class Task(NamedTuple):
    """Marks its `rows` in a table, and does its `work` on their frames, which come in the order of the rows' keys."""

    rows: Callable[[Table], Mask]
    work: Callable[[Frames], Any]


class Runner(Protocol):
    """Holds an experiment's rows, and runs work on them."""

    def run(self, tasks: Sequence[Task]) -> list[Any]:
        """Return each task's result, or None for one that has no rows."""

    def add_up(self, partial_sums: Callable[[Frames], Iterator[pd.DataFrame]]) -> pd.DataFrame:
        """Return the `added` records that a function gives for each part of the rows."""


class SparkRunner:
    """A `Runner` for a DataFrame with the `ROW_COLUMNS`, the covariates, and each row's `key` and `fold`."""

    def __init__(self, rows: DataFrame) -> None:
        draws = {"draw": uniform(F.col("key")), "unit_draw": uniform(F.col("unit"))}
        self._rows = rows.where(F.col("arm") >= 0).withColumns(draws)

    def run(self, tasks: Sequence[Task]) -> list[Any]:
        """Copy each row once for each task that wants it, and give each task a partition to itself."""
        sent, unpack = packed(self._rows)
        wanted = [F.when(task.rows(sent), number) for number, task in enumerate(tasks)]
        copies = sent.withColumn("task", F.explode(F.array(*wanted))).dropna(subset="task")
        keys = F.expr(f"array({', '.join(map(str, partition_keys(len(tasks))))})[task]")
        ordered = copies.repartition(len(tasks), keys).sortWithinPartitions("task", "key")
        work = partial(_work_on_partition, [task.work for task in tasks], unpack)
        results = {
            row["task"]: row["pickled"] for row in ordered.mapInPandas(work, "task long, pickled binary").collect()
        }
        return [pickle.loads(results[number]) if number in results else None for number in range(len(tasks))]

    def add_up(self, partial_sums: Callable[[Frames], Iterator[pd.DataFrame]]) -> pd.DataFrame:
        """Sum in every partition, with no shuffle of the rows."""
        schema = "fold long, fit long, piece long, sums binary"
        sums = mapped(self._rows, partial_sums, schema)
        return to_pandas(sums.groupBy("fold", "fit", "piece").applyInPandas(added, schema))


def _work_on_partition(
    works: list[Callable[[Frames], Any]], unpack: Callable[[pd.DataFrame], pd.DataFrame], frames: Frames
) -> Iterator[pd.DataFrame]:
    """Do the work of the partition's task. An engine with another hash than Spark's may put several in one."""
    pieces = (piece for frame in frames for piece in unpack(frame).groupby("task", sort=False))
    for number, of_task in groupby(pieces, itemgetter(0)):
        result = works[number](frame for _, frame in of_task)
        yield pd.DataFrame({"task": [number], "pickled": [pickle.dumps(result)]})
