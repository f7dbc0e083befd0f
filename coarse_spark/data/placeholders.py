"""Finding values that stand for "unknown", such as -999 or 1900-01-01: spikes that are set well apart from the rest.

How far apart depends on how much a value looks like a code, and on how much the other values say of the column's range.
"""

import re

import numpy as np

from coarse_spark.core import Array

# Nines that may end in a reason (-998), a repeated digit, nines with decimals (-999.25), and the ends of integer types.
_CODE = r"-?(?:99|99+[6-9]|777|888|([1-8])\1{3,}|9{4,}\.9+)|-(?:77|88|9[6-8]|99+\.\d+)"
_TYPE_ENDS = (2**15 - 1, -(2**15), 2**16 - 1, 2**31 - 1, -(2**31), 2**32 - 1)
# These are counted on all rows, as a few of them can decide a total and yet miss any sample.
LONG_CODES = (-999.0, *(sign * (10.0**digits - 1) for digits in range(4, 11) for sign in (1, -1)), 2.0**31 - 1)
_EXACT_IN_SINGLE = 2**24  # features are held in single precision, in which larger whole numbers are rounded
_SHORT_CODE = 100  # below this size, a code is often a real amount
_LONG_CODE = 9_999  # from this size, nines are so seldom real that one row is enough

_FEWEST_ROWS = 3  # of a code, to be a spike
_CLEAR_SPIKE = 20  # rows, or times the rows of other values; chance does not give so many
_MANY_VALUES = 12  # fewer are a list of prices, flags or codes, whose gaps mean little
# The gap between a spike and the other values, in multiples of their range.
_GAP_OF_SHORT_CODE = 3
_GAP_OF_ANY_VALUE = 10
_GAP_OF_CODE_IN_LIST = 20
_GAP_OF_ANY_VALUE_IN_LIST = 1_000
_EMPTY_BELOW_CODE = 0.8  # a cap has rows just under it, so a code has none above this share of itself
_SMALL_NEGATIVES = (-1, -2, -3, -7, -8, -9)  # surveys' codes, among values that are otherwise never negative
_CODE_IN_FLAG = 9  # surveys' code among 0 and 1
_FIRST_YEAR = 1900  # of many systems' calendars, and so their code among years
_SMALLEST_AMOUNT = 5  # a short list with smaller positive values is a scale, on which -1 has its place
_TAIL_ERROR = 3  # times more or fewer rows than the next two values foretell, for -1 not to be their natural tail
_MOST_LONE_DATES = 4  # in a column; more are a pattern of the data
_YEARS_APART = 8  # between a date and any other, more than a pause in business would leave
_SAME_DATE = 0.01  # years; time zones move a date by a day
_PLAUSIBLE_YEARS = (1901, 2099)  # outside these, one row is enough
_DAYS_A_YEAR = 372  # as `as_year` counts them


def among_numbers(values: Array, rows: Array, is_money: bool = False, may_be_negative: bool = False) -> list[float]:
    """Find the placeholders in a column of numbers.

    Args:
        values: (V,) its distinct values in ascending order, without NaN.
        rows: (V,) the rows that hold each.
        is_money: Whether its values are added up. If not, a -1 or 99 beside a few small codes is let be.
        may_be_negative: Whether small negative values are expected, as in an outcome that is net of cost.

    Returns:
        The placeholders, in ascending order.
    """
    sizes = np.abs(values)
    is_code = np.zeros(len(values), dtype=bool)
    is_repeated = rows >= _FEWEST_ROWS
    is_outermost = (np.arange(len(values)) == 0) | (np.arange(len(values)) == len(values) - 1)
    tried = np.flatnonzero(is_repeated | is_outermost & (sizes >= _LONG_CODE))
    is_code[tried] = [_looks_like_a_code(value) for value in values[tried].tolist()]

    found = np.zeros(len(values), dtype=bool)
    for index in sorted(np.flatnonzero(is_code), key=lambda index: sizes[index]):
        # Codes come in families, such as -998 and -999, which must not hide each other.
        others = ~found & ~(is_code & (sizes > sizes[index] / 2))
        found[index] = _code_stands_apart(values[index], rows[index], values[others], rows[others], is_money)
    for end in (0, -1):
        kept = np.flatnonzero(~found)
        if len(kept):
            index = kept[end]
            others = kept[kept != index]
            found[index] = _end_stands_apart(values[index], rows[index], values[others], rows[others])
    if not may_be_negative and _negatives_are_codes(values[~found], rows[~found], is_money):
        found |= values < 0
    kept = values[~found]
    if is_money and kept.tolist() == [0, 1, _CODE_IN_FLAG]:
        found |= values == _CODE_IN_FLAG
    is_in_years = (
        len(kept) >= _MANY_VALUES and kept[1] >= _FIRST_YEAR + _YEARS_APART and kept[-1] <= _PLAUSIBLE_YEARS[1]
    )
    if is_in_years:
        found |= (values == _FIRST_YEAR) & is_repeated
    return values[found].tolist()


def among_dates(years: Array, rows: Array) -> list[float]:
    """Find the placeholders in a column of dates.

    Args:
        years: (V,) its distinct dates in ascending order, as `as_year` gives them, without NaN.
        rows: (V,) the rows that hold each.

    Returns:
        The placeholders, in ascending order.
    """

    def dates_within(reach: float) -> Array:
        return np.searchsorted(years, years + reach, "right") - np.searchsorted(years, years - reach)

    is_alone = dates_within(_YEARS_APART) == dates_within(_SAME_DATE)
    is_implausible = (years < _PLAUSIBLE_YEARS[0]) | (years >= _PLAUSIBLE_YEARS[1])
    found = is_alone & (is_implausible | (rows >= _FEWEST_ROWS) & ~is_alone.all())
    # Among dates of birth, the day from which computers count is not apart, and shows only by its rows.
    is_epoch = np.abs(years - 1970) < _SAME_DATE
    if (~found & ~is_epoch).sum() >= _MANY_VALUES and years[0] < 1970 - _SAME_DATE:
        found |= is_epoch & (rows >= _CLEAR_SPIKE) & (rows > _CLEAR_SPIKE / 2 * rows[~found & ~is_epoch].max())
    return years[found].tolist() if found.sum() <= _MOST_LONE_DATES else []


