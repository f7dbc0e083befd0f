"""Keeping the expected value of a `paid_on` column in its range at levels beyond those tested."""

from dataclasses import dataclass
from typing import Any

import numpy as np

Array = np.ndarray[Any, Any]


@dataclass(frozen=True)
class PaidRange:
    """The lowest and the highest response among the arms that were `tested`, and among the levels `offered`.

    Across the arms the expected value is a line in the response. Beyond them a falling line would soon promise an offer
    that costs nothing, so it stays flat. A rising line goes on rising, up to the column's ceiling if it has one.
    """

    tested: tuple[float, float]
    offered: tuple[float, float]

    def basis(self, response: Array) -> tuple[float, Array, Array, Array]:
        """The line's two terms, then how far each response is on the way from the arms to each end of `offered`."""
        below = _share_of_way(self.tested[0] - response, self.tested[0] - self.offered[0])
        above = _share_of_way(response - self.tested[1], self.offered[1] - self.tested[1])
        return 1.0, np.clip(response, *self.tested), below, above

    def coefficients(self, line: Array, ceiling: float | None) -> Array:
        """(2, N) intercepts and slopes -> (4, N), with what the value gains on the way to each end."""
        intercept, slope = line
        at_last_arm = intercept + slope * np.array(self.tested)[:, None]
        at_end = intercept + slope * np.array(self.offered)[:, None]
        if ceiling is not None:
            at_end = np.minimum(at_end, ceiling)
        return np.vstack([line, np.maximum(at_end - at_last_arm, 0)])


def _share_of_way(distance: Array, length: float) -> Array:
    if length <= 0:
        return np.zeros_like(distance)
    return np.clip(distance / length, 0, 1)
