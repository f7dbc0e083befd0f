"""The shadow price at which a menu spends a budget on a sample. solve/budget_passes.py finds the reported one."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from coarse_spark.core.curves import Array
from coarse_spark.core.matrix import Batch
from coarse_spark.core.offers import BUDGET, OfferSpace
from coarse_spark.core.rule import price_factors, profits_and_costs
from coarse_spark.core.sample import Sample

PROHIBITIVE_PRICE = 1e12  # stands for a budget that no price can keep
HIGHEST_SEARCH_PRICE = 1e6  # above it, profit would be lost in the rounding of priced cost
_BISECTIONS = 40  # of the price's logarithm, to about ten digits


def allowance(budget: float) -> float:
    """The budget, with room for the rounding of a sum that meets it exactly."""
    return budget * (1 + 1e-12)


def price_above(price: float, following: float) -> float:
    """A price just past one downgrade, and well short of the next."""
    return min((price + following) / 2, price * (1 + 1e-6) + 1e-12)


def downgrades(space: OfferSpace, menu: Array, customers: Batch | Sample) -> tuple[Array, Array, Array, Array, Array]:
    """How customers trade down as the price rises: the convex hull of each one's options.

    Returns (N,) profits and costs at price 0, then each downgrade's customer, price and saving.
    """
    profits, costs = profits_and_costs(space, menu, customers.matrix)
    who = np.arange(profits.shape[1])
    choice = profits.argmax(axis=0)
    first_profit, first_cost = profits[choice, who], costs[choice, who]
    profit, cost, price = first_profit, first_cost, np.zeros(len(who))
    steps, factors = [], price_factors(customers.fingerprints)
    while len(who):
        savings = cost - costs[:, who]
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            prices = np.where(savings > 0, (profit - profits[:, who]) / savings, np.inf)
        choice, price = prices.argmin(axis=0), np.maximum(price, prices.min(axis=0))
        moves = price < PROHIBITIVE_PRICE / 2
        who, choice, price, before = who[moves], choice[moves], price[moves], cost[moves]
        profit, cost = profits[choice, who], costs[choice, who]
        steps.append((who, price / factors[who], before - cost))
    who, prices, savings = map(np.concatenate, zip(*steps, strict=True))
    return first_profit, first_cost, who, prices, savings


@dataclass(frozen=True)
class SpendCurve:
    """A menu's profit and spend at price 0, and the downgrades by which spend falls as the price rises, in order."""

    profit: float
    spend: float
    prices: Array
    savings: Array

    @classmethod
    def of(cls, space: OfferSpace, menu: Array, sample: Sample) -> "SpendCurve":
        profit, cost, who, prices, savings = downgrades(space, menu, sample)
        order, weights = np.argsort(prices), sample.weights
        return cls(float(weights @ profit), float(weights @ cost), prices[order], (savings * weights[who])[order])

    @classmethod
    def joined(cls, parts: Sequence["SpendCurve"]) -> "SpendCurve":
        prices, savings = np.concatenate([x.prices for x in parts]), np.concatenate([x.savings for x in parts])
        order = np.argsort(prices, kind="stable")
        return cls(sum(x.profit for x in parts), sum(x.spend for x in parts), prices[order], savings[order])

    @cached_property
    def _totals(self) -> tuple[Array, Array]:
        """Profit and spend after 0, 1, 2, ... steps."""
        lost, saved = np.append(0, np.cumsum(self.prices * self.savings)), np.append(0, np.cumsum(self.savings))
        spend = self.spend - saved
        return self.profit - lost, np.where(spend < 1e-11 * self.spend, 0, spend)

    def at(self, price: float | Array) -> tuple[Array, Array]:
        """Profit and spend at a price."""
        taken = np.searchsorted(self.prices, price)
        return self._totals[0][taken], self._totals[1][taken]

    def dual(self, prices: Array) -> Array:
        """Profit less price times spend. Add price times budget, and its minimum is the best profit in budget."""
        profit, spend = self.at(prices)
        return profit - prices * spend

    def clearing_price(self, budget: float) -> float:
        """The lowest price that keeps within the budget; prohibitive if none does."""
        taken = int(np.searchsorted(-self._totals[1], -allowance(budget)))
        if taken == 0 or taken > len(self.prices):
            return PROHIBITIVE_PRICE if taken else 0.0
        following = np.searchsorted(self.prices, self.prices[taken - 1], side="right")
        return price_above(self.prices[taken - 1], self.prices[following] if following < len(self.prices) else np.inf)


@dataclass(frozen=True)
class Allocation:
    """(..., segments, D) offers for fixed segments: a random `share` of each gets `dearer`, and the rest `cheaper`."""

    dearer: Array
    cheaper: Array
    share: Array
    price: Array

    def mixed(self, dearer: Array, cheaper: Array) -> Array:
        return cheaper + self.share[..., None] * (dearer - cheaper)

    def profit(self, space: OfferSpace, sums: Array) -> Array:
        return self.mixed(space.profit(self.dearer, sums), space.profit(self.cheaper, sums))

    def cost(self, space: OfferSpace, sums: Array) -> Array:
        return self.mixed(space.cost(self.dearer, sums), space.cost(self.cheaper, sums))


def allocate(space: OfferSpace, sums: Array, budget: float | None) -> Allocation:
    """The best offer for each fixed segment, within a budget if there is one. `sums` is (..., segments, W).

    `share` is NaN where even the cheapest offers cost too much.
    """

    def offers_at(log_price: Array) -> tuple[Array, Array]:
        offers, _ = space.at({BUDGET: np.expm1(log_price)[..., None]}).ideal(sums)
        return offers, space.cost(offers, sums).sum(axis=-1)

    low = np.zeros(sums.shape[:-2])
    dearer, dearer_spend = offers_at(low)
    if budget is None or (dearer_spend <= budget).all():
        return Allocation(dearer, dearer, low, low)
    high = np.where(dearer_spend <= budget, 0, np.log(PROHIBITIVE_PRICE))
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        over = offers_at(middle)[1] > allowance(budget)
        low, high = np.where(over, middle, low), np.where(over, high, middle)
    (dearer, dearer_spend), (cheaper, cheaper_spend) = offers_at(low), offers_at(high)
    gap = dearer_spend - cheaper_spend
    share = np.clip((budget - cheaper_spend) / np.where(gap > 0, gap, np.inf), 0, 1)
    return Allocation(dearer, cheaper, np.where(cheaper_spend > allowance(budget), np.nan, share), np.expm1(high))
