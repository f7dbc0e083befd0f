"""Full personalisation, which menus are measured against: every customer gets their ideal offer."""

from functools import partial
from typing import NamedTuple

import numpy as np

from coarse_spark.core import BUDGET, OFFERED, Array, AssignmentRule, Batch, MarketGroup, OfferSpace
from coarse_spark.core.offers import Resource
from coarse_spark.core.prices.shadow_price import PROHIBITIVE_PRICE
from coarse_spark.solve.limits.search import full_rules
from coarse_spark.solve.solver import Solver
from coarse_spark.spark.customers import Job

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


class FullPersonalisation:
    """Full personalisation's profit and cost in each market, within the budgets or limits.

    It only adds jobs, which the solver's next pass carries.

    Args:
        solver: The solver, for its customers, groups and samples.
    """

    def __init__(self, solver: Solver) -> None:
        space = solver.customers.space.for_full_personalisation()
        self._groups = solver.groups
        self._jobs: dict[int, Job] = {}
        self._prices: dict[int, Array] = {}
        self._limited = [_UnderLimits(solver, group) for group in solver.groups if group.limits]
        for group in solver.groups:
            if group.limits:
                continue
            prices = _prices_to_try(solver, group)
            for market in group.markets:
                summand = partial(_profit_and_cost, space, prices)
                self._jobs[market] = solver.customers.add(market, summand, len(prices), 2)
                self._prices[market] = prices

    def outcomes(self) -> dict[int, Full]:
        """Each market's figures, once a pass has run."""
        outcomes: dict[int, Full] = {}
        for limited in self._limited:
            outcomes |= limited.outcomes()
        for group in self._groups:
            if not group.limits:
                outcomes |= self._under_budget(group)
        return outcomes

    def _under_budget(self, group: MarketGroup) -> dict[int, Full]:
        """The figures of a group with a budget, or with none.

        Each price bounds the total by profit + price * (budget - spend). The total is the lowest of those bounds,
        which no menu can beat. A mix of the two prices on either side of the budget shows how that falls to the
        markets, and what it costs.
        """
        prices = self._prices[group.markets[0]]
        profits, costs = np.transpose([self._jobs[market].value for market in group.markets])  # (prices, markets)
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


class _UnderLimits:
    """Full personalisation of one group with several limits.

    The total is the bound that the sample's prices give on all customers. A menu of very many offers, which comes
    close to it, shows how it falls to the markets and what it costs.
    """

    def __init__(self, solver: Solver, group: MarketGroup) -> None:
        assert group.limits
        space = solver.customers.space.for_full_personalisation()
        self._markets = group.markets
        self._caps = group.limits.caps
        self._rules, self._prices = full_rules(space, solver.samples_of(group), group.limits)
        self._jobs = [
            solver.customers.add(market, partial(_totals_at_prices, space, rule), 4)
            for market, rule in zip(group.markets, self._rules, strict=True)
        ]

    def outcomes(self) -> dict[int, Full]:
        """Each market's figures, once a pass has run."""
        net_profit, menu_profit, cost, customers = np.transpose([job.value for job in self._jobs])  # each (markets,)
        bound = net_profit.sum() + self._prices @ [cap.amount for cap in self._caps]
        profit = menu_profit + (bound - menu_profit.sum()) * customers / customers.sum()
        charged = profit - net_profit
        return {
            market: Full(float(profit[index]), float(cost[index]), rule.prices, float(charged[index]))
            for index, (market, rule) in enumerate(zip(self._markets, self._rules, strict=True))
        }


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
