"""Smoothing the mean outcomes of many arms along their levels, so that the best level is not just the luckiest.

The means are taken to lie on a line, plus a step for any offer at all, plus a random walk. The sizes of the step and of
the walk are averaged over by how well they explain the means, so arms that clearly leave the line are left as they are.
"""

import itertools

import numpy as np

from coarse_spark.core import Array

# The standard deviations that are tried for the step, and for the walk over all the levels, in typical standard errors.
_SCALES = np.array([0.0, 0.5, 1, 2, 4, 8, 16, 64, 256, 1024])


def smoothed(means: Array, variances: Array, responses: Array) -> Array:
    """Give the arms' posterior means (Gaussian process regression, with a flat prior on the line).

    Args:
        means: (A,) each arm's mean outcome. The baseline's is first.
        variances: (A,) those of the means, all above 0.
        responses: (A,) each arm's place along the levels, which is 0 for the baseline.

    Returns:
        (A,) the smoothed means.
    """
    places = responses / np.ptp(responses)
    line = np.column_stack([np.ones(len(places)), places])
    step = np.outer(places != 0, places != 0)
    # The walk starts at the baseline, and goes its own way on each side.
    walk = np.minimum.outer(np.abs(places), np.abs(places)) * (np.outer(places, places) > 0)
    typical_variance = np.median(variances)

    log_likelihoods = []
    fits = []
    for step_scale, walk_scale in itertools.product(_SCALES, repeat=2):
        covariance = typical_variance * (step_scale**2 * step + walk_scale**2 * walk) + np.diag(variances)
        precision = np.linalg.inv(covariance)
        information = line.T @ precision @ line
        residual = means - line @ np.linalg.solve(information, line.T @ precision @ means)
        log_determinants = np.linalg.slogdet(covariance)[1] + np.linalg.slogdet(information)[1]
        log_likelihoods.append(-(residual @ precision @ residual + log_determinants) / 2)  # restricted, as in REML
        fits.append(means - variances * (precision @ residual))
    weights = np.exp(np.array(log_likelihoods) - max(log_likelihoods))
    return np.average(fits, axis=0, weights=weights)
