"""Telling whether two inputs hold the same rows."""

import hashlib
from collections.abc import Sequence

from pyspark.sql import Column, DataFrame
from pyspark.sql.types import ArrayType, DataType, StructType

# SQL that sums a column `hash` in three pieces of 24 bits. Such sums cannot overflow, and add up over groups of rows.
HASH_SUMS = ("sum(hash & 16777215)", "sum(shiftright(hash, 20) & 16777215)", "sum(shiftrightunsigned(hash, 40))")
_DIGEST_LENGTH = 32  # hexadecimal digits


def digest(rows: DataFrame) -> str:
    """A checksum of a DataFrame, taken in one scan.

    Args:
        rows: Any DataFrame.

    Returns:
        Hexadecimal text that changes with any name, type or value, and not with the order of the rows.
    """
    return digest_of(rows, with_hashes(rows).selectExpr("count(*)", *HASH_SUMS).collect()[0])


def with_hashes(rows: DataFrame, **columns: Column) -> DataFrame:
    """Hash each row.

    Args:
        rows: Any DataFrame.
        **columns: Expressions over `rows` to keep beside the hash, by name.

    Returns:
        `columns`, and then `hash`, which covers every column of `rows`.
    """
    cells = []
    for place, field in enumerate(rows.schema.fields):
        cell = f"c{place}" if is_hashable(field.dataType) else f"to_json(struct(c{place}))"
        # A hash passes over nulls, so on its own it would not see a value move to the next column.
        cells += [cell, f"isnull(c{place})"]
    safe_names = [f"c{place}" for place in range(len(rows.columns))]
    renamed = rows.select("*", *columns.values()).toDF(*safe_names, *columns)
    return renamed.selectExpr(*columns, f"xxhash64({', '.join(cells)}) AS hash")


def is_hashable(kind: DataType) -> bool:
    """Whether Spark can hash this type. It refuses maps and variants, however deep they lie."""
    if isinstance(kind, StructType):
        return all(is_hashable(field.dataType) for field in kind.fields)
    if isinstance(kind, ArrayType):
        return is_hashable(kind.elementType)
    return kind.typeName() not in ("map", "variant")


def digest_of(rows: DataFrame, totals: Sequence[int]) -> str:
    """What `digest` gives, from sums that were already taken.

    Args:
        rows: The DataFrame, of which only the schema is read.
        totals: Its number of rows, then the `HASH_SUMS` of what `with_hashes` gives.

    Returns:
        The digest.
    """
    description = repr((rows.schema.simpleString(), tuple(totals)))
    return hashlib.sha256(description.encode()).hexdigest()[:_DIGEST_LENGTH]
