"""Candidates that learn from any number of rows, one chunk after another, in bounded memory.

On a shard such a candidate is cross-validated like any other. Where there are more rows, its `Trainer` starts afresh on
the executors and is shown all of them: see estimate/all_rows.py.
"""

from abc import abstractmethod

import numpy as np

from coarse_spark.estimate.candidates.interface import Candidate, Chunk, CurveEstimator, Shard, Trainer, Workload

_PARTS = 3  # of the cross-validation within a shard


class StreamingEstimator(CurveEstimator):
    """An estimator that is defined by its trainer."""

    @abstractmethod
    def trainer(self, shard: Shard) -> Trainer:
        """Make a trainer from what the shard shows of the features and the outcome. It must hold none of the rows."""

    def fit(self, shard: Shard) -> Candidate:
        """Train on all of the shard, and without each part of it in turn to predict that part."""
        trainer = self.trainer(shard)
        rows = shard.rows
        everyone = Chunk(rows.features, rows.arm, rows.outcome, shard.weights, shard.learner.clusters)
        model = trainer.learn(None, everyone, Workload(len(rows.arm)))
        if shard.is_validated:
            return Candidate(model, left_out=None, trainer=trainer)

        part = shard.learner.parts(np.arange(len(rows.arm)), _PARTS)
        left_out = np.empty((len(shard.design.arms), len(rows.arm)))
        for k in range(_PARTS):
            others = everyone.at(part != k)
            without_part = trainer.learn(None, others, Workload(len(others.arm), seed=k + 1))
            left_out[:, part == k] = without_part.predict(shard.design, rows.features[part == k])
        return Candidate(model, shard.effects_of(left_out), trainer=trainer)
