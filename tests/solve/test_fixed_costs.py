"""A cost for each customer offered, against brute force and the MILP."""

import itertools

import numpy as np
import pytest

from coarse_spark import InputError, Policy
from coarse_spark.config.loading import validated
from coarse_spark.config.offers import offer_keys
from coarse_spark.config.settings import Settings
from coarse_spark.core import Batch
from coarse_spark.study.surplus import Valuation
from tests import builders, oracles
from tests.solve.helpers import LEVELS, earned, fitted

TYPES = np.repeat([0, 1], len(LEVELS))


def case(seed, customers):
    """Type a has a column of fixed costs, and b a number. The tables are offers x customers."""
    frame = builders.population(seed, customers)
    frame["postage"] = np.random.default_rng(seed).uniform(0, 1.5, customers)
    offers = {
        "a": {"levels": LEVELS, "cost": {"column": "cost_a", "fixed": "postage"}},
        "b": {"levels": LEVELS, "cost": {"column": "cost_b", "fixed": 0.6}},
    }
    profits, costs = oracles.offer_table(*oracles.random_customers(seed, customers, 2), [LEVELS, LEVELS])
    fixed = np.where(TYPES[:, None] == 0, frame["postage"].to_numpy(), 0.6)
    return frame, offers, profits - fixed, costs + fixed


@pytest.mark.parametrize("method", ["exact", "paper"])
def test_the_menu_and_full_personalisation_match_brute_force(method, tmp_path):
    frame, offers, profits, costs = case(0, 200)
    policy = fitted(frame, offers=offers, segments=2, method=method)
    assert policy.results[0]["full_profit"] == pytest.approx(np.maximum(profits.max(axis=0), 0).sum())
    best = oracles.brute_force(profits, 2)
    assert (0.9 if method == "paper" else 1 - 1e-9) * best <= policy.results[0]["profit"] <= best + 1e-6

    policy.save(tmp_path / "policy.json")
    given = Policy.load(tmp_path / "policy.json").predict(frame).dropna(subset="offer")
    offer = len(LEVELS) * (given["offer"] == "b") + np.searchsorted(LEVELS, given["level"])
    assert given["expected_cost"].to_numpy() == pytest.approx(costs[offer, given.index])
    assert given["expected_profit"].to_numpy() == pytest.approx(profits[offer, given.index])


@pytest.mark.parametrize("limits", [{}, {"min_return": 1.5, "max_offered": 25}])
def test_a_budget_and_limits_count_it(limits):
    frame, offers, profits, costs = case(1, 60)
    if limits:
        offers["a"]["budget"] = 15
    keys = {"offers": offers, "budget": 40, "limits": limits}
    policy = fitted(frame, segments=2, **keys)
    best = oracles.best_within_limits(profits, costs, TYPES, 2, keys, whole=True)
    assert 0.97 * best <= earned(policy, frame, keys) <= best * 1.001
    assert policy.results[0]["full_profit"] == pytest.approx(
        oracles.best_within_limits(profits, costs, TYPES, len(TYPES), keys), rel=0.02
    )


def test_a_bundle_pays_it_for_each_of_its_types():
    frame, offers, profits, _ = case(2, 100)
    by_type = [[0 * profits[0], *profits[d == TYPES]] for d in (0, 1)]
    bundles = np.array([a + b for a, b in itertools.product(*by_type)])
    result = fitted(frame, offers=offers, segments=2, bundles=True).results[0]
    assert result["full_profit"] == pytest.approx(bundles.max(axis=0).sum())
    assert result["profit"] == pytest.approx(oracles.brute_force(bundles, 2))


def test_a_tree_charges_only_the_eligible():
    frame, offers, profits, _ = case(3, 300)
    frame["may"] = frame["id"] % 3 > 0
    frame["side"] = 1.0 * (frame["postage"] > 0.7)
    offers["a"]["eligible"] = "may"
    profits[TYPES == 0] *= frame["may"].to_numpy()
    best = sum(max(profits[:, frame["side"] == side].sum(axis=1).max(), 0) for side in (0, 1))
    policy = fitted(frame, offers=offers, segments=2, rules={"depth": 1, "features": ["side"]})
    assert policy.predict(frame)["expected_profit"].sum() == pytest.approx(best)


def test_it_may_stand_alone_and_is_worth_nothing_to_the_customer():
    offers = {"a": {"levels": [2], "cost": {"fixed": 0.2}}, "b": {"levels": [2], "cost": {"value": 3, "fixed": "post"}}}
    settings = Settings(offers=offers)
    parameters = settings.parameters()
    matrix = Batch(parameters, {alias: np.array([0.5]) for alias in parameters.aliases.values()}).matrix
    each = np.array([[2, np.nan], [np.nan, 2]])
    assert settings.space().cost(each, matrix.T) == pytest.approx([0.2, 6.5])
    assert Valuation(settings.space(), slice(0, 2), (None, None))(each, matrix.T) == pytest.approx([0, 6])
    assert [offer_keys(source)["cost"]["fixed"] for source in parameters.types] == [0.2, "post"]


@pytest.mark.parametrize(
    ("cost", "words"),
    [
        ({"fixed": -1}, "0 or more"),
        ({"fixed": float("inf")}, "0 or more"),
        ({"fixed": True}, "not true or false"),
        ({"fixed": 1, "paid_on": "bought"}, "apply to the rate"),
        ({"fixed": 1, "value": 1, "column": "price"}, "exactly one"),
    ],
)
def test_mistakes_are_refused(cost, words):
    with pytest.raises(InputError, match=words):
        validated(Settings, {"offers": {"a": {"max": 2, "cost": cost}}}, "the config")
