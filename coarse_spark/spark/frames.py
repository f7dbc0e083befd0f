"""DataFrame operations that the stages share. All work over Spark Connect, with ANSI mode on or off."""

import json
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import lru_cache, partial

import pandas as pd
from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql.types import BinaryType, DataType, DecimalType, DoubleType, FloatType, StringType

from coarse_spark.config.columns import NUMBER_PATTERN, TRUE_WORDS, TRUTH_WORDS
from coarse_spark.core import Linear
from coarse_spark.core.matrix import INTERNAL
from coarse_spark.spark.packing import FEWEST_PACKED, PACKED, unpacked

# Every stage asks for the same expressions, and each takes several calls to the JVM. They are kept by session.
_remembered = lru_cache(maxsize=4_096)


def internal(name: str) -> Column:
    return column(INTERNAL + name)


def selected(df: DataFrame, columns: Mapping[str, Column]) -> DataFrame:
    return df.select(*columns.values()).toDF(*columns)


def quoted(name: str) -> str:
    """`name` as one SQL identifier."""
    return "`" + name.replace("`", "``") + "`"


def column(name: str) -> Column:
    """The column of exactly this name: dots, spaces and backticks are part of it."""
    # F.expr takes one call to the JVM where F.col takes a dozen, but it would replace a variable.
    return F.col(quoted(name)) if "${" in name else F.expr(quoted(name))


def to_pandas(df: DataFrame) -> pd.DataFrame:
    """Through Arrow where Spark can do so without a change to the session's settings."""
    return df.toArrow().to_pandas() if hasattr(type(df), "toArrow") else df.toPandas()


def text(df: DataFrame, name: str) -> Column:
    """A column as trimmed text, null where blank. A whole number reads the same whatever its type."""
    return _text(df.sparkSession, name, df.schema[name].dataType)


def shown(df: DataFrame, name: str) -> Column:
    """`text` for a message. Bytes need not be valid text, so they are shown in hexadecimal."""
    return F.hex(column(name)) if isinstance(df.schema[name].dataType, BinaryType) else text(df, name)


def float_text(value: Column) -> Column:
    """`text` for a number that may have a fraction."""
    whole = F.when((F.abs(value) < 1e18) & (value % 1 == 0), value.cast("long").cast("string"))
    return F.when(~F.isnan(value), F.coalesce(whole, value.cast("string")))


def number(df: DataFrame, name: str, kind: str = "double") -> Column:
    """A column as doubles, or floats. Text that is no number becomes infinite, which the row checks report."""
    return _number(df.sparkSession, name, isinstance(df.schema[name].dataType, StringType), kind)


def is_infinite(df: DataFrame, name: str) -> Column:
    """Of a column's `number`."""
    if "${" in name or isinstance(df.schema[name].dataType, StringType):
        return F.equal_null(F.abs(number(df, name)), F.lit(float("inf")))
    return F.expr(f"abs(double({quoted(name)})) <=> double('inf')")


@_remembered
def _text(spark: SparkSession, name: str, kind: DataType) -> Column:
    value = column(name)
    if isinstance(kind, StringType):
        return F.when(F.trim(value) != "", F.trim(value))
    if isinstance(kind, FloatType | DoubleType | DecimalType):
        return float_text(value)
    return value.cast("string")


@_remembered
def _number(spark: SparkSession, name: str, is_text: bool, kind: str) -> Column:
    if not is_text:
        return column(name).cast("double").cast(kind) if "${" in name else F.expr(f"{kind}(double({quoted(name)}))")
    word = F.lower(_text(spark, name, StringType()))
    is_number = word.rlike(NUMBER_PATTERN)
    truth = F.when(word.isin(*TRUTH_WORDS), word.isin(*TRUE_WORDS).cast("double"))
    return F.coalesce(truth, F.when(is_number, word.cast("double")), F.when(word.isNotNull(), float("inf"))).cast(kind)


def linear_column(df: DataFrame, linear: Linear) -> Column:
    return sum((weight * number(df, name) for name, weight in linear.columns.items()), F.lit(linear.constant))


def is_missing(value: Column) -> Column:
    return value.isNull() | F.isnan(value)


def text_array(values: Iterable[str]) -> Column:
    """One literal however many the values, and none of them is read as SQL."""
    return F.from_json(F.lit(json.dumps(list(values))), "array<string>")


