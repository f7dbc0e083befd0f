"""A table of counts, in which a row is several customers with the same features, arm and outcome."""

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from coarse_spark.core.matrix import INTERNAL
from coarse_spark.data.checks import Fault
from coarse_spark.spark.frames import number

MEMBER = f"{INTERNAL}member"  # numbers a row's customers from 0
_BLOCK = 10_000  # customers that one task writes out at a time, which bounds an array's size
_LARGEST_COUNT = 1e10  # more than there are people


def count_fault(df: DataFrame, name: str) -> Fault:
    """The rows whose count is not a number of customers. The check of weights finds those that are not above 0."""
    count = number(df, name)
    reason = f"the count in {name!r} is not a whole number of customers (for a sample's weights, use `weight`)"
    return Fault(reason, (count % 1 != 0) | (count > _LARGEST_COUNT), name)


def one_row_each(df: DataFrame, name: str) -> DataFrame:
    """Give each customer a row of their own, so that folds and intervals treat them as the individuals that they are.

    Args:
        df: The checked table of counts.
        name: The column that holds each row's count.

    Returns:
        Each row as many times as it counts, with the column `MEMBER`.
    """
    last = number(df, name).cast("long") - 1
    first_of_block = F.explode(F.sequence(F.lit(0).cast("long"), last, F.lit(_BLOCK).cast("long")))
    # A table of counts is small, and would otherwise stay in one task however many customers it holds.
    blocks = df.withColumn(MEMBER, first_of_block).repartition(F.xxhash64(F.col(MEMBER), last))
    members = F.sequence(F.col(MEMBER), F.least(F.col(MEMBER) + _BLOCK - 1, last))
    return blocks.withColumn(MEMBER, F.explode(members))
