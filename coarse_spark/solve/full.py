"""Full personalisation, which menus are measured against: every customer gets their ideal offer."""

from functools import partial
from typing import NamedTuple

import numpy as np

from coarse_spark.core import BUDGET, OFFERED, Array, AssignmentRule, Batch, MarketGroup, OfferSpace
from coarse_spark.core.offers import Resource
from coarse_spark.core.prices.shadow_price import PROHIBITIVE_PRICE
from coarse_spark.solve.limits.search import full_rules
from coarse_spark.solve.solver import Solver
from coarse_spark.spark.queries import Analysis, Query

# Multiples of the sample's shadow price, closest together where the true one probably is.
_NEAR_PRICES = 1 + np.array([-1, -0.3, -0.1, -0.03, -0.01, -1e-7, 1e-7, 0.01, 0.03, 0.1, 0.4, 3])
_LEAST_CENTRAL_PRICE = 0.01  # stands in for a lower price on the sample, as multiples of 0 would all be 0


class Full(NamedTuple):
    """Full personalisation in one market.

    Attributes:
        profit: What it earns.
        cost: What it spends.
        prices: The shadow price of each limited resource.
        charged: What those prices charge for the resources that it uses, `prices . use`.
    """

    profit: float
    cost: float
    prices: dict[Resource, float]
    charged: float


def full_personalisation(solver: Solver) -> Analysis[dict[int, Full]]:
    """Full personalisation's profit and cost, within the budgets or limits.

    Args:
        solver: The solver, for its customers, groups and samples.

    Returns:
        The analysis, whose answer has each market's figures.
    """
    limited = [_under_limits(solver, group) for group in solver.groups if group.limits]
    others = [_under_budget(solver, group) for group in solver.groups if not group.limits]

    def joined(by_group: list[dict[int, Full]]) -> dict[int, Full]:
        return {market: full for by_market in by_group for market, full in by_market.items()}

    return Analysis(limited + others, joined)


def _under_budget(solver: Solver, group: MarketGroup) -> Analysis[dict[int, Full]]:
    """Full personalisation of a group with a budget, or with none."""
    space = solver.customers.space.for_full_personalisation()
    prices = _prices_to_try(solver, group)
    queries = [Query(market, partial(_profit_and_cost, space, prices), (len(prices), 2)) for market in group.markets]
    return Analysis(queries, partial(_at_budget, group, prices))


def _at_budget(group: MarketGroup, prices: Array, sums: list[Array]) -> dict[int, Full]:
    """A group's figures, from each market's (prices, 2) `_profit_and_cost`.

    Each price bounds the total by profit + price * (budget - spend). The total is the lowest of those bounds,
    which no menu can beat. A mix of the two prices on either side of the budget shows how that falls to the
    markets, and what it costs.
    """
    profits, costs = np.transpose(sums)  # each (prices, markets)
    spend = costs.sum(axis=1)
    if group.budget is None or spend[0] <= group.budget:
        position = 0.0
        bound = profits[0].sum()
    else:
        # The fractional index of the price that spends the budget. Spend falls, and `interp` needs it to rise.
        position = float(np.interp(-group.budget, -spend, np.arange(len(prices))))
        bounds = profits.sum(axis=1) + prices * (group.budget - spend)
        bound = bounds[prices < PROHIBITIVE_PRICE].min()  # at that price, a rounding error would count
    profit = _between_rows(profits, position)
    cost = _between_rows(costs, position)
    if cost.sum() > 0:
        profit += max(bound - profit.sum(), 0) * cost / cost.sum()
    price = float(prices[int(position)])
    return {
        market: Full(float(profit[index]), float(cost[index]), {BUDGET: price}, price * float(cost[index]))
        for index, market in enumerate(group.markets)
    }


def _prices_to_try(solver: Solver, group: MarketGroup) -> Array:
    """The budget's prices at which to sum the ideal offers, rising from 0. Without a budget there is only 0."""
    if group.budget is None:
        return np.zeros(1)
    sample_price = float(solver.full_allocation(group).price)
    near = max(sample_price, _LEAST_CENTRAL_PRICE) * _NEAR_PRICES
    return np.append(near[near < PROHIBITIVE_PRICE], PROHIBITIVE_PRICE)


def _between_rows(table: Array, position: float) -> Array:
    """(columns,): a (rows, columns) table's row at a fractional index, by linear interpolation."""
    return np.array([np.interp(position, np.arange(len(table)), column) for column in table.T])


def _under_limits(solver: Solver, group: MarketGroup) -> Analysis[dict[int, Full]]:
    """Full personalisation of one group with several limits.

    The total is the bound that the sample's prices give on all customers. A menu of very many offers, which comes
    close to it, shows how it falls to the markets and what it costs.
    """
    assert group.limits
    space = solver.customers.space.for_full_personalisation()
    amounts = [cap.amount for cap in group.limits.caps]
    rules, prices = full_rules(space, solver.samples_of(group), group.limits)
    queries = [
        Query(market, partial(_totals_at_prices, space, rule), (4,))
        for market, rule in zip(group.markets, rules, strict=True)
    ]

    def figures(totals: list[Array]) -> dict[int, Full]:
        net_profit, menu_profit, cost, customers = np.transpose(totals)  # each (markets,)
        bound = net_profit.sum() + prices @ amounts
        profit = menu_profit + (bound - menu_profit.sum()) * customers / customers.sum()
        charged = profit - net_profit
        return {
            market: Full(float(profit[index]), float(cost[index]), rule.prices, float(charged[index]))
            for index, (market, rule) in enumerate(zip(group.markets, rules, strict=True))
        }

    return Analysis(queries, figures)


def _totals_at_prices(space: OfferSpace, rule: AssignmentRule, batch: Batch) -> Array:
    """(4,): the ideal offers' profit net of the rule's prices; the rule's profit and cost; and the customers."""
    sums = rule.sums(space, batch)
    net_profits = space.at(rule.prices).ideal(batch.matrix.T)[1]
    profit = space.value(rule.menu, sums)
    cost = space.cost(rule.menu, sums[OFFERED]).sum()
    return np.array([net_profits.sum(), profit, cost, batch.weights.sum()])


def _profit_and_cost(space: OfferSpace, prices: Array, batch: Batch) -> Array:
    """(prices, 2): the profit and the cost of the customers' ideal offers at each of the budget's prices."""
    totals = []
    for price in prices:
        offers, _ = space.at({BUDGET: price}).ideal(batch.matrix.T)
        profit = space.profit(offers, batch.matrix.T).sum()
        cost = space.cost(offers, batch.matrix.T).sum()
        totals.append((profit, cost))
    return np.array(totals)
