"""Counting the markets and drawing importance samples of their customers, without leaving the JVM.

A third of a sample is uniform, a third follows customers' profit and a third the size of their curves, so that
a few who carry most of the money cannot escape it.
"""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from coarse_spark.config.sizes import MAX_MARKETS
from coarse_spark.core import Array, Batch, OfferSpace, Parameters, Sample
from coarse_spark.core.matrix import SPLIT_ON
from coarse_spark.core.offers import significant
from coarse_spark.errors import InputError
from coarse_spark.spark.frames import to_pandas, uniform

_UNIFORM_NUMBERS = "uniform_numbers"
_UNIFORM_LABELS = "uniform_labels"
UNIFORM_COLUMNS = (_UNIFORM_NUMBERS, _UNIFORM_LABELS)
_IS_TAKEN = "draw < cutoff * importance"  # so its rank is under the cutoff
_MOST_CELLS = 10 * MAX_MARKETS  # markets times folds
_PROBES = np.array([0, 0.15, 0.45, 1])  # places in a type's range; a concave profit changes fastest near the bottom
_LEAST_DIVISOR = 1e-300  # keeps a total of 0 from being divided by

# A market's totals are rounded to these significant figures, so that the order of addition cannot change who is
# sampled.
_CUSTOMERS_FIGURES = 12
_IMPORTANCE_FIGURES = 5


@dataclass(frozen=True)
class Market:
    """What the census finds of one market.

    Attributes:
        name: Its name, or None if the customers are not split into markets.
        code: The number that stands for the name in passes.
        rows: How many rows it has.
        customers: How many customers those stand for.
        importance_totals: The sums, over its customers, of the two measures that sampling follows: the size of their
            profit, and that of their curves.
        fold: Where an experiment's rows are split by fold as well, the fold that this part of the market is in.
    """

    name: str | None
    code: int
    rows: int
    customers: float
    importance_totals: tuple[float, ...]
    fold: int = 0


@dataclass(frozen=True)
class UniformSample:
    """Some columns that are wanted of a uniform sample of all markets together. It can share `draw_samples`' scan.

    Attributes:
        numbers: Doubles, by name.
        labels: Texts, by name.
        rows: About how many rows to take.
    """

    numbers: Mapping[str, Column]
    labels: Mapping[str, Column]
    rows: int

    @property
    def columns(self) -> dict[str, Column]:
        """What a frame must carry for it. Each is an array, which takes no room in the rows that are not drawn."""
        return {
            _UNIFORM_NUMBERS: F.array(*self.numbers.values()).cast("array<double>"),
            _UNIFORM_LABELS: F.array(*self.labels.values()).cast("array<string>"),
        }

    def chance(self, markets: Sequence[Market]) -> float:
        """A row is taken if the `uniform` draw from its key is under this."""
        return self.rows / sum(market.rows for market in markets)

    def unpacked(self, rows: pd.DataFrame) -> pd.DataFrame:
        """The numbers and the labels under their names, from the `columns` of the rows that were drawn."""
        numbers = np.array(rows[_UNIFORM_NUMBERS].tolist(), dtype=float).reshape(len(rows), len(self.numbers))
        labels = np.array(rows[_UNIFORM_LABELS].tolist(), dtype=object).reshape(len(rows), len(self.labels))
        return pd.DataFrame(dict(zip([*self.numbers, *self.labels], [*numbers.T, *labels.T], strict=True)))

    def draw(self, frame: DataFrame, markets: Sequence[Market]) -> pd.DataFrame:
        """Draw it in a scan of its own, from a frame that has `key` and the `columns`."""
        drawn = frame.where(uniform(F.col("key")) < self.chance(markets))
        return self.unpacked(to_pandas(drawn.select(*UNIFORM_COLUMNS)))


