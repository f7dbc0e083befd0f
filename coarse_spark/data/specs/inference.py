"""Finding each column's spec, from the rows that a policy is fitted on."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from pyspark.sql import DataFrame, Window
from pyspark.sql import functions as F
from pyspark.sql.types import BooleanType, DateType, NumericType, StringType, TimestampNTZType, TimestampType

from coarse_spark.config.columns import Needs
from coarse_spark.config.sizes import MAX_MARKETS
from coarse_spark.data import dates
from coarse_spark.data.names import words_of
from coarse_spark.data.specs import on_spark
from coarse_spark.data.specs.spec import ColumnSpec, ColumnSpecs
from coarse_spark.data.specs.text import TREE_CATEGORIES, categories_spec, market_spec, text_spec
from coarse_spark.errors import InputError
from coarse_spark.spark.frames import is_missing, number, text

# Of one feature, and of all together; they bound a policy's size. Each feature keeps at least the trees' number.
_MOST_CATEGORIES = 20_000
_ALL_CATEGORIES = 100_000

# Of a name's words, in lower case: order_date but not revenue_to_date, created_at, and last_seen but not age_at_signup.
_NAMED_LIKE_A_DATE = (
    r"(?<!\bto )\b\w*date\b|\b(?:dt|dob|birthday|datetime|timestamp)\b|\b(?:at|on|since)$"
    r"|^(?:\w+ )?(?:born|joined|signup|created|seen)$"
)
_RECENT_SERIALS = (36_526, 49_674)  # 2000 to 2035; other numbers seldom lie all within these
_FEWEST_SERIALS = 10  # distinct values; fewer are more likely to be codes
_GLANCED_ROWS = 100  # enough to rule out most columns without a scan


def infer_specs(
    df: DataFrame, needs: Needs, stored: ColumnSpecs, market_is_feature: bool
) -> tuple[ColumnSpecs, list[str]]:
    """Find the spec of each column that a job reads.

    Args:
        df: The checked rows.
        needs: The columns, by their roles.
        stored: What is known of each column from where it was read.
        market_is_feature: Whether a model sees the market column, even if `needs` does not list it as a feature.

    Returns:
        The spec of each column that `needs` names, and warnings of values that may have been misread.

    Raises:
        InputError: If the market column holds bytes, or a column holds dates but for a few values.
    """
    zone = df.sparkSession.conf.get("spark.sql.session.timeZone")
    specs = ColumnSpecs.of(_by_type(df, needs, stored[name]) for name in needs.all)
    features = [name for name in needs.features if name != needs.market and name not in needs.flags]
    text_features = [name for name in features if isinstance(df.schema[name].dataType, StringType)]
    stated = [name for name in features if name in needs.categories]
    for name, counts in _category_counts(df, list(dict.fromkeys(text_features + stated))).items():
        specs[name] = categories_spec(specs[name], counts) if name in stated else text_spec(specs[name], counts)

    numeric_features = [name for name in features if specs[name].kind == "number" and name not in needs.numbers]
    serial_columns, warnings = _serial_dates(df, numeric_features)
    for name in serial_columns:
        specs[name] = replace(specs[name], kind="date", date_form="serial")
    for name, spec in specs.items():
        if spec.kind == "date" or spec.holds_timestamps or spec.stored_type == "date":
            specs[name] = replace(spec, time_zone=spec.time_zone or zone)

    if needs.market:
        specs[needs.market] = _market(df, specs[needs.market], market_is_feature or needs.market in needs.features)
    return specs, warnings + on_spark.reading_warnings(df, (specs[name] for name in text_features))


def with_categories(df: DataFrame, specs: ColumnSpecs, names: Sequence[str]) -> ColumnSpecs:
    """The specs, with these columns read as categories. Counting their values takes one scan of `df`."""
    counts = _category_counts(df, names)
    return ColumnSpecs(specs | {name: categories_spec(specs[name], counts[name]) for name in names})


def _by_type(df: DataFrame, needs: Needs, stored: ColumnSpec) -> ColumnSpec:
    """The spec with the kind that the column's role and Spark type suggest. A feature's values may yet change it."""
    actual = df.schema[stored.name].dataType
    if stored.name in needs.flags:
        return replace(stored, kind="flag")
    if stored.name not in needs.features:
        return replace(stored, kind="number" if stored.name in needs.numbers else "label")
    if isinstance(actual, TimestampType):
        return replace(stored, kind="date", date_form="instant")
    if isinstance(actual, DateType | TimestampNTZType):
        return replace(stored, kind="date")
    if isinstance(actual, BooleanType) or stored.stored_type == "boolean":
        return replace(stored, kind="flag")
    return replace(stored, kind="number")


def _category_counts(df: DataFrame, names: Sequence[str]) -> dict[str, dict[str, int]]:
    """For each column, the number of rows with each of its commonest lower-case values."""
    counts: dict[str, dict[str, int]] = {name: {} for name in names}
    if not names:
        return counts
    # One row for each cell, in which `pos` is its column's place in `names` and `col` its value.
    lower_case = [F.lower(text(df, name)) for name in names]
    cells = df.select(F.posexplode(F.array(*lower_case))).dropna()
    place = F.row_number().over(Window.partitionBy("pos").orderBy(F.desc("count"), "col"))
    ranked = cells.groupBy("pos", "col").count().withColumn("place", place)
    most_per_column = np.clip(_ALL_CATEGORIES // len(names), TREE_CATEGORIES, _MOST_CATEGORIES).item()
    commonest = ranked.where(F.col("place") <= most_per_column).collect()
    for row in sorted(commonest, key=lambda row: row["place"]):
        counts[names[row["pos"]]][row["col"]] = row["count"]
    return counts


def _market(df: DataFrame, spec: ColumnSpec, is_feature: bool) -> ColumnSpec:
    """The market column's spec. Its values are counted only if it is a feature or is stored as text."""
    if spec.stored_type == "binary":
        raise InputError(f"market: {spec.name!r} holds bytes, which cannot name a market. Make it text, as with hex().")
    if not (is_feature or isinstance(df.schema[spec.name].dataType, StringType)):
        return replace(spec, kind="text")
    # Each market may have two spellings. More are refused where the markets are counted.
    rows = df.groupBy(on_spark.label(df, spec)).count().limit(2 * MAX_MARKETS + 1).collect()
    return market_spec(spec, {row[0]: row[1] for row in rows})


