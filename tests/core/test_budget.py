import numpy as np
import pytest

from coarse_spark.core import BUDGET, AssignmentRule
from coarse_spark.core.menus.search import Effort
from coarse_spark.core.prices.budget_search import search_under_budget
from coarse_spark.core.prices.shadow_price import PROHIBITIVE_PRICE, SpendCurve, allocate
from tests.builders import free_space, listed_space, sample_of
from tests.oracles import best_within_budget, offer_table, random_customers

LEVELS = [(0.5, 1, 2, 3, 5), (1, 2, 4, 8)]


def outcome(space, rules, samples):
    pairs = [(rule.menu, rule.sums(space, s)) for rule, s in zip(rules, samples, strict=True)]
    return sum(space.value(*pair) for pair in pairs), sum(space.cost(menu, sums[1:]).sum() for menu, sums in pairs)


@pytest.mark.parametrize("seed", range(16))
def test_profit_is_within_half_a_percent_of_the_milp(seed):
    count, size, markets, allow = (15, 40)[seed % 2], 1 + seed % 3, 1 + seed // 8, seed % 5 > 0
    customers = np.array(random_customers(seed, count, 2))
    profits, costs = offer_table(*customers, LEVELS)
    budget = costs[profits.argmax(axis=0), np.arange(count)].sum() * np.random.default_rng(seed).uniform(0.1, 0.7)
    budget = budget if allow else max(budget, 1.2 * costs[0].sum())
    market = np.arange(count) % markets
    space, samples = (
        listed_space(LEVELS, allow_no_offer=allow),
        [sample_of(*customers[..., market == m]) for m in range(markets)],
    )

    profit, cost = outcome(
        space, search_under_budget(space, samples, size, budget, Effort(), [None] * markets), samples
    )

    best = best_within_budget(profits, costs, size, budget, market, allow_no_offer=allow)
    assert cost <= budget * (1 + 1e-12)
    assert profit >= best - 0.005 * abs(best)


@pytest.mark.parametrize("share", [0.05, 0.3, 0.8])
def test_a_fixed_menu_matches_the_lp_to_one_customer(share):
    customers, levels = random_customers(0, 500, 2), [(1, 4), (2,)]
    profits, costs = offer_table(*customers, levels)
    space, sample, menu = listed_space(levels), sample_of(*customers), np.array([[1, np.nan], [4, np.nan], [np.nan, 2]])
    spend_curve = SpendCurve.of(space, menu, sample)
    budget = share * spend_curve.spend
    price = spend_curve.clearing_price(budget)

    profit, cost = outcome(space, [AssignmentRule(menu, {BUDGET: price})], [sample])

    assert budget - costs.max() < cost <= budget
    # What is left would buy the LP's one part-served customer, at the shadow price.
    assert profit + price * (budget - cost) == pytest.approx(best_within_budget(profits, costs, 3, budget, whole=False))


def test_identical_customers_share_a_budget_at_the_level_of_best_return():
    space, sample = free_space(1), sample_of(np.full((1, 3000), -1.0), np.full((1, 3000), 5.0), np.ones((1, 3000)))
    levels = np.linspace(0.1, 10, 100_000)
    best_return = ((-1 + 5 * np.log1p(levels)) / levels - 1).max()
    profit, cost = outcome(space, search_under_budget(space, [sample], 2, 500, Effort(), [None]), [sample])
    assert cost <= 500
    assert profit == pytest.approx(500 * best_return, rel=3e-3)


def test_a_budget_too_small_for_forced_offers_gets_a_prohibitive_price():
    space, sample = listed_space(LEVELS, allow_no_offer=False), sample_of(*random_customers(0, 30, 2))
    assert search_under_budget(space, [sample], 2, 0.01, Effort(), [None])[0].shadow_price == PROHIBITIVE_PRICE


def test_rationing_groups_solves_their_lp():
    customers = random_customers(3, 6, 2)
    profits, costs = offer_table(*customers, LEVELS)
    space, sums = listed_space(LEVELS), sample_of(*customers).matrix.T
    chosen = allocate(space, sums, 4.0)
    assert chosen.cost(space, sums).sum() == pytest.approx(4)
    assert chosen.profit(space, sums).sum() == pytest.approx(best_within_budget(profits, costs, 9, 4.0, whole=False))
