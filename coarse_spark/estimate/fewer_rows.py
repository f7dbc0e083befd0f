"""Fitting the first step again on fewer rows, for the learning curve. evaluate/learning.py values the fits.

At each size, every fold gets a model that never saw it. It learns from a part of the next fold alone, so the models of
one size share no rows, and their spread shows how much is the luck of a fit.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from coarse_spark.core import hashing
from coarse_spark.estimate.model import FirstStep, Fold
from coarse_spark.estimate.plan import Mask, Table, TrainingPlan
from coarse_spark.estimate.rows import Rows, Setup
from coarse_spark.estimate.shard import fit_shard
from coarse_spark.estimate.shard_model import ShardModel

_STEP = 4  # from one size to the next; a smaller step would cost more, and show less of a difference
_LEAST_STEP = 3  # from a shard to all the rows, for the shards' own models to be a point
_FEWEST_ROWS = 8_000  # in the largest of the further fits; with fewer, the intervals would hide any trend
_FEWEST_UNITS = 20  # rows or clusters expected of each type and of the control group, so that no fit lacks one

FitsBySize = dict[int, list[Fold]]  # by the rows that each learnt from, the model for each fold


@dataclass(frozen=True)
class FewerRows:
    """The learning curve's smaller sizes. One further task for each fold makes the fits.

    Attributes:
        folds: The number of folds.
        fold_rows: The rows of one fold.
        sizes: About how many rows each further fit learns from, descending.
        shard_size: The rows of a shard, if the folds' models as they stood before they learnt from more rows are a
            point too.
    """

    folds: int
    fold_rows: float
    sizes: tuple[int, ...]
    shard_size: int | None = None

    @classmethod
    def planned(cls, setup: Setup, plan: TrainingPlan, cluster_size: float) -> "FewerRows | None":
        """Choose the sizes.

        Args:
            setup: The settings of every shard.
            plan: How the folds' own models are trained.
            cluster_size: The rows in the average row's cluster.

        Returns:
            The plan, or None if the settings ask for no learning curve or the experiment is too small for one.
        """
        is_default = setup.chosen is None and setup.regressor is None
        if setup.effort == "quick" or not is_default or not setup.features.names:
            return None
        design = setup.design
        fold_rows = plan.training_rows / (plan.folds - 1)
        largest = int(min(fold_rows, plan.shard_rows / _STEP))
        has_shard_point = plan.training_rows >= _LEAST_STEP * plan.shard_rows
        rarest_share = np.bincount(design.offer_types + 1, design.rows).min() / design.rows.sum()
        # A fit's fixed cost makes a second point dear, and the verdict does not need it.
        wanted = [largest, largest // _STEP] if setup.effort == "thorough" else [largest]
        if has_shard_point:
            wanted.pop()
        sizes = tuple(size for size in wanted if size * rarest_share / cluster_size >= _FEWEST_UNITS)
        if largest < _FEWEST_ROWS or not (sizes or has_shard_point):
            return None
        return cls(plan.folds, fold_rows, sizes, plan.shard_rows if has_shard_point else None)

    def holds(self, fold: int, rows: Table) -> Mask:
        """Mark the rows that a fold's task gets."""
        return (rows["fold"] == (fold + 1) % self.folds) & (rows["unit_draw"] < self.sizes[0] / self.fold_rows)

    def fit(self, setup: Setup, rows: Rows) -> dict[int, Fold]:
        """Fit one task's rows, which are in random order, at each size at which they have every type and a control."""
        draws = hashing.uniform(rows.unit)
        fits = {}
        for size in self.sizes:
            part = rows.at(draws < size / self.sizes[0])
            if set(setup.design.offer_types[part.arm]) == set(setup.design.offer_types):
                fits[size] = fit_shard(setup, part).fold
        return fits

    def train(self, setup: Setup, frames: Iterable[pd.DataFrame]) -> dict[int, Fold]:
        """`fit` the rows of one task's frames."""
        return self.fit(setup, Rows.gathered(frames, setup))

    def by_size(self, tasks: list[dict[int, Fold] | None], shards: Iterable[ShardModel]) -> FitsBySize:
        """Arrange the models by size, leaving out any size that some fold lacks.

        Args:
            tasks: What `fit` gave for each fold, in order.
            shards: The folds' own models, before they learnt from the rows outside their shards.
        """
        fits = {size: [task[size] for task in tasks if task and size in task] for size in sorted(self.sizes)}
        if self.shard_size:
            fits[self.shard_size] = [shard.fold for shard in shards]
        return {size: models for size, models in fits.items() if len(models) == self.folds}


def with_smaller_fits(
    score: Callable[[pd.DataFrame], pd.DataFrame], model: FirstStep, fits: FitsBySize, width: int, frame: pd.DataFrame
) -> pd.DataFrame:
    """Score rows, and add their curves by the smaller fits that never saw their folds.

    Args:
        score: From the rows to their other numbered columns.
        model: The first step. The curves take its shapes.
        fits: The smaller fits.
        width: The number of columns that hold one customer's curves.
        frame: Rows of the experiment, with their `fold`.

    Returns:
        The columns from `score`, and then `width` more for each size, in single precision.
    """
    features = model.features.matrix(frame)
    folds = frame["fold"].to_numpy()
    curves = np.empty((len(fits), width, len(frame)), dtype=np.float32)
    for fold in np.unique(folds):
        places = np.flatnonzero(folds == fold)
        for of_size, models in zip(curves, fits.values(), strict=True):
            of_size[:, places] = replace(model, folds=[models[fold]]).outputs(features[places])[:width]
    return pd.concat([score(frame), pd.DataFrame(curves.reshape(-1, len(frame)).T)], axis=1, ignore_index=True)
