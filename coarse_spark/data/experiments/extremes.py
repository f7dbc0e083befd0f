"""The outcomes that are furthest from the rest, each with the spread of those that are less far."""

import pandas as pd
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from coarse_spark.config.sizes import MAX_OUTLIERS
from coarse_spark.core import Design
from coarse_spark.spark.frames import internal, selected, shown, to_pandas

_LEAST_REMAINDER = 1e-6  # of a sum of squares; a smaller difference has lost too many of its digits


def find_extremes(
    rows: DataFrame,
    by_arm: pd.DataFrame,
    centre: float,
    id_column: str | None,
    baseline_name: str = "the control group",
) -> pd.DataFrame:
    """Collect `Survey.extremes`. It takes no scan if the sums show that every row has a small share of the variance.

    Args:
        rows: The keyed rows that have an arm and an outcome.
        by_arm: `Survey.by_arm`.
        centre: A typical outcome, which the extremes have not moved.
        id_column: The column that names a row, if any.
        baseline_name: What to call the baseline arm, in naming a row without an id.
    """
    count = float(by_arm["rows"].sum())
    total = float(by_arm["plain_total"].sum())
    squares = float(by_arm["squares"].sum())
    deviation_bound = by_arm["largest"].max() + abs(total / count)  # no outcome is further than this from the mean
    if (MAX_OUTLIERS + 2) * deviation_bound**2 < squares - total**2 / count:
        return with_others(pd.DataFrame({"name": [], "outcome": []}), count, 0.0, 0.0)
    if id_column:
        name = F.concat(F.lit(f"{id_column} "), shown(rows, id_column))
    else:
        at_level = F.format_string("at level %s", internal("level"))
        name = F.when(internal("arm") == Design.baseline, f"in {baseline_name}").otherwise(at_level)
    outcome = internal("raw_outcome")
    distance = F.abs(outcome - centre)
    furthest = rows.orderBy(distance.desc(), internal("key")).limit(MAX_OUTLIERS)
    extremes = to_pandas(selected(furthest, {"name": name, "outcome": outcome}))

    values = extremes["outcome"].to_numpy()
    others = count - len(values)
    mean = (total - values.sum()) / others
    deviations = squares - (values**2).sum() - others * mean**2
    if not deviations > _LEAST_REMAINDER * squares:
        # The other rows are added up afresh, and any that are as far out as the nearest extreme count as equal to it.
        reach = float(abs(values[-1] - centre))
        nearer = F.when(distance < reach, outcome)
        within, mean, variance = rows.agg(F.count(nearer), F.avg(nearer), F.var_pop(nearer)).collect()[0]
        ties = others - within
        step = values[-1] - (mean or 0.0)
        deviations = within * (variance or 0.0) + step**2 * within * ties / others
        mean = (mean or 0.0) + step * ties / others
    return with_others(extremes, others, mean, deviations)


def with_others(extremes: pd.DataFrame, count: float, mean: float, deviations: float) -> pd.DataFrame:
    """Describe, for each extreme row, all the rows that are less extreme. Nothing large is subtracted (Welford).

    Args:
        extremes: Their `outcome`, from the furthest to the nearest.
        count: The number of all other rows.
        mean: Those rows' mean.
        deviations: Their sum of squares around it.

    Returns:
        `extremes` with `others_mean`, and `others_squares` around that.
    """
    means = []
    squares = []
    for value in extremes["outcome"].tolist()[::-1]:
        means.append(mean)
        squares.append(deviations)
        count += 1
        step = value - mean
        mean += step / count
        deviations += step * (value - mean)
    return extremes.assign(others_mean=means[::-1], others_squares=squares[::-1])
