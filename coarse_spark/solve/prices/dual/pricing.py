"""The `Pricing` of any limits, by the dual of the transport problem."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from coarse_spark.core import Array, AssignmentRule, MarketGroup, OfferSpace, Sample
from coarse_spark.core.offers import padded
from coarse_spark.core.prices.dual import PricedMenus, money_scale_of
from coarse_spark.core.tasks import Task
from coarse_spark.solve.lloyd_passes import Solution
from coarse_spark.solve.prices.dual.full import full_within_limits
from coarse_spark.solve.prices.dual.menu_search import ROUGH_TOLERANCE, SECONDS_PER_SLOT, MenuSearch
from coarse_spark.solve.prices.dual.mixing import mix
from coarse_spark.solve.prices.dual.passes import LimitedMenus, keep_limits
from coarse_spark.solve.prices.dual.search import (
    FINE_ROWS,
    conflicting,
    full_rules,
    is_split,
    limited_menus,
    price_every_offer,
    search_under_limits,
    subsamples,
)
from coarse_spark.solve.prices.dual.segments import MixedSegments
from coarse_spark.solve.prices.interface import Assigns, Full, MenuRequest, Pricing, Proposal, Search, SegmentOffers
from coarse_spark.solve.prices.one_price.full import full_within_budget
from coarse_spark.spark.customers import Passes
from coarse_spark.spark.queries import Analysis

_GIVEN_TOLERANCE = ROUGH_TOLERANCE / 10  # of a given menu's value, in the search for its prices on the samples


class DualPricing(Pricing):
    """The `Pricing` of any caps and floors, budgets among them. Its methods are documented there."""

    search_tidies = True

    def __init__(self, group: MarketGroup, samples: Sequence[Sample]) -> None:
        super().__init__(group, samples)
        self._long_menus: dict[object, PricedMenus] = {}

    def search(self, request: MenuRequest) -> Search:
        """Search locally among menus, and judge each by its dual."""
        starts = [request.starts.get(market) for market in self.group.markets]
        limits = self.group.limits
        full = self._long_menu(request.space)
        space = request.space
        work = partial(search_under_limits, space, self.samples, request.size, limits, full, starts, request.is_rough)
        stays_on_driver = is_split(self.samples, limits)
        if stays_on_driver:
            work = partial(work, run_tasks=request.run_tasks)
        task = Task(work, SECONDS_PER_SLOT * request.size * len(self.samples), stays_on_driver)
        return Search([self], task, lambda search: [_DualProposal(self, search, may_change_menus=True)])

    def with_menus(self, space: OfferSpace, menus: Sequence[Array], earlier: Sequence[Solution] = ()) -> Proposal:
        """Solve the menus' dual. They are padded to one length, and an offer not worth its floor is made vacant."""
        limits = self.group.limits
        size = max(1, *map(len, menus))
        padded_menus = np.array([padded(menu, size) for menu in menus])
        money_scale = money_scale_of(space, self.samples)
        search = MenuSearch(space, subsamples(self.samples, FINE_ROWS), limits, money_scale, _GIVEN_TOLERANCE)
        search.consider(padded_menus, np.zeros(len(limits.amounts(padded_menus))))
        if limits.floors:
            search.drop_offers()
        return _DualProposal(self, search, may_change_menus=False)

    def conflicting(self, space: OfferSpace, size: int) -> list[str]:
        """Leave out each limit without which the rest still cannot hold."""
        return conflicting(space, self.samples, size, self.group.limits)

    def full_personalisation(self, space: OfferSpace) -> Analysis[dict[int, Full]]:
        """Bound it by the samples' prices. Floors do not apply to it, so without caps there are none to find."""
        if not self.group.limits.caps:
            return full_within_budget(space.for_full_personalisation(), self.group.markets, np.inf, np.zeros(1))
        return full_within_limits(space.for_full_personalisation(), self.group, self.samples, self._long_menu(space))

    def sampled_full_profit(self, space: OfferSpace) -> float:
        """Take the value of a very long menu."""
        return self._long_menu(space).value

    def full_policies(self, space: OfferSpace) -> list[list[tuple[float, Assigns]]]:
        """Take the rules of a very long menu."""
        rules, _ = full_rules(space, self.samples, self.group.limits, self._long_menu(space))
        return [[(1.0, rule)] for rule in rules]

    def blanket_offers(self, space: OfferSpace, sums: Array) -> list[list[tuple[float, Array]]]:
        """Treat each market as a segment."""
        sums_by_market = list(sums[:, None])  # each (1, W)
        mixes = mix(space, sums_by_market, self.group.limits)
        if not mixes:  # then it need keep only the limits that making no offer keeps
            caps = tuple(replace(cap, amount=max(cap.amount, 0.0)) for cap in self.group.limits.caps)
            mixes = mix(replace(space, allow_no_offer=True), sums_by_market, replace(self.group.limits, caps=caps))
        assert mixes
        return [list(zip(market_mix.shares[:, 0].tolist(), market_mix.offers, strict=True)) for market_mix in mixes]

    def segment_offers(self, space: OfferSpace, sums: Sequence[Array], fixed: Array | None = None) -> SegmentOffers:
        """Solve a linear programme."""
        return MixedSegments(space, self.group, sums, fixed)

    def _long_menu(self, space: OfferSpace) -> PricedMenus:
        """What `price_every_offer` gives. It is slow, and the search for every size of menu starts from it."""
        key = (space.for_full_personalisation(), tuple(space.prices.items()))  # spaces compare without their prices
        if key not in self._long_menus:
            self._long_menus[key] = price_every_offer(space, self.samples, self.group.limits)
        return self._long_menus[key]


