"""Simulated experiments with an ordinary flaw each, and their truth. The seed also draws how bad the flaw is.

With `effect` 0 the coupon does nothing, so any claim that it pays is false.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd


@dataclass
class Case:
    table: pd.DataFrame
    config: dict
    profit: Callable[[np.ndarray], np.ndarray]  # from each row's level to its true profit, with its weight

    def earned(self, assignments: pd.DataFrame) -> float:
        """Of assignments in the table's order."""
        level = assignments["level"].to_numpy(float)
        return float(np.sum(np.asarray(self.profit(np.nan_to_num(level)))[~np.isnan(level)]))


def _customers(rng: np.random.Generator, rows: int, levels: tuple = (0, 1)) -> pd.DataFrame:
    table = pd.DataFrame(rng.standard_normal((rows, 3)).round(4), columns=["age", "visits", "basket"])
    return table.assign(id=np.arange(rows), dose=rng.choice(levels, rows).astype(float))


def _config(cost: float, *features: str, offer: dict | None = None, experiment: dict | None = None, **keys) -> dict:
    columns = {"outcome": "sales", "level": "dose", "features": ["age", "visits", "basket", *features]}
    offers = {"coupon": {"cost": cost, **(offer or {})}}
    return {"id": "id", "segments": 2, "offers": offers, "experiment": columns | (experiment or {})} | keys


def _sell(rng: np.random.Generator, table: pd.DataFrame, lift, base=0.0, noise: float = 5) -> None:
    table["sales"] = 30 + 2 * table["basket"] + base + lift * table["dose"] + rng.normal(0, noise, len(table))


def copies(rng, effect, rows=1_500):
    """A join repeated some or all customers, a different number of times each."""
    table = _customers(rng, rows).drop(columns="id")
    _sell(rng, table, effect * (table["age"] > 0))
    times = np.where(rng.random(rows) < rng.choice([0.4, 1]), rng.integers(2, 12, rows), 1)
    table = table.loc[table.index.repeat(times)].sample(frac=1, random_state=0).reset_index(drop=True)
    return Case(table, _config(0.05, id=None), lambda _: effect * (table["age"] > 0) - 0.05)


def clusters(rng, effect, rows=8_000):
    """Stores of unequal size were randomised whole, and some features are the store's."""
    table, stores = _customers(rng, rows), rng.choice([16, 40, 150])
    store = rng.choice(stores, rows, p=rng.dirichlet(np.full(stores, 3.0)))
    treated = rng.permutation(np.arange(stores) < rng.choice([0.3, 0.5]) * stores)
    table = table.assign(store=store, dose=treated[store].astype(float), floor=rng.normal(size=stores)[store])
    _sell(rng, table, effect, rng.normal(0, 2, stores)[store])
    return Case(table, _config(0.05, "floor", experiment={"cluster": "store"}), lambda level: effect * level - 0.05)


def many_categories(rng, effect, rows=20_000):
    """Richer districts got more coupons. Districts have 5 to 60 rows, and are named or numbered."""
    table, districts = _customers(rng, rows), rows // rng.choice([5, 20, 60])
    district, wealth = rng.integers(districts, size=rows), rng.standard_normal(districts)
    table["district"] = district if rng.random() < 0.3 else [f"d{number}" for number in district]
    table["dose"] = (rng.logistic(size=rows) < wealth[district]).astype(float)
    _sell(rng, table, effect, 4 * wealth[district])
    return Case(
        table, _config(0.1, "district", experiment={"propensity": "estimate"}), lambda level: effect * level - 0.1
    )


def few_events(rng, effect, rows=15_000):
    """Few buy, and the control group expects from 1 to 20 buyers."""
    table, rate = _customers(rng, rows), rng.choice([0.003, 0.01])
    table["dose"] = (rng.random(rows) > rng.choice([1, 3, 10, 20]) / rate / rows).astype(float)
    table["sales"] = 100.0 * (rng.random(rows) < rate * (1 + effect / 4 * table["dose"]))
    return Case(table, _config(0.02), lambda level: 100 * rate * effect / 4 * level - 0.02)


def missing_outcomes(rng, effect, rows=10_000):
    """Sales are empty for those who bought nothing. The coupon enlarges baskets; without `effect` it loses buyers."""
    table, rate = _customers(rng, rows), rng.choice([0.15, 0.6])
    kept = 1 if effect else 0.8
    buys = rng.random(rows) < rate * np.where(table["dose"], kept, 1)
    table["sales"] = np.where(buys, rng.gamma(9, (50 + 10 * table["dose"]) / 9), np.nan)
    return Case(table, _config(1), lambda level: rate * (60 * kept - 50) * level - 1)


