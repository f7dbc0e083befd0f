"""Letting models learn from sums of the rows that their shards had no room for, in a pass of its own.

Executors find `partial_sums`, Spark has them `added`, and the driver gives the `refitted` models. The sums travel as
records. Each has a `fold`; a `fit`, which is a place in that fold's `ShardModel.all_refits`; and a `piece`, which is
one row of that `Refit.sums`.
"""

from collections.abc import Iterable, Iterator

import numpy as np
import pandas as pd

from coarse_spark.core import Array
from coarse_spark.estimate.plan import TrainingPlan
from coarse_spark.estimate.rows import Rows, Setup
from coarse_spark.estimate.shard_model import ShardModel


def partial_sums(
    setup: Setup, plan: TrainingPlan, models: list[ShardModel], frames: Iterable[pd.DataFrame]
) -> Iterator[pd.DataFrame]:
    """Add up one partition's `Refit.sums`, for each model over the other folds' rows outside its shard.

    Args:
        setup: The settings of every shard.
        plan: Which rows each fold's model has seen.
        models: One for each fold.
        frames: The partition's rows, with their `fold` and draws.

    Yields:
        At most one frame, with the bytes of the `sums` of each `fold`, `fit` and `piece`.
    """
    totals: dict[tuple[int, int], Array] = {}
    for frame in frames:
        everyone = Rows.of(frame, setup)
        for fold, model in enumerate(models):
            is_new = plan.outside_shard(fold, frame).to_numpy()
            if not (is_new.any() and model.all_refits):
                continue
            rows = everyone.at(is_new)
            for place, sums in enumerate(model.sums(rows, model.row_weights(setup, rows))):
                totals[fold, place] = totals.get((fold, place), 0) + sums
    records = []
    for (fold, place), sums in totals.items():
        for piece, values in enumerate(sums):
            records.append((fold, place, piece, values.tobytes()))
    if records:
        yield pd.DataFrame(records, columns=["fold", "fit", "piece", "sums"])


def added(frame: pd.DataFrame) -> pd.DataFrame:
    """Add the partitions' records of one fold, fit and piece into one record."""
    total = np.zeros(1)
    for sums in sorted(frame["sums"]):  # so that the order in which they arrived does not matter
        total = total + np.frombuffer(sums)
    return frame.iloc[:1].assign(sums=total.tobytes())


def refitted(models: list[ShardModel], records: pd.DataFrame) -> list[ShardModel]:
    """Refit each fold's model with the records that `added` gives. A model that has none stays as it is."""
    models = list(models)
    for fold, of_fold in records.sort_values(["fit", "piece"]).groupby("fold"):
        by_fit = []
        for _, of_fit in of_fold.groupby("fit")["sums"]:
            by_fit.append(np.array([np.frombuffer(sums) for sums in of_fit]))
        models[fold] = models[fold].refitted(by_fit)
    return models
