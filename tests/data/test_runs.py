"""Pooling many levels into runs."""

import numpy as np
import pandas as pd
import pytest

from benchmarks import local
from coarse_spark.data.experiments.runs import pooled_runs


def runs_of(level, outcome):
    """Each run's lowest and highest level, and its rows."""
    rows = pd.DataFrame({"low": level, "rows": 1, "customers": 1.0, "total": outcome, "squares": outcome**2})
    tested = rows.groupby("low", as_index=False).sum()
    return tested.groupby(pooled_runs(tested)).agg(low=("low", "min"), high=("low", "max"), rows=("rows", "sum"))


@pytest.mark.parametrize("steps", [[12.7], [8.0, 21.3]])
def test_narrow_runs_meet_where_the_outcome_jumps(steps):
    rng = np.random.default_rng(0)
    level = rng.uniform(1, 30, 20_000).round(2)
    runs = runs_of(level, 6 * (level[:, None] >= steps).sum(axis=1) + rng.normal(0, 5, len(level)))
    for step in steps:
        above = runs.iloc[np.argmin(np.abs(runs["low"] - step))]
        assert above["low"] == pytest.approx(step, abs=0.05) and above["high"] < step + 1.6
    assert runs["rows"].min() > 600


@pytest.mark.parametrize("shape", ["slope", "log", "stores", "whale"])
def test_runs_are_even_without_a_jump(shape):
    rng = np.random.default_rng(0)
    level = rng.integers(1, 91, 20_000)
    outcomes = {
        "slope": 5.0 * level,
        "log": 50 * np.log1p(level),
        "stores": rng.normal(0, 9, 91)[level],
        "whale": 1e6 * (np.arange(len(level)) == 0),
    }
    runs = runs_of(level, outcomes[shape] + rng.normal(size=len(level)))
    assert len(runs) == 9 and runs["rows"].max() < 1.2 * runs["rows"].min()


def test_the_held_out_value_of_a_free_curve_through_runs_is_the_true_one():
    rng = np.random.default_rng(0)
    dose = (rng.random(2_400) < 0.75) * rng.uniform(1, 30, 2_400).round(2)
    table = pd.DataFrame({"dose": dose, "sales": 20 * (dose >= 20) + rng.normal(0, 0.1, len(dose))})
    experiment = {"outcome": "sales", "level": "dose", "folds": 2}
    config = {"segments": 1, "offers": {"a": {"cost": 0.4, "response": "free"}}, "experiment": experiment}
    policy, held_out, _ = local.fit(table, config)
    level = policy.results[0]["offers"][0]["level"]
    assert level >= 20 and held_out["profit"] == pytest.approx(len(table) * (20 - 0.4 * level), rel=0.02)
