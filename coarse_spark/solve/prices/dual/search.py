"""Choosing menus under several limits, on the samples: where the search starts, and which menus go on to the passes."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from coarse_spark.core import OFFERED, Array, AssignmentRule, Limits, MarketGroup, OfferSpace, Sample, is_vacant
from coarse_spark.core.menus.candidates import candidate_offers, every_offer, offer_grid
from coarse_spark.core.menus.search import search_markets
from coarse_spark.core.offers import menu_order, padded
from coarse_spark.core.prices.dual import JITTER, Dual, PricedMenus, money_scale_of
from coarse_spark.core.sample import pooled
from coarse_spark.core.tasks import RunTasks, Task, run_here
from coarse_spark.solve.prices.dual.menu_search import (
    FEW_MARKETS,
    FINE_TEMPERATURE,
    JUST_UNDER,
    MOST_TRIED,
    MOST_TRIED_ALONE,
    MOST_TRIED_OF_ALL,
    NEAR_TEMPERATURE,
    QUICK_EFFORT,
    ROUGH_ROWS,
    ROUGH_TOLERANCE,
    SECONDS_PER_SLOT,
    START_TEMPERATURE,
    MenuSearch,
    menus_key,
)
from coarse_spark.solve.prices.dual.passes import LimitedMenus
from coarse_spark.spark.sampling import fair_share

FINE_ROWS = 24_000  # of all markets together, to settle the best few menus
_FINE_TOLERANCE = 3e-6  # of a menu's value on those rows
_FINALISTS = 3  # the best menus of the rough search, which are priced on those rows
_FEWEST_ROWS = 400  # of each market
_WORTH_TRYING = 2e-4  # of the profit, that another menu must promise to add
_LAST_TRIES = 3  # other menus tried among many customers, where the best cannot keep the limits
_START_MARGIN = 0.02  # of the best value: a further start that falls short by more is given up
_FILL_TOLERANCE = 1e-3  # takers who miss a floor by this share still count as filling it
_FOCUS_PRICES = 0.7  # of the prices: customers who would be served at these are sampled more densely
_LEAST_UNSERVED_CHANCE = 0.02  # of keeping each of the others

_FULL_ROWS = FINE_ROWS // 2  # fewer for full personalisation, as each row meets a very long menu
_GRID_LEVELS = 6  # of each type, on the menu that stands for full personalisation
_NOBODY = 1e-6  # an offer with no more takers than this is left off that menu
_FULL_TOLERANCE = 1e-7  # of that menu's value


@dataclass(frozen=True)
class _Breadth:
    """How far a search goes.

    Attributes:
        fine_rows: The rows on which its best few menus are settled, or 0 to stop at the rough search.
        first_sizes: Under floors, how many of `_first_sizes` it starts from. None means all.
        most_tried: The most changes that it prices in a round.
    """

    fine_rows: int
    first_sizes: int | None = None
    most_tried: int = MOST_TRIED


def subsamples(samples: Sequence[Sample], rows: int) -> list[Sample]:
    """The head of each market's sample, with about `rows` in all, unless that leaves a market too few."""
    each = fair_share(list(map(len, samples)), rows, rows)
    return [sample.head(max(each, _FEWEST_ROWS)) for sample in samples]


def price_every_offer(space: OfferSpace, samples: Sequence[Sample], limits: Limits) -> PricedMenus:
    """Price a menu so long that it stands for full personalisation.

    Args:
        space: The offer types and their curves.
        samples: One for each market.
        limits: The limits to keep. No floor applies to this menu.

    Returns:
        That menu, the same for every market, with the caps' prices.
    """
    space = space.for_full_personalisation()
    money_scale = money_scale_of(space, samples)
    samples = subsamples(samples, ROUGH_ROWS)
    limits = replace(limits, floors=())
    everyone = replace(samples[0], matrix=pooled(samples, ROUGH_ROWS).T)
    prices = np.zeros(len(limits.caps))
    has_continuous_levels = every_offer(space) is None
    temperatures = [START_TEMPERATURE]
    if has_continuous_levels and limits.caps:  # they depend on the prices, so are chosen again at the first ones found
        temperatures.append(NEAR_TEMPERATURE)
    for temperature in temperatures:
        offers = candidate_offers(space.with_prices(limits.priced(0, prices)), everyone, 1)
        if has_continuous_levels:
            offers = np.concatenate([offers, offer_grid(space, _GRID_LEVELS)])
        _, distinct = np.unique(np.nan_to_num(offers, nan=np.inf), axis=0, return_index=True)
        offers = offers[distinct]
        menus = np.repeat(offers[None, ~is_vacant(offers)], len(samples), axis=0)
        priced = Dual(space, samples, limits, menus, money_scale).solve(prices, ROUGH_TOLERANCE, temperature)
        prices = priced.prices
    return priced


