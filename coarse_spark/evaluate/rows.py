"""An experiment's rows, each with predictions from models that never saw it."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from coarse_spark.core import Design, Linear, OfferSpace, Parameters
from coarse_spark.core.matrix import INTERNAL, curve_columns, untested_column
from coarse_spark.evaluate.outliers import Outliers
from coarse_spark.evaluate.scores import Scorer, paid_errors
from coarse_spark.spark.customers import Customers
from coarse_spark.spark.frames import internal
from coarse_spark.spark.within import Within

OUT_OF_FOLD = f"{INTERNAL}fold_"  # begins the names of the curve columns that owe nothing to the row's fold
CARRIED = ("key", "unit", "place", "fold", "arm", "raw_outcome", "outcome", "expected", "stated", "estimated")
# Past this many, or this many for all cells together, clusters are tallied in groups, which are independent too.
_MOST_CLUSTERS, _ALL_CLUSTERS, _FEWEST_GROUPS = 4_096, 100_000, 64


@dataclass(frozen=True)
class Sampling:
    """What bears on how far an experiment's rows can be trusted."""

    clusters: int = 0
    cluster_size: float = 1.0  # the rows in the average row's cluster
    event_rate: float = 1.0  # the share of rows whose outcome is not the commonest, such as those who buy
    mean_outcome: float = 0.0
    outliers: Outliers | None = None
    control_chance: float | None = None  # the control group's mean outcome, where every outcome is from 0 to 1


class HeldOutRows:
    """`cells` treats each fold of each market as a market, and has the out-of-fold curves as its parameters."""

    def __init__(self, cells: Customers, design: Design, sampling: Sampling) -> None:
        self.cells, self.design, self.sampling = cells, design, sampling
        room = max(_FEWEST_GROUPS, _ALL_CLUSTERS // max(len(cells.markets), len(design.arms)))
        self.scorer = Scorer(design, min(sampling.clusters, _MOST_CLUSTERS, room))
        # There are at most ten folds, so the first character of a cell's name is its fold.
        self.fold_of = np.array([int(str(cell.name)[0]) for cell in cells.markets])
        places = {name: place for place, name in enumerate(sorted({str(cell.name)[1:] for cell in cells.markets}))}
        self.market_names = [name or None for name in places]
        self.market_of = np.array([places[str(cell.name)[1:]] for cell in cells.markets])
        self.customers = np.array([cell.customers for cell in cells.markets])

    def cells_of(self, markets: list[int] | tuple[int, ...]) -> np.ndarray:
        return np.flatnonzero(np.isin(self.market_of, markets))


def out_of_fold(parameters: Parameters) -> Parameters:
    """The same parameters, read from the out-of-fold curves."""
    types = [
        replace(
            part,
            effect=tuple(Linear({OUT_OF_FOLD + name: 1.0}) for name in curve_columns(part.name, part.curve)),
            paid=tuple(OUT_OF_FOLD + name for name in part.paid),
        )
        for part in parameters.types
    ]
    return Parameters(tuple(types), weight=parameters.weight)


def cells_of(
    df: DataFrame,
    design: Design,
    space: OfferSpace,
    parameters: Parameters,
    market: Column | None,
    more: Mapping[str, Column],
    within: Within | None = None,
) -> Customers:
    """For `HeldOutRows`, from estimated curves. Jobs may also ask for the columns in `more`."""
    carried = {name: internal(name) for name in (*CARRIED, *paid_errors(design).values())} | {
        name: F.col(name) for name in map(untested_column, design.gapped_types)
    }
    cell = F.concat(internal("fold").cast("string"), F.lit("") if market is None else market)
    return Customers(df, space, out_of_fold(parameters), cell, carried | dict(more), within)
