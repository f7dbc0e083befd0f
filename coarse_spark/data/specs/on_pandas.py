"""Reading a pandas column as its spec says. `on_spark` gives the same values for a Spark column.

Among numbers, a gap is NaN, and what cannot be read is infinite. Every result is (N,).
"""

import calendar
import datetime
import re
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from coarse_spark.core import Array
from coarse_spark.data import dates, values
from coarse_spark.data.specs.spec import ColumnSpec
from coarse_spark.errors import InputError

DateEncoder = Callable[[Array, Array, Array, Array], Array]  # of the year, month, day and hour
_Fields = tuple[float, float, float, float]

_GAP: _Fields = (np.nan, 1, 1, 0)
_UNREADABLE: _Fields = (np.inf, 1, 1, 0)
_CALENDAR_CYCLE = 400  # years after which leap years repeat
_TIMES = ("datetime64", "datetime", "date")  # as pandas infers types
# Java's commoner abbreviations, which the time zone database lacks.
_SHORT_ZONES = {
    "AET": "Australia/Sydney",
    "BET": "America/Sao_Paulo",
    "CST": "America/Chicago",
    "CTT": "Asia/Shanghai",
    "ECT": "Europe/Paris",
    "IST": "Asia/Kolkata",
    "JST": "Asia/Tokyo",
    "PST": "America/Los_Angeles",
}


def label(column: pd.Series, spec: ColumnSpec) -> Array:
    """As text that tells ids, markets and groups apart; None where blank."""
    codes, distinct = _distinct(column)
    if spec.time_zone and pd.api.types.infer_dtype(distinct) in _TIMES:
        clocks = [_clock(value, spec) for value in distinct]
        distinct = pd.Series([clock.date() for clock in clocks] if spec.stored_type == "date" else clocks, dtype=object)
    elif spec.is_single_precision and pd.api.types.is_numeric_dtype(distinct):
        distinct = distinct.astype(np.float32)
    texts = values.texts(distinct)
    if spec.spellings:
        texts = np.array([text and _respelled(text, spec) for text in texts], dtype=object)
    return np.append(texts, np.array([None]))[codes]


def number(column: pd.Series, spec: ColumnSpec) -> Array:
    """As doubles, at the precision that the policy was fitted at."""
    numbers = values.numbers(column)
    return _single(numbers).astype(float) if spec.is_single_precision else numbers


def feature(column: pd.Series, spec: ColumnSpec) -> Array:
    """For a model: a float, a date as a year with a fraction, or the checksum of lower-case text."""
    if spec.kind == "text":
        return _category_checksums(column, spec)
    if spec.kind == "date":
        return _single(_date(column, spec, dates.as_year))
    return _single(values.numbers(column))


def rule_value(column: pd.Series, spec: ColumnSpec) -> Array:
    """For a rule, whose SQL must agree: a double, a date as a number such as 20241231, or the checksum of text."""
    if spec.kind == "text":
        return _category_checksums(column, spec)
    if spec.kind != "date":
        return number(column, spec)
    day = _date(column, spec, dates.as_day)
    if pd.api.types.infer_dtype(_distinct(column)[1]) != "string":
        return day
    return np.where(_matches(column, spec.readable_by_sql) | column.isna().to_numpy(), day, np.inf)


def require_readable(column: pd.Series, spec: ColumnSpec) -> None:
    """Raises InputError if the column's type cannot hold what its spec says."""
    if pd.api.types.is_numeric_dtype(column) and not pd.api.types.is_complex_dtype(column):
        return
    actual = pd.api.types.infer_dtype(column)
    if column.dtype == object and actual.startswith("mixed") and not all(map(_is_single_value, column)):
        raise spec.wrong_type("lists or records", "the DataFrame")
    if actual in ("complex", "timedelta64", "timedelta", "period", "interval"):
        raise spec.wrong_type(f"values of type {actual}", "the DataFrame")
    if actual in _TIMES and spec.kind in ("number", "flag") and column.notna().any():
        raise spec.wrong_type("dates", "the DataFrame")


def reading_warnings(column: pd.Series, spec: ColumnSpec) -> list[str]:
    """Of values that are read in a way that the user may not expect."""
    if spec.kind == "text" and pd.api.types.is_numeric_dtype(column):
        return spec.number_warnings()
    if spec.kind != "date" or pd.api.types.infer_dtype(column) in _TIMES:
        return []
    is_written = _matches(column, "|".join(dates.WRITTEN.values()))
    is_impossible = is_written & np.isnan(_date(column, spec, dates.as_day))
    return spec.date_warnings(int(_matches(column, dates.SERIAL).sum()), int(is_impossible.sum()))


def _is_single_value(value: Any) -> bool:
    return not isinstance(value, list | tuple | dict | set | bytearray | np.ndarray)


