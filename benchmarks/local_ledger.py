"""The ledger's counts in pandas, as data/experiments makes them in Spark. Only repeated ids are set aside."""

import numpy as np
import pandas as pd

from benchmarks.local_arms import level_vectors
from coarse_spark.config.experiment import ExperimentSpec
from coarse_spark.data.experiments.fates import NOT_NAMED, Fate


def fates(table: pd.DataFrame, experiment: ExperimentSpec, outcomes: pd.Series, rejects: bool) -> np.ndarray:
    outcome = experiment.outcome
    is_empty = table[outcome.column].isna()
    fate = np.select([outcomes.isna(), is_empty], [Fate.WITHOUT_OUTCOME, Fate.GAP_AS_ZERO], Fate.RECORDED)
    if outcome.observed:
        fate[~(table[outcome.observed] >= outcome.window)] = Fate.NOT_MATURE
    if rejects and experiment.id and not experiment.count:
        fate[table.duplicated([experiment.id, *filter(None, [experiment.wave])], keep=False)] = Fate.SET_ASIDE
    return fate


def named_types(table: pd.DataFrame, experiment: ExperimentSpec) -> np.ndarray:
    """The type that a row's label names, if it has no level of that type, or level 0."""
    named = np.full(len(table), NOT_NAMED)
    if experiment.offer:
        for d, (name, levels) in enumerate(level_vectors(table, experiment)[list(experiment.offers)].items()):
            named[(table[experiment.offer] == name) & (levels.fillna(0) == 0)] = d
    return named


def unit_sums(rows: pd.DataFrame) -> pd.DataFrame:
    """`Survey.units`."""
    by_unit = rows[rows["assigned"] >= 0].groupby("unit")
    sizes = by_unit.size()
    units = by_unit[["market", "stratum", "assigned"]].min().rename(columns={"assigned": "arm"})
    is_mixed = (by_unit[["assigned", "stratum"]].nunique() > 1).any(axis=1)
    units = units.assign(units=1, mixed=is_mixed, rows=sizes, logs=np.log(sizes), log_squares=np.log(sizes) ** 2)
    return units.groupby(["market", "stratum", "arm"], as_index=False).sum()
