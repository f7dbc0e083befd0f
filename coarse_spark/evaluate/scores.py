"""The doubly robust score."""

from dataclasses import dataclass

import numpy as np

from coarse_spark.core import CONTROL, Array, Batch, ConcaveCurve, Design
from coarse_spark.core.matrix import untested_column
from coarse_spark.evaluate.intervals import Totals, tally


def doubly_robust(
    predicted: Array | float, contrast: Array, outcome: Array, expected: Array | float, propensity: Array
) -> Array:
    """(..., N) scores whose mean estimates an effect, if either the model or the propensities are right.

    `predicted` is the model's effect for each row. It is corrected by the model's error in the arm that the row was in,
    `outcome - expected`, over the row's chance of that arm. `contrast` is the arm's weight in the effect: 1 if the row
    got the very offer being valued, -1 for a control, and 0 if its arm says nothing of it. All are (..., N).
    estimate/scoring.py predicts `expected`, and `Design.contrast` gives the weights.
    """
    return predicted + contrast * (outcome - expected) / propensity


def paid_errors(design: Design) -> dict[int, str]:
    """For each type with `paid_on`, the column of what a row was paid on, less what the model expected."""
    return {d: f"paid_error_{d}" for d, curve in enumerate(design.curves) if curve.paid_on}


@dataclass(frozen=True)
class Scorer:
    """Scores and tallies a batch of an experiment's rows. One without an arm or an outcome weighs nothing."""

    design: Design
    clusters: int = 0  # how many to tally by; 0 where rows were randomised one by one
    propensity: str = "stated"  # the column in use
    kept: tuple[float, float] | None = None  # a row whose raw outcome lies outside these weighs nothing either

    @property
    def needs(self) -> list[str]:
        by_type = [*map(untested_column, self.design.gapped_types), *paid_errors(self.design).values()]
        optional = ["place"] * bool(self.clusters) + ["raw_outcome"] * bool(self.kept)
        return ["arm", "outcome", "expected", self.propensity, *by_type, *optional]

    def weights(self, batch: Batch) -> Array:
        counts = batch.columns["arm"] >= 0
        if self.kept:
            counts &= (batch.columns["raw_outcome"] >= self.kept[0]) & (batch.columns["raw_outcome"] <= self.kept[1])
        return batch.weights * counts

    def untested(self, batch: Batch) -> Array:
        """(D, N), as `Design.untested` gave it."""
        untested = np.zeros((len(self.design.curves), len(batch.weights)), dtype=np.int64)
        for d in self.design.gapped_types:
            untested[d] = batch.columns[untested_column(d)]
        return untested

    def scores(self, batch: Batch, predicted: Array | float, contrast: Array) -> Array:
        outcomes = (batch.columns[name] for name in ("outcome", "expected", self.propensity))
        return np.where(batch.columns["arm"] >= 0, doubly_robust(predicted, contrast, *outcomes), 0)

    def cost_errors(self, batch: Batch, offers: Array, untested: Array) -> Array:
        """(N,): what the observed payments add to the model's cost of (N, D) offers."""
        arm, errors = batch.columns["arm"], np.zeros(len(offers))
        for d, name in paid_errors(self.design).items():
            alone = np.where(np.arange(offers.shape[1]) == d, offers, np.nan)
            if isinstance(self.design.curves[d], ConcaveCurve):
                # Beyond the arms it is no longer a line, so only the nearest arm's error corrects it.
                levels = self.design.levels[self.design.open_arms(d)]
                alone = alone.clip(levels.min(), levels.max())
            # It is paid on all of the column, and not only on what the offer adds to the control group's.
            is_measured = self.design.available(untested)[:, self.design.arms_of(d)].any(axis=1)
            weight = self.design.contrast(alone, arm, untested) + (arm == CONTROL) * is_measured
            rate = batch.rate(d) * np.abs(np.nan_to_num(offers[:, d])) ** self.design.curves[d].cost_exponent
            errors += doubly_robust(0, rate * weight, batch.columns[name], 0, batch.columns[self.propensity])
        return np.where(arm >= 0, errors, 0)

    def tally(self, batch: Batch, scores: Array, among: Array | bool = True) -> Array:
        clusters = batch.columns["place"] % self.clusters if self.clusters else None
        return tally(scores, self.weights(batch) * among, clusters, self.clusters)

    def tally_shape(self, scores: int) -> tuple[int, int]:
        return (self.clusters, scores + 1) if self.clusters else (scores + 2, scores + 2)

    def totals(self, sums: Array) -> Totals:
        return Totals(sums, bool(self.clusters))
