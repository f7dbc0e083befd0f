"""Keeping the expected value of a `paid_on` column in its range at levels beyond those tested."""

from dataclasses import dataclass
from typing import Any

import numpy as np

Array = np.ndarray[Any, Any]

# Where the value is worked out beyond the arms, in multiples of their range. Between these it is interpolated.
_DISTANCES = np.array([0.125, 0.25, 0.5, 1, 2, 4])


@dataclass(frozen=True)
class PaidRange:
    """The lowest and the highest response that was `tested`, and the ascending responses of some `knots` beyond those.

    Across the arms the expected value is a line in the response. Beyond them a falling line would soon promise an offer
    that costs nothing, so it stays flat. A rising line goes on rising, up to the column's ceiling if it has one.
    """

    tested: tuple[float, float]
    knots: tuple[float, ...]

    @classmethod
    def of(cls, tested: Array, offered: Array, has_ceiling: bool) -> "PaidRange":
        """From the responses of the arms and of the levels that may be offered. Only a ceiling bends the line."""
        low = float(tested.min())
        high = float(tested.max())
        distances = (high - low) * _DISTANCES if has_ceiling else np.zeros(0)
        knots = np.concatenate([low - distances, high + distances, [offered.min(), offered.max()]])
        knots = np.unique(knots.clip(offered.min(), offered.max()))
        return cls((low, high), tuple(knots[(knots < low) | (knots > high)].tolist()))

    def basis(self, response: Array) -> list[Array | float]:
        """The line's two terms, then each knot's weight."""
        nodes = np.union1d(self.tested, self.knots)
        weights = (np.interp(response, nodes, nodes == knot) for knot in self.knots)
        return [1.0, np.clip(response, *self.tested), *weights]

    def coefficients(self, line: Array, ceiling: float | None) -> Array:
        """(2, N) intercepts and slopes -> (2 + knots, N), with what each knot adds to the nearest arm's value."""
        intercept, slope = line
        knots = np.array(self.knots)[:, None]
        at_nearest_arm = intercept + slope * knots.clip(*self.tested)
        at_knots = intercept + slope * knots
        if ceiling is not None:
            at_knots = np.minimum(at_knots, ceiling)
        return np.vstack([line, np.maximum(at_knots - at_nearest_arm, 0)])
