"""The outcome's model: what the features predict of it over all arms together, fitted on one shard.

Shapes use N for rows and A for arms.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from coarse_spark.core import Array, Design
from coarse_spark.estimate.adjustment import Adjustment, fit_adjustment, without_habits
from coarse_spark.estimate.candidates.families import Family
from coarse_spark.estimate.candidates.glm import Glm
from coarse_spark.estimate.candidates.glm_estimator import free_shapes
from coarse_spark.estimate.candidates.glm_fitting import GlmFit, fit_glm
from coarse_spark.estimate.comparisons import comparisons_of
from coarse_spark.estimate.regression.groups import (
    GroupMeans,
    fit_confounders,
    fit_group_means,
    group_average,
    two_way_means,
)
from coarse_spark.estimate.regression.predictors import Predictor
from coarse_spark.estimate.rows import Rows, Setup, effect_weights

if TYPE_CHECKING:
    from coarse_spark.estimate.regression.learners import Fit, Learner

_NEGLIGIBLE_SLOPE = 3e-3  # on a standardised term; a smaller one is not worth the time to compute it
_TINY = 1e-300  # keeps a divisor above 0


@dataclass(frozen=True)
class OutcomeModel:
    """Predicts the outcomes of held-out rows.

    Attributes:
        predictor: The control group's mean, plus how a continuous outcome's mean over all arms varies.
        groups: What features with many values add.
        glm: Gives the mean over all arms of any other outcome.
        adjustment: What strata add, and the columns that are only adjusted for.
        family: The kind of outcome.
        training_range: What the outcomes were clipped to.
    """

    predictor: Predictor
    groups: list[GroupMeans]
    glm: Glm | None
    adjustment: Adjustment
    family: Family
    training_range: tuple[float, float]

    def predict(self, setup: Setup, rows: Rows, at_arms: Array | None = None) -> Array:
        """Predict the mean outcome over the arms, less their average effects.

        Args:
            setup: The settings of every shard.
            rows: N rows.
            at_arms: (A, N) what `glm` predicts, if that is at hand.

        Returns:
            (N,) outcomes.
        """
        design = setup.design
        features = np.asfortranarray(rows.features)
        covariates = rows.covariates
        outcome = sum((means(covariates)[:, 0] for means in self.groups), self.predictor(features))
        if self.glm:
            outcome += design.shares @ (self.glm.predict(design, features) if at_arms is None else at_arms)
        if setup.strata or setup.context.names:
            outcome += self.adjustment.predict(setup, rows)
        return outcome


@dataclass(frozen=True)
class OutcomeFit:
    """The outcome's model, and what it says of its own shard's rows when each is left out.

    Attributes:
        model: For other rows.
        residual: (N,) each outcome less what the features predict of it.
        precision: (N,) roughly one over each outcome's variance.
        baseline: Of a continuous outcome: its predictor, and (N,) predictions about the mean.
        glm: Of any other outcome: its GLM, and (A, N) predictions.
    """

    model: OutcomeModel
    residual: Array
    precision: Array
    baseline: "Fit | None"
    glm: tuple[GlmFit, Array] | None

    @property
    def has_confounder(self) -> bool:
        """Whether a feature with many values goes with both the arm and the outcome."""
        return any(means.unadjusted for means in self.model.groups)

    def factor_baselines(self) -> list[Predictor]:
        """For each of the family's factors, what all arms share of its linear predictor, up to a constant."""
        if self.glm is None:
            assert self.baseline
            return [Predictor().plus(self.baseline[0], 1 / self.model.family.unit)]
        glm = self.glm[0].glm
        baselines = []
        for factor in glm.factors:
            pairs = zip(factor.slopes, glm.terms, strict=True)
            linear = Predictor(parts=[(slope, term) for slope, term in pairs if abs(slope) > _NEGLIGIBLE_SLOPE])
            baselines.append(linear.plus(factor.boosted, 1))
        return baselines


def fit_outcome(
    setup: Setup,
    rows: Rows,
    learner: "Learner",
    on_covariates: "Learner",
    family: Family,
    training_range: tuple[float, float],
    weights: Array,
    kind: Array,
) -> OutcomeFit:
    """Predict the outcome from the features, and take the prediction off.

    Args:
        setup: The settings of every shard.
        rows: The shard's N rows.
        learner: The regression on their features.
        on_covariates: The regression on all their covariates.
        family: The kind of outcome to model.
        training_range: What their outcomes have been clipped to.
        weights: (N,) inverse-propensity weights.
        kind: (N,) the same for customers who could have got the same arms.

    Returns:
        The model, and its left-out predictions.
    """
    design = setup.design
    arm = rows.arm
    predictor = Predictor()
    baseline = None
    glm = None
    if family.name == "continuous":
        arm_means, _ = two_way_means(rows.outcome, arm, kind, weights)
        baseline = learner.fit(np.arange(len(arm)), rows.outcome - arm_means, weights)
        predictor, predicted = baseline
    else:
        shapes = free_shapes(comparisons_of(setup, rows, rows.outcome, weights, kind, learner.clusters), design)
        glm = fit_glm(design, learner, family, arm, rows.outcome, effect_weights(design, rows, weights), shapes)
        predicted = design.shares @ glm[1]
    adjustment, residual = fit_adjustment(setup, rows, on_covariates, rows.outcome - predicted, weights)
    groups, residual = _group_means(setup, rows, residual)
    control_mean = _control_mean(residual, arm, weights)
    if setup.customers_repeat:
        residual = without_habits(rows, residual)
    # Kinds of customer differ in their arms, so whatever the features missed of them would pass for an effect.
    residual -= two_way_means(residual, arm, kind, weights)[1]
    predictor = predictor.plus(Predictor(control_mean), 1)
    model = OutcomeModel(predictor, groups, glm[0].glm if glm else None, adjustment, family, training_range)
    return OutcomeFit(model, residual, precision_of(family, predicted), baseline, glm)


def _control_mean(values: Array, arm: Array, weights: Array) -> float:
    """Find the control group's weighted mean of (N,) values, or 0 if it has no rows."""
    is_control = arm == Design.baseline
    return float(weights @ (values * is_control) / (weights @ is_control or np.inf))


def _group_means(setup: Setup, rows: Rows, residual: Array) -> tuple[list[GroupMeans], Array]:
    """What features with many values add to the outcome's model, and the residual after that."""
    groups: list[GroupMeans] = []
    if setup.clustered:  # the rows of a new cluster would gain nothing
        return groups, residual
    covariates = rows.covariates
    if setup.estimate_propensity:
        groups, fixed = fit_confounders(covariates, residual, rows.arm, len(setup.design.arms), rows.weight)
        residual = residual - fixed
    errors = residual - group_average(residual, rows.arm, rows.weight)
    confounders = {means.feature for means in groups}
    others = [index for index in range(covariates.shape[1]) if index not in confounders]
    shrunken, random_effects = fit_group_means(covariates, errors[:, None], rows.weight, others)
    return groups + shrunken, residual - random_effects[:, 0]


def precision_of(family: Family, mean: Array) -> Array:
    """Roughly one over the variance of outcomes with (N,) means, tempered so that those who spend most still count."""
    if family.name == "continuous":
        return np.ones(len(mean))
    size = np.abs(mean - family.origin)
    return 1 / (size + size.mean() + _TINY)
