"""Spark SQL that reads a column as its spec says, for a table with the types that the policy was fitted on."""

import datetime
import re
from collections.abc import Iterable

from coarse_spark.data import dates
from coarse_spark.data.specs.spec import CODE_WITH_POINT, HAS_DIGIT, ColumnSpec

_WHOLE_NUMBERS = ("tinyint", "smallint", "int", "bigint")


def reference(spec: ColumnSpec) -> str:
    """The quoted name of the column, or of the struct's field."""
    return ".".join("`" + name.replace("`", "``") + "`" for name in spec.path or [spec.name])


def is_true(spec: ColumnSpec) -> str:
    """SQL for whether a flag is true; null where it cannot be read as true or false."""
    return f"try_cast({reference(spec)} AS BOOLEAN)"


def is_gap(spec: ColumnSpec) -> str:
    """SQL for whether the value is missing, for any kind but text."""
    if spec.kind == "flag":
        return f"{is_true(spec)} IS NULL"
    if spec.kind == "date" and spec.date_form != "serial":
        return f"{_date(spec)} IS NULL"
    return f"{_number(spec)} IS NULL OR isnan({_number(spec)})"


def is_at_most(spec: ColumnSpec, threshold: str) -> str:
    """SQL for whether a number is at most `threshold`, which is itself SQL."""
    return f"{_number(spec)} <= {threshold}"


def is_before(spec: ColumnSpec, day: datetime.date) -> str:
    """SQL for whether a date is before the start of `day`."""
    if spec.date_form == "serial":
        serial = (day - datetime.date.fromisoformat(dates.SERIAL_ORIGIN)).days
        return f"{_number(spec)} < {serial}"
    if spec.date_form == "instant":
        return f"{_date(spec)} < TIMESTAMP '{day} 00:00:00 {spec.time_zone}'"
    return f"{_date(spec)} < DATE '{day}'"


def is_among(spec: ColumnSpec, categories: Iterable[str], gaps: bool) -> str:
    """Write SQL for whether a column's text, trimmed and in lower case, is one of some categories.

    Args:
        spec: The column's spec, whose other spellings of the categories match too.
        categories: Lower-case values.
        gaps: Whether null and blank text match too.

    Returns:
        The SQL condition.
    """
    text = _code(spec) if spec.holds_codes else f"lower(trim({reference(spec)}))"
    listed = _with_spellings(spec, categories)
    if gaps:
        return f"coalesce({text}, '') IN ({_literals([*listed, ''])})"
    return f"{text} IN ({_literals(listed)})"


def is_labelled(spec: ColumnSpec, label: str) -> str:
    """SQL for whether the column holds what reads as this label, such as a market's name."""
    name = reference(spec)
    stored_type = spec.stored_type or ""
    if spec.is_single_precision:
        return f"CAST({name} AS FLOAT) = CAST({_literal(label)} AS FLOAT)"
    if stored_type == "timestamp":
        return f"{name} = TIMESTAMP '{label} {spec.time_zone}'"
    is_number = stored_type in (*_WHOLE_NUMBERS, "double") or stored_type.startswith("decimal")
    if is_number and re.fullmatch(r"[-\d.E]+", label):
        return f"{name} = {label}"
    return f"trim(CAST({name} AS STRING)) IN ({_literals(_with_spellings(spec, [label]))})"


def _code(spec: ColumnSpec) -> str:
    """SQL for a code as text. Only a column that is sure to come as whole numbers needs no tidying."""
    name = reference(spec)
    if spec.stored_type in _WHOLE_NUMBERS and not (spec.has_gaps or spec.varies_by_reader):
        return f"CAST({name} AS STRING)"
    text = f"lower(trim({name}))"
    whole = f"CAST(CAST(CAST({name} AS DOUBLE) AS BIGINT) AS STRING)"
    return f"CASE WHEN {text} RLIKE '{CODE_WITH_POINT}' THEN {whole} WHEN {text} RLIKE '{HAS_DIGIT}' THEN {text} END"


def _number(spec: ColumnSpec) -> str:
    if spec.is_single_precision:
        return f"CAST({reference(spec)} AS FLOAT)"
    # A word such as NA makes other readers take a file's column for text.
    may_be_text = spec.stored_type == "string" or (spec.varies_by_reader and spec.has_gaps)
    return f"try_cast({reference(spec)} AS DOUBLE)" if may_be_text else reference(spec)


def _date(spec: ColumnSpec) -> str:
    sql_type = "TIMESTAMP" if spec.date_form == "instant" else "DATE"
    return f"try_cast({reference(spec)} AS {sql_type})"


def _with_spellings(spec: ColumnSpec, values: Iterable[str]) -> list[str]:
    values = list(values)
    other_spellings = [other for other, usual in spec.spellings.items() if usual in values]
    return values + other_spellings


def _literals(texts: Iterable[str]) -> str:
    return ", ".join(_literal(text) for text in texts)


def _literal(text: str) -> str:
    """Quote text, with Unicode escapes for quotes, backslashes, control characters and the `$` of `${`.

    Spark reads backslashes in a literal, and replaces `${name}` anywhere in a query.
    """
    escaped = re.sub(r"['\\\x00-\x1f\x7f]|\$(?=\{)", lambda match: f"\\u{ord(match[0]):04x}", text)
    return f"'{escaped}'"