def take_census(frame: DataFrame, space: OfferSpace, parameters: Parameters) -> list[Market]:
    """Count each market's rows and customers, and total what its sample will be weighted by.

    Args:
        frame: The customers' parameters, with `market`, `market_name` and `market_fold` if they are split.
        space: The offers that may be made.
        parameters: How to make the customer matrix from the frame's columns.

    Returns:
        The markets, in order of their folds and then of their names.

    Raises:
        InputError: If the parameters are too large to add up.
    """
    totals = [F.count("*"), F.expr(f"sum({_weight_sql(parameters)})")]
    totals += [F.expr(f"sum({measure})") for measure in _importance_sql(space, parameters)]
    # Each row is (fold, name, code, rows, customers, *importance totals).
    if "market" in frame.columns:
        by_market = frame.groupBy("market_fold", "market_name", "market").agg(*totals).limit(_MOST_CELLS)
        rows = [tuple(row) for row in by_market.collect()]
    else:
        rows = [(0, None, 0, *frame.agg(*totals).collect()[0])]
    if not np.isfinite([row[4:] for row in rows]).all():
        raise InputError("The customers' parameters are too large to add up. Express money in larger units.")
    markets = []
    for fold, name, code, count, customers, *importance_totals in sorted(rows):
        rounded_customers = float(f"{customers:.{_CUSTOMERS_FIGURES}g}")
        rounded_totals = significant(np.array(importance_totals), _IMPORTANCE_FIGURES)
        markets.append(Market(name, code, count, rounded_customers, tuple(rounded_totals.tolist()), fold))
    return markets


