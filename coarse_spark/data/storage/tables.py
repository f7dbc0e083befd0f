"""Catalog tables: their names, and whether we wrote them."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import dropwhile

from pyspark.errors import AnalysisException
from pyspark.sql import DataFrame, SparkSession

from coarse_spark.data.storage import files
from coarse_spark.errors import InputError
from coarse_spark.spark.frames import quoted

_PART = r"`(?:[^`]|``)+`|[^.`]+"
# Column metadata is committed with the rows. It holds the table's name, as tables made from ours inherit it.
_OWNER_KEY = "coarse_spark_table"


def name_parts(name: str) -> list[str]:
    if not re.fullmatch(rf"(?:{_PART})(?:\.(?:{_PART})){{0,2}}", name.strip()):
        raise InputError(f"{name!r} is not a table name. Write name, schema.name or catalog.schema.name.")
    parts = re.findall(_PART, name.strip())
    return [part[1:-1].replace("``", "`") if part.startswith("`") else part.strip() for part in parts]


def sql_name(parts: Sequence[str]) -> str:
    return ".".join(map(quoted, parts))


def full_name(spark: SparkSession, name: str) -> str:
    """One spelling for all the names of a table."""
    parts = name_parts(name)
    if len(parts) == 1:
        parts.insert(0, spark.catalog.currentDatabase())
    if len(parts) == 2:
        parts.insert(0, spark.catalog.currentCatalog())
    return sql_name(parts).lower()


def read_table(spark: SparkSession, name: str) -> DataFrame:
    with catalog_errors("read", name):
        df = spark.table(sql_name(name_parts(name)))
        _ = df.schema  # Spark Connect looks the table up only now.
        return df


def table_exists(spark: SparkSession, name: str) -> bool:
    with catalog_errors("look up", name):
        return spark.catalog.tableExists(sql_name(name_parts(name)))


def table_details(spark: SparkSession, name: str) -> dict[str, str]:
    """What the catalog says of a table, such as its Provider and Location. Empty if there is no such table."""
    if not table_exists(spark, name):
        return {}
    rows = spark.sql(f"DESCRIBE TABLE EXTENDED {sql_name(name_parts(name))}").collect()
    return {row[0]: row[1] for row in dropwhile(lambda row: row[0] != "# Detailed Table Information", rows)}


def marked_as_ours(df: DataFrame, name: str) -> DataFrame:
    first, *rest = df.schema.fields
    metadata = {**first.metadata, _OWNER_KEY: full_name(df.sparkSession, name)}
    marked = df[quoted(first.name)].alias(first.name, metadata=metadata)
    return df.select(marked, *(quoted(field.name) for field in rest))


def refuse_input(spark: SparkSession, name: str, input_table: str | None, input_place: str | None) -> None:
    location = table_details(spark, name).get("Location")
    same_name = input_table and full_name(spark, input_table) == full_name(spark, name)
    if same_name or (input_place and location and files.contains(location, input_place)):
        raise InputError(f"output.table: {name} is the input, and would be overwritten. Choose another name.")


def require_replaceable(spark: SparkSession, name: str) -> None:
    """Refuse a table that someone else made, or one in a schema that does not exist."""
    if table_exists(spark, name):
        owners = {field.metadata.get(_OWNER_KEY) for field in read_table(spark, name).schema}
        if full_name(spark, name) not in owners:
            raise InputError(
                f"Table {name} exists and was not written by coarse-spark, so it will not be replaced. "
                "Choose another name, or drop the table."
            )
    elif (schema := name_parts(name)[:-1]) and not spark.catalog.databaseExists(sql_name(schema)):
        raise InputError(f"Cannot write table {name}: there is no schema {'.'.join(schema)}. Create it first.")


@contextmanager
def catalog_errors(action: str, name: str) -> Iterator[None]:
    """Spark's refusals inside the block become InputError, without its plan and stack trace."""
    try:
        yield
    except AnalysisException as error:
        reason = str(error).strip().partition("\n")[0].rstrip(";")
        raise InputError(f"Cannot {action} table {name}: {reason}") from error
