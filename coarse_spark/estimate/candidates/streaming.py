"""Candidates that learn from any number of rows, one chunk after another, in bounded memory.

On a shard such a candidate is cross-validated like any other. Where there are more rows, its `Trainer` starts afresh on
the executors and is shown all of them: see estimate/all_rows.py.
"""

from abc import abstractmethod

import numpy as np

from coarse_spark.estimate.candidates.interface import Candidate, Chunk, CurveEstimator, Shard, Trainer, Workload


class StreamingEstimator(CurveEstimator):
    """An estimator that is defined by its trainer."""

    @abstractmethod
    def trainer(self, shard: Shard) -> Trainer:
        """Make a trainer from what the shard shows of the features and the outcome. It must hold none of the rows."""

    def fit(self, shard: Shard) -> Candidate:
        """Train on all of the shard, and without each of its held parts in turn to predict that part."""
        trainer = self.trainer(shard)
        rows = shard.rows
        everyone = Chunk(rows.features, rows.arm, rows.outcome, shard.weights, shard.learner.clusters)
        model = trainer.learn(None, everyone, Workload(len(rows.arm)))
        if shard.is_validated:
            return Candidate(model, left_out=None, trainer=trainer)

        left_out = np.zeros((len(shard.design.arms), len(rows.arm)))
        for k, is_held in enumerate(shard.held_parts):
            others = everyone.at(~is_held)
            without_part = trainer.learn(None, others, Workload(len(others.arm), seed=k + 1))
            wanted = is_held | (k == 0)  # a row that no part holds is not judged, but needs some prediction
            left_out[:, wanted] = without_part.predict(shard.design, np.asfortranarray(rows.features[wanted]))
        return Candidate(model, shard.effects_of(left_out), trainer=trainer)
