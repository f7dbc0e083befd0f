"""The one statement of how a column is read."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Literal

from coarse_spark.data import dates
from coarse_spark.errors import InputError, counted

Kind = Literal["number", "flag", "text", "date", "label"]
# The order of the fields in text; or a point in time, with its zone; or a spreadsheet's count of days.
DateForm = Literal["ymd", "dmy", "mdy", "instant", "serial"]

UNREADABLE = {
    "date": "is not a date",
    "number": "is infinite or not a number",
    "flag": "is neither true nor false",
}
UNREADABLE_BY_RULES = UNREADABLE | {"date": "is not a date written as 2024-12-31"}
# A whole number as lower-case text with a point, as a writer of doubles gives it. Its size fits a long.
CODE_WITH_POINT = "^-?([0-9]{1,18}[.]0+|[0-9][.][0-9]+e([7-9]|1[0-7]))$"
HAS_DIGIT = "[0-9]"
_PLURALS = {"number": "numbers", "flag": "true or false", "text": "text", "date": "dates", "label": "names or codes"}


@dataclass(frozen=True)
class ColumnSpec:
    """What a column held when the policy was fitted, and so how every surface reads it afterwards.

    Attributes:
        name: As the config spells it.
        kind: What a model or a rule sees in it. A `label`, such as an id, only tells rows apart.
        stored_type: Its Spark SQL type, where that is known. Numbers are read at that type's precision.
        varies_by_reader: Whether pandas or Spark may give it another type, as they do a CSV file's columns.
        has_gaps: Whether some of its numbers were missing, where that changes the type that a reader gives it.
        path: For a struct's field, the names that lead to it.
        time_zone: The clock by which points in time are read. Without one, each is read by the clock it comes with.
        date_form: How its dates were written.
        checks_calendar: Whether a model takes a day such as 30 February for a gap, as a rule always does.
        categories: Of text, the commonest values, in lower case.
        spellings: Other ways to write some of its values, and the value that each stands for.
        holds_codes: Whether its categories are numbers. Then 7.0 reads as 7, and a word such as NA as a gap.
    """

    name: str
    kind: Kind = "number"
    stored_type: str | None = None
    varies_by_reader: bool = False
    has_gaps: bool = False
    path: tuple[str, ...] = ()
    time_zone: str | None = None
    date_form: DateForm = "ymd"
    checks_calendar: bool = True
    categories: tuple[str, ...] = ()
    spellings: dict[str, str] = field(default_factory=dict)
    holds_codes: bool = False

    @property
    def is_single_precision(self) -> bool:
        """Whether it was stored as 32-bit floats."""
        return self.stored_type == "float"

    @property
    def holds_timestamps(self) -> bool:
        """Whether it was stored as timestamps, with or without a zone."""
        return self.stored_type in ("timestamp", "timestamp_ntz")

    @property
    def field_order(self) -> str:
        """The order of year, month and day in dates that come as text."""
        return self.date_form if self.date_form in ("dmy", "mdy") else "ymd"

    @property
    def serial_range(self) -> tuple[float, float]:
        """The numbers that are read as dates: all of them, if the policy was fitted on numbers."""
        return (-math.inf, math.inf) if self.date_form == "serial" else (dates.FIRST_SERIAL, dates.LAST_SERIAL)

    @property
    def readable_by_sql(self) -> str:
        """A pattern for the lower-case text that a rule's SQL reads as the policy does."""
        serials = [dates.SERIAL] if self.date_form == "serial" else []
        return "|".join([dates.READABLE_BY_SQL, dates.GAP, *serials])

    def wrong_type(self, actual: str, source: str) -> InputError:
        """The error to raise when this column of `source` holds the type `actual`, which cannot be read as `kind`."""
        return InputError(
            f"Column {self.name!r} of {source} holds {actual}, but the policy reads {_PLURALS[self.kind]} there. Give "
            "it as it was when the policy was fitted, or fit again."
        )

    def date_warnings(self, serials: int, impossible: int) -> list[str]:
        """Word the warnings about a column of dates.

        Args:
            serials: The number of rows whose dates came as numbers.
            impossible: The number of rows whose dates are not in the calendar.

        Returns:
            A warning for each kind of row that occurs. Numbers get none if the policy was fitted on numbers.
        """
        warnings = []
        if serials and self.date_form != "serial":
            warnings.append(
                f"{self.name!r} holds numbers in place of dates, in {counted(serials, 'row')}. They are read as a "
                "spreadsheet's dates, in which 45292 is 2024-01-01. If they are not, save the column as dates."
            )
        if impossible:
            warnings.append(
                f"{self.name!r} holds a day that is not in the calendar, such as 30 February, in "
                f"{counted(impossible, 'row')}. It counts as a gap there. Correct those rows."
            )
        return warnings

    def number_warnings(self) -> list[str]:
        """Any warning for a column of text that comes as numbers, which cannot hold a code's leading zeros."""
        codes = [value for value in self.categories if value.isdigit() and value != str(int(value))]
        if not codes:
            return []
        return [
            f"{self.name!r} holds numbers, but the policy knows codes such as {codes[0]!r}, which no number matches. "
            "Those customers' offers may be wrong. Read the column as text."
        ]


class ColumnSpecs(dict[str, ColumnSpec]):
    """Specs by their columns' names. A column without a spec, such as a curve's, is read as it comes."""

    @classmethod
    def of(cls, specs: Iterable[ColumnSpec]) -> "ColumnSpecs":
        """Index these specs by name."""
        return cls({spec.name: spec for spec in specs})

    def __missing__(self, name: str) -> ColumnSpec:
        return ColumnSpec(name)
