"""Any column of a sample as groups of rows, so that one test serves numbers, dates and text."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np
import pandas as pd

from coarse_spark.config.columns import TRUE_WORDS, TRUTH_WORDS
from coarse_spark.core import Array
from coarse_spark.data import dates
from coarse_spark.data.features import Features

Kind = Literal["number", "date", "text"]

FEW_VALUES = 64  # a number or a date with no more has a group for each; others have quantiles
_ROWS_PER_QUANTILE = 400  # enough to measure the arms' shares within about five points
_FEWEST_QUANTILES = 2
_MOST_QUANTILES = 32
_GLANCED_VALUES = 100  # of a text column; enough to tell whether it holds numbers or dates
_MOSTLY = 0.9  # of those; the rest are taken for gaps
_AMOUNT = re.compile(r"[$€£¥]?\s?([+-]?\d[\d,]*\.?\d*(?:e[+-]?\d+)?)\s?[%€]?")
_COMPACT_DATES = (19_700_101, 20_991_231)  # as in 20251117
_EPOCH_SECONDS = (1.2e9, 2.1e9)  # from 2008 to 2036
_LEAST_TIME_OF_DAY = 1.5 / 24  # in days; a feature's date is known only to the nearest hour
_SHORTEST_SPAN = 3  # days; times that span fewer keep their hours


@dataclass(frozen=True, eq=False)
class Variable:
    """One column of a sample of N rows.

    Attributes:
        name: The column's name.
        kind: What it holds.
        values: (N,) numbers, days since 1970, or places among `labels`. A gap is NaN.
        labels: A text column's values.
        by_value: Whether a number or a date has a group for each value, however many there are, as a code needs.
        has_times: Whether a date came with times of day, so that the column has far more values than `values`.
    """

    name: str
    kind: Kind
    values: Array
    labels: Sequence[str] = ()
    by_value: bool = False
    has_times: bool = False

    @cached_property
    def is_gap(self) -> Array:
        """(N,): whether each row lacks a value."""
        return np.isnan(self.values)

    @cached_property
    def distinct(self) -> Array:
        """Its values, ascending and without the gap."""
        return np.unique(self.values[~self.is_gap])

    @cached_property
    def is_whole(self) -> bool:
        """Whether no value has a fraction."""
        return bool(np.all(self.distinct % 1 == 0))

    @property
    def is_binned(self) -> bool:
        """Whether its groups are quantiles, and not single values."""
        return self.kind != "text" and not self.by_value and len(self.distinct) > FEW_VALUES

    @cached_property
    def groups(self) -> Array:
        """(N,): each row's group. Gaps are group 0, and the others ascend with the values."""
        edges = self.distinct
        if self.is_binned:
            count = np.clip(len(self.values) // _ROWS_PER_QUANTILE, _FEWEST_QUANTILES, _MOST_QUANTILES)
            edges = np.unique(np.quantile(self.values[~self.is_gap], np.arange(1, count) / count, method="lower"))
        return np.where(self.is_gap, 0, 1 + np.searchsorted(edges, self.values))

    def as_codes(self) -> "Variable | None":
        """The same with a group for each value, if it is binned and its values are whole numbers that repeat."""
        may_be_codes = self.is_binned and self.is_whole and 2 * len(self.distinct) <= len(self.values)
        return replace(self, by_value=True) if may_be_codes else None

    def shown(self, value: float) -> str:
        """One of its values, for a message."""
        if np.isnan(value):
            return "empty"
        if self.kind == "text":
            return repr(self.labels[int(value)])
        if self.kind == "date":
            return str(np.datetime64(int(np.floor(value)), "D"))
        return f"{value:,.6g}"


def read_covariate(covariates: Features, name: str, columns: pd.DataFrame) -> Variable:
    """One of the covariates, from the `columns` that `Features.columns` gives."""
    alias = covariates.aliases[covariates.names.index(name)]
    values = covariates.coded(name, columns[alias].to_numpy(float, na_value=np.nan)).astype(float)
    if name in covariates.categories:
        return Variable(name, "text", values, covariates.categories[name])
    if name in covariates.dates:
        year, months = np.divmod(12 * values, 12)  # the inverse of `dates.as_year`, to the nearest hour
        month, part = np.divmod(months + 1 / (31 * 24), 1)
        return _dates(name, _days(year, month + 1, 1 + 31 * part))
    return Variable(name, "number", values)


def read_other(name: str, column: pd.Series) -> Variable:
    """A column of which nothing is known. Text that mostly holds numbers, dates or truth values is read as those."""
    if pd.api.types.is_numeric_dtype(column):
        return _numbers(name, column.to_numpy(float, na_value=np.nan))
    cells = [bytes(cell) if isinstance(cell, bytearray) else cell for cell in column]
    codes, uniques = pd.factorize(np.array(cells, dtype=object))
    decoded = [cell.decode(errors="replace") if isinstance(cell, bytes) else str(cell) for cell in uniques]
    texts = pd.Series(decoded, dtype=object).str.strip()
    lower = texts.str.lower()
    lower = lower.mask((lower == "") | lower.str.match(dates.GAP))
    glance = lower.dropna().head(_GLANCED_VALUES)

    def by_row(by_text: pd.Series | Array) -> Array:
        return np.append(np.asarray(by_text, dtype=float), np.nan)[codes]  # a gap's code is -1

    if glance.isin(TRUTH_WORDS).all():
        return Variable(name, "number", by_row(lower.isin(TRUE_WORDS).astype(float).mask(lower.isna())))
    share_matched = {order: glance.str.match(pattern).mean() for order, pattern in dates.WRITTEN.items()}
    order = max(share_matched, key=share_matched.__getitem__)
    if share_matched[order] >= _MOSTLY:
        fields = lower.str.extract(dates.WRITTEN[order]).set_axis([*order, "hour"], axis=1)
        months = {month: number for number, month in enumerate(dates.MONTHS.split(), start=1)}
        month = pd.to_numeric(fields["m"], errors="coerce").fillna(fields["m"].map(months))
        day = fields["d"].astype(float) + fields["hour"].astype(float).fillna(0) / 24
        return _dates(name, by_row(_days(fields["y"].to_numpy(float), month.to_numpy(float), day.to_numpy())))
    if glance.str.fullmatch(_AMOUNT).mean() >= _MOSTLY:
        digits = lower.str.extract(f"^{_AMOUNT.pattern}$")[0].str.replace(",", "")
        return _numbers(name, by_row(pd.to_numeric(digits, errors="coerce")))
    return Variable(name, "text", by_row(np.where(lower.isna(), np.nan, np.arange(len(texts)))), texts.tolist())


def _numbers(name: str, values: Array) -> Variable:
    """Numbers, unless they all look like dates."""
    variable = Variable(name, "number", np.where(np.isfinite(values), values, np.nan))
    distinct = variable.distinct
    if not len(distinct):
        return variable
    if _EPOCH_SECONDS[0] <= distinct[0] and distinct[-1] <= _EPOCH_SECONDS[1]:
        return _dates(name, variable.values / dates.SECONDS_A_DAY)
    is_compact = _COMPACT_DATES[0] <= distinct[0] and distinct[-1] <= _COMPACT_DATES[1] and variable.is_whole
    if is_compact and np.all(distinct % 100 <= 31) and np.all(distinct // 100 % 100 <= 12):
        year, rest = np.divmod(variable.values, 10_000)
        return _dates(name, _days(year, *np.divmod(rest, 100)))
    return variable


def _days(year: Array, month: Array, day: Array) -> Array:
    """(N,) days since 1970, from (N,) years, months and days of the month. A day may have a fraction, or be NaN."""
    months = np.nan_to_num(12 * (year - 1970) + month - 1).astype(np.int64)
    return months.astype("datetime64[M]").astype("datetime64[D]").astype(float) + day - 1


def _dates(name: str, days: Array) -> Variable:
    """A date column from (N,) days since 1970. Times of day are dropped, unless it spans only a few days."""
    known = days[~np.isnan(days)]
    is_brief = len(known) and np.ptp(known) < _SHORTEST_SPAN
    return Variable(
        name, "date", days if is_brief else np.floor(days), has_times=bool(np.any(known % 1 > _LEAST_TIME_OF_DAY))
    )
