"""The steps that `transform`, `totals` and `assign` share: checking new customers, and any repricing for them."""

from dataclasses import dataclass, field, replace

from pyspark.sql import DataFrame

from coarse_spark.data.struct_fields import struct_fields, with_struct_fields
from coarse_spark.policy.content import Content
from coarse_spark.policy.on_spark import assigned, checked
from coarse_spark.policy.repricing import repriced, to_reprice
from coarse_spark.summary import Limit


@dataclass(frozen=True)
class Applied:
    """A policy as it applies to some customers.

    Attributes:
        policy: With new prices, if it is to keep its limits on them.
        rows: The customers.
        warnings: Of how they differ from those that it was fitted on.
        limits: How much of each limit they use, if it is to keep them.
        struct_fields: The fields that were added to `rows` as columns.
    """

    policy: Content
    rows: DataFrame
    warnings: list[str]
    limits: list[Limit] = field(default_factory=list)
    struct_fields: list[str] = field(default_factory=list)


def prepare(policy: Content, df: DataFrame, source: str, keep_limits: bool) -> Applied:
    """Check the customers of `df`, which messages call `source`, and with `keep_limits` find the prices for them.

    Raises:
        InputError: If a column is missing, a row cannot be used, or the limits cannot be kept.
    """
    policy = to_reprice(policy) if keep_limits else policy.for_columns(df.columns)
    rows, warnings = checked(policy, df, source)
    if not keep_limits:
        return Applied(policy, rows, warnings)
    priced = repriced(policy, rows)
    return Applied(priced.content, rows, warnings + priced.warnings, priced.limits)


def apply_to_frame(policy: Content, df: DataFrame, keep_limits: bool) -> Applied:
    """`prepare` for a user's DataFrame, with the assignments' columns added to its rows."""
    fields = struct_fields(df, policy.possible_needs().all)
    prepared = prepare(policy, with_struct_fields(df, fields), "the DataFrame", keep_limits)
    return replace(prepared, rows=assigned(prepared.policy, prepared.rows), struct_fields=list(fields))
