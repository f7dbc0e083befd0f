"""The GLM as a candidate, and how any GLM learns from more rows."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from coarse_spark.core import Array, Design, FreeCurve
from coarse_spark.estimate.candidates.effects import Comparison
from coarse_spark.estimate.candidates.glm import Glm
from coarse_spark.estimate.candidates.glm_fitting import GlmFit, fit_glm
from coarse_spark.estimate.candidates.interface import Candidate, CurveEstimator, Refit, Shard

if TYPE_CHECKING:
    from coarse_spark.estimate.rows import Rows


class GlmEstimator(CurveEstimator):
    """An offer moves the outcome on its family's scale, such as the odds of buying."""

    name = "glm"
    model_class = Glm
    concentration = 0.7

    def fit(self, shard: Shard) -> Candidate:
        """Fit the GLM on a continuous outcome's baseline. Any other outcome's model is this GLM already."""
        outcome = shard.outcome
        if outcome.glm is not None:
            fit, at_arms = outcome.glm
        else:
            rows = shard.rows
            shapes = free_shapes(shard.comparisons, shard.design)
            fit, at_arms = fit_glm(
                shard.design,
                shard.learner,
                outcome.model.family,
                rows.arm,
                rows.outcome,
                shard.weights,
                shapes,
                outcome.baseline,
            )
        return Candidate(fit.glm, shard.effects_of(at_arms), GlmRefit(fit, outcome.model.training_range))


@dataclass(frozen=True)
class GlmRefit(Refit):
    """One more step of Newton's method on a GLM's coefficients.

    Attributes:
        fit: The GLM, with its shard's sums.
        training_range: What its target was clipped to.
        paid: Its target's place in `Design.paid_on`, or None for the outcome.
    """

    fit: GlmFit
    training_range: tuple[float, float]
    paid: int | None = None

    def sums(self, rows: "Rows", weights: Array) -> Array:
        """Return `Glm.sums` of these rows, with a piece for each factor and arm."""
        target = rows.outcome if self.paid is None else rows.paid[:, self.paid]
        sums = self.fit.glm.sums(rows.features, rows.arm, target.clip(*self.training_range), weights)
        factors, arms = sums.shape[:2]
        return sums.reshape(factors * arms, -1)

    def refitted(self, sums: Array) -> Glm:
        """Refit the coefficients, with these sums added to the shard's."""
        return self.fit.with_sums(sums.ravel())

    def for_executors(self) -> "GlmRefit":
        """Drop the shard's sums and the priors."""
        return replace(self, fit=GlmFit(self.fit.glm))


def free_shapes(comparisons: list[Comparison], design: Design) -> dict[int, Array]:
    """Find the (A,) average effects of each type with a free curve and three arms or more. Other arms get 0."""
    shapes = {}
    for d, rows in enumerate(comparisons):
        if isinstance(rows.curve, FreeCurve) and rows.has_both_groups and len(rows.arm_responses) > 2:
            shapes[d] = np.zeros(len(design.arms))
            shapes[d][design.open_arms(d)] = np.nan_to_num(rows.smoothed_arm_effects())
    return shapes
