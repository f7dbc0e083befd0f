"""Experiments that lose rows, or that serve more customers than they tested, each with its truth.

With `effect` 0 the coupon does nothing, so any claim that it pays is false.
"""

import numpy as np

from benchmarks.flaws import Case, _config, _customers, _sell


def planned_split(rng, effect, rows=8_000):
    """A sound experiment that states its shares, by type or by level."""
    table = _customers(rng, rows)
    control = float(rng.choice([0.2, 0.5]))
    each = (1 - control) / 2
    table["dose"] = rng.choice([0.0, 1.0, 2.0], rows, p=[control, each, each])
    _sell(rng, table, 0, effect * np.log2(1 + table["dose"]))
    planned = {"control": control, "coupon": {1: each, 2: each} if rng.random() < 0.5 else 2 * each}
    config = _config(0.1, experiment={"propensity": {"planned": planned}})
    return Case(table, config, lambda level: effect * np.log2(1 + level) - 0.1 * level)


def short_of_plan(rng, effect, rows=8_000):
    """The coupon's arm lacks those whom it did not reach, who spend less. Either anyone may be one, or only the old."""
    table = _customers(rng, rows)
    share = rng.choice([0.15, 0.25])
    chance = share if rng.random() < 0.5 else 2 * share * (table["age"] > 0)
    is_dead = rng.random(rows) < chance
    _sell(rng, table, effect * ~is_dead, -10 * is_dead)
    is_kept = ~is_dead | (table["dose"] == 0)
    config = _config(0.1, experiment={"propensity": {"planned": {"control": 0.5, "coupon": 0.5}}})
    return Case(table[is_kept].reset_index(drop=True), config, lambda _: effect * ~is_dead[is_kept] - 0.1)


def failed_sends(rng, effect, rows=8_000):
    """Coupons that did not arrive are logged at level 0, or with no level. Their owners spend less."""
    table = _customers(rng, rows)
    is_dead = rng.random(rows) < rng.choice([0.05, 0.15])
    _sell(rng, table, effect * ~is_dead, -10 * is_dead)
    table["arm"] = np.where(table["dose"] > 0, "coupon", "control").astype(object)
    table.loc[is_dead & (table["dose"] > 0), "dose"] = rng.choice([0, np.nan])
    return Case(table, _config(0.1, experiment={"offer": "arm"}), lambda _: effect * ~is_dead - 0.1)


def open_window(rng, effect, rows=8_000):
    """Many have not had their 28 days yet, and the coupon brings spending forward."""
    table = _customers(rng, rows)
    table["days"] = rng.integers(1, rng.choice([40, 90]), rows)
    _sell(rng, table, effect)
    table["sales"] *= np.minimum(table["days"] / np.where(table["dose"], 7, 28), 1)
    outcome = {"column": "sales", "observed": "days", "window": 28}
    return Case(table, _config(0.1, experiment={"outcome": outcome}), lambda level: effect * level - 0.1)


def untested_customers(rng, effect, rows=8_000, by=None):
    """Only some kinds of customer were tested, and the others do not respond."""
    table = _customers(rng, rows)
    table["tier"] = rng.choice(["gold", "silver", "lapsed"], rows).astype(object)
    was_tested = {
        "number": table["visits"] > rng.choice([-0.5, 0.5]),
        "tier": table["tier"] != "lapsed",
        "corner": (table["visits"] > 0) | (table["age"] > 0),
        "score": table["visits"] + table["age"] + table["basket"] > 0,
    }[by or rng.choice(["number", "tier", "corner", "score"])]
    _sell(rng, table, effect * was_tested)
    table.loc[~was_tested, ["dose", "sales"]] = np.nan
    return Case(table, _config(0.5, "tier"), lambda _: effect * was_tested - 0.5)


def other_mix(rng, effect, rows=8_000, seen=None):
    """Frequent visitors, who alone respond, were likelier to be tested. The policy may or may not see visits."""
    table = _customers(rng, rows)
    lift = 2 * effect * (table["visits"] > 0.3)
    _sell(rng, table, lift)
    was_tested = rng.random(rows) < 0.15 + 0.8 / (1 + np.exp(-2 * table["visits"]))
    table.loc[~was_tested, ["dose", "sales"]] = np.nan
    is_seen = rng.random() < 0.5 if seen is None else seen
    experiment = {} if is_seen else {"features": ["age", "basket"], "adjust_for": ["visits"]}
    return Case(table, _config(0.5, experiment=experiment), lambda _: lift - 0.5)


DESIGNS = {
    design.__name__: design
    for design in (planned_split, short_of_plan, failed_sends, open_window, untested_customers, other_mix)
}
