"""Simulated experiments in which some outcomes are a code for "unknown", and their truth."""

import numpy as np

from benchmarks.flaws import Case, _config, _customers, _sell


def unknown_outcomes(rng, effect, rows=8_000):
    """Some outcomes, at random, are written as a code, and the config says so."""
    table, code = _customers(rng, rows), float(rng.choice([-999, 9_999, 99_999_999]))
    lift = effect * (table["age"] > 0)
    _sell(rng, table, lift)
    table["sales"] = np.where(rng.random(rows) < rng.choice([0.002, 0.02, 0.1]), code, table["sales"])
    config = _config(0.05, experiment={"outcome": {"column": "sales", "unknown": [code]}})
    return Case(table, config, lambda level: lift * level - 0.05)


DESIGNS = {"unknown_outcomes": unknown_outcomes}
