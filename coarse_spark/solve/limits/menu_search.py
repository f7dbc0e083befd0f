"""A local search among menus, each judged by what it can earn within the limits at its own prices."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from coarse_spark.core import OFFERED, Array, AssignmentRule, Limits, OfferSpace, Sample, is_vacant
from coarse_spark.core.menus.candidates import Candidates, every_offer, nudges
from coarse_spark.core.menus.lloyd import lloyd_on_samples
from coarse_spark.core.menus.search import Effort, search_markets
from coarse_spark.core.offers import LEAST_GAIN, menu_order, padded
from coarse_spark.core.prices.dual import JITTER, Dual, Priced
from coarse_spark.solve.limits.levels import climb

ROUGH_ROWS, ROUGH = 3_000, 1e-4  # the rows searched, of all markets together, and the tolerance of a menu's value
FEW_MARKETS = 10  # with more, each is searched alone at the shared prices
MOST_TRIED = 40  # menus priced in a round of proposals
QUICK = Effort(rows=ROUGH_ROWS, swaps=6, rivals=1, proof=1e6)
_MOST_ROUNDS = 12
_ALL_MENUS_CELLS = 2e7  # menus times rows, up to which every menu of listed levels is bounded


def rules_on(
    space: OfferSpace, samples: Sequence[Sample], limits: Limits, start: Priced, money_scale: float
) -> list[AssignmentRule]:
    """The menus at the prices that keep the limits on these samples, to within a few rows."""
    priced = Dual(space, samples, limits, start.menus, money_scale, JITTER * money_scale).solve(start.prices, 0, 1e-3)
    return limits.rules(start.menus, priced.prices, JITTER * money_scale)


class MenuSearch:
    """The menus priced so far, each (M, L, D), and the `best` of them."""

    best: Priced

    def __init__(
        self, space: OfferSpace, samples: list[Sample], limits: Limits, money_scale: float, tolerance: float
    ) -> None:
        self.space, self.samples, self.limits, self.money_scale, self._tolerance = (
            space,
            samples,
            limits,
            money_scale,
            tolerance,
        )
        self._seen: dict[bytes, Priced] = {}
        self._climbed: set[bytes] = set()

    def ranked(self) -> list[Priced]:
        """Best first. The value of one that was given up on is only a bound."""
        others = sorted((p for p in self._seen.values() if p is not self.best), key=lambda priced: -priced.value)
        return [self.best, *others]

    def consider(self, menus: Array, prices: Array | None = None, margin: float = 0.0) -> Priced:
        """Price these, unless they prove to be over `margin` short of the best."""
        if menus_key(menus) not in self._seen:
            to_beat = self.best.value - min(margin, 1e30) * abs(self.best.value) if self._seen else -np.inf
            self._record(self.priced(menus, prices, to_beat))
        return self._seen[menus_key(menus)]

    def priced(self, menus: Array, prices: Array | None, to_beat: float, heat: float = 0.01) -> Priced:
        prices = self.best.prices * self.best.is_feasible if prices is None else prices
        if not self.space.allow_no_offer and is_vacant(menus).all(axis=1).any():
            return Priced(menus, prices, -np.inf)
        return Dual(self.space, self.samples, self.limits, menus, self.money_scale).solve(
            prices, self._tolerance, heat, to_beat
        )

    def rules(self, samples: Sequence[Sample]) -> list[AssignmentRule]:
        return rules_on(self.space, samples, self.limits, self.best, self.money_scale)

    def improve(self, swaps: bool = True) -> None:
        if self.limits.floors and not self.best.is_feasible:
            self.drop_offers()
        self.climb_levels(self.best)
        for _ in range(_MOST_ROUNDS if len(self.samples) <= FEW_MARKETS else 4 * swaps):
            before = self.best.value
            if len(self.samples) > FEW_MARKETS:
                self._try_each_alone()
            elif (proposals := self.every_menu()) is not None:
                self._try(proposals, 10 * MOST_TRIED)
                break
            else:
                self._try(np.array(list(self._neighbours(swaps))), MOST_TRIED)
            if not self.best.value > before + 3 * self._tolerance * abs(before):
                break

    def tidy(self) -> None:
        """Drop the offers that add next to nothing, round the levels, and put the slots in order."""
        self.drop_offers()
        menus = np.array(list(map(self.space.readable, self.space.rounded(self.best.menus))))
        self._prefer(menus, 1e-3)
        orders = np.array(list(map(menu_order, self.best.menus)))
        caps, subsidies = np.split(self.best.prices, [len(self.limits.caps)])
        subsidies = np.take_along_axis(subsidies.reshape(orders.shape), orders, 1) if len(subsidies) else subsidies
        menus = self.space.rounded(np.take_along_axis(self.best.menus, orders[..., None], 1))
        self.best = replace(self.best, menus=menus, prices=np.append(caps, subsidies))

    def drop_offers(self) -> None:
        """Those that add next to nothing, or whose floor costs more than they add."""
        if len(self.samples) > FEW_MARKETS:
            self._prefer(self._each_alone(swaps=False)[0], LEAST_GAIN)
            return
        takers = np.array(self.best.sums)[:, OFFERED, self.space.layout.count]
        for market, slot in zip(*np.unravel_index(np.argsort(takers, axis=None), takers.shape), strict=True):
            self._prefer(_changed(self.best.menus, market, _changed(self.best.menus[market], slot, np.nan)), LEAST_GAIN)

    def every_menu(self) -> Array | None:
        """(P, M, L, D), where the levels are listed and the menus few."""
        if (offers := every_offer(self.space)) is None:
            return None
        size = self.best.menus.shape[1]
        counts = range(min(size, len(offers)), -1, -1)[: None if self.limits.floors else 1]
        each = sum(math.comb(len(offers), count) for count in counts)
        if each ** len(self.samples) > 20_000 or each * sum(map(len, self.samples)) > _ALL_MENUS_CELLS:
            return None
        subsets = (chosen for count in counts for chosen in itertools.combinations(range(len(offers)), count))
        menus = [padded(offers[list(chosen)], size) for chosen in subsets]
        return np.array(list(itertools.product(menus, repeat=len(self.samples))))

    def bounds(self, proposals: Array, prices: Array) -> Array:
        """(P,): no more than this can be earned within the limits."""
        bounds = np.full(
            len(proposals), sum(c.amount * p for c, p in zip(self.limits.caps, prices, strict=False)), float
        )
        for market, sample in enumerate(self.samples):
            flat = np.nan_to_num(proposals[:, market], nan=np.inf)
            _, first, place = np.unique(flat, axis=0, return_index=True, return_inverse=True)
            space = self.space.at(self.limits.priced(market, prices))
            bounds += sample.values(space, proposals[first, market])[place.ravel()]
        return bounds

    def _record(self, priced: Priced) -> None:
        if not self._seen or (priced.sums and priced.value > self.best.value):
            self.best = priced
        self._seen[menus_key(priced.menus)] = priced

    def _prefer(self, menus: Array, loss: float) -> None:
        if menus_key(menus) != menus_key(self.best.menus):
            priced = self.priced(menus, None, self.best.value - loss * abs(self.best.value), heat=0.001)
            self.best = priced if priced.sums else self.best

    def _try(self, proposals: Array, most: int) -> None:
        """In the order of their bounds. Free levels may climb afterwards, so those a little short are priced too."""
        margin, found = 0.0 if every_offer(self.space) is not None else 0.003, []
        proposals = proposals[[menus_key(menus) not in self._seen for menus in proposals]]
        bounds = self.bounds(proposals, self.best.prices) if len(proposals) else np.zeros(0)
        for turn in range(most):
            is_hopeful = bounds > self.best.value - (margin - self._tolerance) * abs(self.best.value)
            if not is_hopeful.any():
                break
            proposals, bounds = proposals[is_hopeful], bounds[is_hopeful]
            found.append(self.consider(proposals[bounds.argmax()], margin=margin))
            bounds[bounds.argmax()] = -np.inf
            if turn % 4 == 3:
                bounds = np.minimum(bounds, self.bounds(proposals, found[-1].prices))
        for priced in sorted(found, key=lambda priced: -priced.value)[:2]:
            self.climb_levels(priced)

    def _neighbours(self, swaps: bool) -> Iterator[Array]:
        space, menus, offers = self.space, self.best.menus, every_offer(self.space)
        yield menus
        for market, (menu, sample) in enumerate(zip(menus, self.samples, strict=True)):
            near = [*nudges(space, menu)]
            if swaps and self.limits.floors:
                near += [_changed(menu, slot, np.nan) for slot in range(len(menu))]
            if swaps and offers is not None and len(offers) * len(menu) * len(sample) < _ALL_MENUS_CELLS:
                near += [_changed(menu, slot, offer) for slot in range(len(menu)) for offer in offers]
            elif swaps:
                priced, head = space.at(self.limits.priced(market, 0.99 * self.best.prices)), sample.head(ROUGH_ROWS)
                candidates = Candidates(priced, head, len(menu))
                added = [candidates.filled(menu), *self._one_more(candidates, menu)]
                swapped = np.concatenate([added, candidates.swaps(menu, QUICK.swaps)])
                near += [*swapped, *lloyd_on_samples(priced, [head], [swapped], 1e-5, 8)[0][0]]
            yield from (_changed(menus, market, other) for other in near)

    def _one_more(self, candidates: Candidates, menu: Array) -> list[Array]:
        """Under a floor, one more offer may pay where a full menu does not, and perhaps only at a lower level."""
        if not (self.limits.floors and is_vacant(menu).any()):
            return []
        slot = int(is_vacant(menu).argmax())
        return [
            _changed(menu, slot, self.space.nearest(candidates.filled(menu)[slot] * times)) for times in (1, 0.5, 0.15)
        ]

    def _try_each_alone(self) -> None:
        """All markets' changes at once may pass a shared limit by far, so fewer are tried until some help."""
        before, (menus, gains) = self.best, self._each_alone()
        order = np.argsort(-gains, kind="stable")[: np.count_nonzero(gains > 0)]
        while len(order) and self.best is before:
            self.climb_levels(self.consider(_changed(before.menus, order, menus[order]), margin=0.01))
            order = order[: len(order) // 3]

    def _each_alone(self, swaps: bool = True) -> tuple[Array, Array]:
        """At the shared prices the markets part, and each keeps only its own limits. Gives what each then gains too."""
        menus, pairs = self.best.menus.copy(), zip(self.limits.caps, self.best.prices, strict=False)
        shared = {cap.resource: 0.999 * price for cap, price in pairs if cap.market is None}
        space, effort, gains = self.space.at(shared), QUICK.shared_among(len(menus)), np.zeros(len(menus))
        for market, sample in enumerate(self.samples):
            limits = self.limits.of_market(market)
            prices = self.best.prices[self.limits.places(market, menus.shape[1])][len(shared) :]
            if prices.any() or limits.floors:
                alone = MenuSearch(space, [sample], limits, self.money_scale, ROUGH)
                before = alone.consider(menus[None, market], prices).value
                alone.drop_offers()
                if swaps:
                    alone.improve()
                menus[market], gains[market] = alone.best.menus[0], alone.best.value - before
            elif swaps:
                menus[market] = search_markets(space, [sample], menus.shape[1], effort, [menus[market]])[0][0]
                gains[market] = np.diff(sample.values(space, np.array([self.best.menus[market], menus[market]])))[0]
        return menus, gains

    def climb_levels(self, start: Priced) -> None:
        if menus_key(start.menus) in self._climbed or not start.is_feasible:
            return
        priced_from = partial(self.priced, to_beat=start.value - abs(start.value), heat=0.002)
        best = climb(self.space, self.limits, start, priced_from, self._tolerance / 3)
        if self.space.has_listed_levels:
            best = self.consider(self.space.nearest(best.menus), best.prices)
        self._record(best)
        self._climbed |= {menus_key(start.menus), menus_key(best.menus)}


def _changed(array: Array, place: int | Array, value: Array | float) -> Array:
    array = array.copy()
    array[place] = value
    return array


def menus_key(menus: Array) -> bytes:
    return b"".join(np.nan_to_num(menu[menu_order(menu)], nan=np.inf).tobytes() for menu in menus)
