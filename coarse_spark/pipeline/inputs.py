"""Checking an input against the config before any work is done on it."""

import zlib
from contextlib import ExitStack

import numpy as np
from pyspark.sql import DataFrame

from coarse_spark.config.settings import Settings
from coarse_spark.config.sizes import MAX_MARKETS
from coarse_spark.core import Design
from coarse_spark.data.checks import Checked, check_rows
from coarse_spark.data.columns import match_columns
from coarse_spark.data.experiment import ExperimentColumns
from coarse_spark.data.within import check_one_market
from coarse_spark.errors import InputError
from coarse_spark.policy.exploration import Exploration
from coarse_spark.spark.frames import cached, text
from coarse_spark.spark.within import Within


def checked_input(
    df: DataFrame, settings: Settings, source: str, reject: bool | None = None, digested: bool = False
) -> tuple[Checked, ExperimentColumns | None]:
    """The usable rows and, for an experiment, how to read its arms."""
    needs, experiment = settings.needs(), settings.experiment
    df = match_columns(df, needs.all, source)
    columns = (
        ExperimentColumns(df, experiment, settings.offers, settings.bundles, settings.weight) if experiment else None
    )
    return check_rows(df, needs, source, columns.faults if columns else (), reject, digested=digested), columns


def check_offers(rows: DataFrame, settings: Settings) -> None:
    """What solving would refuse, found before any curves are estimated."""
    if settings.market:
        markets = rows.select(text(rows, settings.market)).distinct().limit(MAX_MARKETS + 1).collect()
        settings.groups(sorted(name for (name,) in markets))
    if settings.market and settings.same_offer_within:
        check_one_market(rows, settings.same_offer_within, settings.market)
    if not settings.experiment:
        settings.space()
        exploration_of(settings, None)


def within_of(rows: DataFrame, settings: Settings, cleanup: ExitStack) -> Within | None:
    if not settings.same_offer_within:
        return None
    return Within(text(rows, settings.same_offer_within), lambda frame: cleanup.enter_context(cached(frame)))


def exploration_of(settings: Settings, design: Design | None) -> Exploration | None:
    """The arms to draw from: the tested levels that may be offered, or failing any, the nearest that may."""
    if not settings.explore:
        return None
    arms = []
    for d, offer_type in enumerate(settings.space(design).types):
        tested = [design.arms[arm].typical_level for arm in design.open_arms(d)] if design else offer_type.tested
        levels = np.array([float(f"{level:.7g}") for level in tested] or offer_type.levels)
        nearest = offer_type.nearest(levels)
        is_allowed = np.isclose(nearest, levels, 1e-6, 0)
        is_within = (offer_type.low <= levels) & (levels <= offer_type.high)
        if not (is_allowed | is_within).any():
            raise InputError(
                f"explore: no tested level of offers.{offer_type.name} lies within its bounds. Widen them."
            )
        drawn = nearest[is_allowed if is_allowed.any() else is_within]
        arms += [{offer_type.name: level} for level in dict.fromkeys(drawn.tolist())]
    experiment = np.array(design.rows if design else [], dtype="<i8")
    return Exploration(settings.explore, arms, zlib.crc32(experiment.tobytes(), settings.seed))
