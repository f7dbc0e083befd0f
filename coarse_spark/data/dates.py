"""The ways in which dates are written. Spark and pandas read them by these same patterns."""

import re
from collections.abc import Sequence
from typing import TYPE_CHECKING, Literal, TypeVar

from coarse_spark.core import Array
from coarse_spark.data.values import MISSING_PATTERN
from coarse_spark.errors import InputError, listing

if TYPE_CHECKING:
    from pyspark.sql import Column

_Number = TypeVar("_Number", Array, "Column")
FieldOrder = Literal["ymd", "dmy", "mdy"]

ISO: FieldOrder = "ymd"
MONTHS = "jan feb mar apr may jun jul aug sep oct nov dec"
_ORDERS: tuple[FieldOrder, ...] = (ISO, "dmy", "mdy")
_FIELDS = {
    "y": r"(\d{4})",
    "m": rf"(0?[1-9]|1[0-2]|{'|'.join(MONTHS.split())})[a-z]*",
    "d": r"(0?[1-9]|[12]\d|3[01])",
}
_TIME = r"(?:[ t,]+(\d\d?):\d\d.*)?"

# All the patterns are for lower-case text. There is one for each order of the fields, whose fourth group is the hour.
WRITTEN: dict[str, str] = {
    order: "^" + "[-/., ]+".join(_FIELDS[letter] for letter in order) + _TIME + "$" for order in _ORDERS
}
WITH_OFFSET = r"^\d{4}-\d\d-\d\d[ t]\d\d:\d\d:\d\d(?:\.\d+)? ?(?:z|utc|[+-]\d\d(?::?\d\d)?)$"
READABLE_BY_SQL = r"^\d{4}-\d\d-\d\d(?:[ t].*)?$"
SERIAL = r"^-?\d+(?:\.\d+)?$"
GAP = rf"^(?:{MISSING_PATTERN}|nat|0000-00-00(?: 00:00:00)?)$"  # the last is MySQL's

# A spreadsheet counts days from this one. Only numbers from 1920 to 2099 are taken for such dates.
SERIAL_ORIGIN = "1899-12-30"
FIRST_SERIAL = 7_306
LAST_SERIAL = 73_050
ALL_SERIALS = (-693_593, 2_958_465)  # the years 1 to 9999
SECONDS_A_DAY = 86_400

_MOSTLY = 0.9  # of a column's values; if this many are dates, the rest are mistakes and not categories
_MOST_EXAMPLES = 5  # of those mistakes, in a message


def date_order(name: str, values: Sequence[str]) -> FieldOrder | None:
    """Tell whether a text column holds dates, and in which order it writes year, month and day.

    Args:
        name: The column's name, for messages.
        values: Its values, in lower case.

    Returns:
        The order of the fields, or None unless the values are dates and one order reads more of them than any other.

    Raises:
        InputError: If nearly all the values are dates, but some are not.
    """
    values = [value for value in values if not re.match(GAP, value)]
    unread = {order: _not_written_in(order, values) for order in _ORDERS}
    best, runner_up, _ = sorted(unread, key=lambda order: len(unread[order]))
    too_many_unread = len(unread[best]) > (1 - _MOSTLY) * len(values)
    is_ambiguous = len(unread[best]) == len(unread[runner_up])
    if not values or too_many_unread or is_ambiguous:
        return None
    if unread[best]:
        examples = listing(unread[best], _MOST_EXAMPLES)
        raise InputError(f"Column {name!r} holds dates, but also {examples}. Correct them or leave them empty.")
    return best


def _not_written_in(order: FieldOrder, values: Sequence[str]) -> list[str]:
    """The values that are not dates with their fields in this order."""
    return [value for value in values if not re.match(WRITTEN[order], value)]


def as_year(year: _Number, month: _Number, day: _Number, hour: _Number) -> _Number:
    """A date as a year with a fraction, such as 2024.25, for a model.

    Every month counts as 31 days, which keeps dates in order without a calendar. The arguments and the result are all
    (N,) arrays, or all Spark columns.

    Args:
        year: The year.
        month: From 1 to 12.
        day: The day of the month, from 1.
        hour: The hour of the day, from 0.

    Returns:
        The year, plus the share of it that has passed.
    """
    return year + (month - 1 + (day - 1 + hour / 24) / 31) / 12


def as_day(year: _Number, month: _Number, day: _Number, hour: _Number) -> _Number:
    """A date as one number, such as 20241231, for a rule. It takes what `as_year` does, and ignores the hour."""
    return year * 10_000 + month * 100 + day
