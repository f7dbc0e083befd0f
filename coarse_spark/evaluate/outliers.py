"""Outcomes so large that a few rows would decide the result."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from coarse_spark.config.sizes import MAX_OUTLIERS
from coarse_spark.core import Array
from coarse_spark.errors import counted

_LARGEST_SHARE = 0.05  # of the other rows' sum of squares, that one row may have in training
_ORDINARY_DEVIATIONS = 10.0  # a row within this many root-mean-square deviations is ordinary, however few the rows
_FEWEST_EVENTS = 5 * MAX_OUTLIERS  # rows off the median, to measure that deviation by
_JUST_SHORT = 0.999  # of the distance to the nearest outlier, so that the ordinary range leaves it out


@dataclass(frozen=True)
class Outliers:
    """Rows whose outcome lies outside `low` to `high`. Each varies more than all the ordinary rows together."""

    low: float
    high: float
    text: str  # the warning


def training_range(outcome: Array) -> tuple[float, float]:
    """Find what outcomes are clipped to for learning. Valuing takes them as they are.

    The ordinary rows are those off the median, less the `MAX_OUTLIERS` furthest. A row's squared distance from the
    median may be `_LARGEST_SHARE` of their sum of squares, or `_ORDINARY_DEVIATIONS ** 2` times their mean square if
    that is more.

    Args:
        outcome: (N,) the outcomes.

    Returns:
        The low and high ends, around the median. They are infinite where too few rows are off the median.
    """
    centre = float(np.median(outcome))
    squares = np.sort((outcome[outcome != centre] - centre) ** 2)
    if len(squares) < _FEWEST_EVENTS:
        return -np.inf, np.inf
    ordinary = squares[:-MAX_OUTLIERS]
    largest_square = max(_LARGEST_SHARE * ordinary.sum(), _ORDINARY_DEVIATIONS**2 * ordinary.mean())
    reach = float(np.sqrt(largest_square))
    return centre - reach, centre + reach


def find_outliers(extremes: pd.DataFrame, by_arm: pd.DataFrame, event_rate: float, column: str) -> Outliers | None:
    """Find the largest set of extreme rows in which each varies more than all the other rows together.

    Args:
        extremes: `Survey.extremes`, from the furthest to the nearest.
        by_arm: `Survey.by_arm`.
        event_rate: The share of rows whose outcome is not the commonest.
        column: The outcome's column, for the message.

    Returns:
        The outliers. None if there are none, or too few events to tell.
    """
    rows = float(by_arm["rows"].sum())
    events = rows * event_rate
    candidates = len(extremes) if events >= _FEWEST_EVENTS else 0
    for count in range(candidates, 0, -1):
        values = extremes["outcome"].to_numpy()[:count]
        centre = extremes["others_mean"].iloc[count - 1]
        other_squares = extremes["others_squares"].iloc[count - 1]
        nearest = np.abs(values - centre).min()
        if nearest**2 > max(other_squares, _ORDINARY_DEVIATIONS**2 * other_squares / events):
            named = ", ".join(f"{value:,.10g} ({name})" for name, value in zip(extremes["name"], values, strict=False))
            text = (
                f"In {counted(count, 'row')}, {column!r} varies more than in all the others together: {named}. The "
                "policy was learnt with such outcomes capped, and is valued with them as they are."
            )
            return Outliers(centre - _JUST_SHORT * nearest, centre + _JUST_SHORT * nearest, text)
    return None
