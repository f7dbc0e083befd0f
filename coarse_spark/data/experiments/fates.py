"""What became of each row of an experiment. The ledger counts rows by their arm and their fate."""

from enum import IntEnum

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from coarse_spark.config.schema import Outcome
from coarse_spark.spark.frames import is_missing, number


class Fate(IntEnum):
    """A row has the first of these that applies to it."""

    SET_ASIDE = 0  # by `bad_rows: reject`
    NOT_MATURE = 1  # observed for less than `outcome.window`
    WITHOUT_OUTCOME = 2
    GAP_AS_ZERO = 3  # used, with an empty outcome read as 0
    RECORDED = 4  # used as it stands


USED = (Fate.GAP_AS_ZERO, Fate.RECORDED)
# A row's `named` is the offer type that its label names, if its level of that type is 0 or empty. Other rows have this.
NOT_NAMED = -2


def fate_of(df: DataFrame, outcome: Outcome, has_outcome: Column) -> Column:
    """The `Fate` of each row that is not set aside. One whose time observed is empty is not known to be mature."""
    is_empty = is_missing(number(df, outcome.column))
    fate = F.when(~has_outcome, Fate.WITHOUT_OUTCOME.value).when(is_empty, Fate.GAP_AS_ZERO.value)
    fate = fate.otherwise(Fate.RECORDED.value)
    if not (outcome.observed and outcome.window):
        return fate
    observed = number(df, outcome.observed)
    return F.when(is_missing(observed) | (observed < outcome.window), Fate.NOT_MATURE.value).otherwise(fate)
