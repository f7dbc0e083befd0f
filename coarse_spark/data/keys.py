"""Hashed keys for rows, which stand in for random draws and are the same under any partitioning."""

from collections import Counter
from collections.abc import Collection, Sequence

import pandas as pd
from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F
from pyspark.sql.types import (
    BooleanType,
    DateType,
    DoubleType,
    FloatType,
    NumericType,
    StringType,
    StructField,
    TimestampNTZType,
    TimestampType,
)

from coarse_spark.config.columns import RowKeys
from coarse_spark.core.matrix import INTERNAL
from coarse_spark.data.digest import is_hashable
from coarse_spark.data.specs import on_spark
from coarse_spark.data.ties import ORDERING_COLUMNS, Ties, feature_hashes
from coarse_spark.spark.frames import column, text, with_computed

TIE_BREAKER = f"{INTERNAL}tie_breaker"
_SORTABLE = NumericType | StringType | BooleanType | DateType | TimestampType | TimestampNTZType


def row_keys(df: DataFrame, keys: RowKeys, content: Sequence[Column]) -> Column:
    """Give each row 64 random-looking bits: from its id, or else from `content` and its place among its copies.

    Copies are ordered by the other columns that the job reads, so that no column that it ignores can change a key.

    Args:
        df: The rows.
        keys: The id, the seed, and the other columns that the job reads.
        content: What is hashed if there is no id.

    Returns:
        A column of longs.
    """
    if keys.id:
        return F.xxhash64(F.lit(keys.seed), text(df, keys.id))
    order = [column(name) for name in keys.others if name in df.columns]
    return F.xxhash64(F.lit(keys.seed), *content, _occurrence(content, order))


def with_tie_breakers(df: DataFrame, ties: Ties, content: Sequence[Column], curves: Collection[str]) -> DataFrame:
    """Give each row its tie-breaker, as data/ties.py describes it.

    Args:
        df: The customers.
        ties: Where tie-breakers come from.
        content: The curves and the market.
        curves: The names of the columns that a model gives, which `df` may have.

    Returns:
        `df` with the column `TIE_BREAKER`.
    """
    df = df.drop(TIE_BREAKER)
    if ties.id:
        return df.withColumn(TIE_BREAKER, F.crc32(on_spark.label(df, ties.id).cast("binary")))

    def hashed(rows: pd.DataFrame) -> pd.DataFrame:
        return pd.DataFrame(feature_hashes(ties.features.matrix(rows)))

    if ties.features.names:
        df = with_computed(df, hashed, ties.features.columns(df), {TIE_BREAKER: "long"})
    else:
        df = df.withColumn(TIE_BREAKER, F.lit(0).cast("long"))
    if ties.copies == "same_offer":
        return df
    if ties.copies == "counted_off":
        others = _other_fields(df, ties.ignored)
        sortable = [field for field in others if isinstance(field.dataType, _SORTABLE)]
        order = [_sort_key(field) for field in sortable[:ORDERING_COLUMNS]]
    else:
        hashable = [column(field.name) for field in _other_fields(df, curves) if is_hashable(field.dataType)]
        order = [F.xxhash64(*hashable)] if hashable else []
    copy_number = _occurrence([*content, F.col(TIE_BREAKER)], order)
    return df.withColumn(TIE_BREAKER, F.col(TIE_BREAKER) + copy_number)


def has_copies(df: DataFrame, content: Sequence[Column]) -> bool:
    """Whether any two rows of `df` agree on all of `content`, going by its hash."""
    return not df.groupBy(F.xxhash64(*content)).count().where("count > 1").isEmpty()


def _other_fields(df: DataFrame, ignored: Collection[str]) -> list[StructField]:
    """The columns, less the `ignored`, our internal ones, and any whose name is repeated, which Spark cannot name."""
    repeats = Counter(name.lower() for name in df.columns)
    fields = (field for field in df.schema.fields if repeats[field.name.lower()] == 1)
    return [field for field in fields if field.name not in ignored and not field.name.startswith(INTERNAL)]


def _sort_key(field: StructField) -> Column:
    """Ascending, with missing values and NaN last."""
    value = column(field.name)
    if isinstance(field.dataType, FloatType | DoubleType):
        value = F.when(~F.isnan(value), value)
    return value.asc_nulls_last()


def _occurrence(content: Sequence[Column], order: Sequence[Column]) -> Column:
    """0, 1, 2, ... among the rows that agree on `content`."""
    sort_keys = order or [F.lit(0)]  # row_number needs an order
    copies = Window.partitionBy(F.xxhash64(*content)).orderBy(*sort_keys)
    return (F.row_number().over(copies) - 1).cast("long")
