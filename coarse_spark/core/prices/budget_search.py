"""Choosing menus under a budget that some markets share.

At a shadow price the budget drops out and the plain search applies, but the best menu within a budget need not be
the best at any price. So prices only propose menus, and each is judged by the profit it can earn within the budget.
"""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from coarse_spark.core.curves import Array
from coarse_spark.core.menus.candidates import candidate_offers, every_offer
from coarse_spark.core.menus.lloyd import lloyd_on_samples
from coarse_spark.core.menus.search import Effort, search
from coarse_spark.core.offers import BUDGET, OFFERED, OfferSpace, menu_order, padded
from coarse_spark.core.prices.knapsack import top_up
from coarse_spark.core.prices.shadow_price import (
    HIGHEST_SEARCH_PRICE,
    PROHIBITIVE_PRICE,
    SpendCurve,
    allocate,
    allowance,
)
from coarse_spark.core.rule import AssignmentRule, profits_and_costs
from coarse_spark.core.sample import Sample, pooled

_FEW_CUSTOMERS = 2_000  # with more, one customer's offer is too little to be worth an exception
_FEW_MARKETS = 20  # with more, what one market over- or underspends at a price evens out
_FEW_MENUS = 1_000  # few enough to try them all
_WORTH_TOPPING_UP = 1e-3  # of profit
_MOST_ROUNDS = 12  # of bisection, and of proposing neighbours
_NEARBY_PRICES = np.array([0, 0.3, 0.6, 0.8, 0.9, 1, 1.1, 1.25, 1.6, 3, 100])  # multiples at which swaps are judged

Choice = tuple[int, ...]  # for each market, the place of a menu in its pool


class _Pool:
    """The menus proposed for one market."""

    def __init__(self, space: OfferSpace, sample: Sample) -> None:
        self.space, self.sample = space, sample
        self.menus: list[Array] = []
        self.spend_curves: list[SpendCurve] = []
        self._places: dict[bytes, int] = {}

    def add(self, menus: Array) -> list[int]:
        places = []
        for menu in self.space.rounded(menus):
            menu = menu[menu_order(menu)]
            places.append(self._places.setdefault(np.nan_to_num(menu, nan=-1).tobytes(), len(self.menus)))
            if places[-1] == len(self.menus):
                self.menus.append(menu)
                self.spend_curves.append(SpendCurve.of(self.space, menu, self.sample))
        return places

    def climbed(self, menus: Array, price: float) -> Array:
        """The menus after Lloyd at this price, best first."""
        ((menus, values),) = lloyd_on_samples(self.space.at({BUDGET: price}), [self.sample], [menus], 1e-9)
        return menus[np.argsort(-values, kind="stable")]


def search_under_budget(
    space: OfferSpace,
    samples: Sequence[Sample],
    size: int,
    budget: float,
    effort: Effort,
    starts: Sequence[Array | None],
) -> list[AssignmentRule]:
    """A rule for each market, all at one price, that keeps the samples' spend within the budget if any can."""
    pools = [_Pool(space, sample) for sample in samples]
    free = tuple(
        pool.add(search(space, pool.sample, size, effort, start=start))[0]
        for pool, start in zip(pools, starts, strict=True)
    )
    if _joined(pools, free).spend <= allowance(budget):
        return _rules(pools, free, budget)
    for pool, start in zip(pools, starts, strict=True):
        if start is not None:
            pool.add(padded(start, size)[None])
    chosen = _bracket(pools, free, size, budget, effort)
    few_customers = all(sample.is_whole for sample in samples) and sum(map(len, samples)) <= _FEW_CUSTOMERS
    offers = every_offer(space)
    if few_customers and offers is not None and math.comb(len(offers), size) * len(pools) <= _FEW_MENUS:
        for pool, menu in itertools.product(pools, itertools.combinations(offers, min(size, len(offers)))):
            pool.add(padded(np.array(menu), size)[None])
    few_markets = len(pools) <= _FEW_MARKETS
    width = 40 if few_customers and few_markets else 3
    ways = _combinations(pools, chosen, budget, width)
    for _ in range(_MOST_ROUNDS if few_markets else 0):
        before, chosen = ways[0]
        _propose_neighbours(pools, chosen, budget, effort)
        ways = _combinations(pools, chosen, budget, width)
        if not ways[0][0] > before + 1e-6 * abs(before):
            break
    return _topped_up(pools, ways, budget) if few_customers else _rules(pools, ways[0][1], budget)


def _bracket(pools: list[_Pool], free: Choice, size: int, budget: float, effort: Effort) -> Choice:
    """Bisect on the price, proposing the best menus at each; returns the better end of the bracket."""
    space = pools[0].space
    everyone = pooled([pool.sample for pool in pools], 4_000)
    price = float(np.clip(allocate(space, everyone, budget).price, 0.01, HIGHEST_SEARCH_PRICE))
    low, high, over, under = 0.0, np.inf, free, free
    searches = 0
    while searches < _MOST_ROUNDS and price < PROHIBITIVE_PRICE and low < high * (1 - 1e-3):
        found = []
        for pool, dearer, cheaper in zip(pools, over, under, strict=True):
            if searches < 2:
                menus = search(space.at({BUDGET: price}), pool.sample, size, effort, pool.menus[dearer])
            else:
                menus = pool.climbed(np.array([pool.menus[dearer], pool.menus[cheaper]]), price)
            found.append(pool.add(menus)[0])
        if _joined(pools, tuple(found)).at(price)[1] > allowance(budget):
            low, over = price, tuple(found)
        else:
            high, under = price, tuple(found)
        searches += high < np.inf
        price = (low + high) / 2 if high < np.inf else price * (1.3 if price < 10 else 10)
    return max(over, under, key=lambda places: _bound(_joined(pools, places), budget))


