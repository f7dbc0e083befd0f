"""The clusters of an experiment in which groups of rows were randomised whole, and their sizes by arm."""

import pandas as pd
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from coarse_spark.spark.frames import internal, selected, to_pandas

# Each cluster's figures, as SQL on its rows. `arm` is null for a row that is not used, `assigned` for one with no arm.
_OF_CLUSTER = {
    "arm": "coalesce(min(arm), -1)",
    "rows": "count(arm)",
    "assigned": "count(assigned)",
    "assigned_arm": "coalesce(min(assigned), -1)",
    "market": "min(market)",
    "stratum": "coalesce(min(stratum), 0)",
    "is_mixed": "min(assigned) < max(assigned) OR min(stratum) < max(stratum)",
}
# What `Survey.units` adds up, as SQL on those figures.
_BY_UNIT = {
    "units": "count(*)",
    "mixed": "count_if(is_mixed)",
    "rows": "sum(assigned)",
    "logs": "sum(ln(assigned))",
    "log_squares": "sum(pow(ln(assigned), 2))",
    "used": "sum(rows)",
    "used_squares": "sum(double(rows) * rows)",
}


def clusters_of(rows: DataFrame, market: Column) -> tuple[DataFrame, pd.DataFrame]:
    """Count an experiment's clusters, in one scan.

    Args:
        rows: The result of `keyed_rows`.
        market: Each row's market.

    Returns:
        Each cluster's `unit`, first `arm` and `rows` with an outcome, which Spark has yet to compute; and the sums in
        `_BY_UNIT` for each `market`, `stratum` and `arm`, NO_ARM too.
    """
    has_arm = internal("assigned") >= 0
    columns = {
        "unit": internal("unit"),
        "market": market,
        "stratum": F.when(has_arm, internal("stratum")),
        "assigned": F.when(has_arm, internal("assigned")),
        "arm": F.when(internal("arm") >= 0, internal("arm")),
    }
    figures = [F.expr(sql).alias(name) for name, sql in _OF_CLUSTER.items()]
    clusters = selected(rows, columns).groupBy("unit").agg(*figures)
    grouped = clusters.groupBy("market", "stratum", F.col("assigned_arm").alias("arm"))
    units = grouped.agg(*(F.expr(sql).alias(name) for name, sql in _BY_UNIT.items()))
    return clusters.select("unit", "arm", "rows"), to_pandas(units)