def full_rules(
    space: OfferSpace, samples: Sequence[Sample], limits: Limits, full: PricedMenus
) -> tuple[list[AssignmentRule], Array]:
    """Find full personalisation within the caps, as nearly as a menu can give it.

    Args:
        space: The offer types and their curves.
        samples: One for each market.
        limits: The limits, whose floors are ignored.
        full: What `price_every_offer` gives for these.

    Returns:
        A rule for each market, to be applied in `space.for_full_personalisation()`; and the caps' prices.
    """
    space = space.for_full_personalisation()
    money_scale = money_scale_of(space, samples)
    jitter = JITTER * money_scale
    limits = replace(limits, floors=())
    is_taken = np.sum(full.sums, axis=0)[OFFERED, space.layout.count] > _NOBODY
    menus = full.menus[:, is_taken] if is_taken.any() else full.menus
    dual = Dual(space, subsamples(samples, _FULL_ROWS), limits, menus, money_scale, jitter)
    prices = dual.solve(full.prices, _FULL_TOLERANCE, FINE_TEMPERATURE).prices
    return limits.rules(menus, prices, jitter), prices


def search_under_limits(
    space: OfferSpace,
    samples: Sequence[Sample],
    size: int,
    limits: Limits,
    full: PricedMenus,
    starts: Sequence[Array | None] = (),
    is_rough: bool = False,
    run_tasks: RunTasks = run_here,
) -> MenuSearch:
    """Search for the menus that earn most within the limits: on few rows, and then the best few on more.

    Args:
        space: The offer types and their curves.
        samples: One for each market.
        size: L, the most offers on a menu.
        limits: The limits to keep.
        full: What `price_every_offer` gives for these. It does not depend on the size.
        starts: A menu for each market, which is tried as well unless one is None.
        is_rough: Whether to stop after the search on few rows.
        run_tasks: Runs the searches of single markets, where `is_split`.

    Returns:
        The search, with its best menus tidied.
    """
    if is_split(samples, limits) and not limits.are_shared:
        return _search_apart(space, samples, size, limits, starts, is_rough, run_tasks)
    breadth = _Breadth(fine_rows=0 if is_rough else FINE_ROWS)
    return _search_together(space, samples, size, limits, full, starts, breadth, run_tasks)


def is_split(samples: Sequence[Sample], limits: Limits) -> bool:
    """Whether the search takes these markets one by one: if they are many, or share no limit and are not tiny."""
    if len(samples) > FEW_MARKETS:
        return True
    return len(samples) > 1 and not limits.are_shared and sum(map(len, samples)) > ROUGH_ROWS


def _search_apart(
    space: OfferSpace,
    samples: Sequence[Sample],
    size: int,
    limits: Limits,
    starts: Sequence[Array | None],
    is_rough: bool,
    run_tasks: RunTasks,
) -> MenuSearch:
    """`search_under_limits` for markets that share no limit. Each is a task, and their results are put together."""
    fine_rows = FINE_ROWS // len(samples)
    breadth = _Breadth(fine_rows=0 if is_rough or fine_rows <= ROUGH_ROWS else fine_rows)
    if len(samples) > FEW_MARKETS:
        breadth = replace(breadth, first_sizes=1, most_tried=MOST_TRIED_ALONE)
    tasks = []
    for market, (sample, start) in enumerate(zip(samples, starts or [None] * len(samples), strict=True)):
        market_limits = limits.of_market(market)
        slots = _fillable_slots(space, sample, market_limits, size)
        fitting_start = start if start is not None and len(start) <= slots else None
        work = partial(_search_market, space, sample, slots, market_limits, fitting_start, breadth)
        tasks.append(Task(work, SECONDS_PER_SLOT * slots))
    by_market: list[PricedMenus] = list(run_tasks(tasks))

    menus = np.array([padded(priced.menus[0], size) for priced in by_market])
    prices = np.zeros(len(limits.amounts(menus)))
    sums = []
    for market, priced in enumerate(by_market):
        slots = priced.menus.shape[1]
        prices[limits.places(market, size)[: len(priced.prices)]] = priced.prices
        sums += [np.pad(market_sums, ((0, size - slots), (0, 0))) for market_sums in priced.sums]
    value = sum(priced.value for priced in by_market)
    is_feasible = all(priced.is_feasible for priced in by_market)
    search = MenuSearch(space, subsamples(samples, FINE_ROWS), limits, money_scale_of(space, samples), _FINE_TOLERANCE)
    search.record(PricedMenus(menus, prices, value, sums if len(sums) == len(samples) else [], is_feasible))
    return search


