"""An experiment's rows with their keys and folds, and the small tables that its checks read."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F

from coarse_spark.config.columns import RowKeys
from coarse_spark.config.sizes import MAX_OUTLIERS
from coarse_spark.core import CONTROL, Design
from coarse_spark.core.design import NO_ARM
from coarse_spark.core.matrix import INTERNAL
from coarse_spark.data.experiments.columns import ExperimentColumns
from coarse_spark.data.features import Features
from coarse_spark.data.keys import row_keys
from coarse_spark.errors import InputError, counted
from coarse_spark.spark.frames import (
    internal,
    is_missing,
    number,
    selected,
    shown,
    text,
    to_pandas,
    uniform,
    with_columns,
)

_SAMPLE_ROWS, _SAMPLE_CELLS = 30_000, 5_000_000  # bound the driver's memory
MOST_COPIES = 100  # a larger group of equal rows is a kind of customer, not one customer's copies
LISTED_CLUSTERS = 10_000  # so few are dealt to folds by arm; more fall evenly by their hashes
_TELLING_FEATURES, _COMPARED_ROWS = 4, 300_000  # copies in 0.2% of the rows would show hundreds of times
_NO_EQUAL_ROWS = pd.DataFrame(columns=["with_outcome", "size", "one_arm", "groups"], dtype=int)

# What `Survey.by_arm` adds up, as SQL on a row's weight `w`, outcome `y` and known propensity `p`.
_BY_ARM = {
    "assigned": "count(*)",
    "rows": "count(y)",
    "assigned_customers": "sum(w)",
    "customers": "sum(w * int(y IS NOT NULL))",
    "zeros": "count_if(y = 0)",
    "negatives": "count_if(y < 0)",
    "total": "sum(w * y)",
    "plain_total": "sum(y)",
    "squares": "sum(y * y)",
    "largest": "max(abs(y))",
    "inverse": "sum(IF(y IS NULL, 0, w / p))",
    "inverse_square": "sum(IF(y IS NULL, 0, pow(w / p, 2)))",
}


@dataclass(frozen=True)
class Survey:
    by_arm: pd.DataFrame  # for each `market`, as `Features.columns` gives it, and `arm`
    sample: pd.DataFrame  # the features' columns, cost columns, `arm` and `outcome` of some rows, with NO_ARM too
    extremes: pd.DataFrame  # the `name` and `outcome` of the rows furthest from the mean, if any may be an outlier
    # The `groups` of each `size` that agree on the features, or `with_outcome` on that too. May be empty if none do.
    equal_rows: pd.DataFrame
    clusters: pd.DataFrame | None = None  # each one's `unit`, first `arm` and `rows`; None if too many or none
    cluster_count: int = 0
    cluster_size: float = 1.0  # the rows in the average row's cluster


def keyed_rows(
    df: DataFrame, columns: ExperimentColumns, design: Design, features: Features, keys: RowKeys, kept: Collection[str]
) -> DataFrame:
    """`df` with the bookkeeping columns. A row's `unit` is what was randomised: its cluster, or itself."""
    # Single precision, so that a file saved in it gets the same folds.
    content = [
        *features.columns(df).values(),
        columns.offer_type,
        columns.level.cast("float"),
        columns.outcome.cast("float"),
    ]
    added = {"key": row_keys(df, keys, content), "assigned": columns.assigned_arm(design), "level": columns.level}
    added |= {"raw_outcome": columns.raw_outcome, "outcome": columns.outcome, "known": columns.known_propensity}
    added |= {f"paid_{place}": columns.paid[name] for place, name in enumerate(design.paid_on)}
    df = df.drop(*(name for name in df.columns if name.startswith(INTERNAL) and name not in kept))
    df = with_columns(df, {INTERNAL + name: value for name, value in (added | {"weight": columns.weight}).items()})
    cluster = columns.experiment.cluster
    unit = F.xxhash64(F.lit(keys.seed), text(df, cluster)) if cluster else internal("key")
    arm = F.when(is_missing(internal("raw_outcome")), NO_ARM).otherwise(internal("assigned"))
    return df.withColumns({f"{INTERNAL}unit": unit, f"{INTERNAL}arm": arm})