def number_text(value: float) -> str:
    """A number as a config would have it. One that single precision has rounded from a code is that code."""
    if abs(value) > _EXACT_IN_SINGLE and float(np.float32(np.clip(value, -1e38, 1e38))) == value:
        digits = len(f"{abs(value):.0f}")
        repeated = [int(digit * length) for digit in "123456789" for length in (digits - 1, digits)]
        for code in (*_TYPE_ENDS, *repeated, *(-code for code in repeated)):
            if abs(code) < 1e38 and float(np.float32(code)) == value:
                return str(code)
    if value.is_integer() and abs(value) < 1e16:
        return f"{value:.0f}"
    return str(np.float32(value)) if abs(value) < 1e38 and float(np.float32(value)) == value else repr(value)


def date_text(year: float) -> str:
    """The day, such as 1900-01-01, that `as_year` made this single-precision number of."""
    days = round(year * _DAYS_A_YEAR)
    if np.float32(days / _DAYS_A_YEAR) != np.float32(year):
        days = int(year * _DAYS_A_YEAR)  # it has a time of day
    whole, day_of_year = divmod(min(days, 10_000 * _DAYS_A_YEAR - 1), _DAYS_A_YEAR)
    return f"{whole:04}-{day_of_year // 31 + 1:02}-{day_of_year % 31 + 1:02}"


def _looks_like_a_code(value: float) -> bool:
    return value in _TYPE_ENDS or bool(re.fullmatch(_CODE, number_text(value)))


def _code_stands_apart(code: float, count: int, values: Array, rows: Array, is_money: bool) -> bool:
    """Whether a value that looks like a code, in `count` rows, is apart from the other `values` with their `rows`."""
    if len(values) < 2:
        return False
    size = abs(code)
    towards = np.sign(code) * values  # so that the code lies at the top
    gap = (size - towards.max()) / np.ptp(values)
    is_short = 0 < code < _SHORT_CODE
    if is_short and (values % 1).any():  # a price among prices
        return False
    if count < _FEWEST_ROWS:
        return gap >= _GAP_OF_CODE_IN_LIST
    if len(values) < _MANY_VALUES or _are_prices(values, rows):
        if code < 0 and values.min() >= 0 and not is_money:
            return True
        needed = _GAP_OF_SHORT_CODE if code < 0 else _GAP_OF_CODE_IN_LIST
        return gap >= needed and (is_money or not is_short)
    if is_short:
        return gap >= _GAP_OF_SHORT_CODE
    if _CLEAR_SPIKE * rows[towards > size / 2].sum() <= count:
        return True
    if count < _CLEAR_SPIKE:
        return False
    if towards.max() < size:
        return towards.max() <= _EMPTY_BELOW_CODE * size
    # Within the range, so no cap. It must be a spike where other values hardly repeat.
    return (code < 0 or size >= _LONG_CODE) and count >= _CLEAR_SPIKE * rows[values != 0].max() / 2


def _are_prices(values: Array, rows: Array) -> bool:
    """Whether most amounts end as prices do: 49, 9.99 or 19.95."""
    sizes = np.minimum(np.abs(values), _EXACT_IN_SINGLE)
    cents = np.rint(sizes * 100)
    is_price = np.isin(cents % 100, (95, 99)) | (cents % 1_000 == 900)
    return bool(2 * rows[is_price].sum() > rows[values != 0].sum())


def _end_stands_apart(end: float, count: int, values: Array, rows: Array) -> bool:
    """Whether a column's lowest or highest value, whatever its digits, is a spike very far from the other `values`."""
    if 0 <= end < _SHORT_CODE or len(values) < 2 or not _FEWEST_ROWS < count < rows.sum():
        return False
    gap = np.abs(values - end).min() / np.ptp(values)
    return bool(gap >= (_GAP_OF_ANY_VALUE if len(values) >= _MANY_VALUES else _GAP_OF_ANY_VALUE_IN_LIST))


def _negatives_are_codes(values: Array, rows: Array, is_money: bool) -> bool:
    """Whether the only negative values are spikes such as -1, among amounts or counts that they do not continue."""
    is_negative = values < 0
    negatives = values[is_negative]
    positives = values[values > 0]
    if not len(positives) or not np.isin(negatives, _SMALL_NEGATIVES).all() or not np.isin(negatives, (-1, -9)).any():
        return False
    if rows[is_negative].sum() < _FEWEST_ROWS or (-3 in negatives and -7 in negatives):
        return False
    if positives[0] >= _SMALLEST_AMOUNT:
        return True
    is_count = 0 in values and not (positives % 1).any() and len(negatives) == 1
    if len(positives) < _MANY_VALUES and not (is_money and is_count):
        return False
    if (positives % 1).any() or -1 not in negatives:
        return True
    below, at_zero, above = (rows[values == value].sum() for value in (-1, 0, 1))
    foretold = at_zero**2 / max(above, 1)
    if below > _TAIL_ERROR * foretold + _CLEAR_SPIKE / 2:
        return True
    # Counts that are commonest at 0 start there, unless further negative values show that they run on.
    return bool(len(negatives) == 1 and at_zero >= max(above / 2, _CLEAR_SPIKE) and _TAIL_ERROR * below < foretold)
