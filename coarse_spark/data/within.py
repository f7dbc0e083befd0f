"""How the groups of `same_offer_within` lie among an input's markets, arms and clusters."""

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from coarse_spark.data.specs import ColumnSpec
from coarse_spark.data.specs.on_spark import label
from coarse_spark.errors import InputError, listing
from coarse_spark.spark.frames import selected, shown, text

_NEARLY_ALL = 0.98  # of the groups with several rows; so many in one arm each were randomised whole
_TOO_FEW_EXTRA_ROWS = 10  # beyond each group's first; with no more than this, groups do not count as randomised whole
_MOST_EXAMPLES = 3  # groups in a message


def check_one_market(df: DataFrame, within: str, market: ColumnSpec) -> None:
    """Make sure that each group lies in one market.

    Args:
        df: The customers.
        within: The column that names each row's group.
        market: The market's column.

    Raises:
        InputError: If a group has rows in several markets.
    """
    split = _split(df, shown(df, within), label(df, market))
    if split:
        raise InputError(
            f"same_offer_within: the rows of {listing(split, _MOST_EXAMPLES)} in {within!r} lie in several markets, "
            f"which have different menus. Give each group one value of {market.name!r}."
        )


def were_randomised_whole(df: DataFrame, within: str, arm: Column) -> bool:
    """Tell whether the experiment gave its arms to whole groups, and not to single rows.

    Args:
        df: The experiment.
        within: The column that names each row's group.
        arm: Each row's arm. Rows where it is negative are left out.

    Returns:
        True if nearly all the groups with several rows lie in one arm each, and they hold enough rows to tell.
    """
    rows = selected(df, {"group": text(df, within), "arm": arm}).where("arm >= 0")
    groups = rows.groupBy("group").agg(F.expr("count(*) AS rows"), F.expr("min(arm) = max(arm) AS whole"))
    totals = groups.where("rows > 1").selectExpr("count(*)", "count_if(whole)", "sum(rows)")
    group_count, in_one_arm, row_count = totals.collect()[0]
    if not group_count:
        return False
    return bool(in_one_arm >= _NEARLY_ALL * group_count and row_count - group_count > _TOO_FEW_EXTRA_ROWS)


def holds_clusters(df: DataFrame, within: str, cluster: str) -> bool:
    """Tell whether groups are larger than clusters. Folds must keep both whole, so one must lie within the other.

    Args:
        df: The experiment.
        within: The column that names each row's group.
        cluster: The column that names each row's cluster.

    Returns:
        True if some group holds several clusters.

    Raises:
        InputError: If groups and clusters cut across each other.
    """
    if not _split(df, text(df, within), text(df, cluster)):
        return False
    split = _split(df, shown(df, cluster), text(df, within))
    if split:
        examples = listing(split, _MOST_EXAMPLES)
        raise InputError(
            f"same_offer_within and experiment.cluster cut across each other: {examples} in {cluster!r} "
            f"lie in several groups of {within!r}, and the reverse. As cluster, name a column that holds whole groups."
        )
    return True


def _split(df: DataFrame, group: Column, value: Column) -> list[str]:
    """A few of the groups that have more than one value."""
    pairs = selected(df, {"group": group, "value": value})
    groups = pairs.groupBy("group").agg(F.expr("min(value) != max(value) AS many"))
    examples = groups.where("many").orderBy("group").limit(_MOST_EXAMPLES)
    return [row["group"] for row in examples.collect()]
