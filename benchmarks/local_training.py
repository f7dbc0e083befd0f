"""The training's tasks without Spark, one after another."""

import pandas as pd

from coarse_spark.core import hashing
from coarse_spark.estimate.more_rows import added
from coarse_spark.spark.batches import BATCH_ROWS


class LocalRunner:
    def __init__(self, rows: pd.DataFrame, batch_rows: int = BATCH_ROWS) -> None:
        rows = rows[rows["arm"] >= 0].sort_values("key")
        draw, unit_draw = (hashing.uniform(rows[name].to_numpy(), stream=1) for name in ("key", "unit"))
        self.rows = rows.assign(draw=draw, unit_draw=unit_draw)
        self._batch_rows = batch_rows

    def run(self, tasks) -> list:
        results = []
        for task in tasks:
            parts = [self.rows[part(self.rows)] for part in task.parts]
            results.append(task.work(*map(self._batches, parts)) if any(map(len, parts)) else None)
        return results

    def add_up(self, partial_sums) -> pd.DataFrame:
        halves = (self.rows[::2], self.rows[1::2])
        records = pd.concat([sums for half in halves for sums in partial_sums(self._batches(half))])
        return pd.concat([added(group) for _, group in records.groupby(["fold", "fit", "piece"])])

    def _batches(self, rows: pd.DataFrame):
        return (rows[start : start + self._batch_rows] for start in range(0, len(rows), self._batch_rows))