def _fillable_slots(space: OfferSpace, sample: Sample, limits: Limits, size: int) -> int:
    """How many offers a market has the customers to fill to its floor, from 1 to `size`."""
    if not limits.floors:
        return size
    customers = sample.market_customers or sample.weights @ sample.matrix[space.layout.count]
    return int(np.clip(customers // limits.floors[0], 1, size))


def _search_market(
    space: OfferSpace,
    sample: Sample,
    size: int,
    limits: Limits,
    start: Array | None,
    breadth: _Breadth,
) -> PricedMenus:
    """One market's best menu within its own limits, tidied. If the plain search's keeps them, no other can beat it."""
    plain = _plain_menu(space, sample, size, limits, start)
    if plain is not None:
        head = sample.head(breadth.fine_rows or ROUGH_ROWS)
        search = MenuSearch(space, [head], limits, money_scale_of(space, [sample]), ROUGH_TOLERANCE)
        if search.consider(plain, np.zeros(len(limits.amounts(plain)))).is_feasible:
            search.tidy()
            return search.best
    full = price_every_offer(space, [sample], limits)
    return _search_together(space, [sample], size, limits, full, [start], breadth).best


def _plain_menu(space: OfferSpace, sample: Sample, size: int, limits: Limits, start: Array | None) -> Array | None:
    """The (1, L, D) best menu without limits, if it happens to keep them. A search of few rows shows if it may."""
    row_counts = [ROUGH_ROWS, len(sample)] if len(sample) > ROUGH_ROWS else [len(sample)]
    for rows in row_counts:
        menus = search_markets(space, [sample.head(rows)], size, QUICK_EFFORT, [start])[0][:1]
        uses, _ = limits.uses(space, menus, list(sample.sums(space.scoring(menus))))
        if (uses > limits.amounts(menus)).any():
            return None
    return menus


def _search_together(
    space: OfferSpace,
    samples: Sequence[Sample],
    size: int,
    limits: Limits,
    full: PricedMenus,
    starts: Sequence[Array | None],
    breadth: _Breadth,
    run_tasks: RunTasks = run_here,
) -> MenuSearch:
    """`search_under_limits` with all the markets in one dual."""
    money_scale = money_scale_of(space, samples)
    focused = [
        _focused(space.with_prices(limits.priced(market, _FOCUS_PRICES * full.prices)), sample)
        for market, sample in enumerate(samples)
    ]
    search = MenuSearch(space, subsamples(focused, ROUGH_ROWS), limits, money_scale, ROUGH_TOLERANCE, run_tasks)
    _consider_starts(search, full, size, starts, breadth.first_sizes)
    search.improve(most_tried=breadth.most_tried)
    if breadth.fine_rows:
        finalists = search.ranked()[:_FINALISTS] if len(samples) <= FEW_MARKETS else [search.best]
        search = MenuSearch(
            space, subsamples(focused, breadth.fine_rows), limits, money_scale, _FINE_TOLERANCE, run_tasks
        )
        for priced in finalists:
            search.consider(priced.menus, priced.prices)
        search.improve(swaps=space.has_listed_levels)
    search.tidy()
    return search


def _consider_starts(
    search: MenuSearch, full: PricedMenus, size: int, starts: Sequence[Array | None], most_sizes: int | None
) -> None:
    """Price the first menus: the plain search's at the prices of `full`, its most taken offers, and `starts`."""
    space = search.space
    limits = search.limits
    priced_spaces = [
        space.with_prices(limits.priced(market, JUST_UNDER * full.prices)) for market in range(len(search.samples))
    ]
    effort = QUICK_EFFORT.shared_among(len(search.samples))
    prices = np.append(full.prices, np.zeros(len(limits.floors) * size))  # each slot's floor starts with no subsidy
    takers = np.array(full.sums)[:, OFFERED, space.layout.count]  # (M, offers)
    hopeless: list[tuple[int, ...]] = []  # sizes whose best menus earn too little even without their floors
    first_sizes = _first_sizes(takers.sum(axis=1), limits, size, space.allow_no_offer)
    for turn, sizes in enumerate(first_sizes[:most_sizes]):
        if any(np.less_equal(sizes, larger).all() for larger in hopeless):
            continue
        searched = []
        popular = []
        for market, (priced_space, sample, count) in enumerate(zip(priced_spaces, search.samples, sizes, strict=True)):
            menu = search_markets(priced_space, [sample], count, effort, [None])[0][0] if count else space.vacant(0)
            searched.append(padded(menu, size))
            most_taken = np.argsort(-takers[market], kind="stable")[:count]
            popular.append(padded(full.menus[market][most_taken], size))
        if turn and search.best.is_feasible and search.bounds(np.array([searched]), prices)[0] < search.best.value:
            hopeless.append(sizes)
            continue
        priced = search.consider(np.array(searched), prices, margin=np.inf)
        if limits.floors:  # a floor moves the levels far from where the prices alone put them
            search.climb_levels(priced)
        search.consider(np.array(popular), prices, margin=_START_MARGIN)
    if starts and all(start is not None for start in starts):
        search.consider(np.array([padded(np.asarray(menu), size) for menu in starts]), prices, margin=_START_MARGIN)


def conflicting(space: OfferSpace, samples: Sequence[Sample], size: int, limits: Limits) -> list[str]:
    """Find which limits conflict, by leaving out each one without which the rest still cannot hold.

    Args:
        space: The offer types and their curves.
        samples: One for each market.
        size: L, the most offers on a menu.
        limits: Limits that cannot all hold.

    Returns:
        The config keys of as few of them as still cannot.
    """
    for key in limits.keys:
        fewer = limits.without(key)
        if not fewer.keys:
            continue
        full = price_every_offer(space, samples, fewer)
        if not search_under_limits(space, samples, size, fewer, full, is_rough=True).best.is_feasible:
            limits = fewer
    return limits.keys


def limited_menus(search: MenuSearch, group: MarketGroup, samples: Sequence[Sample]) -> LimitedMenus:
    """Choose the menus that go on to the passes.

    Among few customers those with the best bound may not be the best in whole customers, so others are tried while
    their bounds allow.

    Args:
        search: The finished search.
        group: Its markets and their limits.
        samples: One for each of those markets.

    Returns:
        The best menus, ready for the passes.
    """
    best = LimitedMenus(search.space, group, samples, search.best, search.money_scale)
    if not all(sample.is_whole for sample in samples):
        return best

    all_menus = search.every_menu()
    others = [priced.menus for priced in search.ranked()[1:]] if all_menus is None else list(all_menus)
    bounds = search.bounds(np.array(others), search.best.prices) if others else np.zeros(0)
    if search.space.allow_no_offer and not best.solutions:  # offering nothing keeps any limit but a least total
        nothing = search.priced(np.nan * search.best.menus, 0 * search.best.prices, -np.inf)
        best = LimitedMenus(search.space, group, samples, nothing, search.money_scale)

    if sum(map(len, samples)) <= ROUGH_ROWS:
        tries = MOST_TRIED
    elif best.solutions:
        tries = 0
    else:
        tries = _LAST_TRIES
    for index in np.argsort(-bounds, kind="stable")[:MOST_TRIED_OF_ALL]:
        to_beat = best.profit + _WORTH_TRYING * abs(best.profit) if best.solutions else -np.inf
        if min(bounds[index], search.best.value) <= to_beat or tries == 0:
            break
        menus = np.array([search.space.readable(menu[menu_order(menu)]) for menu in others[index]])
        if menus_key(menus) == menus_key(search.best.menus):
            continue
        priced = search.priced(menus, None, to_beat)
        if priced.is_feasible:
            other = LimitedMenus(search.space, group, samples, priced, search.money_scale)
            tries -= 1
            if other.profit > best.profit:
                best = other
    return best


def _first_sizes(takers: Array, limits: Limits, size: int, may_be_empty: bool) -> list[tuple[int, ...]]:
    """List the starts' sizes, each with a number of offers for every market.

    Under floors, they are as many offers as each market's (M,) `takers` could fill to its floor, and then fewer.
    """
    if not limits.floors:
        return [(size,) * len(takers)]
    floors_filled = takers / limits.floors * (1 + _FILL_TOLERANCE)
    alone = np.minimum(floors_filled.astype(int), size)

    # The markets that cannot fill one offer may do so with the takers of the others like them.
    short = np.flatnonzero(floors_filled < 1)
    fullest_first = short[np.argsort(-floors_filled[short], kind="stable")]
    joined = alone.copy()
    joined[fullest_first[: int(floors_filled[short].sum())]] += 1

    fewest = 0 if may_be_empty else 1
    halved = (joined + 1) // 2
    tried = (joined, alone, halved, np.minimum(joined, 2), np.minimum(joined, 1))
    return list(dict.fromkeys(tuple(np.maximum(sizes, fewest).tolist()) for sizes in tried))


def _focused(space: OfferSpace, sample: Sample) -> Sample:
    """Thin out the customers who get no offer: where tight limits serve few, most of a head should be of those few."""
    is_served = space.ideal(sample.matrix.T)[1] > 0
    if not is_served.any():
        return sample
    unserved_chance = np.clip(is_served.mean(), _LEAST_UNSERVED_CHANCE, 1)
    return sample.thinned(np.where(is_served, 1, unserved_chance))
