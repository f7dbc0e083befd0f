"""Letting the linear steps learn from the rows that their shards had no room for."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from coarse_spark.core import Array
from coarse_spark.estimate.rows import Rows, Setup, balancing_weights, glm_weights
from coarse_spark.estimate.shard_model import ShardModel


@dataclass(frozen=True)
class Shards:
    """Each row has a `draw` from 0 to 1. A fold trains on the other folds' rows in a window of this `width`.

    The windows are spread out, so that the folds together see as many rows as they can.
    """

    folds: int
    width: float

    def start(self, fold: int) -> float:
        """Return the lowest draw in a fold's window."""
        return (1 - self.width) * fold / (self.folds - 1)

    def holds(self, fold: int, draw: Any) -> Any:
        """Say whether each draw, in an array or a Spark column, lies in a fold's window."""
        return (draw >= self.start(fold)) & (draw < self.start(fold) + self.width)


def partial_sums(
    setup: Setup, shards: Shards, models: list[ShardModel], frames: Iterable[pd.DataFrame]
) -> Iterator[pd.DataFrame]:
    """Add up one partition's `Glm.sums`, for each model over the other folds' rows outside its shard.

    Args:
        setup: The settings of every shard.
        shards: Which rows each fold's model has seen.
        models: One for each fold.
        frames: The partition's rows, with their `fold` and `draw`.

    Yields:
        At most one frame, with the bytes of the (T, T + 1) `sums` of each `fold`, `fit`, `factor` and `arm`.
    """
    totals: dict[tuple[int, int], Array] = {}
    for frame in frames:
        everyone = Rows.of(frame, setup)
        for fold, model in enumerate(models):
            is_new = (frame["fold"] != fold).to_numpy() & ~shards.holds(fold, frame["draw"].to_numpy())
            if not is_new.any():
                continue
            rows = everyone.at(is_new)
            fits = model.glm_rows(rows)
            if not fits:
                continue
            shares, chances = model.propensity.shares_and_chances(setup.design, rows.features)
            weights = glm_weights(setup.design, rows, balancing_weights(setup, rows, shares, chances))
            for place, (fit, outcome) in enumerate(fits):
                sums = fit.glm.sums(rows.features, rows.arm, outcome, weights)
                totals[fold, place] = totals.get((fold, place), 0) + sums
    records = []
    for (fold, place), sums in totals.items():
        for factor, arm in np.ndindex(sums.shape[:2]):
            records.append((fold, place, factor, arm, sums[factor, arm].tobytes()))
    if records:
        yield pd.DataFrame(records, columns=["fold", "fit", "factor", "arm", "sums"])


def added(frame: pd.DataFrame) -> pd.DataFrame:
    """Add the partitions' records of one fold, fit, factor and arm into one record."""
    total = np.zeros(1)
    for sums in sorted(frame["sums"]):  # so that the order in which they arrived does not matter
        total = total + np.frombuffer(sums)
    return frame.iloc[:1].assign(sums=total.tobytes())


def add_sums(models: list[ShardModel], records: pd.DataFrame) -> None:
    """Refit the GLMs of each fold's model in place, with the records that `added` gives."""
    for fold, of_fold in records.sort_values(["fit", "factor", "arm"]).groupby("fold"):
        by_fit = []
        for _, of_fit in of_fold.groupby("fit")["sums"]:
            flattened = np.concatenate([np.frombuffer(sums) for sums in of_fit])
            # Single precision, so that the order in which Spark added them up hardly ever changes a model.
            by_fit.append(flattened.astype(np.float32))
        models[fold].add_sums(by_fit)