def _serial_dates(df: DataFrame, names: Sequence[str]) -> tuple[list[str], list[str]]:
    """The columns of numbers that hold a spreadsheet's dates, and warnings of those and of any others that might.

    The numbers alone cannot prove it, so a column must also be named like a date.
    """
    names = [name for name in names if isinstance(df.schema[name].dataType, NumericType)]
    if not names:
        return [], []
    glance = df.select(*(number(df, name) for name in names)).limit(_GLANCED_ROWS).collect()
    first_values = np.array(glance, dtype=float).reshape(-1, len(names)).T  # (columns, rows)
    suspects = [name for name, values in zip(names, first_values, strict=True) if _may_be_serials(name, values)]
    if not suspects:
        return [], []

    summaries = []
    for name in suspects:
        value = F.when(~is_missing(number(df, name)), number(df, name))
        summaries.append(F.struct(F.min(value), F.max(value), F.approx_count_distinct(value)))
    ranges = df.agg(*summaries)
    serials = []
    warnings = []
    for name, (lowest, highest, distinct) in zip(suspects, ranges.collect()[0], strict=True):
        if distinct < _FEWEST_SERIALS and not _is_named_like_a_date(name):
            continue
        if not distinct or not _may_be_serials(name, np.array([lowest, highest])):
            continue
        finding = f"{name!r} holds numbers from {lowest:g} to {highest:g}"
        as_dates = f"{_day_of(lowest)} to {_day_of(highest)}"
        if _is_named_like_a_date(name):
            serials.append(name)
            warnings.append(
                f"{finding}, which are read as a spreadsheet's dates, {as_dates}. If they are not, rename it."
            )
        else:
            warnings.append(
                f"{finding}, which are read as numbers. If they are a spreadsheet's dates, {as_dates}, save them as "
                "dates."
            )
    return serials, warnings


def _is_named_like_a_date(name: str) -> bool:
    return bool(re.search(_NAMED_LIKE_A_DATE, words_of(name)))


def _may_be_serials(name: str, values: np.ndarray) -> bool:
    """Whether all these (N,) numbers could be a spreadsheet's dates. A name like a date's allows more of them."""
    values = values[~np.isnan(values)]
    if _is_named_like_a_date(name):
        return bool(np.all((values >= dates.FIRST_SERIAL) & (values <= dates.LAST_SERIAL)))
    earliest, latest = _RECENT_SERIALS
    return bool(np.all((values >= earliest) & (values <= latest) & (values % 1 == 0)))


def _day_of(serial: float) -> str:
    return str(np.datetime64(dates.SERIAL_ORIGIN) + int(serial))
