"""Groups of customers who all get one offer, such as households. They choose by their members' summed curves."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F

from coarse_spark.core import Batch, Parameters
from coarse_spark.core.matrix import INTERNAL, OF_GROUP
from coarse_spark.spark.frames import with_computed


@dataclass(frozen=True)
class Within:
    """How customers fall into groups that share an offer.

    Attributes:
        group: Each row's group.
        cache: Caches a DataFrame, as summing the groups takes a shuffle.
    """

    group: Column
    cache: Callable[[DataFrame], DataFrame]


def with_group_means(
    df: DataFrame, parameters: Parameters, inputs: Mapping[str, Column], group: Column
) -> tuple[DataFrame, dict[str, Column]]:
    """Give each row its group's mean of every row of the customer matrix, and its group's size.

    Args:
        df: A row for each customer.
        parameters: How to make the customer matrix from the inputs.
        inputs: The parameters' columns, by their aliases.
        group: Each row's group.

    Returns:
        `df` with bookkeeping columns; and, computed from those, the columns of each row's group by the names that
        `Batch.deciding` reads.
    """
    names = [f"{INTERNAL}member_{row}" for row in range(len(parameters.rows))]
    df = with_computed(df, partial(_transposed_matrix, parameters), inputs, dict.fromkeys(names, "double"))
    # Added in the order of their values. Any other would let rounding, and so a tie, depend on the order of the rows.
    members = (
        Window.partitionBy(group).orderBy(*names).rowsBetween(Window.unboundedPreceding, Window.unboundedFollowing)
    )
    df = df.withColumns({name: F.sum(name).over(members) for name in names})
    size = F.col(names[parameters.layout.count])  # the sum of the row of ones: the members' total weight
    means = [F.col(name) / size for name in names]
    # A group's parameters read the W means and then, as their weight, the size.
    columns = dict(zip(parameters.of_groups().aliases.values(), [*means, size], strict=True))
    # Members share one hash, so that they fall on the same side of a tie, and into the same samples and draws.
    group_hash = F.crc32(group.cast("binary"))
    columns["tie_breaker"] = group_hash
    columns["unit"] = group_hash
    return df, {OF_GROUP + name: value for name, value in columns.items()}


def _transposed_matrix(parameters: Parameters, rows: pd.DataFrame) -> pd.DataFrame:
    """(N, W): the rows' customer matrix, with a row for each customer."""
    batch = Batch(parameters, {name: rows[name].to_numpy() for name in rows})
    return pd.DataFrame(np.transpose(batch.matrix))
