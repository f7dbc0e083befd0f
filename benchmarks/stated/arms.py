"""A column for each type, types that are on or off, codes in no order, and many levels.

With `effect` 0 no offer does anything, so any claim that one pays is false. The seed also draws the design's details.
"""

import numpy as np
import pandas as pd

from benchmarks.flaws import Case, _config, _customers, _sell


class CaseOfTypes(Case):
    """Its `profit` takes each row's level of each type, with 0 for a type that is left out."""

    def earned(self, assignments: pd.DataFrame) -> float:
        levels = {}
        for name in self.config["offers"]:
            alone = assignments["level"].where(assignments["offer"] == name)
            levels[name] = assignments.get(f"level_{name}", alone).fillna(0).to_numpy(float)
        return float(np.sum(self.profit(pd.DataFrame(levels))))


def factorial(rng, effect, rows=8_000):
    """A coupon and free shipping were drawn independently. Together they add less than their sum, or more."""
    table = _customers(rng, rows, (0, 1, 2)[: rng.choice([2, 3])]).rename(columns={"dose": "coupon"})
    table["shipping"] = rng.random(rows) < 0.5
    together = rng.choice([-0.8, 0, 1])

    def lift(levels):
        coupon = np.log2(1 + levels["coupon"])
        shipping = levels["shipping"].astype(float)
        return effect * ((table["age"] > 0) * coupon + 0.5 * shipping + together * coupon * shipping)

    table["sales"] = 30 + 2 * table["basket"] + lift(table) + rng.normal(0, 5, rows)
    experiment = {"level": {"coupon": "coupon", "shipping": "shipping"}}
    config = _config(0.05, experiment=experiment, bundles=bool(rng.random() < 0.7))
    config["offers"]["shipping"] = {"cost": 0.05}
    return CaseOfTypes(table, config, lambda levels: lift(levels) - 0.05 * levels.sum(axis=1))


def reminder(rng, effect, rows=8_000):
    """One arm is a reminder, whose level is 0 or empty."""
    table = _customers(rng, rows)
    table["arm"] = rng.choice(["control", "reminder", "coupon"], rows)
    levels = pd.DataFrame({"coupon": 2.0 * (table["arm"] == "coupon"), "reminder": 1.0 * (table["arm"] == "reminder")})
    table["dose"] = levels["coupon"].mask(table["arm"] == "reminder", rng.choice([0, np.nan]))

    def lift(levels):
        return effect * (0.5 * levels["reminder"] + (table["age"] > 0) * levels["coupon"] / 2)

    table["sales"] = 30 + 2 * table["basket"] + lift(levels) + rng.normal(0, 5, rows)
    config = _config(0.05, experiment={"offer": "arm"})
    config["offers"]["reminder"] = {"cost": 0.05}
    return CaseOfTypes(table, config, lambda levels: lift(levels) - 0.05 * levels.sum(axis=1))


def codes(rng, effect, rows=8_000):
    """Half the departments respond. Their codes are in no order, and the config seldom says so."""
    table = _customers(rng, rows)
    count = rng.choice([15, 40, 120])
    code = rng.integers(count, size=rows)
    table["department"] = 100 + code
    lift = effect * rng.uniform(0.5, 2) * (rng.random(count) < 0.5)[code]
    _sell(rng, table, lift, rng.normal(0, rng.choice([0, 1]), count)[code])
    stated = {"categories": ["department"]} if rng.random() < 0.25 else {}
    return Case(table, _config(0.05, "department", experiment=stated), lambda level: (lift - 0.05) * level)


def many_levels(rng, effect, rows=8_000):
    """Levels were drawn evenly from 1 to 30, and nothing under some level is noticed."""
    table = _customers(rng, rows)
    table["dose"] = (rng.random(rows) < 0.75) * rng.uniform(1, 30, rows).round(rng.choice([0, 2]))
    least = rng.uniform(5, 25)
    lift = effect * rng.choice([1, 4]) * np.where(table["age"] > 0, 1, 0.25)
    _sell(rng, table, 0, lift * (table["dose"] >= least))
    return Case(table, _config(0.02), lambda level: lift * (level >= least) - 0.02 * level)


DESIGNS = {design.__name__: design for design in (factorial, reminder, codes, many_levels)}
