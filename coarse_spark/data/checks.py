"""Finding the rows that cannot be used, and reporting them or setting them aside."""

import operator
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce

from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F
from pyspark.sql.types import (
    BooleanType,
    DateType,
    IntegralType,
    LongType,
    NullType,
    NumericType,
    StringType,
    StructType,
    TimestampNTZType,
    TimestampType,
)

from coarse_spark.config.columns import Needs
from coarse_spark.data.digest import HASH_SUMS, digest_of, with_hashes
from coarse_spark.errors import InputError, listing
from coarse_spark.spark.frames import column, is_infinite, is_missing, number, selected, shown, text, with_columns

# More would bury the message.
_SHOWN_FAULTS = 6
_EXAMPLES = 3
_READABLE = NumericType | BooleanType | StringType | NullType
_DATES = DateType | TimestampType | TimestampNTZType


@dataclass(frozen=True)
class Fault:
    reason: str  # completes "3 rows: ..."
    rows: Column
    value: Column | str  # or its name; shown as an example


@dataclass(frozen=True)
class Checked:
    good: DataFrame
    rows: int
    rejected: int = 0
    rejects: DataFrame | None = None  # with a `reason` column
    report: str = ""
    digest: str = ""  # where it was asked for and no row was rejected
    gappy: tuple[
        str, ...
    ] = ()  # the features of long integers or booleans that have gaps, which changes their type in pandas


def check_rows(
    df: DataFrame,
    needs: Needs,
    source: str,
    more: Sequence[Fault] = (),
    reject: bool | None = None,
    may_be_empty: bool = False,
    digested: bool = False,
) -> Checked:
    """Raises one error for all the faults, unless `reject` is true. None means that the caller has no such option."""
    faults = [*_faults(df, needs, source), *more]
    watched = [name for name in needs.features if isinstance(df.schema[name].dataType, LongType | BooleanType)]
    rows, faulty, repeated, *sums = _tally(df, _any(faults), needs.id, watched, digested)
    gappy = tuple(name for name, gaps in zip(watched, sums, strict=False) if gaps)
    all_good = Checked(df, rows, digest=digest_of(df, [rows, *sums[len(watched) :]]) if digested else "", gappy=gappy)
    if not rows and not may_be_empty:
        raise InputError(f"{source} has no rows. Point to the customers' data.")
    if not faulty and not repeated:
        return all_good

    names, marked = df.columns, df
    if needs.id and repeated:
        identity = text(df, needs.id)
        marked = df.withColumn("_cs_copies", F.count(identity).over(Window.partitionBy(identity)))
        faults.append(Fault(f"the id in {needs.id!r} is not unique", F.col("_cs_copies") > 1, shown(df, needs.id)))
    rejected, *counts = marked.agg(
        *(F.count(F.when(flag, 1)) for flag in [_any(faults), *(f.rows for f in faults)])
    ).collect()[0]
    if not rejected:  # two ids shared a hash, no more
        return all_good
    found = [(fault, count) for fault, count in zip(faults, counts, strict=True) if count]
    lines = [_described(marked, needs, fault, count) for fault, count in found[:_SHOWN_FAULTS]]
    lines += [f"and {len(found) - _SHOWN_FAULTS} more faults"] if len(found) > _SHOWN_FAULTS else []
    if not reject or rejected == rows:
        advice = "Fix them" + (
            ", or set them aside with `bad_rows: reject`." if reject is False and rejected < rows else "."
        )
        heading = f"{rejected:,} of the {rows:,} rows of {source} cannot be used:"
        raise InputError("\n  ".join([heading, *lines]) + f"\n{advice}")
    reasons = F.concat_ws("; ", *(F.when(fault.rows, F.lit(fault.reason)) for fault, _ in found))
    rejects = with_columns(marked.where(_any(faults)), {"reason": reasons}).drop("_cs_copies")
    good = marked.where(~_any(faults)).select(*map(column, names))
    return Checked(good, rows, rejected, rejects, "; ".join(lines), gappy=gappy)


