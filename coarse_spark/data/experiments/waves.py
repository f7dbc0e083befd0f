"""Customers who were in several waves. All their rows are evidence, and their last is the one that gets an offer."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F

from coarse_spark.config.experiment import ExperimentSpec
from coarse_spark.core.matrix import INTERNAL
from coarse_spark.data.specs import ColumnSpec, on_spark
from coarse_spark.spark.frames import internal, selected, text, to_pandas

# Either way of weighting rows is sound where the arm does not bear on coming back, so the bar can be low.
_RETURNING_Z = 2.0


@dataclass(frozen=True)
class Repeats:
    """How often customers were in the experiment.

    Attributes:
        customers: How many there are.
        rows_each: The rows of the average row's customer.
    """

    customers: int
    rows_each: float


def find_repeats(rows: DataFrame, id_column: str) -> Repeats | None:
    """Count the customers and their rows, in one scan. It gives None if nobody has more than one."""
    by_customer = rows.groupBy(text(rows, id_column)).agg(F.expr("count(*) AS rows"))
    customers, rows_each = by_customer.selectExpr("count(*)", "sum(double(rows) * rows) / sum(rows)").collect()[0]
    return Repeats(customers, rows_each) if rows_each > 1 else None


def with_last_rows_served(rows: DataFrame, experiment: ExperimentSpec, wave: ColumnSpec, seed: int) -> DataFrame:
    """Serve each customer once, and weight their rows so that totals are for one campaign.

    A customer's rows share the customer's weight equally. But if the arm bears on whether customers come back, as where
    an offer keeps them from leaving, such weights would depend on the outcome. Then all of a market's rows count alike.

    Args:
        rows: The result of `keyed_rows`, in which ids repeat.
        experiment: One with an id and waves.
        wave: How the wave's column is read, which puts the waves in order.
        seed: Of the customers' hashes.

    Returns:
        The rows with a new `is_served` and `customers`. Without clusters, their `unit` is now the customer.
    """
    assert experiment.id
    name = text(rows, wave.name)
    order = [F.length(name), name]  # so that "week 10" follows "week 9"
    if wave.kind != "text":
        order.insert(0, F.nanvl(on_spark.feature(rows, wave), F.lit(None)))
    customer = Window.partitionBy(text(rows, experiment.id))
    is_last = F.row_number().over(customer.orderBy(*(key.desc() for key in order))) == 1
    shared_weight = internal("weight") / F.count("*").over(customer)
    rows = rows.withColumns({f"{INTERNAL}is_served": is_last, f"{INTERNAL}customers": shared_weight})
    if not experiment.cluster:
        rows = rows.withColumn(f"{INTERNAL}unit", F.xxhash64(F.lit(seed), text(rows, experiment.id)))

    market = text(rows, experiment.market) if experiment.market else F.lit("")
    returns = _returns(rows, market)
    if not arm_bears_on_return(returns):
        return rows
    totals = returns.groupby("market")[["served", "weight"]].sum()
    shares = totals["served"] / totals["weight"]
    share_by_market = F.create_map(*(F.lit(entry) for pair in shares.items() for entry in pair))
    return rows.withColumn(f"{INTERNAL}customers", internal("weight") * F.element_at(share_by_market, market))


def arm_bears_on_return(returns: pd.DataFrame) -> bool:
    """Test whether the treated come back in a later wave more or less often than controls do (Mantel-Haenszel).

    Args:
        returns: For each stratum: its `rows` with an arm, how many are `treated`, how many are their customer's
            `last`, and how many are `treated_last`.

    Returns:
        Whether the z-score is beyond `_RETURNING_Z`, either way.
    """
    strata = returns[returns["rows"] > 1]
    treated_share = strata["treated"] / strata["rows"]
    last_share = strata["last"] / strata["rows"]
    excess = np.sum(strata["treated_last"] - strata["treated"] * last_share)
    spread = treated_share * (1 - treated_share) * last_share * (1 - last_share)
    variance = np.sum(strata["rows"] ** 2 / (strata["rows"] - 1) * spread)
    return bool(abs(excess) > _RETURNING_Z * np.sqrt(variance) > 0)


def _returns(rows: DataFrame, market: Column) -> pd.DataFrame:
    """What `arm_bears_on_return` takes, with each stratum's `market`, its `weight`, and that of its `served` rows."""
    has_arm = internal("assigned") >= 0
    columns = {
        "market": market,
        "stratum": F.when(has_arm, internal("stratum")),
        "has_arm": has_arm,
        "is_treated": internal("assigned") > 0,
        "is_last": internal("is_served"),
        "w": internal("weight"),
    }
    sums = {
        "rows": "count_if(has_arm)",
        "treated": "count_if(is_treated)",
        "last": "count_if(has_arm AND is_last)",
        "treated_last": "count_if(is_treated AND is_last)",
        "weight": "sum(w)",
        "served": "sum(w * int(is_last))",
    }
    grouped = selected(rows, columns).groupBy("market", "stratum")
    return to_pandas(grouped.agg(*(F.expr(sql).alias(name) for name, sql in sums.items())))
