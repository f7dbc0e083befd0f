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
    group: Column
    cache: Callable[[DataFrame], DataFrame]  # as summing the groups takes a shuffle


def with_group_means(
    df: DataFrame, parameters: Parameters, inputs: Mapping[str, Column], group: Column
) -> tuple[DataFrame, dict[str, Column]]:
    """`df` with bookkeeping columns, and from them the columns of each row's group, as `Batch.deciding` reads them.

    `inputs` are the parameters' columns, by their aliases.
    """
    names = [f"{INTERNAL}member_{row}" for row in range(len(parameters.rows))]
    df = with_computed(df, partial(_members, parameters), inputs, dict.fromkeys(names, "double"))
    # Added in the order of their values. Any other would let rounding, and so a tie, depend on the order of the rows.
    members = (
        Window.partitionBy(group).orderBy(*names).rowsBetween(Window.unboundedPreceding, Window.unboundedFollowing)
    )
    df = df.withColumns({name: F.sum(name).over(members) for name in names})
    size = F.col(names[parameters.layout.count])
    columns = dict(zip(parameters.of_groups().aliases.values(), [*(F.col(n) / size for n in names), size], strict=True))
    columns |= dict.fromkeys(["tie_breaker", "unit"], F.crc32(group.cast("binary")))
    return df, {OF_GROUP + name: value for name, value in columns.items()}


def _members(parameters: Parameters, rows: pd.DataFrame) -> pd.DataFrame:
    return pd.DataFrame(np.transpose(Batch(parameters, {name: rows[name].to_numpy() for name in rows}).matrix))
