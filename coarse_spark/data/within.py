"""How the groups of `same_offer_within` lie among an input's markets, arms and clusters."""

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from coarse_spark.data.specs import ColumnSpec
from coarse_spark.data.specs.on_spark import label
from coarse_spark.errors import InputError, listing
from coarse_spark.spark.frames import selected, shown, text

_NEARLY_ALL = 0.98  # of the groups with several rows; so many in one arm each were randomised whole


def check_one_market(df: DataFrame, within: str, market: ColumnSpec) -> None:
    if split := _split(df, shown(df, within), label(df, market)):
        raise InputError(
            f"same_offer_within: the rows of {listing(split, 3)} in {within!r} lie in several markets, which have "
            f"different menus. Give each group one value of {market.name!r}."
        )


def were_randomised_whole(df: DataFrame, within: str, arm: Column) -> bool:
    rows = selected(df, {"group": text(df, within), "arm": arm}).where("arm >= 0")
    groups = rows.groupBy("group").agg(F.expr("count(*) AS rows"), F.expr("min(arm) = max(arm) AS whole"))
    count, whole, members = groups.where("rows > 1").selectExpr("count(*)", "count_if(whole)", "sum(rows)").collect()[0]
    return bool(count and whole >= _NEARLY_ALL * count and members - count > 10)


def holds_clusters(df: DataFrame, within: str, cluster: str) -> bool:
    """Whether the groups are the larger of the two. Folds must keep both whole, so one must lie within the other."""
    if not _split(df, text(df, within), text(df, cluster)):
        return False
    if split := _split(df, shown(df, cluster), text(df, within)):
        raise InputError(
            f"same_offer_within and experiment.cluster cut across each other: {listing(split, 3)} in {cluster!r} "
            f"lie in several groups of {within!r}, and the reverse. As cluster, name a column that holds whole groups."
        )
    return True


def _split(df: DataFrame, group: Column, value: Column) -> list[str]:
    """A few of the groups that have more than one value."""
    groups = (
        selected(df, {"group": group, "value": value}).groupBy("group").agg(F.expr("min(value) != max(value) AS many"))
    )
    return [row["group"] for row in groups.where("many").orderBy("group").limit(3).collect()]
