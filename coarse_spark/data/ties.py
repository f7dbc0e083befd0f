"""Telling customers with the same curves apart, so that a limit can run out among them.

Each gets a number, the *tie-breaker*, from the id. Without one it comes from the features and the weight, and rows that
agree on all that a policy reads are *copies*. data/keys.py gives the same numbers in Spark.
"""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd

from coarse_spark.core import Array
from coarse_spark.core.hashing import hash_rows
from coarse_spark.core.matrix import INTERNAL
from coarse_spark.data.features import Features
from coarse_spark.data.specs import ColumnSpec, on_pandas
from coarse_spark.data.values import checksums

# Copies get one offer, or are numbered in the order of the table's other columns. Policies of versions 1 and 2 number
# them by a hash of those columns in Spark, and as they come in pandas.
Copies = Literal["same_offer", "counted_off", "counted_off_by_hash"]

COUNTED_OFF_WARNING = (
    "A limit runs out among rows that agree in every column that the policy reads, and to give them all one offer "
    "would cost profit. They are counted off instead, so which of them gets what depends on the table's other rows "
    "and columns. Set id to settle it."
)
# Up to this share of the profit is given up so that a customer's offer depends on nothing but their own row.
_LARGEST_LOSS = 0.01
ORDERING_COLUMNS = 8  # of the other columns, the first so many set the order; more would slow the sort
# What pandas' infer_dtype calls the types that can set that order.
_SORTABLE = (
    "string",
    "integer",
    "floating",
    "mixed-integer-float",
    "decimal",
    "boolean",
    "datetime64",
    "datetime",
    "date",
)


@dataclass(frozen=True)
class Ties:
    """Where tie-breakers come from.

    Attributes:
        id: The id column, if there is one. Nothing else is then read.
        features: The features, and any weight.
        copies: How rows that agree on all that the policy reads are told apart, if at all.
        ignored: The columns that do not order copies.
    """

    id: ColumnSpec | None
    features: Features
    copies: Copies
    ignored: Collection[str]


def pays_to_count_off(profit_together: float, profit_apart: float) -> bool:
    """Whether to number copies, so that a limit can run out among them.

    Args:
        profit_together: The profit when copies get one offer; minus infinity where the limits cannot hold.
        profit_apart: The same, when copies are counted off.

    Returns:
        True if giving copies one offer would lose more than `_LARGEST_LOSS` of the profit.
    """
    return profit_apart > -np.inf and profit_apart - profit_together > _LARGEST_LOSS * abs(profit_apart)


def feature_hashes(features: Array) -> Array:
    """Hash each customer's features.

    Args:
        features: (N, features), as `Features.matrix` gives them.

    Returns:
        (N,) integers of 62 bits, which leaves room to add a count.
    """
    hashes = hash_rows(np.zeros(len(features)), features.T)
    return (hashes >> np.uint64(2)).astype(np.int64)


def tie_breakers(ties: Ties, named: pd.DataFrame, content: pd.DataFrame, table: pd.DataFrame) -> Array:
    """Give each of N customers their tie-breaker, in pandas.

    Args:
        ties: Where tie-breakers come from.
        named: The columns that the policy names.
        content: The customers' curves and markets.
        table: The user's whole table, whose other columns put copies in order.

    Returns:
        (N,) integers.
    """
    if ties.id:
        return checksums(on_pandas.label(named[ties.id.name], ties.id))
    hashes = np.zeros(len(content), dtype=np.int64)
    if ties.features.names:
        hashes = feature_hashes(ties.features.encode(named))
    if ties.copies == "same_offer":
        return hashes
    order = _order(table, ties.ignored) if ties.copies == "counted_off" else np.arange(len(content))
    copy_numbers = np.empty(len(content), dtype=np.int64)
    copy_numbers[order] = content.iloc[order].groupby([*content.columns, hashes[order]]).cumcount()
    return hashes + copy_numbers


def _order(table: pd.DataFrame, ignored: Collection[str]) -> Array:
    """(N,) positions of the rows, sorted by the other columns with missing values last."""
    ranks = []
    for name, column in table.loc[:, ~table.columns.duplicated(keep=False)].items():
        values = pd.Series(np.asarray(column)) if isinstance(column.dtype, pd.CategoricalDtype) else column
        is_ignored = name in ignored or str(name).startswith(INTERNAL)
        if not is_ignored and pd.api.types.infer_dtype(values) in _SORTABLE:
            codes, distinct = pd.factorize(values, sort=True)
            ranks.append(np.where(codes < 0, len(distinct), codes))
        if len(ranks) == ORDERING_COLUMNS:
            break
    # lexsort sorts by its last key first, so the rows' positions only break ties.
    return np.lexsort([np.arange(len(table)), *reversed(ranks)])
