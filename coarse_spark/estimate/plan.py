"""Which of the other folds' rows each fold's model uses, and for what."""

from dataclasses import dataclass
from math import ceil
from typing import Any

import numpy as np

from coarse_spark.errors import InputError
from coarse_spark.estimate.candidates.streaming import StreamingEstimator
from coarse_spark.estimate.rows import Setup

SHARD_ROWS = 300_000  # trains in about ten seconds
SHARD_CELLS = 15_000_000  # keeps a Python worker well under 1 GB
_CELLS_PER_ARM = 3  # of those, in each row
_FEWEST_SHARD_ROWS = 15  # expected of each type and of the control group, so that no shard lacks one

# Where some candidates learn from all the rows, a smaller shard is enough for the others.
_STREAMING_CAPACITY = 0.75  # of a shard's; the further candidates need memory too
_SMALLER_SHARD = 0.4  # of `SHARD_ROWS`
_LEAST_SHARD_SHARE = 1 / 8  # of the training rows, while that fits; a longer step would blur the learning curve
_VALIDATION_SHARE = 0.15  # of the training rows, and from a quarter of a full shard to a whole one

CHUNK_BYTES = 500_000_000  # keeps a Python worker under 1 GB
_BYTES_PER_ROW = 220  # of a chunk as it is learnt from, besides the two below
_BYTES_PER_FEATURE = 18
_BYTES_PER_TEXT = 60  # for the indicators of its categories
_CHUNKS_PER_TASK = 6  # sharing a fold among tasks takes two more scans and gives no better a model, so only past this
_MOST_TASKS = 4  # for a fold; each adds a network and trees to the policy, and time to every assignment
_FINE_DIGITS = 4_096  # a draw's digits past this place say nothing of the window that it lies in

Table = Any  # a Spark or pandas DataFrame, with each row's `fold`, and a `draw` and a `unit_draw` from 0 to 1
Mask = Any  # a column of it, of booleans


def shard_rows(setup: Setup) -> int:
    """Return the most rows that a shard may hold, which is fewer with many features or arms."""
    # Text travels as doubles, and numbers as floats, so a feature of text counts twice.
    width = len(setup.covariates.names) + len(setup.covariates.categories) + _CELLS_PER_ARM * len(setup.design.arms)
    return min(SHARD_ROWS, SHARD_CELLS // width)


def chunk_rows(setup: Setup) -> int:
    """Return the most rows that a chunk may hold."""
    features = setup.features
    row_bytes = _BYTES_PER_ROW + _BYTES_PER_FEATURE * len(features.names) + _BYTES_PER_TEXT * len(features.categories)
    return CHUNK_BYTES // row_bytes


@dataclass(frozen=True)
class TrainingPlan:
    """Divides a fold's *training rows*, which are those of the other folds.

    The *shard* is what one task can hold, and every model is first fitted on it. Where there are more rows, the
    *validation rows* are set aside to weight the candidates, and those that can learn from the rest do so. Each set is
    a window of the rows' draws. The folds' windows are spread out, so that the others learn from what one sets aside.

    Attributes:
        folds: The number of folds.
        training_rows: About how many a fold has.
        shard_rows: About how many its shard has.
        validation_rows: About how many are set aside. With none, only sums of the other rows are learnt from.
        tasks: That share a fold's other rows.
        chunks: In which a task goes through its share.
    """

    folds: int
    training_rows: float
    shard_rows: int
    validation_rows: int = 0
    tasks: int = 0
    chunks: int = 0

    @classmethod
    def of(cls, setup: Setup, folds: int, may_stream: bool = True) -> "TrainingPlan":
        """Plan the training.

        Args:
            setup: The settings of every shard.
            folds: The number of folds.
            may_stream: Whether candidates with a `Trainer` are to be shown all the rows.

        Raises:
            InputError: If the control group or an offer type is too rare for a shard.
        """
        design = setup.design
        capacity = shard_rows(setup)
        rarest_share = np.bincount(design.offer_types + 1, design.shares).min()
        if capacity * rarest_share < _FEWEST_SHARD_ROWS:
            raise InputError(
                f"The control group or an offer type is too small a share of the rows to appear in a training shard of "
                f"{capacity:,}. Estimate on a sample that keeps all its rows and fewer of the others."
            )
        training_rows = float(design.rows.sum() * (folds - 1) / folds)
        on_shards = cls(folds, training_rows, min(ceil(training_rows), capacity))
        capacity = int(_STREAMING_CAPACITY * capacity)
        if training_rows <= capacity or not (may_stream and setup.has_candidates):
            return on_shards

        validation_rows = int(np.clip(_VALIDATION_SHARE * training_rows, capacity / 4, capacity))
        other_rows = training_rows - validation_rows
        wanted = max(_SMALLER_SHARD * SHARD_ROWS, _LEAST_SHARD_SHARE * training_rows, _FEWEST_SHARD_ROWS / rarest_share)
        smaller_shard = int(min(wanted, capacity, other_rows))
        streaming = [estimator for estimator in setup.estimators if isinstance(estimator, StreamingEstimator)]
        if not any(estimator.suits(smaller_shard, setup.effort) for estimator in streaming):
            return on_shards
        tasks = min(ceil(other_rows / chunk_rows(setup) / _CHUNKS_PER_TASK), _MOST_TASKS)
        chunks = ceil(other_rows / tasks / chunk_rows(setup))
        return cls(folds, training_rows, smaller_shard, validation_rows, tasks, chunks)

    @property
    def has_more_rows(self) -> bool:
        """Whether some training rows are outside the shard."""
        return self.shard_rows < self.training_rows

    @property
    def task_rows(self) -> int:
        """About how many rows one task streams."""
        return ceil((self.training_rows - self.validation_rows) / self.tasks)

    def in_validation(self, fold: int, rows: Table) -> Mask:
        """Mark a fold's validation rows. They go by the draws of their units, so that clusters stay whole."""
        return (rows["fold"] != fold) & (self._place(fold, rows["unit_draw"]) < self._validation_width)

    def in_shard(self, fold: int, rows: Table) -> Mask:
        """Mark the rows of a fold's shard. Its window follows that of the validation rows."""
        place = self._place(fold, rows["draw"])
        end = self._validation_width + self.shard_rows / self.training_rows
        return self._is_learnt_from(fold, rows) & (place >= self._validation_width) & (place < end)

    def outside_shard(self, fold: int, rows: Table) -> Mask:
        """Mark the training rows that are neither in a fold's shard nor set aside."""
        return self._is_learnt_from(fold, rows) & ~self.in_shard(fold, rows)

    def in_task(self, fold: int, task: int, rows: Table) -> Mask:
        """Mark one task's share of all the training rows that are not set aside."""
        place = (rows["draw"] * _FINE_DIGITS) % 1 * self.tasks
        return self._is_learnt_from(fold, rows) & (place >= task) & (place < task + 1)

    @property
    def _validation_width(self) -> float:
        return self.validation_rows / self.training_rows

    def _is_learnt_from(self, fold: int, rows: Table) -> Mask:
        return (rows["fold"] != fold) & ~self.in_validation(fold, rows)

    def _place(self, fold: int, draw: Any) -> Any:
        """Turn draws round the circle, so that each fold's windows start somewhere else."""
        return (draw + fold / self.folds) % 1
