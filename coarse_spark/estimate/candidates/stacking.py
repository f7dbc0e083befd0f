"""Weighting candidate models of the effects by their doubly robust loss on rows that they were not fitted on."""

import numpy as np

from coarse_spark.core import CONTROL, Array
from coarse_spark.estimate.candidates.effects import Comparison
from coarse_spark.evaluate.scores import doubly_robust

CANDIDATES = ("glm", "additive", "average")
_STEPS = 20  # the weights tried are multiples of one over this
_LEAST_WEIGHT = 0.1  # a smaller one is not worth the time to score its model
# A Dirichlet prior. Under 1 favours a single winner; the first two shrink themselves, and seldom need the third.
_CONCENTRATION = np.array([0.7, 0.4, 0.2])


def stack(comparisons: list[tuple[Comparison, Array]], precision: Array, clusters: Array | None) -> Array:
    """The weights of the `CANDIDATES`. Each type comes with its left-out effects, (candidates, arms of the type, rows).

    They are the posterior mean, so that they move gradually as the evidence grows. `precision` is (N,), and lets the
    rows with the noisiest outcomes count for less.
    """
    curvature, slopes = np.zeros((len(CANDIDATES), len(CANDIDATES))), np.zeros((len(precision), len(CANDIDATES)))
    for rows, effects in comparisons:
        weights, even = rows.weights * precision[rows.places], effects.mean(axis=0)
        shares = np.bincount(rows.arm, rows.weights, len(even) + 1) / rows.weights.sum()
        # The outcome is already less what the features predict of all arms together.
        expected = np.vstack([np.zeros(len(rows.arm)), even])[rows.arm, np.arange(len(rows.arm))]
        expected -= rows.share_of_all * (shares[1:] / shares[1:].sum()) @ (even - even.mean(axis=1, keepdims=True))
        expected += np.average(rows.outcome - expected, weights=rows.weights)
        for arm, predicted in enumerate(even, start=1):
            contrast = 1.0 * (rows.arm == arm) - (rows.arm == CONTROL)
            scores = doubly_robust(predicted, contrast, rows.outcome, expected, shares[rows.arm])
            apart = effects[:, arm - 1] - predicted
            curvature += shares[arm] * (apart * weights) @ apart.T
            slopes[rows.places] += shares[arm] * (apart * weights * (scores - predicted)).T
    if clusters is not None:
        slopes = np.column_stack([np.bincount(clusters, part) for part in slopes.T])
    inverse = np.linalg.pinv(curvature, 1e-9)
    noise = np.trace(inverse @ slopes.T @ slopes) / max(np.trace(inverse @ curvature), 1)
    grid = np.array([(i, j, _STEPS - i - j) for i in range(_STEPS + 1) for j in range(_STEPS + 1 - i)]) / _STEPS
    loss = ((grid @ curvature) * grid).sum(axis=1) - 2 * grid @ slopes.sum(axis=0)
    posterior = np.exp((loss.min() - loss) / (2 * noise + 1e-300) + np.log(grid + 0.2 / _STEPS) @ (_CONCENTRATION - 1))
    mean = posterior @ grid / posterior.sum()
    mean[mean < _LEAST_WEIGHT] = 0
    return mean / mean.sum()
