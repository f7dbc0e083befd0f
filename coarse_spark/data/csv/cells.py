"""Spark SQL that says what a text cell holds and reads a number from it, and a scan that counts the kinds.

Ours, because Spark's inferSchema reads 007 as 7 and 12d as 12, and leaves 1.234,5 as text whatever its locale;
to_number needs one format for a whole column, and reads 1,5 as 15.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from enum import IntEnum

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from coarse_spark.data.values import MISSING_PATTERN


class Kind(IntEnum):
    """What a text cell holds. The order matters, as `scan` takes ranges of these values."""

    EMPTY = 0
    MISSING = 1  # NA, null, #N/A
    DASH = 2  # missing to some people, zero to accountants
    INTEGER = 3  # written as a long would be
    CODE = 4  # 007
    LONG_DIGITS = 5  # more digits than a double holds
    PLAIN = 6  # 0.25, 1.5e-3
    PLAIN_OR_GROUPED = 7  # 1.234
    COMMA_OR_GROUPED = 8  # 1,234
    POINT = 9  # 1,234.5 or $0.25: needs cleaning, and the decimal mark is a point
    COMMA = 10  # 0,25 or 1.234,5
    WHOLE = 11  # $5, +5, 1 234: needs cleaning, and shows no decimal mark
    EXPONENT = 12  # 1e-05
    BOOLEAN = 13
    INFINITY = 14
    WORD = 15


_SPACE = r"[\h\v\x{FEFF}\x{200B}]"
_UNIT = r"[\p{Sc}%]"
_CURRENCY = r"(?:(?:US|[ACR])?\p{Sc})"
_GAP = r"[\h\x27\x{2019}]"  # between thousands: a space or an apostrophe
_EXPONENT = r"(?:[eE][-+]?\d+)"
_MINUS = r"\-\x{2212}\x{2013}"
_INFINITY = "[-+]?(?i:inf|infinity)"


def _decimal(mark: str, group: str) -> str:
    """Digits whose decimal mark, if they have one, is `mark`."""
    grouped = rf"[1-9]\d{{0,2}}(?:(?:[{group}]\d{{2,3}})*[{group}]\d{{3}}|(?:{_GAP}\d{{3}})+)"
    return rf"(?:(?:\d+|{grouped})(?:[{mark}]\d*)?|[{mark}]\d+){_EXPONENT}?"


def _formatted(digits: str) -> str:
    """`digits` with a sign, a currency or a percent sign, or in an accountant's brackets."""
    sign = f"[+{_MINUS}]"
    before = rf"(?:{_CURRENCY}\h*)?"
    after = rf"(?:\h*{_UNIT})?"
    return rf"(?:{sign}?{before}|{before}{sign}){digits}{after}|{before}\({before}{digits}{after}\)"


# The first match wins. The commonest kinds come first, as every cell of the input passes through here.
_PATTERNS = [
    (Kind.INTEGER, r"0|-?[1-9]\d{0,14}"),
    (
        Kind.PLAIN,
        rf"-?(?:0\.\d+|[1-9]\d*\.(?:\d\d?|\d{{4,}})|[1-9]\d{{3,}}\.\d+|\d\.\d+(?=[eE])){_EXPONENT}?",
    ),
    (Kind.COMMA, r"-?(?:0,\d+|\d+,(?:\d\d?|\d{4,}))"),
    (Kind.MISSING, MISSING_PATTERN),
    (Kind.BOOLEAN, "(?i:true|false)"),
    (Kind.INFINITY, _INFINITY),
    (Kind.WORD, r"\p{L}{3}[\s\S]*"),
    (Kind.EMPTY, ""),
    (Kind.DASH, rf"[{_MINUS}\x{{2014}}]{{1,2}}"),
    (Kind.CODE, r"0\d+"),
    (Kind.LONG_DIGITS, r"-?[1-9]\d+"),
    (Kind.PLAIN_OR_GROUPED, _formatted(r"[1-9]\d{0,2}\.\d{3}")),
    (Kind.COMMA_OR_GROUPED, _formatted(r"[1-9]\d{0,2},\d{3}")),
    (Kind.WHOLE, _formatted(rf"(?:\d+|[1-9]\d{{0,2}}(?:{_GAP}\d{{3}})+)")),
    (Kind.EXPONENT, rf"-?\d+{_EXPONENT}"),
    (Kind.POINT, _formatted(_decimal(".", ","))),
    (Kind.COMMA, _formatted(_decimal(",", "."))),
]
# Quick tests that spare most cells a pattern they cannot match.
_PRECONDITIONS = {
    Kind.INTEGER: "NOT contains({0}, '.') AND NOT contains({0}, ',')",
    Kind.PLAIN: "contains({0}, '.')",
    Kind.COMMA: "contains({0}, ',')",
}


def _matches(cell: str, pattern: str) -> str:
    """SQL for whether the whole cell, less any padding, matches `pattern`."""
    return f"{cell} RLIKE r'^{_SPACE}*+(?:{pattern}){_SPACE}*$'"


def kind_sql(cell: str) -> str:
    """SQL for the `Kind` of each value in the text column named `cell`."""
    cases = []
    for kind, pattern in _PATTERNS:
        precondition = _PRECONDITIONS.get(kind, "true").format(cell)
        cases.append(f"WHEN {precondition} AND {_matches(cell, pattern)} THEN {kind}")
    return f"CASE WHEN {cell} IS NULL THEN {Kind.EMPTY} {' '.join(cases)} ELSE {Kind.WORD} END"