def unmeasured_market(rng, effect, rows=8_000):
    """A quarter of the customers are in a new market, where a handful have outcomes."""
    table = _customers(rng, rows)
    table["area"] = np.where(table["id"] < 0.75 * rows, "old", "new")
    _sell(rng, table, effect)
    table.loc[table["id"] >= 0.75 * rows + rng.choice([1, 4, 15]), "sales"] = np.nan
    return Case(table, _config(0.1, market="area", allow_no_offer=False), lambda level: effect * level - 0.1)


def levels_by_group(rng, effect, rows=10_000, by=None):
    """One market, one tier or the low spenders were tested only up to 2, and nothing past 2 helps them."""
    table, by = _customers(rng, rows, (0, 1, 2, 5, 10)), by or rng.choice(["market", "tier", "number"])
    capped = (table["basket"] < 0.3).to_numpy() if by == "number" else rng.random(rows) < 0.5
    table["group"] = np.where(capped, "small", "large").astype(object)
    table.loc[capped, "dose"] = rng.choice([0.0, 0, 1, 2], capped.sum())

    def lift(level):
        return 2 * effect * np.log1p(np.where(capped, np.minimum(level, 2), level))

    _sell(rng, table, 0, lift(table["dose"]) - 6 * capped)
    config = _config(
        0.4 if effect else 0.01,
        *["group"] * int(by == "tier"),
        market="group" if by == "market" else None,
        experiment={"propensity": "estimate"},
    )
    return Case(table, config, lambda level: lift(level) - config["offers"]["coupon"]["cost"] * level)


def eligibility(rng, effect, rows=8_000, since=None):
    """Some may not get a coupon, and spend less. Either they never got one, or they opted out after the test."""
    table = _customers(rng, rows)
    table["may"] = rng.random(rows) > rng.choice([0.1, 0.5])
    table["dose"] *= table["may"] | (rng.random() < 0.4 if since is None else since)
    _sell(rng, table, effect, 10 * table["may"])
    return Case(table, _config(0.1, offer={"eligible": "may"}), lambda _: np.where(table["may"], effect - 0.1, -np.inf))


def weights(rng, effect, rows=80_000):
    """The extract keeps every buyer and a fraction of the rest."""
    table = _customers(rng, rows)
    table["sales"] = 100.0 * (rng.random(rows) < 0.03 + 0.01 * effect * (table["age"] > 0) * table["dose"])
    table["stands_for"] = np.where(table["sales"] > 0, 1.0, rng.choice([8, 20]))
    table = table[rng.random(rows) < 1 / table["stands_for"]].reset_index(drop=True)
    cost = 0.4 * effect + 0.02
    return Case(
        table, _config(cost, weight="stands_for"), lambda _: (effect * (table["age"] > 0) - cost) * table["stands_for"]
    )


def dates(rng, effect, rows=6_000):
    """Only recent joiners respond."""
    table, day = _customers(rng, rows), rng.integers(2_000, size=rows)
    form = rng.choice(["%Y-%m-%d", "%d/%m/%Y", "%b %d, %Y", "%Y-%m-%dT%H:%M:%S"])
    table["joined"] = (pd.Timestamp("2019-01-01") + pd.to_timedelta(day, "D")).strftime(str(form))
    _sell(rng, table, 2 * effect * (day > 1_200))
    return Case(table, _config(effect + 0.02, "joined"), lambda _: 2 * effect * (day > 1_200) - effect - 0.02)


def wrong_propensity(rng, effect, rows=8_000):
    """Frequent visitors got more coupons. The config says that arms were random, or gives the chance of a coupon."""
    table = _customers(rng, rows)
    table["chance"] = 1 / (1 + np.exp(-0.8 * table["visits"].clip(-2, 2) - rng.choice([0, 0.7])))
    table["dose"] = (rng.random(rows) < table["chance"]).astype(float)
    _sell(rng, table, effect, 3 * table["visits"])
    stated = "randomized" if rng.random() < 0.5 else {"column": "chance"}
    return Case(table, _config(0.02, experiment={"propensity": stated}), lambda level: effect * level - 0.02)


FLAWS = {
    flaw.__name__: flaw
    for flaw in (
        copies,
        clusters,
        many_categories,
        few_events,
        missing_outcomes,
        unmeasured_market,
        levels_by_group,
        eligibility,
        weights,
        dates,
        wrong_propensity,
    )
}
