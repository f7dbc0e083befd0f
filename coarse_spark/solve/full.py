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


class Full(NamedTuple):
    profit: float
    cost: float
    prices: dict[Resource, float]
    charged: float  # `prices . use`


class FullPersonalisation:
    """Its profit and cost in each market, within the budgets. It rides on the solver's next pass."""

    def __init__(self, solver: Solver) -> None:
        space = solver.customers.space.for_full_personalisation()
        self._groups = solver.groups
        self._jobs: dict[int, Job] = {}
        self._prices: dict[int, Array] = {}
        self._limited = [_UnderLimits(solver, group) for group in solver.groups if group.limits]
        for group in (group for group in solver.groups if not group.limits):
            prices = np.zeros(1)
            if group.budget is not None:
                near = max(float(solver.full_allocation(group).price), 0.01) * _NEAR_PRICES
                prices = np.append(near[near < PROHIBITIVE_PRICE], PROHIBITIVE_PRICE)
            for market in group.markets:
                summand = partial(_profit_and_cost, space, prices)
                self._jobs[market], self._prices[market] = solver.customers.add(market, summand, len(prices), 2), prices

    def outcomes(self) -> dict[int, Full]:
        """By market."""
        outcomes = {market: full for limited in self._limited for market, full in limited.outcomes().items()}
        for group in (group for group in self._groups if not group.limits):
            outcomes |= self._under_budget(group)
        return outcomes

    def _under_budget(self, group: MarketGroup) -> dict[int, Full]:
        """The total is the lowest bound that any of the prices gives, which no menu can beat.

        A mix of the two prices on either side of the budget shows how that falls to the markets, and what it costs.
        """
        prices = self._prices[group.markets[0]]
        profits, costs = np.transpose([self._jobs[market].value for market in group.markets])  # (prices, markets)
        spend = costs.sum(axis=1)
        if group.budget is None or spend[0] <= group.budget:
            place = 0.0
            bound = profits[0].sum()
        else:
            place = float(np.interp(-group.budget, -spend, np.arange(len(prices))))
            bounds = profits.sum(axis=1) + prices * (group.budget - spend)
            bound = bounds[prices < PROHIBITIVE_PRICE].min()  # at that price, a rounding error would count
        profit, cost = (_between_rows(table, place) for table in (profits, costs))
        if cost.sum() > 0:
            profit += max(bound - profit.sum(), 0) * cost / cost.sum()
        price = float(prices[int(place)])
        return {
            market: Full(float(profit[index]), float(cost[index]), {BUDGET: price}, price * float(cost[index]))
            for index, market in enumerate(group.markets)
        }


def _between_rows(table: Array, place: float) -> Array:
    return np.array([np.interp(place, np.arange(len(table)), column) for column in table.T])


class _UnderLimits:
    """The total is the bound that the sample's prices give on all customers. A menu of very many offers, which comes
    close to it, shows how it falls to the markets and what it costs."""

    def __init__(self, solver: Solver, group: MarketGroup) -> None:
        assert group.limits
        space = solver.customers.space.for_full_personalisation()
        self._markets = group.markets
        self._caps = group.limits.caps
        self._rules, self._prices = full_rules(space, solver.samples_of(group), group.limits)
        self._jobs = [
            solver.customers.add(market, partial(_at_prices, space, rule), 4)
            for market, rule in zip(group.markets, self._rules, strict=True)
        ]

    def outcomes(self) -> dict[int, Full]:
        net, profit, cost, customers = np.transpose([job.value for job in self._jobs])
        bound = net.sum() + self._prices @ [cap.amount for cap in self._caps]
        profit = profit + (bound - profit.sum()) * customers / customers.sum()
        return {
            market: Full(float(profit[place]), float(cost[place]), rule.prices, float(profit[place] - net[place]))
            for place, (market, rule) in enumerate(zip(self._markets, self._rules, strict=True))
        }


def _at_prices(space: OfferSpace, rule: AssignmentRule, batch: Batch) -> Array:
    """The ideal offers' net profit; the rule's profit and cost; and the customers."""
    sums, net = rule.sums(space, batch), space.at(rule.prices).ideal(batch.matrix.T)[1]
    return np.array(
        [net.sum(), space.value(rule.menu, sums), space.cost(rule.menu, sums[OFFERED]).sum(), batch.weights.sum()]
    )


def _profit_and_cost(space: OfferSpace, prices: Array, batch: Batch) -> Array:
    """(prices, 2)."""
    totals = []
    for price in prices:
        offers, _ = space.at({BUDGET: price}).ideal(batch.matrix.T)
        totals.append((space.profit(offers, batch.matrix.T).sum(), space.cost(offers, batch.matrix.T).sum()))
    return np.array(totals)
