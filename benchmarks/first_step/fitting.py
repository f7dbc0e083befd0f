"""Our policy from an experiment, and a peer's from its estimated effects, by the same solver."""

import os
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import coarse_spark
from benchmarks import local, populations
from coarse_spark.config.settings import Settings
from coarse_spark.core import hashing
from coarse_spark.pipeline.menus import choose_menus
from coarse_spark.pipeline.results import results_of
from coarse_spark.spark.progress import Progress
from coarse_spark.spark.session import get_session

Arm = tuple[str, float]


def our_policy(table: pd.DataFrame, config: dict) -> coarse_spark.Policy:
    """By a whole job on Spark or, if WITHOUT_SPARK=1, by `local.fit`, which is quicker on small tables."""
    if os.environ.get("WITHOUT_SPARK") == "1":
        return local.fit(table, config)[0]
    return spark_policy(table, config)


def spark_policy(table: pd.DataFrame, config: dict) -> coarse_spark.Policy:
    """By a whole job on Spark."""
    with tempfile.TemporaryDirectory() as folder:
        paths = {"input": populations.saved(table, Path(folder, "input.parquet")), "output": Path(folder, "output")}
        coarse_spark.run(config | paths | {"mlflow": {"enabled": False}}, get_session())
        return coarse_spark.Policy.load(paths["output"])


def solver_input(effects: dict[Arm, np.ndarray], costs: dict[str, float | np.ndarray]) -> tuple[pd.DataFrame, dict]:
    """The table and the `offers` that give the solver each customer's effect at each arm, and cost per unit."""
    columns = {}
    offers: dict[str, dict] = {offer: {"effects": {}, "cost": f"{offer}_cost"} for offer in costs}
    for (offer, level), effect in effects.items():
        offers[offer]["effects"][level] = f"{offer}_{level:g}"
        columns[f"{offer}_{level:g}"] = effect
    table = pd.DataFrame(columns | {f"{offer}_cost": cost for offer, cost in costs.items()})
    return table.assign(customer_id=table.index), offers


def solved(table: pd.DataFrame, offers: dict, segments: int) -> coarse_spark.Policy:
    """The package's menu for `solver_input`, found without Spark."""
    settings = Settings(id="customer_id", segments=segments, offers=offers)
    keys = hashing.mix(np.arange(len(table), dtype=np.uint64)).view(np.int64)
    rows = table.assign(key=keys, unit=keys, weight=1.0)
    customers = local.LocalCustomers(rows, settings.space(), settings.parameters(), None)
    menus = choose_menus(customers, settings, Progress())
    return coarse_spark.Policy(results_of(menus, settings, local.column_specs(table, [], None)).policy)
