"""Costs, chances and levels mean what they say, from an experiment to the summary. No Spark."""

import numpy as np
import pandas as pd
import pytest

from benchmarks import local
from tests import builders
from tests.solve.helpers import fitted

EXPERIMENT = {"outcome": "y", "level": "dose", "features": ["x"], "folds": 2}


def experiment(levels, rows=2_000):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"id": range(rows), "x": rng.normal(size=rows), "dose": rng.choice(levels, rows)})
    return rng, table.assign(y=np.maximum(2.5 + table["x"], 0) * np.log1p(table["dose"]) + rng.normal(size=rows))


@pytest.mark.parametrize(("use", "bounds"), [((0.95, -0.2), {"max": 10}), ((-0.34, 0.22), {"min": 0.3, "max": 30})])
def test_a_coupon_costs_from_nothing_to_its_face_value(use, bounds):
    rng, table = experiment([0, 2, 3, 4])
    table["used"] = 1 * (rng.random(len(table)) < (use[0] + use[1] * table["dose"]) * (table["dose"] > 0))
    offers = {"c": {"cost": {"value": 1, "paid_on": "used"}, **bounds}}
    policy, _, _ = local.fit(table, {"id": "id", "offers": offers, "budget": 300, "experiment": EXPERIMENT})
    given = policy.predict(table).dropna()
    chances = given["expected_cost"] / given["level"]
    # The nearest arm's true chance is 0.15 or 0.1.
    assert chances.between(0, 1).all() and chances.mean() > 0.05
    assert given["expected_cost"].sum() == pytest.approx(300, rel=0.01)


@pytest.mark.parametrize(("level", "was_tested"), [(2.0, True), (2.1, False)])
def test_among_pooled_levels_only_those_that_rows_got_are_tested(level, was_tested):
    _, table = experiment([0] * 8 + [step / 4 for step in range(1, 17)])
    policy, _, _ = local.fit(table, {"offers": {"c": {"cost": 1, "levels": [level]}}, "experiment": EXPERIMENT})
    (offer,) = policy.results[0]["offers"]
    assert offer["tested"] is was_tested and not offer["extrapolated"]


def test_exploring_pooled_levels_draws_levels_that_rows_got():
    _, table = experiment([0] * 8 + [step / 4 for step in range(1, 17)])
    policy, _, _ = local.fit(table, {"id": "id", "offers": {"c": {"cost": 1}}, "explore": 1, "experiment": EXPERIMENT})
    assert set(policy.predict(table)["level"].dropna()) < set(table["dose"])


@pytest.mark.parametrize(
    ("keys", "drawn"), [({"levels": [1, 3]}, {1, 3}), ({"step": 2}, {2, 4}), ({"levels": [1.5, 3.5]}, {1.5, 3.5})]
)
def test_exploring_draws_only_levels_that_may_be_offered(keys, drawn):
    frame = builders.population(0, 200, 1)
    frame = frame.assign(**{f"at {level}": builders.profit_of(frame, "a", level) + level for level in (1, 2, 3, 4)})
    offers = {"a": {"effects": {level: f"at {level}" for level in (1, 2, 3, 4)}, "cost": 1, **keys}}
    assert set(fitted(frame, offers=offers, explore=1).predict(frame)["level"].dropna()) == drawn


@pytest.mark.parametrize(("highest", "is_named"), [(4, False), (5_000, True)])
def test_an_effect_beyond_certainty_is_named(highest, is_named):
    rng, table = experiment([0, 1, 2, 4])
    table["y"] = 1 * (rng.random(len(table)) < 0.2 + 0.3 * np.log1p(table["dose"]))
    _, _, said = local.fit(table, {"offers": {"c": {"cost": 1e-4, "max": highest}}, "experiment": EXPERIMENT})
    assert any("out of its range of 0 to 1" in warning for warning in said) is is_named


@pytest.mark.parametrize("bundles", [False, True])
def test_full_profit_holds_no_penalty_where_offers_are_forced_and_capped(bundles):
    """Only a menu that most customers may not have can keep the caps."""
    frame = builders.population(0, 200).assign(may=np.arange(200) < 50)
    offers = builders.offers(levels=[1, 2])
    offers["a"] |= {"eligible": "may", "max_customers": 60}
    offers["b"] |= {"max_customers": 20}
    (result,) = fitted(frame, offers=offers, allow_no_offer=False, bundles=bundles, segments=2).results
    profits = [np.maximum(*(builders.profit_of(frame, name, level) for level in (1, 2))).clip(0) for name in "ab"]
    assert result["profit"] <= result["full_profit"] <= profits[0][:50].sum() + profits[1].nlargest(20).sum() + 1e-6
