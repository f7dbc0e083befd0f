"""Full personalisation within any limits, on all customers."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from coarse_spark.core import OFFERED, Array, AssignmentRule, Batch, MarketGroup, OfferSpace, Sample
from coarse_spark.core.prices.dual import PricedMenus
from coarse_spark.solve.prices.dual.search import full_rules
from coarse_spark.solve.prices.interface import Full
from coarse_spark.spark.queries import Analysis, Query


def full_within_limits(
    space: OfferSpace, group: MarketGroup, samples: Sequence[Sample], full: PricedMenus
) -> Analysis[dict[int, Full]]:
    """Value full personalisation on all customers.

    The total is the bound that the samples' prices give. A menu of very many offers, which comes close to it, shows
    how it falls to the markets and what it costs.

    Args:
        space: The offers, as `OfferSpace.for_full_personalisation` gives them.
        group: The markets and their limits, whose floors are ignored.
        samples: One for each of those markets.
        full: What `price_every_offer` gives for these.

    Returns:
        The analysis, whose answer has the figures by market.
    """
    amounts = [cap.amount for cap in group.limits.caps]
    rules, prices = full_rules(space, samples, group.limits, full)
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
    net_profits = space.with_prices(rule.prices).ideal(batch.matrix.T)[1]
    profit = space.value(rule.menu, sums)
    cost = space.cost(rule.menu, sums[OFFERED]).sum()
    return np.array([net_profits.sum(), profit, cost, batch.weights.sum()])
