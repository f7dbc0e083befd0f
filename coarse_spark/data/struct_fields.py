"""Reading a name such as `profile.tier` as a struct's field, where no column has that whole name."""

from collections.abc import Iterable, Iterator, Mapping

from pyspark.sql import DataFrame
from pyspark.sql import functions as F
from pyspark.sql.types import StructType

from coarse_spark.data.names import folded
from coarse_spark.spark.frames import quoted

Path = tuple[str, ...]


def nested_fields(df: DataFrame) -> dict[str, Path]:
    """Every field of the DataFrame's structs, by its name with dots."""
    return {".".join(path): path for path in _paths(df.schema) if len(path) > 1}


def struct_fields(df: DataFrame, names: Iterable[str]) -> dict[str, Path]:
    """Find the names that are no column's but a struct's field's.

    Args:
        df: The input.
        names: The wanted columns.

    Returns:
        Each such name with its path, such as ("profile", "tier").
    """
    columns = set(map(folded, df.columns))
    fields = {folded(name): path for name, path in nested_fields(df).items()}
    return {name: fields[folded(name)] for name in names if folded(name) in fields.keys() - columns}


def with_struct_fields(df: DataFrame, fields: Mapping[str, Path]) -> DataFrame:
    """`df` and then these fields, which `struct_fields` found, each as a separate column."""
    if not fields:
        return df
    columns = []
    for name, path in fields.items():
        reference = ".".join(map(quoted, path))
        columns.append(F.col(reference).alias(name))
    return df.select("*", *columns)


def _paths(struct: StructType) -> Iterator[Path]:
    """The path to every field, however deep, with each struct before its fields."""
    for field in struct.fields:
        yield (field.name,)
        if isinstance(field.dataType, StructType):
            for path in _paths(field.dataType):
                yield (field.name, *path)