def uniform(key: Column) -> Column:
    """A number from 0 to 1 for each key."""
    return (F.shiftrightunsigned(F.xxhash64(key), 12) + 0.5) / 2.0**52


def with_columns(df: DataFrame, new: Mapping[str, Column]) -> DataFrame:
    """`df` and then the new columns."""
    # The old columns get no alias. Spark's planner doubles its constraints for each alias of a column in them.
    staged = {f"{INTERNAL}new_{place}": name for place, name in enumerate(new)}
    renamed = {old: name for old, name in zip(df.columns, made_way(df.columns, list(new)), strict=True) if old != name}
    if not renamed:
        return df.select("*", *(value.alias(name) for name, value in new.items()))
    df = df.select("*", *(new[name].alias(alias) for alias, name in staged.items()))
    for old, name in (renamed | staged).items():
        df = df.withColumnRenamed(old, name)
    return df


def made_way(names: Sequence[str], new: Sequence[str]) -> list[str]:
    """`names`, where one that a new column takes becomes `input_<name>`."""
    taken, used = {name.lower() for name in new}, {name.lower() for name in [*names, *new]}

    def freed(name: str) -> str:
        renamed = name
        while name.lower() in taken and renamed.lower() in used:
            renamed = f"input_{renamed}"
        return renamed

    return [freed(name) for name in names]


def packed(df: DataFrame) -> tuple[DataFrame, Callable[[pd.DataFrame], pd.DataFrame]]:
    """`df` on its way to Python, and what gives its columns back there."""
    floats = _packable(df)
    if floats:
        array = f"array({', '.join(map(quoted, floats))}) AS {PACKED}"
        df = df.selectExpr(*(quoted(name) for name in df.columns if name not in floats), array)
    return df, partial(unpacked, floats)


def mapped(
    df: DataFrame, function: Callable[[Iterable[pd.DataFrame]], Iterator[pd.DataFrame]], schema: str
) -> DataFrame:
    """`mapInPandas`, with the columns `packed`."""
    df, unpack = packed(df)
    return df.mapInPandas(lambda frames: function(map(unpack, frames)), schema)


def _packable(df: DataFrame) -> list[str]:
    floats = [name for name, kind in df.dtypes if kind == "float"]
    return floats if len(floats) >= FEWEST_PACKED else []


def with_computed(
    df: DataFrame,
    function: Callable[[pd.DataFrame], pd.DataFrame],
    inputs: Mapping[str, Column],
    outputs: Mapping[str, str],
) -> DataFrame:
    """`df` and then the columns that a pandas function computes. `outputs` gives their SQL types, in its order.

    Only `inputs` travel to Python, so the DataFrame's other columns keep their exact names and values.
    """
    fields = [f"f{place}" for place in range(len(outputs))]
    inputs = inputs or {"nothing": F.lit(0)}  # a pandas UDF needs at least one
    floats = _packable(selected(df, inputs)) if len(inputs) >= FEWEST_PACKED else []
    if floats:
        array = F.array(*(inputs[name] for name in floats))
        inputs = {name: value for name, value in inputs.items() if name not in floats} | {PACKED: array}
    names, struct = list(inputs), f"{INTERNAL}computed"

    def apply(*values: pd.Series) -> pd.DataFrame:
        return function(unpacked(floats, pd.DataFrame(dict(zip(names, values, strict=True))))).set_axis(fields, axis=1)

    schema = ", ".join(f"{field} {kind}" for field, kind in zip(fields, outputs.values(), strict=True))
    # In one column first, so that the plan holds the function once and not once for each output.
    df = with_columns(df, {struct: F.pandas_udf(apply, schema)(*inputs.values())})  # type: ignore[call-overload]
    computed = {name: F.expr(f"{struct}.{field}") for name, field in zip(outputs, fields, strict=True)}
    return with_columns(df, computed).drop(struct)


@contextmanager
def cached(df: DataFrame) -> Iterator[DataFrame]:
    """`df`, cached for the block where the platform allows it. Serverless compute does not, and recomputes."""
    try:
        ours = not df.is_cached and df.cache() is not None
    except Exception:  # each platform refuses with an error of its existing
        ours = False
    try:
        yield df
    finally:
        if ours:
            df.unpersist()
