"""Telling whether two inputs hold the same rows."""

import hashlib
from collections.abc import Sequence

from pyspark.sql import Column, DataFrame
from pyspark.sql.types import ArrayType, DataType, StructType

# Of a column `hash`. Sums of its parts cannot overflow, and add up over groups of rows.
HASH_SUMS = ("sum(hash & 16777215)", "sum(shiftright(hash, 20) & 16777215)", "sum(shiftrightunsigned(hash, 40))")


def digest(rows: DataFrame) -> str:
    """Changes with any name, type or value, and not with the order of the rows. One scan."""
    return digest_of(rows, with_hashes(rows).selectExpr("count(*)", *HASH_SUMS).collect()[0])


def with_hashes(rows: DataFrame, **columns: Column) -> DataFrame:
    """These columns, and each row's `hash`."""
    cells = []
    for place, field in enumerate(rows.schema.fields):
        cell = f"c{place}" if is_hashable(field.dataType) else f"to_json(struct(c{place}))"
        # A hash passes over nulls, so on its own it would not see a value move to the next column.
        cells += [cell, f"isnull(c{place})"]
    plain = rows.select("*", *columns.values()).toDF(*(f"c{place}" for place in range(len(rows.columns))), *columns)
    return plain.selectExpr(*columns, f"xxhash64({', '.join(cells)}) AS hash")


def is_hashable(kind: DataType) -> bool:
    """Spark refuses to hash maps and variants, however deep they lie."""
    if isinstance(kind, StructType):
        return all(is_hashable(field.dataType) for field in kind.fields)
    if isinstance(kind, ArrayType):
        return is_hashable(kind.elementType)
    return kind.typeName() not in ("map", "variant")


def digest_of(rows: DataFrame, totals: Sequence[int]) -> str:
    """From their count and the `HASH_SUMS` of what `with_hashes` gives."""
    return hashlib.sha256(repr((rows.schema.simpleString(), tuple(totals))).encode()).hexdigest()[:32]
