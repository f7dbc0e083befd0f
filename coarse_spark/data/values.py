"""A pandas column as text or as numbers, to the letter as spark/frames.py reads a Spark column."""

import datetime
import re
import zlib
from collections.abc import Iterable
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from coarse_spark.config.columns import NUMBER_PATTERN, TRUE_WORDS, TRUTH_WORDS
from coarse_spark.core import Array

MISSING_PATTERN = r"(?i:na|n/a|n\.a\.?|#n/a|#na|<na>|-?nan|null|\(null\)|none|nil|missing|\\N|\.|\?)"
_PLAIN_NOTATION = (1e-3, 1e7)  # outside these, Java writes a number with an exponent
_LARGEST_WHOLE = 1e18  # that surely fits a long
_NUMBERS: Any = (int, float, np.integer, np.floating, Decimal)


def texts(values: pd.Series) -> Array:
    """Read a column as text. A whole number reads the same whatever its type.

    Args:
        values: N values of any type.

    Returns:
        (N,) objects: trimmed text, or None where blank.
    """
    codes, distinct = pd.factorize(values)
    if pd.api.types.is_float_dtype(values) and values.dtype.itemsize == 4:
        distinct = np.asarray(distinct, dtype=np.float32)
    # A missing value has the code -1, which picks the last entry.
    return np.array([*map(_text, distinct), None], dtype=object)[codes]


def numbers(values: pd.Series) -> Array:
    """Read a column as numbers.

    Args:
        values: N values of any type.

    Returns:
        (N,) doubles. A missing value becomes NaN, and what is no number becomes infinite.
    """
    if pd.api.types.is_numeric_dtype(values):
        return values.to_numpy(dtype=float, na_value=np.nan)
    codes, distinct = pd.factorize(values)
    return np.array([*map(_number, distinct), np.nan])[codes]


def checksums(values: Iterable[str]) -> Array:
    """What Spark's `crc32` gives for each of N texts, as (N,) integers."""
    return np.array([zlib.crc32(value.encode(errors="surrogateescape")) for value in values], dtype=np.int64)


def _text(value: Any) -> str | None:
    """One value as Spark would write it, or None if it is blank."""
    if isinstance(value, bool | np.bool_):
        return str(value).lower()
    if isinstance(value, bytes):
        return value.decode(errors="surrogateescape")
    if isinstance(value, _NUMBERS) and abs(value) < _LARGEST_WHOLE and value == int(value):
        return str(int(value))
    if isinstance(value, float | np.floating):
        return _java_text(value)
    if isinstance(value, datetime.datetime):
        fraction = f".{value.microsecond:06d}".rstrip("0").rstrip(".")
        return f"{value.year:04d}-{value:%m-%d %H:%M:%S}{fraction}"
    return str(value).strip(" ") or None


def _java_text(value: Any) -> str:
    """The shortest digits that give the number back at its own precision, laid out as Java does."""
    if np.isinf(value):
        return "Infinity" if value > 0 else "-Infinity"
    low, high = _PLAIN_NOTATION
    if low <= abs(value) < high:
        return np.format_float_positional(value)
    digits, exponent = np.format_float_scientific(value, trim="0").split("e")
    return f"{digits}E{int(exponent)}"


def _number(value: Any) -> float:
    """One value as a number: 1 or 0 for a word for true or false, NaN if it is blank, and infinity for other words."""
    if isinstance(value, _NUMBERS):
        return float(value)
    word = (_text(value) or "nan").lower()
    if word in TRUTH_WORDS:
        return 1.0 if word in TRUE_WORDS else 0.0
    return float(word) if re.match(NUMBER_PATTERN, word, re.ASCII) else np.inf