def _combinations(pools: list[_Pool], chosen: Choice, budget: float, width: int) -> list[tuple[float, Choice]]:
    """The best few ways to take a menu from each pool, with their bounds: a beam search, a market at a time."""
    downgrades = [spend_curve.prices for pool in pools for spend_curve in pool.spend_curves]
    steps = np.unique(np.concatenate([prices[:: 1 + len(prices) // 1_000] for prices in downgrades]))
    prices = np.concatenate([[0], steps[:: 1 + len(steps) // 1_000], [10 * steps.max(initial=1e4)]])
    duals = [np.array([spend_curve.dual(prices) for spend_curve in pool.spend_curves]) for pool in pools]
    beam = {chosen: prices * allowance(budget) + _joined(pools, chosen).dual(prices)}
    for market in list(range(len(pools))) * min(len(pools), 2):
        table = duals[market]
        rests = {(way[:market], way[market + 1 :]): total - table[way[market]] for way, total in beam.items()}
        bounds = np.array([(rest + table).min(axis=1) for rest in rests.values()])
        others, beam = list(rests.items()), {}
        for index in np.argsort(-bounds, axis=None, kind="stable")[:width]:
            row, place = divmod(int(index), len(table))
            (before, after), rest = others[row]
            beam[(*before, place, *after)] = rest + table[place]
    ways = [(_bound(_joined(pools, way), budget), way) for way in dict.fromkeys([chosen, *beam])]
    return sorted(ways, key=lambda pair: -pair[0])


def _propose_neighbours(pools: list[_Pool], chosen: Choice, budget: float, effort: Effort) -> None:
    spend_curve = _joined(pools, chosen)
    price = min(spend_curve.clearing_price(budget), HIGHEST_SEARCH_PRICE)
    prices = (price or 0.1) * _NEARBY_PRICES
    for pool, place in zip(pools, chosen, strict=True):
        rest = prices * budget + spend_curve.dual(prices) - pool.spend_curves[place].dual(prices)
        menu = pool.menus[place]
        swaps = _best_swaps(pool, menu, price, prices, rest, effort)
        # Just under the price, so that the customers at the margin still pull on their offers.
        climbed = pool.climbed(np.concatenate([menu[None], swaps[:2]]), price * (1 - 1e-4))
        halfway = np.where(np.isnan(climbed[0] - menu), menu, (climbed[0] + menu) / 2)
        pool.add(np.concatenate([swaps, climbed, halfway[None]]))


def _best_swaps(pool: _Pool, menu: Array, price: float, prices: Array, rest: Array, effort: Effort) -> Array:
    """The menus one swap away with the best bounds, given the `rest` of the dual at each of `prices`."""
    space, subsample = pool.space, pool.sample.head(effort.rows // 2)
    offers, weights = candidate_offers(space.at({BUDGET: price}), subsample, len(menu)), subsample.weights
    profits, costs = profits_and_costs(space, menu, subsample.matrix)
    new_profits, new_costs = profits_and_costs(space, offers, subsample.matrix)
    duals = np.empty((len(menu), len(offers), len(prices)))
    for column, trial in enumerate(prices):
        current, new = profits - trial * costs, (new_profits - trial * new_costs)[OFFERED]
        for slot in range(len(menu)):
            duals[slot, :, column] = np.maximum(new, np.delete(current, slot + 1, axis=0).max(axis=0)) @ weights
    best = np.argsort(-(rest + duals).min(axis=-1), axis=None, kind="stable")[: effort.swaps]
    swaps = np.repeat(menu[None], len(best), axis=0)
    swaps[np.arange(len(best)), best // len(offers)] = offers[best % len(offers)]
    return swaps


def _topped_up(pools: list[_Pool], ways: list[tuple[float, Choice]], budget: float) -> list[AssignmentRule]:
    """Among few customers the menus with the best bound may not be the best in whole customers, so try several."""
    rules = _rules(pools, ways[0][1], budget)
    profit = float(_joined(pools, ways[0][1]).at(rules[0].shadow_price)[0])
    for bound, places in ways:
        if bound - profit <= _WORTH_TOPPING_UP * abs(profit):
            break
        plain = _rules(pools, places, budget)
        topped, earned = top_up(pools[0].space, plain, [pool.sample for pool in pools], budget)
        if earned > profit:
            rules, profit = topped, earned
    return rules


def _joined(pools: list[_Pool], places: Choice) -> SpendCurve:
    spend_curves = [pool.spend_curves[place] for pool, place in zip(pools, places, strict=True)]
    return spend_curves[0] if len(spend_curves) == 1 else SpendCurve.joined(spend_curves)


def _bound(spend_curve: SpendCurve, budget: float) -> float:
    """The profit within the budget if the last customer could be served in part."""
    price = spend_curve.clearing_price(budget)
    if price == PROHIBITIVE_PRICE:
        return -np.inf
    profit, spend = spend_curve.at(price)
    return float(profit + price * (budget - spend))


def _rules(pools: list[_Pool], places: Choice, budget: float) -> list[AssignmentRule]:
    price = _joined(pools, places).clearing_price(budget)
    return [AssignmentRule(pool.menus[place], {BUDGET: price}) for pool, place in zip(pools, places, strict=True)]
