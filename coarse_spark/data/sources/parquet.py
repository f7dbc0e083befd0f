"""Reading Parquet, with the two things that Spark gets wrong by itself: partition values and nanoseconds."""

import pyarrow as pa
import pyarrow.parquet as pq
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql.pandas.types import from_arrow_type
from pyspark.sql.types import DataType, LongType, StringType, StructField, StructType, TimestampNTZType

from coarse_spark.data.sources.dataset import Dataset
from coarse_spark.data.storage import files
from coarse_spark.errors import InputError
from coarse_spark.spark.frames import column, quoted

# Checked on the driver, so that a stray or cut-off file gives a message. Past this many, Spark finds it.
_MOST_FOOTERS = 32
_NANOSECONDS = "timestamp[ns]"


def read_parquet(spark: SparkSession, dataset: Dataset) -> DataFrame:
    """Read Parquet files.

    Args:
        spark: The session.
        dataset: The files.

    Returns:
        The files' columns, then the partition columns as text: Spark would make the number 7 of 007.

    Raises:
        InputError: If a file is cut off, the files differ in their columns, or Spark cannot read a column.
    """
    step = max(1, len(dataset.members) // _MOST_FOOTERS)
    schemas = {member: _file_schema(member) for member in dataset.members[::step]}
    first, schema = next(iter(schemas.items()))
    _require_alike(first, schemas)
    # Spark reads nanoseconds as longs, which these expressions turn into timestamps.
    times = {field.name: F.expr(_timestamp_sql(field)) for field in schema.values() if _storage(field) == _NANOSECONDS}
    if times:
        fields = [StructField(field.name, _spark_type(field, first)) for field in schema.values()]
    else:
        fields = spark.read.parquet(files.spark_read_path(first)).schema.fields
    partitions = {name.lower(): StructField(name, StringType()) for name in dataset.partitions}
    fields = [field for field in fields if field.name.lower() not in partitions] + list(partitions.values())
    df = dataset.reader(spark).schema(StructType(fields)).parquet(files.spark_read_path(dataset.path))
    if not times:
        return df
    return df.select([times.get(name, column(name)).alias(name) for name in df.columns])


def pandas_only_columns(dataset: Dataset) -> set[str]:
    """The lower-case names of the columns that pandas reads as categories or as integers too large for Spark."""
    schema = _file_schema(dataset.members[0])
    return {name for name, field in schema.items() if pa.types.is_dictionary(field.type) or field.type == pa.uint64()}


def _file_schema(path: str) -> dict[str, pa.Field]:
    """A file's columns by their names in lower case, which is how Spark tells them apart."""
    with files.open_file(path) as file:
        try:
            # Spark's own timestamps are INT96, which it reads well; they must not pass for nanoseconds.
            schema = pq.ParquetFile(file, coerce_int96_timestamp_unit="us").schema_arrow
        except (pa.ArrowException, OSError) as error:
            raise InputError(
                f"{path} is not a whole Parquet file. Copy it again, move it away, or set input.format: csv."
            ) from error
    fields: dict[str, pa.Field] = {}
    for field in schema:
        first = fields.setdefault(field.name.lower(), field)
        if first is not field:
            raise InputError(f"{path} has the columns {first.name!r} and {field.name!r}, one to Spark. Rename one.")
    return fields


def _require_alike(first: str, schemas: dict[str, dict[str, pa.Field]]) -> None:
    """Refuse files whose columns or types differ from those of the file `first`. A pandas index may differ."""
    for member, schema in schemas.items():
        for name, field in sorted((schema | schemas[first]).items()):
            expected = _storage(schemas[first].get(name))
            actual = _storage(schema.get(name))
            if expected != actual and not name.startswith("__index_level_"):
                raise InputError(
                    f"Column {field.name!r} is {expected} in {first} but {actual} in {member}. "
                    "Give all the files the same columns and types."
                )


def _storage(field: pa.Field | None) -> str:
    """A column's type, less the differences that only Arrow sees."""
    if field is None:
        return "missing"
    kind = field.type.value_type if pa.types.is_dictionary(field.type) else field.type
    if pa.types.is_nested(kind):
        return "nested"
    if pa.types.is_timestamp(kind):
        return _NANOSECONDS if kind.unit == "ns" else "timestamp"
    return str(kind).removeprefix("large_").removesuffix("_view")


def _spark_type(field: pa.Field, path: str) -> DataType:
    """The type that Spark must read a column as. It has no unsigned integers, so they take the next wider type."""
    if _storage(field) == _NANOSECONDS:
        return LongType()
    if pa.types.is_timestamp(field.type) and field.type.tz is None:
        return TimestampNTZType()
    wider = {pa.uint8(): pa.int16(), pa.uint16(): pa.int32(), pa.uint32(): pa.int64(), pa.uint64(): pa.decimal128(20)}
    try:
        arrow_type = pa.int32() if pa.types.is_null(field.type) else wider.get(field.type, field.type)
        return from_arrow_type(arrow_type)
    except TypeError as error:
        raise InputError(f"Spark cannot read column {field.name!r} of {path}, a {field.type}. Drop it.") from error


def _timestamp_sql(field: pa.Field) -> str:
    """SQL for a timestamp, from a column of nanoseconds that was read as longs."""
    microseconds = f"{quoted(field.name)} div 1000"
    if field.type.tz:
        return f"timestamp_micros({microseconds})"
    return f"TIMESTAMP_NTZ '1970-01-01 00:00:00' + INTERVAL '0.000001' SECOND * ({microseconds})"
