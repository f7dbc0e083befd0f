"""Ten experiments from other businesses, written apart from the code that they test. Each has its right answer."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd


@dataclass
class Situation:
    table: pd.DataFrame
    config: dict
    profit: Callable[[pd.DataFrame], pd.Series]  # each row's true profit at its `given` offer and `at` level
    best: float = 0.0  # what perfect knowledge earns

    def earned(self, assignments: pd.DataFrame) -> float:
        given = assignments.dropna(subset="offer").rename(columns={"offer": "given", "level": "at"})
        rows = self.table.drop_duplicates("id", keep="last").merge(given[["id", "given", "at"]], on="id")
        return float(np.sum(self.profit(rows))) if len(rows) else 0.0


def _people(rng, count: int) -> pd.DataFrame:
    table = pd.DataFrame({"id": np.arange(count), "tenure": rng.integers(1, 60, count)})
    return table.assign(usage=rng.gamma(2, 5, count).round(1), device=rng.choice(["ios", "android", "web"], count))


def _config(offers: dict, outcome: str | dict, *features: str, keys: dict | None = None, **experiment) -> dict:
    columns = {"outcome": outcome, "features": ["tenure", "usage", "device", *features]} | experiment
    return {"id": "id", "segments": 2, "offers": offers, "experiment": columns} | (keys or {})


def _gains(values) -> float:
    return float(np.maximum(values, 0).sum())


def renewals(rng):
    """Subscriptions: a free month, ramped up over three months, keeps light users, each at their plan's value."""
    table = _people(rng, 40_000)
    month = rng.integers(3, size=len(table))
    table["cohort"] = np.array(["2026-01", "2026-02", "2026-03"])[month]
    table["plan_value"] = rng.choice([60.0, 120, 400], len(table))
    table["free_month"] = rng.random(len(table)) < np.array([0.2, 0.4, 0.6])[month]

    def lift(rows):
        return 0.1 * (rows["usage"] < 8)

    table["renewed"] = rng.random(len(table)) < 0.6 + 0.08 * month + lift(table) * table["free_month"]
    outcome = {"column": "renewed", "value": "plan_value"}
    config = _config({"month": {"cost": 8}}, outcome, level="free_month", wave="cohort")

    def profit(rows):
        return lift(rows) * rows["plan_value"] - 8

    return Situation(table, config, profit, _gains(profit(table)))


def engagement_score(rng):
    """Subscriptions: a score was refreshed after a nagging email, which lowered it. The email does nothing to spend."""
    table = _people(rng, 25_000)
    table["emailed"] = rng.integers(2, size=len(table))
    loyalty = rng.normal(size=len(table))
    table["engagement"] = (50 + 10 * loyalty - 3 * table["emailed"]).round(1)
    table["spend"] = 30 + 6 * loyalty + rng.normal(0, 6, len(table))
    config = _config({"email": {"cost": 0.1}}, "spend", "engagement", level="emailed")
    return Situation(table, config, lambda rows: -0.1 * rows["at"])


def credit_lines(rng):
    """Lending: safer grades got more increases and earn more anyway. The grade is in the table, and not named."""
    table = _people(rng, 25_000)
    grade = rng.choice(4, len(table), p=[0.2, 0.3, 0.3, 0.2])
    table["grade"] = np.array(list("ABCD"))[grade]
    table["increase"] = 1.0 * (rng.random(len(table)) < np.array([0.7, 0.5, 0.3, 0.2])[grade])
    table["income"] = 60 - 10 * grade + rng.normal(0, 15, len(table))
    config = _config({"increase": {"cost": 1}}, "income", level="increase")
    return Situation(table, config, lambda rows: -1.0 * rows["at"])


def cashback_rates(rng):
    """Lending: every card has cashback, 2 as usual. Light users do not notice less; heavy users reward more."""
    table = _people(rng, 30_000)
    grade = rng.integers(2, size=len(table))
    table["grade"] = np.array(["prime", "near prime"])[grade]
    chances = np.array([[0.2, 0.3, 0.5], [0.5, 0.3, 0.2]])[grade]
    table["cashback"] = 1.0 + (rng.random((len(table), 1)) > chances.cumsum(axis=1)).sum(axis=1)

    def effect(rows, level):
        return np.where(rows["usage"] > 10, 9, 1) * (level - 2)

    table["income"] = 80 - 20 * grade + effect(table, table["cashback"]) + rng.normal(0, 15, len(table))
    baseline = {"offer": "cashback", "level": 2}
    offers = {"cashback": {"cost": 4}}
    config = _config(offers, "income", level="cashback", baseline=baseline, propensity={"by": ["grade"]})
    best = float(np.where(table["usage"] > 10, 5, 3).sum())
    return Situation(table, config, lambda rows: effect(rows, rows["at"]) - 4 * (rows["at"] - 2), best)


def crashed_sessions(rng):
    """Games: the bonus crashed old phones, whose owners spend little and were never logged. It does nothing."""
    table = _people(rng, 30_000)
    table["bonus"] = 1.0 * (rng.random(len(table)) < 0.7)
    is_old = rng.random(len(table)) < 0.1
    table["spend"] = rng.exponential(np.where(is_old, 1, 10))
    planned = {"planned": {"control": 0.3, "bonus": 0.7}}
    config = _config({"bonus": {"cost": 0.2}}, "spend", level="bonus", propensity=planned)
    return Situation(table[~(is_old & (table["bonus"] > 0))], config, lambda rows: -0.2 * rows["at"])


