"""Pooling a type's many levels into a few runs of neighbouring levels, each of which is an arm."""

import numpy as np
import pandas as pd

from coarse_spark.core import Array

_FEWEST_RUNS = 2
_USUAL_RUNS = 6  # enough runs to show a curve
_MOST_RUNS = 12  # besides those at jumps; each takes time to fit, and a column of every customer's free curve
_RUNS_PER_CUBE_ROOT = 0.35  # of the rows: more than the usual runs from 8,000 rows, and the most from 40,000
_ROWS_PER_RUN = 300  # enough rows to measure each
_MOST_JUMPS = 2
# The z-score of a jump. It is so high that noise has next to no say in where the jump is put, and so in any run's mean.
_JUMP_EVIDENCE = 6.0
_SHARPNESS = 2.5  # how many times the change on either side of it a jump must be; a slope gives 1
_WINDOW_SHARE = 1 / 10  # of the rows, which are compared on each side of a jump
_BESIDE_JUMP_SHARE = 1 / 20  # of the rows, in the run on each side of a jump; the held-out value rests on one such run
# The least size of the next run out, in ordinary runs. A nearer one would often beat the narrow run by noise alone.
_WIDE_RUN = 1.5
_MEDIAN_OF_SQUARE = 0.455  # of a standard normal variable


def pooled_runs(tested: pd.DataFrame, origin: float = 0.0) -> Array:
    """Pool neighbouring levels into runs with about equal numbers of rows.

    A run hides where within it the effect changes, and a narrow one is noisy. As with the bins of a histogram, the two
    errors balance where the number of runs grows as the cube root of the rows. Where the outcome jumps, as at the
    least discount that customers notice, a run ends. The best level then lies next to it, so the runs there are narrow.

    Args:
        tested: One type's T levels, ascending in `low`. Each has its `rows` and `customers`, and the weighted sums of
            their outcomes and of those outcomes' squares, `total` and `squares`.
        origin: The level of business as usual, if that is of this type.

    Returns:
        (T,) the number of each level's run. These ascend, and may skip some numbers.
    """
    rows = tested["rows"].to_numpy(float)
    row_count = rows.sum()
    most_runs = np.clip(int(_RUNS_PER_CUBE_ROOT * np.cbrt(row_count)), _USUAL_RUNS, _MOST_RUNS)
    run_count = int(np.clip(row_count // _ROWS_PER_RUN, _FEWEST_RUNS, most_runs))
    edges = row_count * np.arange(1, run_count) / run_count  # as counts of the rows below them
    narrow = max(_ROWS_PER_RUN, _BESIDE_JUMP_SHARE * row_count)
    jumps = _jumps(tested)
    for jump in jumps:
        edges = edges[np.abs(edges - jump) > narrow + _WIDE_RUN * row_count / run_count]
    edges = np.union1d(edges, np.add.outer(jumps, [-narrow, 0, narrow]))
    middle_row = rows.cumsum() - rows / 2  # a level goes to the run that its middle row falls in
    runs = np.searchsorted(edges, middle_row, side="right")
    return runs + np.searchsorted(np.unique([0, origin]), tested["low"])  # so that no run spans 0 or the origin


def _jumps(tested: pd.DataFrame) -> list[float]:
    """Where the mean outcome changes sharply between two levels, each as the number of rows below that place."""
    rows = tested["rows"].to_numpy(float)
    means = (tested["total"] / tested["customers"]).to_numpy(float)
    below = np.append(0, rows.cumsum())
    totals = np.append(0, (rows * means).cumsum())
    window = max(2 * _ROWS_PER_RUN, _WINDOW_SHARE * below[-1])
    places = below[(below >= window) & (below <= below[-1] - window)]

    # (4, places): the mean outcome in two windows below each place and two above. The outer ones may be cut short.
    bounds = np.clip(places + window * np.arange(-2, 3)[:, None], 0, below[-1])
    sizes = np.diff(bounds, axis=0)
    window_means = np.diff(np.interp(bounds, below, totals), axis=0) / np.where(sizes > window / 2, sizes, np.nan)
    before, change, after = np.abs(np.diff(window_means, axis=0))

    customers = tested["customers"].sum()
    variance = tested["squares"].sum() / customers - (tested["total"].sum() / customers) ** 2
    # Rows at one level may be alike for other reasons, as where each store had its own. Neighbours then differ more.
    between_neighbours = np.median(np.diff(means) ** 2 / (1 / rows[1:] + 1 / rows[:-1])) / _MEDIAN_OF_SQUARE
    standard_error = np.sqrt(2 * max(variance, between_neighbours) / window)
    is_jump = (change > _JUMP_EVIDENCE * standard_error) & (change > _SHARPNESS * np.fmax(before, after))

    jumps: list[float] = []
    while is_jump.any() and len(jumps) < _MOST_JUMPS:
        jumps.append(float(places[np.argmax(np.where(is_jump, change, 0))]))
        is_jump &= np.abs(places - jumps[-1]) > 2 * window
    return jumps
