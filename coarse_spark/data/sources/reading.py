"""Reading the input, whatever its format, with the wanted columns under their names and types."""

from collections.abc import Mapping
from functools import partial
from itertools import count

from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql.types import BooleanType, DataType, FloatType, NullType, NumericType, StringType

from coarse_spark.config.columns import Needs
from coarse_spark.config.schema import Input
from coarse_spark.data.columns import match_names
from coarse_spark.data.csv import cells
from coarse_spark.data.csv.cells import Kind, Tally
from coarse_spark.data.csv.conversion import NUMBER_ROLES, Converter, Role, TextColumn
from coarse_spark.data.csv.layout import sniff
from coarse_spark.data.csv.rows import read_cells
from coarse_spark.data.sources.dataset import Dataset
from coarse_spark.data.sources.parquet import pandas_only_columns, read_parquet
from coarse_spark.data.specs import ColumnSpec, ColumnSpecs
from coarse_spark.data.storage.tables import read_table
from coarse_spark.data.struct_fields import nested_fields, struct_fields, with_struct_fields
from coarse_spark.errors import InputError


def read_input(
    spark: SparkSession, source: Input, needs: Needs, lenient: bool = False, optional: bool = False
) -> DataFrame:
    """All the input's columns, with the needed ones under their names, and the numbers among them as doubles.

    With `lenient`, a cell that is no number becomes infinite, which the row checks find. With `optional`, needed
    columns may be absent.
    """
    return read_with_types(spark, source, needs, lenient, optional)[0]


def read_with_types(
    spark: SparkSession, source: Input, needs: Needs, lenient: bool = False, optional: bool = False
) -> tuple[DataFrame, ColumnSpecs]:
    """With what is known of each column from its storage: its type before it was made a double, and any struct."""
    names = {} if optional else needs.all
    roles = dict.fromkeys(needs.all, Role.FEATURE) | dict.fromkeys(needs.categories, Role.CATEGORY)
    roles |= dict.fromkeys(needs.labels, Role.LABEL) | dict.fromkeys(needs.numbers, Role.NUMBER)
    roles |= {
        name: Role.KEY
        for name in (needs.id, needs.cluster, needs.within)
        if name and roles[name] is Role.LABEL and name != needs.market
    }
    roles |= {needs.level: Role.LEVEL} if needs.level else {}
    match = partial(match_names, names=names, source=source.name, optional=roles.keys() - names.keys())

    def title(name: str) -> str:
        key = f"{names[name]}: column" if name in names else "Column"
        return f"{key} {name!r} of {source.name}"

    # `raw` has the columns c0, c1, ..., which are safe in SQL. Those with a tally are text that needs a type.
    dataset = None if source.table else Dataset.at(source.name)
    sql: dict[str, str] = {}
    stored = ColumnSpecs()
    if dataset and (source.format or dataset.format()) == "csv":
        layout = sniff(dataset.members, source, roles)
        header = match([*layout.header, *dataset.partitions])
        raw, tallies = read_cells(spark, dataset, layout)
        final_names = _csv_names(header, tallies)
        # Where commas separate the cells, 1.234 has decimals. Elsewhere it may be a thousand and more.
        points_are_decimal = layout.delimiter == ","
    else:
        df = read_parquet(spark, dataset) if dataset else read_table(spark, str(source.table))
        fields = struct_fields(df, roles)
        df = with_struct_fields(df, fields)
        final_names = {f"c{place}": name for place, name in enumerate(match(df.columns, nested=nested_fields(df)))}
        unlike_pandas = pandas_only_columns(dataset) if dataset else set()
        for (cell, name), field in zip(final_names.items(), df.schema, strict=True):
            is_partition = bool(dataset and field.name in dataset.partitions)
            if not is_partition:
                varies = field.name.lower() in unlike_pandas
                stored[name] = ColumnSpec(
                    name, stored_type=field.dataType.simpleString(), varies_by_reader=varies, path=fields.get(name, ())
                )
            if not is_partition and not (roles.get(name) in NUMBER_ROLES and isinstance(field.dataType, StringType)):
                sql[cell] = _typed_sql(cell, field.dataType, roles.get(name), title(name))
        raw, untyped = df.toDF(*final_names), [cell for cell in final_names if cell not in sql]
        tallies = cells.scan(raw, untyped, F.lit(0))[0] if untyped else {}
        points_are_decimal = True
    text_columns = [
        TextColumn(cell, title(name), roles.get(name, Role.UNUSED), tallies[cell])
        for cell, name in final_names.items()
        if cell in tallies
    ]
    converter = Converter(raw, text_columns, source, lenient, points_are_decimal)
    sql |= {column.cell: converter.sql(column) for column in text_columns}
    typed = raw.selectExpr(*(f"{sql[cell]} AS {cell}" for cell in final_names)).toDF(*final_names.values())
    for (cell, name), field in zip(final_names.items(), typed.schema, strict=True):
        if name not in stored:
            stored[name] = _from_text(name, field.dataType, tallies[cell])
    return typed, stored


def _from_text(name: str, kind: DataType, tally: Tally) -> ColumnSpec:
    """A column that has no type of its own, so that each reader guesses one."""
    has_gaps = bool(tally.count(Kind.EMPTY, Kind.MISSING, Kind.DASH))
    if tally.count(Kind.BOOLEAN) and tally.only(Kind.BOOLEAN, Kind.EMPTY, Kind.MISSING):
        return ColumnSpec(name, stored_type="boolean", varies_by_reader=True)
    return ColumnSpec(name, stored_type=kind.simpleString(), varies_by_reader=True, has_gaps=has_gaps)


def _typed_sql(cell: str, kind: DataType, role: Role | None, title: str) -> str:
    """A column that has a type keeps it, except that the job's numbers become doubles."""
    if role not in NUMBER_ROLES:
        return cell
    if role is Role.LEVEL and isinstance(kind, FloatType):
        return f"double(string({cell}))"  # The level 0.1, not 0.10000000149.
    if isinstance(kind, NumericType | BooleanType | NullType):
        return f"double({cell})"
    raise InputError(f"{title} holds {kind.simpleString()}. Name a column of numbers.")


def _csv_names(header: list[str], tallies: Mapping[str, Tally]) -> dict[str, str]:
    """A name for each column that is kept, with repeats numbered: note, note_2. Wanted names are distinct already."""
    in_header, final_names = {name.lower() for name in header}, {}
    taken: set[str] = set()
    for name, (cell, tally) in zip(header, tallies.items(), strict=True):
        if not name and tally.only(Kind.EMPTY):
            continue  # A spreadsheet's margin.
        name = name or f"_{cell}"
        if name.lower() in taken:
            numbered = (f"{name}_{number}" for number in count(2))
            name = next(option for option in numbered if option.lower() not in taken | in_header)
        taken.add(name.lower())
        final_names[cell] = name
    return final_names
