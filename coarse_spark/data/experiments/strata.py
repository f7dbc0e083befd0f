"""Strata: the waves, and the groups of `propensity.by`, within which arms were drawn at random."""

from collections.abc import Iterable
from dataclasses import dataclass

import pandas as pd
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from coarse_spark.config.experiment import ExperimentSpec
from coarse_spark.config.sizes import MAX_STRATA
from coarse_spark.errors import InputError, listing
from coarse_spark.spark.frames import selected, text, to_pandas

_FEWEST_ROWS = 4  # of a typical stratum; if smaller ones lack a comparison, the column is too fine to be a stratum
_MOST_UNCOMPARED = 0.2  # of the rows, that such small strata may hold


@dataclass(frozen=True)
class Uncompared:
    """The strata that have no controls, or nobody else. They show nothing of any offer's effect.

    Attributes:
        codes: Their `code_of` the experiment's strata columns.
        rows: The rows with an arm and an outcome that they hold.
    """

    codes: tuple[int, ...] = ()
    rows: int = 0

    def is_outside(self, df: DataFrame, experiment: ExperimentSpec) -> Column:
        """Whether a row lies in none of these strata."""
        return ~code_of(df, experiment.strata).isin(*self.codes) if self.codes else F.lit(True)


def code_of(df: DataFrame, names: Iterable[str]) -> Column:
    """A hash of each row's values in these columns, or 0 if there are none. A gap is a value like any other."""
    values = [F.coalesce(text(df, name), F.lit("")) for name in names]
    return F.xxhash64(*values) if values else F.lit(0).cast("long")


def stratum_of(df: DataFrame, experiment: ExperimentSpec) -> Column:
    """Each row's stratum. Where there are strata, markets and eligibility split them further."""
    if not experiment.strata:
        return code_of(df, [])
    markets = [experiment.market] if experiment.market else []
    return code_of(df, [*experiment.strata, *markets, *experiment.eligible])


def find_uncompared(df: DataFrame, experiment: ExperimentSpec, is_treated: Column) -> Uncompared:
    """Find the strata in which nobody can be compared, in one scan.

    Args:
        df: The rows that have an arm and an outcome.
        experiment: One that has strata.
        is_treated: Whether a row is in any arm but the baseline.

    Raises:
        InputError: As `uncompared_among` does.
    """
    rows = selected(df, {"code": code_of(df, experiment.strata), "is_treated": is_treated})
    counts = rows.groupBy("code").agg(F.expr("count(*) AS rows"), F.expr("count_if(is_treated) AS treated"))
    return uncompared_among(to_pandas(counts.limit(MAX_STRATA + 1)), experiment)


def uncompared_among(counts: pd.DataFrame, experiment: ExperimentSpec) -> Uncompared:
    """Pick out the strata in which nobody can be compared.

    Args:
        counts: Each stratum's `code`, its `rows`, and how many of those are `treated`.
        experiment: One that has strata.

    Raises:
        InputError: If the strata are too many or too fine, or none has a comparison.
    """
    if (counts["treated"] == counts["rows"]).all():  # the design then says that there is no baseline arm at all
        return Uncompared()
    uncompared = counts[(counts["treated"] == 0) | (counts["treated"] == counts["rows"])]
    in_tiny_strata = uncompared["rows"][uncompared["rows"] < _FEWEST_ROWS].sum()
    if len(counts) > MAX_STRATA or in_tiny_strata > _MOST_UNCOMPARED * counts["rows"].sum():
        raise too_fine(experiment)
    if len(uncompared) == len(counts):
        both = "business as usual and another arm" if experiment.baseline else "controls and treated rows"
        raise InputError(
            f"{experiment.strata_keys}: no value of {listing(experiment.strata)} has both {both}, "
            "so the offer's effect cannot be told from the difference between them. If they were randomised whole, "
            "name the column as experiment.cluster instead."
        )
    return Uncompared(tuple(sorted(uncompared["code"].tolist())), int(uncompared["rows"].sum()))


def too_fine(experiment: ExperimentSpec) -> InputError:
    """The error for strata that are too many to hold, or too small to compare arms within."""
    return InputError(
        f"{experiment.strata_keys}: the values of {listing(experiment.strata)} split the rows too finely to compare "
        f"arms within each (at most {MAX_STRATA:,} strata, of several rows each). Group them, as into days or bands. "
        "If the chance of an arm changed smoothly with a number, list it under experiment.adjust_for, with "
        "propensity: estimate."
    )