@dataclass(frozen=True, eq=False)
class _DualProposal(Proposal):
    """A finished search. If it `may_change_menus`, its runners-up may replace the best among few customers."""

    pricing: DualPricing
    search: MenuSearch
    may_change_menus: bool

    def sampled_rules(self) -> list[AssignmentRule]:
        return self.search.rules(self.pricing.samples)

    @classmethod
    def settle(cls, passes: Passes, proposals: Sequence["_DualProposal"]) -> list[list[Solution]]:
        by_proposal = [proposal._limited_menus() for proposal in proposals]
        keep_limits(passes, [menus for parts in by_proposal for menus in parts])
        return [_joined_solutions(parts) for parts in by_proposal]

    def _limited_menus(self) -> list[LimitedMenus]:
        """One for the group; or one for each market, if they share no limit, so that none waits for another's luck."""
        search = self.search
        group = self.pricing.group
        samples = self.pricing.samples
        are_whole = all(sample.is_whole for sample in samples)
        if len(samples) > 1 and not group.limits.are_shared and not are_whole:
            return [self._of_market(place) for place in range(len(samples))]
        if self.may_change_menus:
            return [limited_menus(search, group, samples)]
        return [LimitedMenus(search.space, group, samples, search.best, search.money_scale)]

    def _of_market(self, place: int) -> LimitedMenus:
        search = self.search
        group = self.pricing.group
        sample = self.pricing.samples[place]
        menus = search.best.menus[[place]]
        prices = search.best.prices[group.limits.places(place, menus.shape[1])]
        start = PricedMenus(menus, prices, float(sample.values(search.space, menus)[0]))
        alone = MarketGroup((group.markets[place],), group.limits.of_market(place))
        return LimitedMenus(search.space, alone, [sample], start, search.money_scale)


def _joined_solutions(parts: Sequence[LimitedMenus]) -> list[Solution]:
    """Every market's solution, or none if some market cannot keep its limits."""
    if not all(menus.solutions for menus in parts):
        return []
    return [solution for menus in parts for solution in menus.solutions or []]
