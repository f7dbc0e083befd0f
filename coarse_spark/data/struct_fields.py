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
    """Those of the names that are no column's but a field's, each with the way to it."""
    columns = set(map(folded, df.columns))
    fields = {folded(name): path for name, path in nested_fields(df).items()}
    return {name: fields[folded(name)] for name in names if folded(name) in fields.keys() - columns}


def with_struct_fields(df: DataFrame, fields: Mapping[str, Path]) -> DataFrame:
    """`df` and then these fields, as columns of their own."""
    if not fields:
        return df
    return df.select("*", *(F.col(".".join(map(quoted, path))).alias(name) for name, path in fields.items()))


def _paths(struct: StructType) -> Iterator[Path]:
    for field in struct.fields:
        yield (field.name,)
        if isinstance(field.dataType, StructType):
            yield from ((field.name, *path) for path in _paths(field.dataType))