def take_survey(
    rows: DataFrame, count: int, features: Features, costs: list[str], keys: RowKeys, clustered: bool
) -> Survey:
    """Of `count` keyed rows."""
    inputs, seen, market = features.columns(rows), internal("arm") >= 0, keys.market
    in_market = inputs[features.aliases[features.names.index(market)]] if market else F.lit(0.0)
    values = {"w": internal("weight"), "y": F.when(seen, internal("raw_outcome")), "p": internal("known")}
    cells = selected(
        rows.where(internal("assigned") >= 0), {"market": in_market, "arm": internal("assigned"), **values}
    )
    by_arm = to_pandas(cells.groupBy("market", "arm").agg(*(F.expr(sql).alias(name) for name, sql in _BY_ARM.items())))

    wanted = min(_SAMPLE_ROWS, _SAMPLE_CELLS // max(1, len(inputs))) / count
    sampled = {"key": internal("key"), "arm": internal("arm"), "outcome": internal("raw_outcome")}
    sampled |= {f"cost_{place}": number(rows, name) for place, name in enumerate(costs)}
    sample = to_pandas(selected(rows.where(uniform(internal("key")) < wanted), inputs | sampled)).sort_values("key")

    extremes = _extremes(rows.where(seen), by_arm, keys.id)
    if not clustered:
        are_distinct = _are_distinct(rows, count, inputs, sample)
        return Survey(
            by_arm, sample, extremes, _NO_EQUAL_ROWS if are_distinct else _equal_rows(rows.where(seen), features)
        )
    units = selected(rows, {"unit": internal("unit"), "arm": F.when(seen, internal("arm"))}).groupBy("unit")
    clusters = units.agg(F.expr("coalesce(min(arm), -1) AS arm"), F.count("arm").alias("rows"))
    number_of, size = clusters.selectExpr("count(*)", "sum(double(rows) * rows) / sum(rows)").collect()[0]
    listed = to_pandas(clusters).sort_values(["arm", "unit"]) if number_of <= LISTED_CLUSTERS else None
    return Survey(by_arm, sample, extremes, pd.DataFrame(), listed, number_of, size)


def with_copies_as_units(rows: DataFrame, features: Features, with_outcome: bool) -> DataFrame:
    content = _content(rows, features, with_outcome)
    copies = F.count("*").over(Window.partitionBy(content))
    return rows.withColumn(f"{INTERNAL}unit", F.when(copies <= MOST_COPIES, content).otherwise(internal("key")))


def with_folds(rows: DataFrame, folds: int, clusters: pd.DataFrame | None) -> DataFrame:
    """Each unit stays whole.

    `place` numbers the units, and listed clusters are dealt out in the order of their arms.
    """
    place, unit = f"{INTERNAL}place", f"{INTERNAL}unit"
    if clusters is None:
        rows = rows.withColumn(place, F.col(unit))
    else:
        places = pd.DataFrame({unit: clusters["unit"].to_numpy(), place: np.arange(len(clusters))})
        rows = rows.join(F.broadcast(rows.sparkSession.createDataFrame(places, f"{unit} long, {place} long")), unit)
    return rows.withColumn(f"{INTERNAL}fold", F.pmod(F.col(place), F.lit(folds)).cast("int"))


def with_groups_in_folds(rows: DataFrame, folds: int, within: str, seed: int) -> DataFrame:
    """With folds that keep these larger groups whole. Few groups are dealt out, so that no fold is left empty."""
    name, fold = f"{INTERNAL}group", f"{INTERNAL}fold"
    rows = rows.drop(fold).withColumn(name, F.xxhash64(F.lit(seed), text(rows, within)))
    listed = to_pandas(rows.select(name).distinct().limit(LISTED_CLUSTERS + 1)).sort_values(name)
    if len(listed) < folds:
        raise InputError(
            f"same_offer_within: {within!r} has only {counted(len(listed), 'group')}, and each of the {folds} folds "
            "needs one. Lower experiment.folds, or name a finer column."
        )
    if len(listed) > LISTED_CLUSTERS:
        return rows.withColumn(fold, F.pmod(F.col(name), F.lit(folds)).cast("int")).drop(name)
    dealt = listed.assign(**{fold: np.arange(len(listed), dtype=np.int32) % folds})
    return rows.join(F.broadcast(rows.sparkSession.createDataFrame(dealt, f"{name} long, {fold} int")), name).drop(name)


def _content(rows: DataFrame, features: Features, with_outcome: bool) -> Column:
    gap = F.lit(float("nan"))  # as a hash passes over nulls
    values = [*features.columns(rows).values(), *([internal("raw_outcome")] if with_outcome else [])]
    return F.xxhash64(F.lit(with_outcome), *(F.coalesce(value, gap) for value in values))


def _extremes(rows: DataFrame, by_arm: pd.DataFrame, id_column: str | None) -> pd.DataFrame:
    count, total, squares = (float(by_arm[name].sum()) for name in ("rows", "plain_total", "squares"))
    if (MAX_OUTLIERS + 2) * (by_arm["largest"].max() + abs(total / count)) ** 2 < squares - total**2 / count:
        return pd.DataFrame({"name": [], "outcome": []})
    where = F.when(internal("arm") == CONTROL, "in the control group").otherwise(
        F.format_string("at level %s", internal("level"))
    )
    name = F.concat(F.lit(f"{id_column} "), shown(rows, id_column)) if id_column else where
    furthest = rows.orderBy(F.abs(internal("raw_outcome") - total / count).desc(), internal("key")).limit(MAX_OUTLIERS)
    return to_pandas(selected(furthest, {"name": name, "outcome": internal("raw_outcome")}))


def _are_distinct(rows: DataFrame, count: int, inputs: Mapping[str, Column], sample: pd.DataFrame) -> bool:
    """Whether a few features already tell the rows apart, which spares shuffling a hash of them all."""
    telling = sample[list(inputs)].nunique().nlargest(_TELLING_FEATURES).index.tolist()
    if not telling or sample.duplicated(telling).any():
        return False
    if len(sample) == count:
        return True
    # Sampled by their hash, so that equal rows are taken or left together.
    hashes = rows.select(F.xxhash64(*(inputs[alias] for alias in telling)).alias("content"))
    hashes = hashes.where(uniform(F.col("content")) < _COMPARED_ROWS / count)
    return hashes.selectExpr("count(*) = count(DISTINCT content)").collect()[0][0]


def _equal_rows(rows: DataFrame, features: Features) -> pd.DataFrame:
    hashes = F.array(*(_content(rows, features, with_outcome) for with_outcome in (False, True)))
    groups = rows.select(internal("arm").alias("arm"), F.posexplode(hashes).alias("with_outcome", "content"))
    sizes = groups.groupBy("with_outcome", "content").agg(
        F.count("*").alias("size"), F.expr("min(arm) = max(arm) AS one_arm")
    )
    small = sizes.where(F.col("size") <= MOST_COPIES).groupBy("with_outcome", "size", "one_arm")
    return to_pandas(small.agg(F.count("*").alias("groups")))
