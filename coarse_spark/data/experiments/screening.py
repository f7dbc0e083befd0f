"""A sample of an experiment's rows that holds the columns which the config does not name, beside those that it does."""

from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass

import pandas as pd
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql.types import BooleanType, DateType, NumericType, StringType, TimestampNTZType, TimestampType

from coarse_spark.config.experiment import ExperimentSpec
from coarse_spark.core.matrix import INTERNAL
from coarse_spark.data.features import Features
from coarse_spark.errors import InputError, suggestion
from coarse_spark.spark.frames import column, internal, number, selected, to_pandas, uniform

_BOOKKEEPING = ("key", "unit", "arm", "stratum", "weight", "known", "raw_outcome", "outcome")
MOST_COLUMNS = 150  # that the config does not name
# These bound the driver's memory, however long and wide the table is.
_MOST_ROWS = 200_000
_MOST_CELLS = 5_000_000
_TEXT_CELLS = 6  # a text takes about as much room as so many numbers
_TEXT_LENGTH = 48  # characters kept of a text
_NUMBERS = NumericType | BooleanType
_TEXTS = StringType | DateType | TimestampType | TimestampNTZType


@dataclass(frozen=True)
class Screened:
    """Some of the rows that have an arm and an outcome, in the order of their keys.

    Attributes:
        named: Their `_BOOKKEEPING` columns, the covariates by their aliases, and the cost columns as `cost_<n>`.
        others: Their other columns, by name: numbers, or else text, which may be in bytes.
        is_complete: False if the other columns could not be read.
    """

    named: pd.DataFrame
    others: pd.DataFrame
    is_complete: bool = True


def other_columns(columns: Sequence[str], experiment: ExperimentSpec, costs: Collection[str]) -> list[str]:
    """List the columns to which the experiment gives no role.

    Args:
        columns: All the table's columns.
        experiment: How the experiment was stated.
        costs: The cost columns.

    Returns:
        Their names, less any that two columns share.

    Raises:
        InputError: If `recorded_after` names a column that the table lacks.
    """
    times_used = Counter(name.lower() for name in columns)
    for name in experiment.recorded_after:
        if name.lower() not in times_used:
            hint = suggestion(name, columns) or " Remove it."
            raise InputError(f"experiment.recorded_after: the input has no column {name!r}.{hint}")
    named = [*experiment.needs().all, *experiment.covariates, *experiment.recorded_after, *costs]
    named += [name for name in (experiment.id, experiment.weight, experiment.count, experiment.cluster) if name]
    taken = {name.lower() for name in named}
    names = [name for name in columns if times_used[name.lower()] == 1 and name.lower() not in taken]
    return [name for name in names if not name.startswith(INTERNAL)]


def take_screened(
    rows: DataFrame, count: int, covariates: Features, costs: Sequence[str], others: Sequence[str]
) -> Screened:
    """Collect the sample, in one scan.

    Args:
        rows: The result of `keyed_rows`.
        count: The number of them that have an arm and an outcome.
        covariates: The columns that the config says were known before the offer.
        costs: The cost columns.
        others: The other columns, the most wanted first. It takes the first `MOST_COLUMNS` that hold plain values.

    Returns:
        The sample. It lacks the other columns if they could not be read.
    """
    named = {name: internal(name) for name in _BOOKKEEPING} | covariates.columns(rows)
    named |= {f"cost_{place}": number(rows, name) for place, name in enumerate(costs)}
    types = {field.name: field.dataType for field in rows.schema}
    names = [name for name in others if isinstance(types[name], _NUMBERS | _TEXTS)][:MOST_COLUMNS]
    aliases = {f"other_{place}": name for place, name in enumerate(names)}
    values = {alias: _plain(name, isinstance(types[name], _NUMBERS)) for alias, name in aliases.items()}

    cells = len(named) + sum(1 if isinstance(types[name], _NUMBERS) else _TEXT_CELLS for name in names)
    share = min(_MOST_ROWS, _MOST_CELLS // cells) / count
    sampled = rows.where((internal("arm") >= 0) & (uniform(internal("key")) < share))
    try:
        sample = to_pandas(selected(sampled, named | values)).sort_values("key", ignore_index=True)
    except Exception:  # its class depends on the platform
        # A column that the job does not need must not stop it. Any other failure comes again here.
        sample = to_pandas(selected(sampled, named)).sort_values("key", ignore_index=True)
        return Screened(sample, sample[[]], is_complete=False)
    return Screened(sample[list(named)], sample[list(aliases)].rename(columns=aliases))


def _plain(name: str, is_number: bool) -> Column:
    """A column as doubles or as the start of its text. That travels as bytes, since it need not be valid Unicode."""
    if is_number:
        return column(name).cast("double")
    return F.substring(column(name).cast("string"), 1, _TEXT_LENGTH).cast("binary")
