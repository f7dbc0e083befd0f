"""What strata, and columns that are only adjusted for, add to the outcome's model. No policy sees any of it.

Shapes use N for rows and S for strata.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from coarse_spark.core import Array
from coarse_spark.estimate.regression.groups import group_average, two_way_means
from coarse_spark.estimate.regression.predictors import Predictor
from coarse_spark.estimate.rows import Rows, Setup

if TYPE_CHECKING:
    from coarse_spark.estimate.regression.learners import Learner

_PRIOR_ROWS = (0.5, 1_000.0)  # the least and the most that a group's mean is shrunk by, in rows


@dataclass(frozen=True)
class Adjustment:
    """What is added to a prediction of the outcome from the features.

    Attributes:
        by_stratum: (S + 1,) each stratum's mean, and then 0 for one that is not known. None without strata.
        predictor: Of what is left, from all the covariates.
    """

    by_stratum: Array | None
    predictor: Predictor

    def predict(self, setup: Setup, rows: Rows) -> Array:
        """The (N,) amounts for these rows."""
        amounts = self.predictor(np.asfortranarray(rows.covariates))
        if setup.strata and self.by_stratum is not None:
            amounts = amounts + self.by_stratum[setup.strata.places(rows.stratum)]
        return amounts


def fit_adjustment(
    setup: Setup, rows: Rows, learner: "Learner", residual: Array, weights: Array
) -> tuple[Adjustment, Array]:
    """Fit what the strata and the other covariates explain of the outcome, beyond the features.

    Args:
        setup: The settings of every shard.
        rows: The shard's N rows.
        learner: The regression on their covariates.
        residual: (N,) each outcome, less what the features predict of it.
        weights: (N,) inverse-propensity weights.

    Returns:
        The adjustment, and the (N,) residual once it is taken off, with each row left out of its own.
    """
    by_stratum = None
    if setup.strata:
        place = setup.strata.places(rows.stratum)
        by_stratum, left_out = _shrunken_means(residual, rows.arm, place, len(setup.strata.codes), rows.weight)
        residual = residual - left_out
    predictor = Predictor()
    if rows.context.size:
        errors = residual - group_average(residual, rows.arm, weights)
        predictor, left_out = learner.fit(np.arange(len(errors)), errors, weights)
        residual = residual - left_out
    return Adjustment(by_stratum, predictor), residual


def without_habits(rows: Rows, residual: Array) -> Array:
    """Take off each customer's own level, as their other waves show it, which sharpens the effects that are learnt.

    A held-out customer is new to the model, so no prediction can use this.

    Args:
        rows: The shard's N rows, whose `unit` is the customer.
        residual: (N,) what the models leave of each outcome.

    Returns:
        (N,) what is left then.
    """
    customers, place = np.unique(rows.unit, return_inverse=True)
    return residual - _shrunken_means(residual, rows.arm, place, len(customers), rows.weight)[1]


def _shrunken_means(residual: Array, arm: Array, place: Array, count: int, weights: Array) -> tuple[Array, Array]:
    """Fit the mean of each of `count` groups within arms, shrunk by empirical Bayes. `place` is each row's group.

    Returns:
        The (count + 1,) means, of which the last is 0; and for each of the N rows, its group's mean without it.
    """
    weights = weights / weights.mean()
    arm_means, _ = two_way_means(residual, arm, place, weights)
    errors = residual - arm_means
    errors = errors - np.average(errors, weights=weights)
    weighted = weights * errors
    sums = np.bincount(place, weighted, count + 1)
    sizes = np.bincount(place, weights, count + 1)

    # The products of different rows of a group estimate the variance among groups.
    pairs = np.sum(sizes**2) - np.sum(weights**2)
    between_variance = (np.sum(sums**2) - np.sum(weighted**2)) / pairs if pairs > 0 else 0.0
    within_variance = np.average(errors**2, weights=weights) - between_variance
    prior_rows = np.clip(within_variance / between_variance if between_variance > 0 else np.inf, *_PRIOR_ROWS)
    left_out = (sums[place] - weighted) / (sizes[place] - weights + prior_rows)
    return sums / (sizes + prior_rows), left_out
