"""The `assign` job: a saved policy applied to new customers."""

import numpy as np
from pyspark.sql import DataFrame, SparkSession

from coarse_spark.config.schema import Input
from coarse_spark.core import included
from coarse_spark.core.limits import MIN_CUSTOMERS
from coarse_spark.data.sources.reading import read_with_types
from coarse_spark.data.storage import files, tables
from coarse_spark.data.storage.formats import VERSIONS
from coarse_spark.data.storage.writing import replace_assignments, write_table
from coarse_spark.errors import InputError
from coarse_spark.policy import Policy
from coarse_spark.policy.content import Content
from coarse_spark.policy.on_spark import assignments, checked, segment_totals, totals
from coarse_spark.policy.repricing import repriced, to_reprice
from coarse_spark.summary import Assigned, MarketTotals


def assign_job(
    spark: SparkSession, policy: Policy, source: Input, path: str | None, table: str | None, keep_limits: bool = False
) -> Assigned:
    """Writes the assignments to `path` or `table`, and returns what they earn and cost."""
    content = to_reprice(policy._content) if keep_limits else policy._content
    if table and source.table and tables.full_name(spark, table) == tables.full_name(spark, source.table):
        raise InputError(f"The output table {table} is the input, and would be overwritten. Choose another name.")
    df, stored = read_with_types(spark, source, content.possible_needs(), optional=True)
    content = content.given(df.columns)
    rows, warnings = checked(content, df, source.name)
    limits = []
    if keep_limits:
        priced = repriced(content, rows)
        content = priced.content
        limits = priced.limits
        warnings += priced.warnings
    assigned = assignments(content, rows, stored)
    if table:
        write_table(assigned, table)
        written = tables.read_table(spark, table)
    else:
        assert path
        replace_assignments(assigned, path, source)
        written = spark.read.parquet(files.spark_read_path(path))
    results = [MarketTotals(**market) for market in totals(content, written)]
    advice = "Run the job on them" if content.sql else "Pass --keep-limits"
    warnings += [] if keep_limits else _overspending(results, advice) + _broken_limits(content, written, advice)
    found = Assigned(
        format_version=VERSIONS["summary"], assignments=str(table or path), results=results, warnings=warnings
    )
    if limits:
        found.limits = limits
    return found


def _overspending(results: list[MarketTotals], advice: str) -> list[str]:
    spends: dict[str, list[float]] = {}
    for result in results:
        if budget := result.budget:
            where = "" if budget.shared or result.market is None else f" in market {result.market!r}"
            spends.setdefault(where, [budget.amount, 0.0])[1] += result.cost
    return [
        f"Under this policy these customers cost {cost:,.2f}{where}, over the budget of {amount:,.2f} that "
        f"it was fitted for. {advice} to keep within it."
        for where, (amount, cost) in spends.items()
        if cost > amount * (1 + 1e-9)
    ]


def _broken_limits(content: Content, written: DataFrame, advice: str) -> list[str]:
    """A type's budget counts only where it is offered alone, as the assignments do not split a bundle's cost."""
    if not (content.caps or content.floor):
        return []
    segments, broken = segment_totals(content, written), []
    for cap in content.caps:
        resource, used = cap.resource, 0.0
        for market, segment, customers, profit, cost in segments:
            types = np.flatnonzero(included(content.assigner.rules[market].menu[segment - 1])).tolist()
            if resource.offer_type in (None, *types) and (
                resource.offer_type is None or not resource.cost or len(types) == 1
            ):
                used += resource.customers * customers + resource.cost * cost + resource.effect * (profit + cost)
        if used > cap.amount + 1e-9 * (cap.amount or sum(segment[-1] for segment in segments)):
            broken.append(cap.key)
    broken += [MIN_CUSTOMERS] * any(segment[2] < (content.floor or 0) * (1 - 1e-9) for segment in segments)
    return [f"Under this policy these customers break {' and '.join(broken)}. {advice} to keep within them."] * bool(
        broken
    )
