"""Experiments with a fixed cost, or with business as usual in place of a control group, and their truth.

With `effect` 0 every change from the baseline loses a little, so any claim that it pays is false.
"""

import numpy as np
import pandas as pd

from benchmarks.flaws import Case, _config, _customers

LEVELS = (4, 8, 12)


class OffersCase(Case):
    """One whose `profit` takes each row's offer and level."""

    def earned(self, assignments: pd.DataFrame) -> float:
        return float(np.sum(self.profit(assignments["offer"].to_numpy(), assignments["level"].to_numpy(float))))


def fixed_cost(rng, effect, rows=8_000):
    """A voucher costs its postage, which varies, and its face value when it is used."""
    table = _customers(rng, rows, (0, 1, 2))
    table["postage"] = rng.uniform(0.05, rng.choice([0.2, 1.5]), rows).round(2)
    used = np.where(table["visits"] > 0, 0.4, 0.1)
    table["used"] = (rng.random(rows) < used) * (table["dose"] > 0)

    def lift(level):
        return (effect * (table["age"] > 0) + used) * level

    table["sales"] = 30 + 2 * table["basket"] + lift(table["dose"]) + rng.normal(0, 5, rows)
    config = _config({"value": 1, "paid_on": "used", "fixed": "postage"}, offer={"levels": [1, 2]})
    return Case(table, config, lambda level: lift(level) - used * level - table["postage"])


def _gain(table, effect, usual, level):
    """Older customers are worth more with each step up, and the rest with each step down."""
    steps = (level - usual) / 4
    return effect * np.where(table["age"] > 0, steps, -steps) - 0.05 * steps**2


def baseline(rng, effect, rows=8_000, usual=None):
    """Everyone got a coupon. Business as usual is its lowest, middle or highest level."""
    table, usual = _customers(rng, rows, LEVELS), usual or int(rng.choice(LEVELS))
    lift = _gain(table, effect, usual, table["dose"]) + 0.5 * table["dose"]
    table["sales"] = 30 + 2 * table["basket"] + lift + rng.normal(0, 5, rows)
    config = _config({"value": 0.5, "fixed": 1}, experiment={"baseline": {"offer": "coupon", "level": usual}})
    return Case(table, config, lambda level: _gain(table, effect, usual, level))


def baseline_paid_on(rng, effect, rows=8_000, usual=None):
    """The same, with a coupon that costs money only when it is used, which a larger one is more often."""
    table, usual = _customers(rng, rows, LEVELS), usual or int(rng.choice(LEVELS))
    chance = np.where(table["visits"] > 0, 0.3, 0.1) + 0.02 * table["dose"]
    table["used"] = (rng.random(rows) < chance).astype(int)
    lift = _gain(table, effect, usual, table["dose"]) + chance * table["dose"]
    table["sales"] = 30 + 2 * table["basket"] + lift + rng.normal(0, 5, rows)
    config = _config({"value": 1, "paid_on": "used"}, experiment={"baseline": usual})
    return Case(table, config, lambda level: _gain(table, effect, usual, level))


def baseline_among_types(rng, effect, rows=8_000, untreated=None):
    """The usual coupon, paid when used and tested at one level, against shipping and perhaps against nothing."""
    table = _customers(rng, rows)
    untreated = rng.random() < 0.5 if untreated is None else untreated
    table["arm"] = rng.choice(["coupon", "shipping", "control"][: 2 + untreated], rows)
    table["dose"] = table["arm"].map({"coupon": 5.0, "shipping": 2.0, "control": 0.0})
    chance = np.where(table["visits"] > 0, 0.6, 0.2)
    table["used"] = (rng.random(rows) < chance) * (table["arm"] == "coupon")

    def gain(offer, level):
        by_shipping = effect * np.sign(table["age"]) - 0.05
        by_nothing = effect * np.sign(table["basket"]) - 0.05
        return np.select([offer == "shipping", level == 0], [by_shipping, by_nothing], 0)

    cost = np.select([table["arm"] == "coupon", table["arm"] == "shipping"], [5 * chance + 0.5, 2], 0)
    table["sales"] = 30 + 2 * table["basket"] + gain(table["arm"], table["dose"]) + cost + rng.normal(0, 5, rows)
    usual = {"offer": "arm", "baseline": {"offer": "coupon", "level": 5}}
    config = _config({"value": 1, "paid_on": "used", "fixed": 0.5}, experiment=usual)
    config["offers"]["shipping"] = {"cost": 1}
    return OffersCase(table, config, gain)


DESIGNS = {design.__name__: design for design in (fixed_cost, baseline, baseline_paid_on, baseline_among_types)}
