"""Waves, strata, counts, and columns that are adjusted for or that value the outcome.

With `effect` 0 the coupon does nothing, so any claim that it pays is false. The seed also draws the design's details.
"""

import numpy as np
import pandas as pd

from benchmarks.flaws import Case, _config, _customers, _sell


def ramp(rng, effect, rows=8_000):
    """The treated share and sales both rose from wave to wave. Sometimes the last wave had no controls."""
    table = _customers(rng, rows)
    waves = rng.choice([2, 5, 20])
    wave = rng.integers(waves, size=rows)
    shares = np.linspace(0.1, rng.choice([0.6, 1.0]) if waves > 2 else 0.6, waves)
    table["week"] = wave
    table["dose"] = (rng.random(rows) < shares[wave]).astype(float)
    lift = effect * (table["age"] > 0)
    _sell(rng, table, lift, 8 * wave / waves + rng.normal(0, 2, waves)[wave])
    return Case(table, _config(0.05, experiment={"wave": "week"}), lambda level: lift * level - 0.05 * level)


def late_arm(rng, effect, rows=9_000):
    """A higher level joined the test in its last wave, when sales were high."""
    table = _customers(rng, rows)
    table["week"] = rng.integers(3, size=rows)
    table["dose"] = np.where(table["week"] == 2, rng.choice([0.0, 1, 2], rows), table["dose"])
    lift = effect * (table["age"] > 0)
    _sell(rng, table, 0, 6 * (table["week"] == 2) + lift * np.log2(1 + table["dose"]))
    config = _config(0.05, experiment={"wave": "week"})
    return Case(table, config, lambda level: lift * np.log2(1 + level) - 0.05 * level)


def repeated_customers(rng, effect, rows=2_500):
    """Customers were drawn afresh in each week that they came. Those who come often respond more."""
    once = _customers(rng, rows)
    once["habit"] = rng.normal(0, 6, rows)
    chance = np.where(once["visits"] > 0, 0.9, rng.choice([0.3, 0.9]))
    table = pd.concat([once[rng.random(rows) < chance].assign(week=week) for week in range(4)], ignore_index=True)
    table["dose"] = rng.integers(2, size=len(table)).astype(float)
    lift = effect * (0.5 + (table["visits"] > 0))
    _sell(rng, table, lift, table.pop("habit"))
    is_last = ~table["id"].duplicated(keep="last")
    return Case(table, _config(0.05, experiment={"wave": "week"}), lambda level: is_last * (lift - 0.05) * level)


def leavers(rng, effect, rows=3_000):
    """Subscribers were drawn afresh each month until they left, which the offer makes less likely."""
    staying = _customers(rng, rows)
    months = []
    for month in range(4):
        dose = rng.integers(2, size=len(staying)).astype(float)
        left = rng.random(len(staying)) < 0.25 - 0.03 * effect * dose
        months.append(staying.assign(month=month, dose=dose, sales=left.astype(float)))
        staying = staying[~left]
    table = pd.concat(months, ignore_index=True)
    is_last = ~table["id"].duplicated(keep="last")
    config = _config(0.05, experiment={"wave": "month", "outcome": {"column": "sales", "scale": -50}})
    return Case(table, config, lambda level: is_last * (1.5 * effect - 0.05) * level)


def strata(rng, effect, rows=8_000):
    """Richer branches got more coupons. The policy may or may not see the branch."""
    table = _customers(rng, rows)
    branches = rng.choice([3, 40, 400])
    wealth = rng.normal(size=branches)
    branch = rng.integers(branches, size=rows)
    table["branch"] = [f"B{number}" for number in branch]
    table["dose"] = (rng.random(rows) < np.clip(0.5 + 0.2 * wealth[branch], 0.15, 0.85)).astype(float)
    lift = effect * (table["age"] > 0)
    _sell(rng, table, lift, 5 * wealth[branch])
    features = ["branch"] if rng.random() < 0.5 else []
    config = _config(0.05, *features, experiment={"propensity": {"by": ["branch"]}})
    return Case(table, config, lambda level: (lift - 0.05) * level)


def adjusted(rng, effect, rows=8_000):
    """The chance of the coupon rose smoothly with income, which the firm may not target on."""
    table = _customers(rng, rows)
    income = rng.normal(size=rows) + rng.choice([0, 0.7]) * table["age"]
    table["income"] = income.round(4)
    table["dose"] = (rng.random(rows) < 1 / (1 + np.exp(-0.7 * income))).astype(float)
    lift = effect * (table["age"] > 0)
    _sell(rng, table, lift, 4 * income)
    config = _config(0.05, experiment={"adjust_for": ["income"], "propensity": "estimate"})
    return Case(table, config, lambda level: (lift - 0.05) * level)


def counts(rng, effect, rows=12_000):
    """A row for each mix of features, arm and outcome."""
    people = _customers(rng, rows).drop(columns="id").round()
    people["sales"] = 20.0 * (rng.random(rows) < 0.15 + 0.04 * effect * (people["age"] > 0) * people["dose"])
    table = people.value_counts().rename("people").reset_index().rename_axis("id").reset_index()
    lift = 0.8 * effect * (table["age"] > 0)
    config = _config(0.05, experiment={"count": "people"})
    return Case(table, config, lambda level: table["people"] * (lift - 0.05) * level)


def valued(rng, effect, rows=10_000):
    """Each customer who leaves loses the firm their own value."""
    table = _customers(rng, rows)
    table["worth"] = (40 * np.exp(rng.choice([0.4, 0.9]) * rng.normal(size=rows))).round(2)
    table["left"] = (rng.random(rows) < 0.2 - 0.03 * effect * table["dose"]).astype(int)
    cost = 2.0 if effect else 0.05
    config = _config(cost, experiment={"outcome": {"column": "left", "value": "worth", "scale": -1}})
    return Case(table, config, lambda level: (0.03 * effect * table["worth"] - cost) * level)


DESIGNS = {
    build.__name__: build for build in (ramp, late_arm, repeated_customers, leavers, strata, adjusted, counts, valued)
}
