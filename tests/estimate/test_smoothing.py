import numpy as np
import pytest

from coarse_spark.estimate.regression.smoothing import smoothed

LEVELS = np.append(0, np.linspace(1, 10, 12))


def errors(truth, noise):
    """The mean squared errors of the raw effects and of the smoothed ones, over many experiments."""
    observed = truth + noise * np.random.default_rng(0).normal(size=(60, len(truth)))
    fitted = np.array([smoothed(means, np.full(len(truth), noise**2), LEVELS) for means in observed])
    return [np.mean((means - means[:, :1] - truth + truth[0]) ** 2) for means in (observed, fitted)]


@pytest.mark.parametrize("truth", [-0.3 * LEVELS, np.log1p(LEVELS), 0 * LEVELS])
def test_a_smooth_curve_is_found_far_better_than_by_its_arms(truth):
    raw, smooth = errors(truth, noise=1.0)
    assert smooth < 0.6 * raw


@pytest.mark.parametrize("truth", [12.0 * (LEVELS > 6), 8.0 * (LEVELS > 0), 9.0 * (np.abs(LEVELS - 5) < 1)])
def test_a_clear_step_or_peak_is_kept(truth):
    raw, smooth = errors(truth, noise=0.3)
    assert smooth < 1.1 * raw
