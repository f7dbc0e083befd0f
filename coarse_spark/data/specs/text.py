"""What a column of text holds, by its values: dates, true and false, or categories."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import replace

from coarse_spark.config.columns import NUMBER_PATTERN
from coarse_spark.data import dates
from coarse_spark.data.specs.spec import CODE_WITH_POINT, HAS_DIGIT, ColumnSpec
from coarse_spark.data.values import MISSING_PATTERN

TREE_CATEGORIES = 250  # trees split on the commonest; on more they would only fit noise
_TRUTH_VALUES = {"true", "false"}


def text_spec(stored: ColumnSpec, counts: Mapping[str, int]) -> ColumnSpec:
    """Decide whether a feature that is stored as text holds dates, true and false, or categories.

    Args:
        stored: What is known of the column so far.
        counts: The number of rows with each of its lower-case values.

    Returns:
        The spec with its kind, and with its form of date or its categories and spellings.

    Raises:
        InputError: If the values are dates but for a few.
    """
    order = dates.date_order(stored.name, list(counts))
    if order:
        has_offsets = any(re.match(dates.WITH_OFFSET, value) for value in counts)
        return replace(stored, kind="date", date_form="instant" if has_offsets else order)
    if set(counts) <= _TRUTH_VALUES:
        return replace(stored, kind="flag")
    categories = _categories(counts)
    return replace(stored, kind="text", categories=categories, spellings=_spellings(counts, categories))


def categories_spec(stored: ColumnSpec, counts: Mapping[str, int]) -> ColumnSpec:
    """Describe a feature that is known to hold categories, whatever its values look like.

    Args:
        stored: What is known of the column so far.
        counts: The number of rows with each of its lower-case values.

    Returns:
        The spec as text. It holds codes if every value is a number or a word for a missing one.
    """
    if all(re.match(NUMBER_PATTERN, value) or re.fullmatch(MISSING_PATTERN, value) for value in counts):
        by_code: Counter[str] = Counter()
        for value, count in counts.items():
            code = code_of(value)
            if code:
                by_code[code] += count
        return replace(stored, kind="text", categories=_categories(by_code), holds_codes=True)
    categories = _categories(counts)
    return replace(stored, kind="text", categories=categories, spellings=_spellings(counts, categories))


def code_of(value: str) -> str | None:
    """The code that some lower-case text stands for in a column that holds codes, or None for a gap."""
    if re.match(CODE_WITH_POINT, value):
        return str(int(float(value)))
    return value if re.search(HAS_DIGIT, value) else None


def market_spec(stored: ColumnSpec, counts: Mapping[str, int]) -> ColumnSpec:
    """Describe the market column, in which letter case counts.

    Args:
        stored: What is known of the column so far.
        counts: The number of rows with each of its values.

    Returns:
        The spec as text, with its categories and the other spellings of the markets' names.
    """
    markets = {_composed(value) for value in counts}
    spellings = _spellings(counts, markets)
    truth_values = {name.lower() for name in markets} & _TRUTH_VALUES
    if len(truth_values) == len(markets):  # the markets are true and false, each spelt in one way
        # A file's True and False become booleans in other readers, and those read as lower-case text.
        spellings |= {name.lower(): name for name in markets if not name.islower()}
    return replace(stored, kind="text", categories=_categories(counts), spellings=spellings)


def _composed(value: str) -> str:
    """Unicode can write an accented letter as one character (NFC) or as several (NFD). We use the first."""
    return unicodedata.normalize("NFC", value)


def _categories(counts: Mapping[str, int]) -> tuple[str, ...]:
    """The lower-case values, commonest first. Past the first `TREE_CATEGORIES`, only those with several rows."""
    rows: Counter[str] = Counter()
    for value, count in counts.items():
        rows[_composed(value).lower()] += count
    ranked = sorted(rows, key=lambda value: (-rows[value], value))
    # A value with one row says nothing of any other row, and may be personal.
    return tuple(value for place, value in enumerate(ranked) if place < TREE_CATEGORIES or rows[value] > 1)


def _spellings(seen: Iterable[str], usual: Iterable[str]) -> dict[str, str]:
    """Spark cannot normalise text, so each value's other spellings are listed: its NFD, and any that was seen."""
    usual = set(usual)
    decomposed = {unicodedata.normalize("NFD", value) for value in usual}
    others = (set(seen) | decomposed) - usual
    return {other: _composed(other) for other in sorted(others) if _composed(other) in usual}
