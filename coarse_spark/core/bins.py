"""Placing many values among a few edges. NumPy's binary search takes several times as long as comparing with each."""

import numpy as np

from coarse_spark.core.curves import Array


def edges_reached(values: Array, edges: Array) -> Array:
    """Count the edges that are at or below each value.

    Args:
        values: (N,) numbers.
        edges: Ascending edges. There may be at most 255, as they are counted in a byte.

    Returns:
        (N,) counts, with 0 for NaN.
    """
    return _reached(values, _bounds(edges, np.result_type(values.dtype, np.float32)))


class Interpolation:
    """Linear interpolation as `np.interp` gives it, for knots that are used again and again.

    Args:
        knots: (knots,) ascending positions.
        heights: (knots,) the value at each.
    """

    def __init__(self, knots: Array, heights: Array) -> None:
        widths = np.diff(knots)
        self._knots = knots
        self._single_precision_knots = _bounds(knots, np.dtype(np.float32))
        # One entry for each piece of the line, with a flat piece before the first knot and after the last.
        self._slopes = np.concatenate([[0], np.diff(heights) / np.where(widths > 0, widths, np.inf), [0]])
        self._starts = np.append(knots[0], knots)
        self._heights = np.append(heights[0], heights)

    def __call__(self, values: Array) -> Array:
        """Interpolate at (N,) values, giving (N,) heights."""
        piece = _reached(values, self._single_precision_knots if values.dtype == np.float32 else self._knots)
        result = values.astype(float)
        result.clip(self._knots[0], self._knots[-1], out=result)
        result -= self._starts.take(piece)
        result *= self._slopes.take(piece)
        result += self._heights.take(piece)
        return result


def _bounds(edges: Array, dtype: np.dtype) -> Array:
    """Convert edges to `dtype`. Rounded up, an edge splits single-precision values just as before."""
    with np.errstate(over="ignore"):
        bounds = edges.astype(dtype)
    return np.where(bounds < edges, np.nextafter(bounds, dtype.type(np.inf)), bounds)


def _reached(values: Array, bounds: Array) -> Array:
    """Count the bounds at or below each of the (N,) values."""
    is_reached = np.ascontiguousarray(values) >= bounds[:, None]
    return is_reached.view(np.uint8).sum(axis=0, dtype=np.uint8).astype(np.intp)
