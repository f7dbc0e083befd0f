import numpy as np
import pytest

from coarse_spark.core.bins import Interpolation, edges_reached


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("count", [1, 2, 17, 100])
def test_bins_and_interpolation_equal_numpys(dtype, count):
    rng = np.random.default_rng(count)
    knots, heights = np.sort(rng.normal(size=count).round(1)), rng.normal(size=count)  # some knots repeat
    values = np.concatenate([rng.normal(0, 2, 500), knots, [np.inf, -np.inf]]).astype(dtype)
    np.testing.assert_array_equal(edges_reached(values, knots), np.searchsorted(knots, values.astype(float), "right"))
    np.testing.assert_allclose(Interpolation(knots, heights)(values), np.interp(values, knots, heights), atol=1e-12)
    gap = np.array([np.nan], dtype)
    assert edges_reached(gap, knots) == 0 and np.isnan(Interpolation(knots, heights)(gap))
