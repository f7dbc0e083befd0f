"""Experiments whose arms depend on a column, and sound ones in wide tables. The seed draws each one's details.

`python -m benchmarks.stated.independence` counts the doubts that the check alone raises, without fitting.
"""

import sys

import numpy as np
import pandas as pd

from benchmarks import local
from benchmarks.flaws import Case, _config, _customers, _sell

_START = pd.Timestamp("2025-05-05")


def _dates(rng, days) -> pd.Series:
    """Days from the campaign's start as text, in one of several forms. NaN is a gap."""
    form = rng.choice(["%Y-%m-%d", "%d/%m/%Y", "%b %d, %Y", "%Y-%m-%d %H:%M:%S"])
    codes, distinct = pd.factorize(np.floor(days))
    texts = (_START + pd.to_timedelta(distinct, "D")).strftime(str(form))
    return pd.Series(np.append(texts.to_numpy(object), None)[codes])


def _labels(labels, places) -> np.ndarray:
    return np.array(labels, dtype=object)[np.asarray(places, dtype=int)]


def earlier_columns(rng, table: pd.DataFrame) -> dict:
    """Columns from before the offer, none of which bears on the arm."""
    rows = len(table)
    return {
        "email": [f"user{number}@example.com" for number in rng.permutation(rows)],
        "region": _labels(["north", "south", "east", "west"], rng.choice(4, rows, p=[0.4, 0.3, 0.2, 0.1])),
        "postcode": [f"P{number}" for number in rng.integers(1_500, size=rows)],
        "store": rng.integers(60, size=rows),
        "household_id": rng.integers(rows // 2, size=rows),
        "signup_date": _dates(rng, -rng.exponential(600, rows)),
        "sent_on": _dates(rng, rng.integers(7, size=rows)),
        "batch": rng.integers(1, 5, rows),
        "is_vip": rng.random(rows) < 0.03,
        "prior_spend": np.exp(table["basket"] + rng.normal(0, 0.5, rows)).round(2),
        "risk_score": rng.beta(2, 5, rows).round(3),
        "device": _labels(["ios", "android", "web", None], rng.integers(4, size=rows)),
        "children": rng.poisson(0.8, rows),
        "currency": np.full(rows, "EUR", dtype=object),
        "notes": np.full(rows, None, dtype=object),
        "language": [f"l{number}" for number in rng.zipf(1.6, rows).clip(max=90)],
    }


def later_columns(rng, table: pd.DataFrame) -> dict:
    """Columns that record the arm, or what happened afterwards. The offer moves each by an amount that is drawn."""
    rows = len(table)
    dose = table["dose"].to_numpy()
    sales = table["sales"].to_numpy()
    treated = dose > 0
    bought = sales > np.quantile(sales, 0.7) if sales.all() else sales > 0
    keen = 0.5 * table["visits"].to_numpy() * rng.integers(2) + 0.5 * bought + rng.normal(0, 0.7, rows)

    def pushed():
        return keen + rng.uniform(0.1, 0.8) * treated + rng.normal(0, 0.7, rows)

    def happens(rate):
        push = pushed()
        return push > np.quantile(push, 1 - rate)

    def banded(*cuts):
        push = pushed()
        return np.searchsorted(np.quantile(push, cuts), push)

    opened = treated & happens(0.4)
    redeemed = treated & bought & (rng.random(rows) < 0.6)
    returned = happens(rng.uniform(0.2, 0.6))
    last_login = np.where(returned, rng.uniform(0, 28, rows), -rng.exponential(90, rows))
    order_day = np.where(bought, rng.uniform(0, np.where(treated, 10, 28)), np.nan)
    bucket = np.where(treated, rng.integers(30, 100, rows), rng.integers(30, size=rows))
    return {
        "bought": bought,
        "orders": bought * (1 + rng.poisson(0.4, rows)),
        "margin": (0.3 * sales - dose * redeemed).round(2),
        "redeemed": redeemed,
        "redeemed_at": _dates(rng, np.where(redeemed, order_day, np.nan)),
        "opened": _labels(["N", "Y"], opened),
        "clicks": opened * rng.poisson(1, rows),
        "delivery": _labels(["skipped", "delivered", "bounced"], treated * (1 + (rng.random(rows) < 0.04))),
        "ordered_on": _dates(rng, order_day),
        "order_week": np.ceil(order_day / 7),
        "order_channel": np.where(bought, _labels(["web", "app", "shop"], banded(0.5, 0.8)), "no order"),
        "payment_method": np.where(bought, _labels(["card", "voucher"], redeemed), None),
        "sessions": rng.poisson(np.exp(0.6 * pushed())),
        "minutes_watched": np.exp(2 + pushed()).round(1),
        "points_balance": (rng.gamma(4, 50, rows) * np.where(treated, rng.uniform(0.7, 0.95), 1)).round(),
        "last_login": _dates(rng, last_login),
        "days_since_visit": np.floor(28 - last_login),
        "refund": np.where(bought & (rng.random(rows) < 0.1 + 0.1 * treated), np.abs(sales).round(2), 0),
        "unsubscribed": rng.random(rows) < 0.005 + 0.03 * treated,
        "churned": ~happens(0.8),
        "installed_app": happens(rng.uniform(0.1, 0.6)),
        "status": _labels(["lapsed", "idle", "active"], banded(0.2, 0.55)),
        "tier_after": _labels(["bronze", "silver", "gold"], banded(0.6, 0.9)),
        "plan": _labels(["free", "basic", "plus"], banded(0.7, 0.92)),
        "stars": np.where(happens(0.3), 1 + banded(0.1, 0.2, 0.4, 0.7), np.nan),
        "spend_decile": 1 + pd.Series(sales + rng.random(rows)).rank(pct=True).mul(9.999).astype(int),
        "next_month_sales": (20 + 5 * pushed()).round(2),
        "variant": _labels(["A", "B"], treated),
        "cell": _labels(["young_ctrl", "old_ctrl", "young_test", "old_test"], 2 * treated + (table["age"] > 0)),
        "price": 20 - dose,
        "hash_bucket": bucket,
        "template": np.where(treated, _labels(["t1", "t2", "t3"], rng.integers(3, size=rows)), None),
        "expires": _dates(rng, np.where(treated, 30 + rng.integers(7, size=rows), np.nan)),
    }


def wide_table(rng, effect, rows=8_000, hidden_names=0.0):
    """A sound experiment beside 30 other columns. `hidden_names` is the share of them with names that say nothing."""
    levels = [(0, 1), (0, 1, 1, 1), (0, *9 * [1]), (0, 1, 2), (0, 1, 2, 3, 4)][rng.integers(5)]
    table = _customers(rng, rows, levels)
    if rng.random() < 0.5:
        _sell(rng, table, effect)
    else:
        chance = 0.15 + 0.05 * (table["basket"] > 0) + effect / 40 * table["dose"]
        table["sales"] = (rng.random(rows) < chance) * rng.gamma(4, 10, rows).round(2)
    others = {}
    for columns, count in ((earlier_columns(rng, table), 12), (later_columns(rng, table), 18)):
        others |= {name: columns[name] for name in rng.choice(list(columns), count, replace=False)}
    names = [f"c{place}" if rng.random() < hidden_names else str(name) for place, name in enumerate(others)]
    table = pd.concat([table, pd.DataFrame(others).set_axis(names, axis=1)], axis=1)
    return Case(table, _config(0.1), lambda level: (effect - 0.1) * level)


def measured_afterwards(rng, effect, rows=8_000):
    """A feature was read after the offer, which had lowered or raised it."""
    table = _customers(rng, rows)
    before = rng.gamma(4, 50, rows)
    table["points"] = (before * np.where(table["dose"], rng.choice([0.75, 0.85, 1.2]), 1)).round()
    _sell(rng, table, effect, 0.05 * before)
    return Case(table, _config(0.1, "points"), lambda level: effect * level - 0.1)


def unnamed_batches(rng, effect, rows=8_000, name=None):
    """The treated share changed with a date, a batch or a group that the config does not name, and so did sales."""
    table = _customers(rng, rows)
    day = rng.integers(28, size=rows)
    columns = {
        "sent_on": _dates(rng, day),
        "batch": 1 + day // 7,
        "region": _labels(["north", "east", "south", "west"], day // 7),
    }
    kind = rng.choice(list(columns))
    table[name or str(kind)] = columns[kind]
    shares = np.array([(0.1, 0.1, 0.5, 0.5), (0.2, 0.4, 0.6, 0.8), (0.5, 0.5, 0.5, 0.9)][rng.integers(3)])
    table["dose"] = (rng.random(rows) < shares[day // 7]).astype(float)
    _sell(rng, table, effect, rng.choice([-2, 1, 2]) * (day // 7))
    return Case(table, _config(0.1), lambda level: effect * level - 0.1)


def billed_cost(rng, effect, rows=8_000):
    """The cost column holds what was billed, which is 0 for every control."""
    table = _customers(rng, rows)
    use = np.where(table["visits"] > 0, 0.6, rng.choice([0.1, 0.3]))
    table["billed"] = 3.0 * (rng.random(rows) < use) * table["dose"]
    _sell(rng, table, effect + 0.2)
    return Case(table, _config("billed"), lambda level: (effect + 0.2 - 3 * use) * level)


DESIGNS = {design.__name__: design for design in (wide_table, measured_afterwards, unnamed_batches, billed_cost)}


def main(experiments: int) -> None:
    kinds = {
        "sound": lambda rng: wide_table(rng, 2.0),
        "sound, with names that say nothing": lambda rng: wide_table(rng, 2.0, hidden_names=1),
        "batches": lambda rng: unnamed_batches(rng, 2.0),
        "batches, with a name that says nothing": lambda rng: unnamed_batches(rng, 2.0, name="c1"),
    }
    for kind, build in kinds.items():
        cases = (build(np.random.default_rng(seed)) for seed in range(experiments))
        raised = sum(bool(local.check(case.table, case.config)) for case in cases)
        print(f"{kind}: a doubt or a warning in {raised} of {experiments}")


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 200)
