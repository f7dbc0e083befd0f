"""Running the training's tasks on Spark. Each task is shown its own rows, in the same order on any cluster."""

import pickle
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple, Protocol

import pandas as pd
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from coarse_spark.estimate.more_rows import added
from coarse_spark.estimate.plan import Mask, Table
from coarse_spark.spark.frames import mapped, packed, to_pandas, uniform
from coarse_spark.spark.partitions import partition_keys

Frames = Iterable[pd.DataFrame]


class Task(NamedTuple):
    """Some work, and the rows that it is shown.

    Attributes:
        parts: Each marks some rows of a table. They may overlap.
        work: Takes the frames of each part, which it must read in turn. Rows come in the order of their keys.
    """

    parts: Sequence[Callable[[Table], Mask]]
    work: Callable[..., Any]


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
        """Copy each row once for each part that it is in, and give each task a partition to itself."""
        sent, unpack = packed(self._rows)
        parts = [part for task in tasks for part in task.parts]
        task_of_part = [number for number, task in enumerate(tasks) for _ in task.parts]
        wanted = [F.when(part(sent), number) for number, part in enumerate(parts)]
        copies = sent.withColumn("part", F.explode(F.array(*wanted))).dropna(subset="part")
        keys = partition_keys(len(tasks))
        partition_key = F.expr(f"array({', '.join(str(keys[task]) for task in task_of_part)})[part]")
        ordered = copies.repartition(len(tasks), partition_key).sortWithinPartitions(_part_then_key(len(parts)), "key")
        work = partial(_work_on_partition, [task.work for task in tasks], task_of_part, unpack)
        results = {
            row["task"]: row["pickled"] for row in ordered.mapInPandas(work, "task long, pickled binary").collect()
        }
        return [pickle.loads(results[number]) if number in results else None for number in range(len(tasks))]

    def add_up(self, partial_sums: Callable[[Frames], Iterator[pd.DataFrame]]) -> pd.DataFrame:
        """Sum in every partition, with no shuffle of the rows."""
        schema = "fold long, fit long, piece long, sums binary"
        sums = mapped(self._rows, partial_sums, schema)
        return to_pandas(sums.groupBy("fold", "fit", "piece").applyInPandas(added, schema))


def _part_then_key(parts: int) -> Column:
    """A row's part and the leading bits of its key, in one number. Spark is slow to sort rows whose first keys tie."""
    bits = parts.bit_length() + 1
    return F.expr(f"shiftleft(bigint(part), {64 - bits}) + shiftright(key, {bits})")


class _PartsInTurn:
    """Hands out the frames of a partition's parts, which arrive in order.

    Attributes:
        upcoming: The next part's number and some of its rows, or None once all are read.
    """

    def __init__(self, frames: Frames) -> None:
        self._pieces = (piece for frame in frames for piece in frame.groupby("part", sort=False))
        self.upcoming: tuple[int, pd.DataFrame] | None = next(self._pieces, None)

    def skip_to(self, part: int) -> None:
        """Pass over what is left of the parts before this one."""
        while self.upcoming and self.upcoming[0] < part:
            self.upcoming = next(self._pieces, None)

    def frames_of(self, part: int) -> Iterator[pd.DataFrame]:
        """Yield one part's frames."""
        self.skip_to(part)
        while self.upcoming and self.upcoming[0] == part:
            yield self.upcoming[1]
            self.upcoming = next(self._pieces, None)


def _work_on_partition(
    works: list[Callable[..., Any]],
    task_of_part: list[int],
    unpack: Callable[[pd.DataFrame], pd.DataFrame],
    frames: Frames,
) -> Iterator[pd.DataFrame]:
    """Do the work of the partition's task. An engine with another hash than Spark's may put several in one."""
    in_turn = _PartsInTurn(map(unpack, frames))
    while in_turn.upcoming:
        number = task_of_part[in_turn.upcoming[0]]
        parts = [part for part, task in enumerate(task_of_part) if task == number]
        result = works[number](*map(in_turn.frames_of, parts))
        yield pd.DataFrame({"task": [number], "pickled": [pickle.dumps(result)]})
        in_turn.skip_to(parts[-1] + 1)
