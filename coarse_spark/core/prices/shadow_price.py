"""The shadow price at which a menu spends a budget on a sample. solve/prices/one_price/ finds the reported one."""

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
_SUM_ROUNDING = 1e-12  # of the budget: how far rounding may move a sum that meets it exactly
_RELATIVE_MARGIN = 1e-6  # how far past a downgrade a price is set
_ABSOLUTE_MARGIN = 1e-12  # added to that, for a downgrade at price 0
_NEGLIGIBLE_SPEND = 1e-11  # of the spend at price 0; a smaller remainder counts as nothing


def allowance(budget: float) -> float:
    """The budget, with room for the rounding of a sum that meets it exactly."""
    return budget * (1 + _SUM_ROUNDING)


def price_above(price: float, following: float) -> float:
    """A price just past the downgrade at `price`, and well short of the next, at `following`."""
    return min((price + following) / 2, price * (1 + _RELATIVE_MARGIN) + _ABSOLUTE_MARGIN)


def downgrades(space: OfferSpace, menu: Array, customers: Batch | Sample) -> tuple[Array, Array, Array, Array, Array]:
    """Find how customers trade down as the price rises: the convex hull of each one's options.

    A customer moves to a cheaper option at the price `profit lost / cost saved`, and takes the move for which that
    price is lowest.

    Args:
        space: The offer types and their curves.
        menu: (L, D) offers.
        customers: N customers.

    Returns:
        The (N,) profits and (N,) costs at price 0. Then three arrays with an entry for each downgrade: its customer,
        its price and the cost that it saves.
    """
    profits, costs = profits_and_costs(space, menu, customers.matrix)  # each (L + 1, N)
    moving = np.arange(profits.shape[1])  # the customers who may still trade down
    choice = profits.argmax(axis=0)
    first_profit = profits[choice, moving]
    first_cost = costs[choice, moving]
    factors = price_factors(customers.fingerprints)

    profit = first_profit
    cost = first_cost
    price = np.zeros(len(moving))
    steps = []
    while len(moving):
        savings = cost - costs[:, moving]
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            prices = np.where(savings > 0, (profit - profits[:, moving]) / savings, np.inf)
        choice = prices.argmin(axis=0)
        price = np.maximum(price, prices.min(axis=0))

        moves = price < PROHIBITIVE_PRICE / 2
        moving = moving[moves]
        choice = choice[moves]
        price = price[moves]
        cost_before = cost[moves]
        profit = profits[choice, moving]
        cost = costs[choice, moving]
        steps.append((moving, price / factors[moving], cost_before - cost))
    movers, prices, savings = map(np.concatenate, zip(*steps, strict=True))
    return first_profit, first_cost, movers, prices, savings


@dataclass(frozen=True)
class SpendCurve:
    """A menu's profit and spend at price 0, and the downgrades by which spend falls as the price rises.

    Attributes:
        profit: Total profit at price 0.
        spend: Total cost at price 0.
        prices: (downgrades,) the price at which each happens, in rising order.
        savings: (downgrades,) the cost that each saves.
    """

    profit: float
    spend: float
    prices: Array
    savings: Array

    @classmethod
    def of(cls, space: OfferSpace, menu: Array, sample: Sample) -> "SpendCurve":
        """The curve of an (L, D) menu for the whole market, as the weighted sample estimates it."""
        profit, cost, movers, prices, savings = downgrades(space, menu, sample)
        order = np.argsort(prices)
        weights = sample.weights
        return cls(float(weights @ profit), float(weights @ cost), prices[order], (savings * weights[movers])[order])

    @classmethod
    def joined(cls, parts: Sequence["SpendCurve"]) -> "SpendCurve":
        """The curve of several markets that meet one price."""
        prices = np.concatenate([curve.prices for curve in parts])
        savings = np.concatenate([curve.savings for curve in parts])
        order = np.argsort(prices, kind="stable")
        profit = sum(curve.profit for curve in parts)
        spend = sum(curve.spend for curve in parts)
        return cls(profit, spend, prices[order], savings[order])

    @cached_property
    def _totals(self) -> tuple[Array, Array]:
        """Profit and spend after 0, 1, 2, ... downgrades, each (downgrades + 1,)."""
        lost = np.append(0, np.cumsum(self.prices * self.savings))
        saved = np.append(0, np.cumsum(self.savings))
        spend = self.spend - saved
        return self.profit - lost, np.where(np.abs(spend) < _NEGLIGIBLE_SPEND * self.spend, 0, spend)

    def at(self, price: float | Array) -> tuple[Array, Array]:
        """Profit and spend at a price or at an array of prices, each in the shape of `price`."""
        profits, spends = self._totals
        taken = np.searchsorted(self.prices, price)
        return profits[taken], spends[taken]

    def dual(self, prices: Array) -> Array:
        """Profit less price times spend, at each of `prices`.

        Add price times budget, and its minimum is the best profit within the budget.
        """
        profit, spend = self.at(prices)
        return profit - prices * spend

    def clearing_price(self, budget: float) -> float:
        """The lowest price that keeps within the budget; `PROHIBITIVE_PRICE` if none does."""
        _, spends = self._totals
        needed = int(np.searchsorted(-spends, -allowance(budget)))  # the number of downgrades
        if needed == 0:
            return 0.0
        if needed > len(self.prices):
            return PROHIBITIVE_PRICE
        last_price = self.prices[needed - 1]
        following = np.searchsorted(self.prices, last_price, side="right")
        next_price = self.prices[following] if following < len(self.prices) else np.inf
        return price_above(last_price, next_price)


