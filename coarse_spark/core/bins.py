"""Placing many values among a few edges. NumPy's binary search takes several times as long as comparing with each."""

import numpy as np

from coarse_spark.core.curves import Array


def edges_reached(values: Array, edges: Array) -> Array:
    """(N,): how many of the ascending edges, at most 255, are at or below each value; 0 for NaN."""
    return _reached(values, _bounds(edges, np.result_type(values.dtype, np.float32)))


class Interpolation:
    """What `np.interp` gives, for knots that are used again and again."""

    def __init__(self, knots: Array, heights: Array) -> None:
        widths = np.diff(knots)
        self._knots, self._single = knots, _bounds(knots, np.dtype(np.float32))
        self._slopes = np.concatenate([[0], np.diff(heights) / np.where(widths > 0, widths, np.inf), [0]])
        self._starts, self._heights = np.append(knots[0], knots), np.append(heights[0], heights)

    def __call__(self, values: Array) -> Array:
        piece = _reached(values, self._single if values.dtype == np.float32 else self._knots)
        result = values.astype(float)
        result.clip(self._knots[0], self._knots[-1], out=result)
        result -= self._starts.take(piece)
        result *= self._slopes.take(piece)
        result += self._heights.take(piece)
        return result


def _bounds(edges: Array, dtype: np.dtype) -> Array:
    """Rounded up, an edge splits single-precision values just as before."""
    with np.errstate(over="ignore"):
        bounds = edges.astype(dtype)
    return np.where(bounds < edges, np.nextafter(bounds, dtype.type(np.inf)), bounds)


def _reached(values: Array, bounds: Array) -> Array:
    is_reached = np.ascontiguousarray(values) >= bounds[:, None]
    return is_reached.view(np.uint8).sum(axis=0, dtype=np.uint8).astype(np.intp)
