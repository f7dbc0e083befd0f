"""Keeping the expected value of a `paid_on` column in its range at levels beyond those tested."""

from dataclasses import dataclass
from typing import Any

import numpy as np

Array = np.ndarray[Any, Any]

# Where the value is worked out beyond the arms, in multiples of their range. Between these it is interpolated.
_DISTANCES = np.array([0.125, 0.25, 0.5, 1, 2, 4])


@dataclass(frozen=True)
class PaidRange:
    """How the expected value of a `paid_on` column goes on beyond the tested levels.

    Across the arms the expected value is a line in the response. Beyond them a falling line would soon promise an offer
    that costs nothing, so it stays flat. A rising line goes on rising, up to the column's ceiling if it has one.

    Attributes:
        tested: The lowest and the highest response that was tested.
        knots: Ascending responses beyond those, at which the value is worked out.
    """

    tested: tuple[float, float]
    knots: tuple[float, ...]

    @classmethod
    def of(cls, tested: Array, offered: Array, has_ceiling: bool) -> "PaidRange":
        """Place the knots.

        Args:
            tested: (A,) the arms' responses.
            offered: The responses of the levels that may be offered.
            has_ceiling: Whether the column has a ceiling. Only that bends the line, and so needs knots along the way.

        Returns:
            The range, with its knots among the offered responses.
        """
        low = float(tested.min())
        high = float(tested.max())
        distances = (high - low) * _DISTANCES if has_ceiling else np.zeros(0)
        knots = np.concatenate([low - distances, high + distances, [offered.min(), offered.max()]])
        knots = np.unique(knots.clip(offered.min(), offered.max()))
        return cls((low, high), tuple(knots[(knots < low) | (knots > high)].tolist()))

    def basis(self, response: Array) -> list[Array | float]:
        """Return the line's two terms and then each knot's weight, at these responses."""
        nodes = np.union1d(self.tested, self.knots)
        weights = (np.interp(response, nodes, nodes == knot) for knot in self.knots)
        return [1.0, np.clip(response, *self.tested), *weights]

    def coefficients(self, line: Array, ceiling: float | None) -> Array:
        """Turn each customer's line into coefficients on `basis`.

        Args:
            line: (2, N) intercepts and slopes.
            ceiling: The most that the column can be, if there is a most.

        Returns:
            (2 + knots, N): the line, then what each knot adds to the nearest arm's value.
        """
        intercept, slope = line
        knots = np.array(self.knots)[:, None]
        at_nearest_arm = intercept + slope * knots.clip(*self.tested)
        at_knots = intercept + slope * knots
        if ceiling is not None:
            at_knots = np.minimum(at_knots, ceiling)
        return np.vstack([line, np.maximum(at_knots - at_nearest_arm, 0)])