def _distinct(column: pd.Series) -> tuple[Array, pd.Series]:
    """Each row's place among the distinct values, or -1 for a gap; and those values."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.codes.to_numpy(), pd.Series(column.cat.categories)
    codes, distinct = pd.factorize(column)
    return codes, pd.Series(distinct, dtype=column.dtype)


def _single(numbers: Array) -> Array:
    with np.errstate(over="ignore"):
        return numbers.astype(np.float32)


def _respelled(text: str, spec: ColumnSpec) -> str:
    return spec.spellings.get(text) or spec.spellings.get(text.lower()) or text


def _category_checksums(column: pd.Series, spec: ColumnSpec) -> Array:
    codes, distinct = pd.factorize(label(column, spec))
    return np.append(values.checksums(text.lower() for text in distinct), np.nan)[codes]


def _matches(column: pd.Series, pattern: str) -> Array:
    """Whether each value, as lower-case text, is blank or matches; false for a gap."""
    codes, distinct = _distinct(column)
    found = [bool(re.match(pattern, (text or "nan").lower())) for text in values.texts(distinct)]
    return np.append(found, False).astype(bool)[codes]


def _date(column: pd.Series, spec: ColumnSpec, encode: DateEncoder) -> Array:
    if pd.api.types.is_datetime64_any_dtype(column) and isinstance(column.array, pd.arrays.DatetimeArray):
        clock = column.dt.tz_convert(time_zone(spec.time_zone)).dt if column.dt.tz and spec.time_zone else column.dt
        year, month, day, hour = (part.to_numpy(float) for part in (clock.year, clock.month, clock.day, clock.hour))
        return encode(year, month, day, hour)
    codes, distinct = _distinct(column)
    fields = [_fields(value, text, spec) for value, text in zip(distinct, values.texts(distinct), strict=True)]
    year, month, day, hour = np.array([*fields, _GAP], dtype=float).T
    return encode(year, month, day, hour)[codes]


def _fields(value: Any, text: str | None, spec: ColumnSpec) -> _Fields:
    if isinstance(value, datetime.date):
        return _of_clock(_clock(value, spec))
    text = (text or "nan").lower()
    if re.match(dates.SERIAL, text) or isinstance(value, float):
        return _of_serial(float(value), spec)
    for order in (dates.ISO, spec.field_order):
        if match := re.match(dates.WRITTEN[order], text):
            fields = _of_text(dict(zip(order + "h", match.groups("0"), strict=True)), spec)
            if spec.date_form == "instant" and re.match(dates.WITH_OFFSET, text):
                instant = pd.to_datetime(text.upper(), errors="coerce")
                return fields if pd.isna(instant) else _of_clock(_clock(instant, spec))
            return fields
    return _GAP if re.match(dates.GAP, text) else _UNREADABLE


def _clock(value: datetime.date, spec: ColumnSpec) -> datetime.datetime:
    """A date or a timestamp, as a clock in the spec's zone shows it."""
    if not isinstance(value, datetime.datetime):
        return datetime.datetime(value.year, value.month, value.day)
    if value.tzinfo and spec.time_zone:
        return value.astimezone(time_zone(spec.time_zone))
    return value


def time_zone(name: str) -> datetime.tzinfo:
    """The zone that Spark knows by this name."""
    name = _SHORT_ZONES.get(name, name)
    if offset := re.fullmatch(r"Z|(?:GMT|UTC?)?(?:([+-])(\d\d?):?(\d\d)?)?", name):
        sign, hours, minutes = offset.groups("0")
        ahead = datetime.timedelta(hours=int(hours), minutes=int(minutes))
        return datetime.timezone(-ahead if sign == "-" else ahead)
    try:
        return pd.Timestamp(0, tz=name).tz
    except (KeyError, ValueError):
        raise InputError(
            f"pandas does not know the time zone {name!r}. Give local times without a zone, or fit with a "
            "spark.sql.session.timeZone such as Europe/Paris."
        ) from None


def _of_clock(clock: datetime.datetime) -> _Fields:
    return clock.year, clock.month, clock.day, clock.hour


def _of_serial(days: float, spec: ColumnSpec) -> _Fields:
    lowest, highest = spec.serial_range
    if not (lowest <= days <= highest and np.isfinite(days)):
        return _UNREADABLE
    days = float(np.clip(days, *dates.ALL_SERIALS))
    origin = datetime.datetime.fromisoformat(dates.SERIAL_ORIGIN)
    return _of_clock(origin + datetime.timedelta(seconds=round(days * dates.SECONDS_A_DAY)))


def _of_text(field: dict[str, str], spec: ColumnSpec) -> _Fields:
    year = int(field["y"])
    month = int(field["m"]) if field["m"].isdigit() else dates.MONTHS.split().index(field["m"]) + 1
    day = int(field["d"])
    _, last_day = calendar.monthrange(_CALENDAR_CYCLE + year % _CALENDAR_CYCLE, month)
    return (year, month, day, int(field["h"])) if day <= last_day or not spec.checks_calendar else _GAP
