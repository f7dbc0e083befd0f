"""Sharing tasks among the executors. The samples go out with the job, and the results come back pickled."""

import pickle
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import Any

import pandas as pd
from pyspark.sql import SparkSession

from coarse_spark.core.tasks import Task
from coarse_spark.spark.frames import to_pandas

_SECONDS_WORTH_A_JOB = 0.8  # a job costs about a third of this, and two cores save half
_BYTES_PER_JOB = 80 * 2**20  # well within the 128 MiB of a Spark Connect message
_GOLDEN_SECTION = (5**0.5 - 1) / 2  # its multiples spread most evenly between 0 and 1

Work = Callable[[], Any]


def run_tasks(spark: SparkSession, tasks: Sequence[Task]) -> Iterator[Any]:
    """Run tasks on the executors, or on the driver where that is quicker.

    Args:
        spark: The session.
        tasks: What to run. Those that read the same samples should be neighbours, so that each is sent only once.

    Yields:
        Each task's result, in their order.
    """
    movable = {number: task for number, task in enumerate(tasks) if not task.stays_on_driver}
    results = {}
    if sum(task.seconds for task in movable.values()) >= _SECONDS_WORTH_A_JOB:
        results = _on_executors(spark, [(number, task.work) for number, task in movable.items()])
    for number, task in enumerate(tasks):
        yield results.pop(number) if number in results else task.work()


def _on_executors(spark: SparkSession, works: Sequence[tuple[int, Work]]) -> dict[int, Any]:
    """The results by number, from as many jobs as their size demands. Work that would be alone in a job is left out."""
    if len(works) < 2:
        return {}
    # A partition gets a run of this order, and so a like share of the quick work and of the slow.
    mixed = sorted(works, key=lambda numbered: numbered[0] * _GOLDEN_SECTION % 1)
    pickled = pickle.dumps(mixed, pickle.HIGHEST_PROTOCOL)
    if len(pickled) > _BYTES_PER_JOB:
        del pickled
        half = len(works) // 2
        return _on_executors(spark, works[:half]) | _on_executors(spark, works[half:])

    places = spark.range(len(works))  # Spark makes a partition for each of the cluster's cores
    results = to_pandas(places.mapInPandas(partial(_work_on_partition, pickled), "number long, result binary"))
    return dict(zip(results["number"].tolist(), map(pickle.loads, results["result"]), strict=True))


def _work_on_partition(pickled: bytes, frames: Iterable[pd.DataFrame]) -> Iterator[pd.DataFrame]:
    """Do the pickled work at the places that the frames' `id` gives."""
    works: Sequence[tuple[int, Work]] = pickle.loads(pickled)
    for frame in frames:
        for place in frame["id"].tolist():
            number, work = works[place]
            yield pd.DataFrame({"number": [number], "result": [pickle.dumps(work(), pickle.HIGHEST_PROTOCOL)]})
