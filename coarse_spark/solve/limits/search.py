"""Choosing menus under several limits, on the samples: where the search starts, and which menus go on to the passes."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from coarse_spark.core import OFFERED, Array, AssignmentRule, Limits, MarketGroup, OfferSpace, Sample, is_vacant
from coarse_spark.core.menus.candidates import candidate_offers, every_offer, offer_grid
from coarse_spark.core.menus.search import search_markets
from coarse_spark.core.offers import menu_order, padded
from coarse_spark.core.prices.dual import JITTER, Dual, Priced, money_scale_of
from coarse_spark.core.sample import pooled
from coarse_spark.solve.limits.menu_search import (
    FEW_MARKETS,
    MOST_TRIED,
    QUICK,
    ROUGH,
    ROUGH_ROWS,
    MenuSearch,
    menus_key,
)
from coarse_spark.solve.limits.passes import LimitedMenus
from coarse_spark.spark.sampling import fair_share

FINE_ROWS = 24_000  # of all markets together, to settle the best few menus
_FEWEST_ROWS = 400  # of each market
_FINE = 3e-6  # the tolerance of a menu's value there
_WORTH_TRYING = 2e-4  # of the profit, that another menu must promise to add


def subsamples(samples: Sequence[Sample], rows: int) -> list[Sample]:
    each = fair_share(list(map(len, samples)), rows, rows)
    return [sample.head(max(each, _FEWEST_ROWS)) for sample in samples]


def price_every_offer(space: OfferSpace, samples: Sequence[Sample], limits: Limits) -> Priced:
    """With a menu so long that it stands for full personalisation. No floor applies to it."""
    space = space.for_full_personalisation()
    samples, limits, money_scale = (
        subsamples(samples, ROUGH_ROWS),
        replace(limits, floors=()),
        money_scale_of(space, samples),
    )
    everyone, prices = replace(samples[0], matrix=pooled(samples, ROUGH_ROWS).T), np.zeros(len(limits.caps))
    for heat in (0.01, 0.002)[: 1 + (every_offer(space) is None)]:
        offers = candidate_offers(space.at(limits.priced(0, prices)), everyone, 1)
        if every_offer(space) is None:
            offers = np.concatenate([offers, offer_grid(space, 6)])
        offers = offers[np.unique(np.nan_to_num(offers, nan=np.inf), axis=0, return_index=True)[1]]
        menus = np.repeat(offers[None, ~is_vacant(offers)], len(samples), axis=0)
        priced = Dual(space, samples, limits, menus, money_scale).solve(prices, ROUGH, heat)
        prices = priced.prices
    return priced


def full_rules(space: OfferSpace, samples: Sequence[Sample], limits: Limits) -> tuple[list[AssignmentRule], Array]:
    """Full personalisation within the caps, as nearly as a menu can give it; and the caps' prices.

    The rules are to be applied in `space.for_full_personalisation()`.
    """
    space = space.for_full_personalisation()
    wide, money_scale, limits = (
        price_every_offer(space, samples, limits),
        money_scale_of(space, samples),
        replace(limits, floors=()),
    )
    is_taken = np.sum(wide.sums, axis=0)[OFFERED, space.layout.count] > 1e-6
    menus = wide.menus[:, is_taken] if is_taken.any() else wide.menus
    dual = Dual(space, subsamples(samples, FINE_ROWS // 2), limits, menus, money_scale, JITTER * money_scale)
    prices = dual.solve(wide.prices, 1e-7, 1e-3).prices
    return limits.rules(menus, prices, JITTER * money_scale), prices


def search_under_limits(
    space: OfferSpace,
    samples: Sequence[Sample],
    size: int,
    limits: Limits,
    starts: Sequence[Array | None] = (),
    is_rough: bool = False,
) -> MenuSearch:
    """`starts` has a menu for each market, which is tried as well."""
    money_scale, wide = money_scale_of(space, samples), price_every_offer(space, samples, limits)
    # A little under the prices, so that the customers at the margin still pull on their offers.
    spaces = [space.at(limits.priced(market, 0.99 * wide.prices)) for market in range(len(samples))]
    focused = list(map(_focused, [space.at(limits.priced(m, 0.7 * wide.prices)) for m in range(len(samples))], samples))
    search = MenuSearch(space, subsamples(focused, ROUGH_ROWS), limits, money_scale, ROUGH)
    effort, prices = QUICK.shared_among(len(samples)), np.append(wide.prices, np.zeros(len(limits.floors) * size))
    takers = np.array(wide.sums)[:, OFFERED, space.layout.count]
    for sizes in _first_sizes(takers.sum(axis=1), limits, size, space.allow_no_offer):
        trios = zip(spaces, search.samples, sizes, strict=True)
        found = [search_markets(at, [own], n, effort, [None])[0][0] if n else space.vacant(0) for at, own, n in trios]
        popular = [wide.menus[m][np.argsort(-takers[m], kind="stable")[:n]] for m, n in enumerate(sizes)]
        for menus in (found, popular):
            priced = search.consider(
                np.array([padded(menu, size) for menu in menus]), prices, np.inf if menus is found else 0.02
            )
            if limits.floors and menus is found:  # a floor moves the levels far from where the prices alone put them
                search.climb_levels(priced)
    if starts and all(start is not None for start in starts):
        search.consider(np.array([padded(np.asarray(menu), size) for menu in starts]), prices, margin=0.02)
    search.improve()
    if not is_rough:
        rough, search = search, MenuSearch(space, subsamples(focused, FINE_ROWS), limits, money_scale, _FINE)
        for place, priced in enumerate(rough.ranked()[: 3 if len(samples) <= FEW_MARKETS else 1]):
            search.consider(priced.menus, priced.prices, margin=0.0 if place else np.inf)
        search.improve(swaps=space.has_listed_levels)
    search.tidy()
    return search


def conflicting(space: OfferSpace, samples: Sequence[Sample], size: int, limits: Limits) -> list[str]:
    """Of limits that cannot all hold, the keys of as few as still cannot."""
    for key in limits.keys:
        fewer = limits.without(key)
        if fewer.keys and not search_under_limits(space, samples, size, fewer, is_rough=True).best.is_feasible:
            limits = fewer
    return limits.keys


def limited_menus(search: MenuSearch, group: MarketGroup, samples: Sequence[Sample]) -> LimitedMenus:
    """The best menus, ready for the passes. Among few customers those with the best bound may not be the best in
    whole customers, so others are tried while their bounds allow."""
    best = LimitedMenus(search.space, group, samples, search.best, search.money_scale)
    if not all(sample.is_whole for sample in samples):
        return best
    others = [priced.menus for priced in search.ranked()[1:]] if (every := search.every_menu()) is None else list(every)
    bounds = search.bounds(np.array(others), search.best.prices) if others else np.zeros(0)
    if search.space.allow_no_offer and not best.solutions:  # which keeps every limit
        nothing = search.priced(np.nan * search.best.menus, 0 * search.best.prices, -np.inf)
        best = LimitedMenus(search.space, group, samples, nothing, search.money_scale)
    tries = MOST_TRIED if sum(map(len, samples)) <= ROUGH_ROWS else 0 if best.solutions else 3
    for place in np.argsort(-bounds, kind="stable")[: 10 * MOST_TRIED]:
        to_beat = best.profit + _WORTH_TRYING * abs(best.profit) if best.solutions else -np.inf
        if min(bounds[place], search.best.value) <= to_beat or not tries:
            break
        menus = np.array([search.space.readable(menu[menu_order(menu)]) for menu in others[place]])
        if (
            menus_key(menus) != menus_key(search.best.menus)
            and (priced := search.priced(menus, None, to_beat)).is_feasible
        ):
            other, tries = LimitedMenus(search.space, group, samples, priced, search.money_scale), tries - 1
            best = other if other.profit > best.profit else best
    return best


def _first_sizes(takers: Array, limits: Limits, size: int, may_be_empty: bool) -> list[tuple[int, ...]]:
    """The numbers of offers to start from, by market: as many as its `takers` could fill to their floors, and fewer."""
    if not limits.floors:
        return [(size,) * len(takers)]
    filled = takers / limits.floors * (1 + 1e-3)
    most, short = np.minimum(filled.astype(int), size), np.flatnonzero(filled < 1)
    # The markets that cannot fill one offer may do so with the takers of the others like them.
    joined = most + np.isin(
        np.arange(len(most)), short[np.argsort(-filled[short], kind="stable")[: int(filled[short].sum())]]
    )
    tried = (joined, most, (joined + 1) // 2, np.minimum(joined, 2), np.minimum(joined, 1))
    return list(dict.fromkeys(tuple(np.maximum(sizes, not may_be_empty).tolist()) for sizes in tried))


def _focused(space: OfferSpace, sample: Sample) -> Sample:
    """Where tight limits leave offers for few customers, most of a head should be of those."""
    is_served = space.ideal(sample.matrix.T)[1] > 0
    return sample.thinned(np.where(is_served, 1, np.clip(is_served.mean(), 0.02, 1))) if is_served.any() else sample