@dataclass(frozen=True)
class Allocation:
    """Offers for S fixed segments: a random `share` of each gets `dearer`, and the rest `cheaper`.

    Attributes:
        dearer: (..., S, D) the best offers just under the price.
        cheaper: (..., S, D) the best offers at the price.
        share: (...) from 0 to 1.
        price: (...) the budget's shadow price.
    """

    dearer: Array
    cheaper: Array
    share: Array
    price: Array

    def mixed(self, dearer: Array, cheaper: Array) -> Array:
        """The expected value of a (..., S) figure, from its values under the dearer and the cheaper offers."""
        return cheaper + self.share[..., None] * (dearer - cheaper)

    def profit(self, space: OfferSpace, sums: Array) -> Array:
        """Each segment's expected profit: (..., S, W) sums -> (..., S)."""
        return self.mixed(space.profit(self.dearer, sums), space.profit(self.cheaper, sums))

    def cost(self, space: OfferSpace, sums: Array) -> Array:
        """Each segment's expected cost: (..., S, W) sums -> (..., S)."""
        return self.mixed(space.cost(self.dearer, sums), space.cost(self.cheaper, sums))


def allocate(space: OfferSpace, sums: Array, budget: float) -> Allocation:
    """Find the best offer for each fixed segment, within a budget, by bisection on log(1 + price).

    Args:
        space: The offer types and their curves.
        sums: (..., S, W) the segments' sums. Each leading index is a separate problem.
        budget: What the S segments may cost together. It may be infinite.

    Returns:
        The allocation. Its `share` is NaN where even the cheapest offers cost too much.
    """

    def offers_and_spend(log_price: Array) -> tuple[Array, Array]:
        offers, _ = space.with_prices({BUDGET: np.expm1(log_price)[..., None]}).ideal(sums)
        return offers, space.cost(offers, sums).sum(axis=-1)

    low = np.zeros(sums.shape[:-2])
    dearer, dearer_spend = offers_and_spend(low)
    if (dearer_spend <= budget).all():
        return Allocation(dearer, dearer, low, low)

    high = np.where(dearer_spend <= budget, 0, np.log(PROHIBITIVE_PRICE))
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        is_over = offers_and_spend(middle)[1] > allowance(budget)
        low = np.where(is_over, middle, low)
        high = np.where(is_over, high, middle)

    dearer, dearer_spend = offers_and_spend(low)
    cheaper, cheaper_spend = offers_and_spend(high)
    gap = dearer_spend - cheaper_spend
    share = np.clip((budget - cheaper_spend) / np.where(gap > 0, gap, np.inf), 0, 1)
    share = np.where(cheaper_spend > allowance(budget), np.nan, share)
    return Allocation(dearer, cheaper, share, np.expm1(high))
