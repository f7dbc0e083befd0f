"""Counts, strata and waves in pandas, as data/experiments does them in Spark."""

import numpy as np
import pandas as pd

from coarse_spark.config.experiment import ExperimentSpec
from coarse_spark.core import hashing
from coarse_spark.data.experiments.strata import Uncompared, uncompared_among
from coarse_spark.data.experiments.waves import Repeats, arm_bears_on_return


def one_row_each(table: pd.DataFrame, experiment: ExperimentSpec) -> tuple[pd.DataFrame, np.ndarray]:
    """A row for each customer, and which rows are served."""
    if experiment.count:
        table = table.loc[table.index.repeat(table[experiment.count])]
    return table.reset_index(drop=True), ~table.index.duplicated()


def codes(table: pd.DataFrame, names: list[str]) -> np.ndarray:
    if not names:
        return np.zeros(len(table), dtype=np.int64)
    return hashing.mix(pd.util.hash_pandas_object(table[names], index=False).to_numpy()).view(np.int64)


def add_strata(rows: pd.DataFrame, table: pd.DataFrame, experiment: ExperimentSpec) -> tuple[np.ndarray, Uncompared]:
    """Gives `rows` their `stratum` and `wave`, and says which lie in strata that have a comparison."""
    splits = [*experiment.strata, *filter(None, [experiment.market]), *experiment.eligible]
    rows["stratum"] = codes(table, splits if experiment.strata else [])
    rows["wave"] = codes(table, [experiment.wave] if experiment.wave else [])
    if not experiment.strata:
        return np.ones(len(rows), dtype=bool), Uncompared()
    code = codes(table, experiment.strata)
    observed = rows.assign(code=code, treated=rows["offer_type"] >= 0).dropna(subset=["raw_outcome", "level"])
    counts = observed.groupby("code", as_index=False).agg(rows=("treated", "size"), treated=("treated", "sum"))
    uncompared = uncompared_among(counts, experiment)
    return ~np.isin(code, uncompared.codes), uncompared


def serve_last_rows(rows: pd.DataFrame, table: pd.DataFrame, experiment: ExperimentSpec) -> Repeats | None:
    """Where ids repeat, gives `rows` a new `is_served`, `customers` and `unit`."""
    if not (experiment.id and experiment.wave) or table[experiment.id].is_unique:
        return None
    ids = table[experiment.id]
    rows_each = ids.groupby(ids).transform("size")
    rows["is_served"] = ~table.sort_values(experiment.wave)[experiment.id].duplicated(keep="last")
    rows["customers"] = rows["weight"] / rows_each
    if not experiment.cluster:
        rows["unit"] = codes(table, [experiment.id])
    is_treated = rows["assigned"] > 0
    is_last = rows["is_served"]
    returns = pd.DataFrame({"rows": 1, "treated": is_treated, "last": is_last, "treated_last": is_treated & is_last})
    if arm_bears_on_return(returns[rows["assigned"] >= 0].groupby(rows["stratum"]).sum()):
        market = codes(table, [experiment.market] if experiment.market else [])
        served = (rows["weight"] * is_last).groupby(market).transform("sum")
        rows["customers"] = rows["weight"] * served / rows["weight"].groupby(market).transform("sum")
    return Repeats(ids.nunique(), float(rows_each.mean()))