def gems_and_pushes(rng):
    """Games: gems and a push message were drawn independently. The table also holds what players did afterwards."""
    table = _people(rng, 30_000)
    table["gems"] = rng.choice([0.0, 10], len(table))
    table["push"] = rng.random(len(table)) < 0.5

    def effect(rows, gems, push):
        return (gems > 0) * np.where(rows["tenure"] < 20, 3 + 3 * push, 0.2) + 0.6 * push

    table["spend"] = 10 + effect(table, table["gems"], table["push"]) + rng.normal(0, 6, len(table))
    table["sessions_d7"] = rng.poisson(4 + table["push"] + table["gems"] / 10)
    table["opened_push"] = table["push"] & (rng.random(len(table)) < 0.3)
    table["league"] = np.array(["bronze", "silver", "gold"])[np.digitize(table["sessions_d7"], [4, 7])]
    offers = {"gems": {"cost": 0.2}, "push": {"cost": {"fixed": 0.1}}}
    config = _config(offers, "spend", keys={"bundles": True}, level={"gems": "gems", "push": "push"})

    def profit(rows):
        gems, push = (rows["given"].str.contains(name).astype(int) for name in ("gems", "push"))
        return effect(rows, gems, push) - 2 * gems - 0.1 * push

    return Situation(table, config, profit, float(np.where(table["tenure"] < 20, 4.5, 0.5).sum()))


def launch_cities(rng):
    """Delivery: free delivery was tested in two cities. The table holds a third, where it would do nothing."""
    table = _people(rng, 24_000)
    table["city"] = rng.choice(["Lyon", "Lille", "Nice"], len(table))
    table["free_delivery"] = 1.0 * (rng.random(len(table)) < 0.5)

    def profit(rows):
        return 5.0 * (rows["city"] != "Nice") - 2

    table["margin"] = 20 + (profit(table) + 2) * table["free_delivery"] + rng.normal(0, 8, len(table))
    table.loc[table["city"] == "Nice", ["free_delivery", "margin"]] = np.nan
    config = _config({"delivery": {"cost": 2}}, "margin", "city", level="free_delivery")
    return Situation(table, config, profit, _gains(profit(table)))


def courier_bonuses(rng):
    """Delivery: couriers were drawn afresh each week. Recent weeks are not settled yet, and count only in part."""
    once = _people(rng, 5_000).assign(skill=rng.normal(0, 15, 5_000))
    weeks = [
        once[rng.random(len(once)) < 0.8].assign(week=f"week {week}", days=min(14, 7 * (12 - week)))
        for week in range(6, 12)
    ]
    table = pd.concat(weeks, ignore_index=True)
    table["bonus"] = 10.0 * (rng.random(len(table)) < 0.4)

    def lift(rows):
        return np.where(rows["device"] == "android", 20, 5)

    full = 100 + table.pop("skill") + lift(table) * (table["bonus"] > 0) + rng.normal(0, 20, len(table))
    table["margin"] = full * table["days"] / 14
    outcome = {"column": "margin", "observed": "days", "window": 14}
    config = _config({"bonus": {"cost": 1}}, outcome, level="bonus", wave="week")
    best = _gains(lift(table.drop_duplicates("id")) - 10)
    return Situation(table, config, lambda rows: lift(rows) - 10.0, best)


def donor_counts(rng):
    """Charity: 400,000 letters as a table of counts, with a gift enclosed for some. It moves recent donors alone."""
    count = 400_000
    donors = pd.DataFrame({"tenure": rng.integers(1, 9, count), "usage": rng.integers(5, size=count)})
    donors["device"] = rng.choice(["post", "email"], count)
    donors["arm"] = rng.choice(["control", "gift"], count)
    chance = 0.05 + 0.03 * (donors["tenure"] < 4) * (donors["arm"] == "gift")
    donors["gave"] = (rng.random(count) < chance) * rng.choice([10, 25, 100], count)
    table = donors.value_counts().rename("donors").reset_index().rename_axis("id").reset_index()
    config = _config({"gift": {"cost": {"fixed": 0.6}}}, "gave", offer="arm", count="donors")

    def profit(rows):
        return (1.35 * (rows["tenure"] < 4) - 0.6) * rows["donors"]

    return Situation(table, config, profit, _gains(profit(table)))


def unrecorded_gifts(rng):
    """Charity: a gift that was not recorded is written as 99999, and more often after a call. Calls do nothing."""
    table = _people(rng, 20_000)
    table["called"] = rng.integers(2, size=len(table))
    table["gave"] = (rng.random(len(table)) < 0.2) * rng.lognormal(3, 0.6, len(table)).round()
    table.loc[rng.random(len(table)) < 0.001 + 0.004 * table["called"], "gave"] = 99_999
    return Situation(table, _config({"call": {"cost": 1.5}}, "gave", level="called"), lambda rows: -1.5 * rows["at"])


SITUATIONS = {
    build.__name__: build
    for build in (
        renewals,
        engagement_score,
        credit_lines,
        cashback_rates,
        crashed_sessions,
        gems_and_pushes,
        launch_cities,
        courier_bonuses,
        donor_counts,
        unrecorded_gifts,
    )
}