def _faults(df: DataFrame, needs: Needs, source: str) -> list[Fault]:
    for name, key in (needs.features | needs.numbers | needs.flags).items():
        is_date = name not in needs.numbers | needs.flags and isinstance(df.schema[name].dataType, _DATES)
        if not isinstance(kind := df.schema[name].dataType, _READABLE) and not is_date:
            advice = "Make it a number first"
            if isinstance(kind, StructType) and kind.names:
                advice = f"Name one of its fields, such as {f'{name}.{kind.names[0]}'!r}"
            raise InputError(f"{key}: column {name!r} of {source} holds {kind.simpleString()}. {advice}.")
    labels = {"id": needs.id, "market": needs.market, "cluster": needs.cluster, "group": needs.within}
    faults = [
        Fault(f"the {role} in {name!r} is missing", text(df, name).isNull(), column(name))
        for role, name in labels.items()
        if name
    ]
    numeric = [name for name in needs.features if not isinstance(df.schema[name].dataType, StringType | _DATES)]
    for name in dict.fromkeys([*needs.numbers, *numeric]):
        unusable, reason = is_infinite(df, name), "infinite or not a number"
        if name in needs.parameters or name in needs.amounts:
            unusable, reason = unusable | is_missing(number(df, name)), "missing, NaN or infinite"
        faults.append(Fault(f"{name!r} is {reason}", unusable, name))
        if name in needs.amounts or (name == needs.level and not needs.signed):
            faults.append(Fault(f"{name!r} is negative", number(df, name) < 0, name))
    for name in needs.flags:
        faults.append(
            Fault(
                f"{name!r} is neither true nor false", ~F.coalesce(number(df, name), F.lit(-1)).isin(0, 1), column(name)
            )
        )
    if needs.weight:
        weight = number(df, needs.weight)
        faults.append(
            Fault(f"the weight in {needs.weight!r} is not above 0", is_missing(weight) | (weight <= 0), weight)
        )
    return faults


def _any(faults: Sequence[Fault]) -> Column:
    # A flat array, as a thousand nested ORs would overflow Spark's stack.
    flags = [fault.rows for fault in faults] or [F.lit(False)]
    combined = reduce(operator.or_, flags) if len(flags) < 12 else F.array_contains(F.array(*flags), True)
    return F.coalesce(combined, F.lit(False))


def _tally(
    df: DataFrame, faulty: Column, id_name: str | None, watched: Sequence[str], digested: bool
) -> tuple[int, ...]:
    """In one scan: the rows, the faulty ones, the ids that seem to repeat, the `watched` gaps, and a digest's sums."""
    gaps = {f"is_gap_{place}": F.isnull(column(name)) for place, name in enumerate(watched)}
    columns = {"is_faulty": faulty, **gaps}
    if id_name:
        is_integer = isinstance(df.schema[id_name].dataType, IntegralType)
        columns["id"] = column(id_name).cast("long") if is_integer else F.xxhash64(text(df, id_name))
    marks = with_hashes(df, **columns) if digested else selected(df, columns)
    # Each id sets a bit in a word of 64, so a run of integers shuffles a 64th of what a distinct count would.
    repeated = "count(id) - coalesce(bit_count(bit_or(shiftleft(1L, int(id & 63)))), 0)" if id_name else "0"
    sums = ["count(*)", "count_if(is_faulty)", repeated, *(f"count_if({name})" for name in gaps)]
    sums += HASH_SUMS if digested else ()
    if id_name:
        marks = marks.groupBy(F.shiftright("id", 6)).agg(*(F.expr(f"{sql} AS s{i}") for i, sql in enumerate(sums)))
        sums = [f"sum(s{i})" for i in range(len(sums))]
    return tuple(total or 0 for total in marks.selectExpr(*sums).collect()[0])


def _described(df: DataFrame, needs: Needs, fault: Fault, count: int) -> str:
    identity = shown(df, needs.id) if needs.id else F.lit(None).cast("string")
    value = column(fault.value) if isinstance(fault.value, str) else fault.value
    examples = df.where(fault.rows).select(identity.alias("id"), value.cast("string").alias("value"))
    rows = examples.distinct().orderBy("id", "value").limit(_EXAMPLES).collect()
    values, ids = (list(dict.fromkeys(filter(None, (row[key] for row in rows)))) for key in ("value", "id"))
    parts = [listing(values)] if values else []
    parts += [f"at id {listing(ids)}"] if ids and ids != values else []
    return f"{count:,} row{'s' * (count != 1)}: {fault.reason}" + (f" (such as {' '.join(parts)})" if parts else "")