def _usual_kind_sql(cell: str) -> str:
    """Null unless the cell is an integer or a plain number with no padding, as most are."""
    integer, plain = (rf"IF({cell} RLIKE r'^(?:{pattern})\z', {kind}, NULL)" for kind, pattern in _PATTERNS[:2])
    return f"IF(contains({cell}, '.'), {plain}, {integer})"


def trimmed_sql(cell: str) -> str:
    """SQL for the text column named `cell` without its padding, and null where nothing is left."""
    return f"nullif(regexp_replace({cell}, r'^{_SPACE}+|{_SPACE}+$', ''), '')"


def bare_number_sql(cell: str, mark: str, has_commas: bool) -> str:
    """SQL that reads a column of only bare numbers and missing values, which can be spared the patterns.

    Args:
        cell: The text column's name.
        mark: The decimal mark, "." or ",".
        has_commas: Whether commas may set off thousands.

    Returns:
        SQL for a double, which is null where the value is missing.
    """
    if mark == ",":
        cell = f"replace(replace({cell}, '.', ''), ',', '.')"
    elif has_commas:
        cell = f"replace({cell}, ',', '')"
    return f"nanvl(try_cast({cell} AS DOUBLE), NULL)"


def number_sql(cell: str, mark: str, percent_divisor: int, otherwise: str) -> str:
    """SQL that reads a number with any sign, unit, brackets or marks between thousands. True is 1 and false is 0.

    Args:
        cell: The text column's name.
        mark: The decimal mark, "." or ",".
        percent_divisor: What a value with a percent sign is divided by.
        otherwise: SQL for the value of a cell that is no number.

    Returns:
        SQL for a double, which is null where the value is missing.
    """
    thousands_mark = "," if mark == "." else "."
    pattern = _formatted(_decimal(mark, thousands_mark))
    digits = f"regexp_replace({cell}, r'^[^\\d{mark}]+|[^\\d{mark}eE+-]', '')"
    size = f"try_cast(replace({digits}, ',', '.') AS DOUBLE)"
    sign = f"IF({cell} RLIKE r'^[^\\d]*[({_MINUS}]', -1, 1)"
    return (
        f"CASE WHEN {_matches(cell, pattern)} THEN {sign} * {size} / IF(contains({cell}, '%'), {percent_divisor}, 1) "
        f"WHEN {cell} IS NULL OR {_matches(cell, MISSING_PATTERN + '|')} THEN NULL "
        f"WHEN {_matches(cell, '(?i:true)')} THEN 1 WHEN {_matches(cell, '(?i:false)')} THEN 0 "
        f"WHEN {_matches(cell, _INFINITY)} THEN try_cast({trimmed_sql(cell)} AS DOUBLE) "
        f"ELSE {otherwise} END"
    )


@dataclass
class Tally:
    """What one column's cells hold."""

    kinds: Counter[Kind] = field(default_factory=Counter)
    units: set[str] = field(default_factory=set)  # currency and percent signs
    bare: bool = True  # every cell is missing, or a number with no unit, bracket or space
    fits_long: bool = True

    def count(self, *kinds: Kind) -> int:
        """How many cells are of these kinds."""
        return sum(self.kinds[kind] for kind in kinds)

    def only(self, *kinds: Kind) -> bool:
        """Whether every cell is of one of these kinds."""
        return self.count(*kinds) == self.kinds.total()


def scan(df: DataFrame, cells: Sequence[str], row_state: Column) -> tuple[dict[str, Tally], Counter[int]]:
    """Count the kinds of cell in each text column, in one pass.

    The cells are stacked into one column, so that the plan is as small for 1,000 columns as for one.

    Args:
        df: The rows.
        cells: The names of the text columns, which must be safe in SQL.
        row_state: An integer for each row, which is 0 for a row of data.

    Returns:
        The tally of each column over the rows whose state is 0, and the number of rows in each state.
    """
    stacked = df.select(row_state.alias("state"), F.expr(f"array({', '.join(cells)})").alias("cells"))
    stacked = stacked.selectExpr("state", "posexplode(cells) AS (position, cell)")
    stacked = stacked.selectExpr("*", f"{_usual_kind_sql('cell')} AS usual")
    stacked = stacked.selectExpr("*", f"coalesce(usual, {kind_sql('cell')}) AS kind")
    may_have_unit = f"kind BETWEEN {Kind.PLAIN_OR_GROUPED} AND {Kind.WHOLE}"
    numeric = f"kind BETWEEN {Kind.INTEGER} AND {Kind.EXPONENT}"
    bare = (
        f"CASE WHEN kind IN ({Kind.INTEGER}, {Kind.PLAIN}) THEN usual IS NOT NULL "
        f"WHEN {numeric} THEN cell RLIKE '^[-+.,0-9eE]+$' "
        f"ELSE kind IN ({Kind.EMPTY}, {Kind.MISSING}) END"
    )
    unit = f"IF({may_have_unit}, regexp_extract(cell, r'{_UNIT}', 0), '')"
    fits = f"IF(kind = {Kind.LONG_DIGITS}, try_cast({trimmed_sql('cell')} AS BIGINT) IS NOT NULL, true)"
    groups = stacked.selectExpr("state", "position", "kind", f"{unit} AS unit", f"{bare} AS bare", f"{fits} AS fits")
    tallies = {cell: Tally() for cell in cells}
    states: Counter[int] = Counter()
    for state, position, kind, unit, bare, fits, count in groups.groupBy(groups.columns).count().collect():
        if position == 0:  # so that each row counts once
            states[state] += count
        if state == 0:
            tally = tallies[cells[position]]
            tally.kinds[Kind(kind)] += count
            tally.units.update(unit)
            tally.bare &= bare
            tally.fits_long &= fits
    return tallies, states