def fair_share(counts: Sequence[int], rows: int, total: int) -> int:
    """Share a total among markets, so that what the small ones cannot use goes to the others.

    Args:
        counts: How many rows each market has.
        rows: The most to take from one market.
        total: The most to take in all.

    Returns:
        The most that may be taken from each market. The total never brings it below 1.
    """
    for place, count in enumerate(sorted(counts)):
        markets_left = len(counts) - place
        taken = min(count, rows)
        if taken * markets_left > total:
            return max(1, total // markets_left)
        total -= taken
    return rows


def _with_market_values(frame: DataFrame, markets: Sequence[Market], values: Array, names: Sequence[str]) -> DataFrame:
    """`frame` with a row of the (markets, names) `values` beside each market's customers."""
    if "market" not in frame.columns:
        pairs = zip(values[0].tolist(), names, strict=True)
        return frame.selectExpr("*", *(f"double('{value!r}') AS {name}" for value, name in pairs))
    # One literal of JSON, as Spark is slow to plan thousands of numbers.
    records = [
        dict(zip(["market", *names], [market.code, *row], strict=True))
        for market, row in zip(markets, values.tolist(), strict=True)
    ]
    schema = f"array<struct<market: long, {', '.join(f'{name}: double' for name in names)}>>"
    table = frame.sparkSession.range(0, 1, 1, 1).select(F.inline(F.from_json(F.lit(json.dumps(records)), schema)))
    return frame.join(F.broadcast(table), "market")


def _places_by_market(rows: pd.DataFrame, markets: Sequence[Market], order: Array) -> list[Array]:
    """The places of each market's rows, sorted by their (N,) values in `order`."""
    if "market" not in rows:
        return [np.argsort(order)]
    by_code = rows.groupby("market").indices
    unsorted = [by_code.get(market.code, np.zeros(0, dtype=int)) for market in markets]
    return [places[np.argsort(order[places])] for places in unsorted]


def draw_samples(
    frame: DataFrame,
    space: OfferSpace,
    parameters: Parameters,
    markets: Sequence[Market],
    rows: int,
    total: int,
    alongside: UniformSample | None = None,
) -> tuple[list[Sample], pd.DataFrame | None]:
    """Draw a weighted sample of each market.

    A customer's importance is the mean of their shares of the market's rows, profit and size of curves, so it sums
    to 1 over the market. Their rank is a uniform draw over their importance, and they are taken if it is below the
    sample's size. A market that is no larger than that is taken whole.

    Args:
        frame: The customers' parameters, with their `key` and `unit`.
        space: The offers that may be made.
        parameters: How to make the customer matrix from the frame's columns.
        markets: The markets, from `take_census`.
        rows: About how many customers to take from each market.
        total: Fewer are taken where that would make more than this in all.
        alongside: Another sample to draw in the same scan. The frame must have its `columns`.

    Returns:
        Each market's sample, in order of rank; and the rows of `alongside`, if it was given.
    """
    rows = fair_share([market.rows for market in markets], rows, total)
    totals = np.array([(market.rows, *market.importance_totals) for market in markets])  # (markets, 3)
    is_used = totals > 0  # a measure that is 0 for all of a market's customers is left out of its mean
    coefficients = np.where(is_used, 1 / np.maximum(totals, _LEAST_DIVISOR), 0) / is_used.sum(axis=1, keepdims=True)
    cutoffs = np.where(totals[:, 0] > rows, rows, np.inf)
    market_values = np.column_stack([coefficients, cutoffs])
    frame = _with_market_values(frame, markets, market_values, ["even", "by_0", "by_1", "cutoff"])

    profit, curve_size = _importance_sql(space, parameters)
    importance = f"even + by_0 * {profit} + by_1 * {curve_size}"
    carried = [name for name in frame.columns if name in ("market", "unit", "tie_breaker") or name.startswith(SPLIT_ON)]
    kept = [*parameters.aliases.values(), *carried, "importance"]
    frame = frame.select("*", F.expr(f"{importance} AS importance"), uniform(F.col("key")).alias("draw"))
    uniform_rows = None
    if alongside:
        # One comparison, as Spark would hash each key again for a second.
        chance = f"{alongside.chance(markets)!r}D"
        either = frame.where(f"draw < greatest(cutoff * importance, {chance})")
        packed = [f"IF(draw < {chance}, {name}, NULL) AS {name}" for name in UNIFORM_COLUMNS]
        drawn = to_pandas(either.selectExpr(*kept, "draw", *packed))
        uniform_rows = alongside.unpacked(drawn[drawn["draw"] < alongside.chance(markets)])
    else:
        drawn = to_pandas(frame.where(_IS_TAKEN).selectExpr(*kept, "draw"))
    columns = {name: drawn[name].to_numpy() for name in kept}
    columns["rank"] = drawn["draw"].to_numpy() / columns["importance"]

    samples = []
    by_market = _places_by_market(drawn, markets, columns["rank"])
    for market, places, cutoff in zip(markets, by_market, cutoffs, strict=True):
        taken = places[columns["rank"][places] < cutoff]
        batch = Batch(parameters, {name: values[taken] for name, values in columns.items()})
        samples.append(Sample.of(batch, float(cutoff), market.customers))
    return samples, uniform_rows


def draw_evenly(frame: DataFrame, markets: Sequence[Market], rows: int, total: int) -> list[pd.DataFrame]:
    """Draw a uniform sample of each market.

    Args:
        frame: The customers, with their `key`.
        markets: The markets, from `take_census`.
        rows: About how many rows to take from each market.
        total: Fewer are taken where that would make more than this in all.

    Returns:
        Each market's rows in random order, with all the frame's columns but `market_name` and `market_fold`.
    """
    rows = fair_share([market.rows for market in markets], rows, total)
    chances = np.array([[rows / market.rows] for market in markets])
    frame = _with_market_values(frame.drop("market_name", "market_fold"), markets, chances, ["chance"])
    taken = to_pandas(frame.where(uniform(F.col("key")) < F.col("chance")))
    return [taken.iloc[places] for places in _places_by_market(taken, markets, taken["key"].to_numpy())]


def _importance_sql(space: OfferSpace, parameters: Parameters) -> tuple[str, str]:
    """SQL for the size of a customer's best profit among a few levels, and for the size of their effect and cost."""
    layout = space.layout
    profits = ["0D"] if space.allow_no_offer else []
    sizes = []
    for type_index, offer_type in enumerate(space.types):
        offers = space.vacant(len(_PROBES))
        offers[:, type_index] = offer_type.nearest(offer_type.low + (offer_type.high - offer_type.low) * _PROBES)
        terms = space.terms(offers)
        profits += [_dot_sql(parameters, offer_terms, layout.scored) for offer_terms in terms]
        middle_terms = terms[-2]  # of the probe nearest the middle of the range
        effect = _dot_sql(parameters, middle_terms, layout.effect[type_index])
        cost = _dot_sql(parameters, middle_terms, layout.cost[type_index])
        sizes += [f"abs({effect})", f"abs({cost})"]
    weight = _weight_sql(parameters)
    best_profit = f"greatest({', '.join(profits)})"
    curve_size = " + ".join(sizes)
    return f"{weight} * abs({best_profit})", f"{weight} * ({curve_size})"


def _dot_sql(parameters: Parameters, terms: Array, rows: slice) -> str:
    """SQL for `terms[rows]` times those rows of the customer matrix, each of which is linear in the frame's columns."""
    pairs = list(zip(terms[rows].tolist(), parameters.rows[rows], strict=True))
    products = []
    for term, row in pairs:
        if term != 0:
            products += [f"{term * weight!r}D * {parameters.aliases[name]}" for name, weight in row.columns.items()]
    constant = sum(term * row.constant for term, row in pairs)
    return " + ".join([*products, f"{constant!r}D"])


def _weight_sql(parameters: Parameters) -> str:
    """SQL for how many customers a row stands for."""
    return parameters.aliases[parameters.weight] if parameters.weight else "1D"
