"""The limits that a campaign must keep, and the markets that keep them together."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from coarse_spark.core.curves import Array
from coarse_spark.core.offers import BUDGET, OfferSpace, Resource, is_vacant
from coarse_spark.core.rule import AssignmentRule, options_of

MIN_CUSTOMERS, MIN_RETURN = "limits.min_customers", "limits.min_return"
_ROUNDING = 1e-12  # of the terms of a sum that meets its limit exactly


@dataclass(frozen=True)
class Cap:
    """The offers of one market, or of all, may use at most `amount` of a resource. `key` is the config's."""

    key: str
    resource: Resource
    amount: float
    market: int | None = None


@dataclass(frozen=True)
class Limits:
    """`floors` gives, by market, the fewest customers that an offer on its menu may have; it may be empty.

    For (M, L, D) menus, one for each market, a vector of K *prices* has one for each cap and then, with floors, a
    subsidy for each slot of each menu. *Amounts* and *uses* are laid out alike, a floor as a cap on minus its takers.
    """

    caps: tuple[Cap, ...]
    floors: tuple[float, ...] = ()

    @property
    def keys(self) -> list[str]:
        return list(dict.fromkeys([*(cap.key for cap in self.caps), *[MIN_CUSTOMERS] * bool(self.floors)]))

    @property
    def budget(self) -> float:
        return sum(cap.amount for cap in self.caps if cap.resource == BUDGET)

    def without(self, key: str) -> "Limits":
        return Limits(tuple(cap for cap in self.caps if cap.key != key), () if key == MIN_CUSTOMERS else self.floors)

    def with_budget_times(self, factor: float) -> "Limits":
        caps = (replace(cap, amount=cap.amount * factor) if cap.resource == BUDGET else cap for cap in self.caps)
        return replace(self, caps=tuple(caps))

    def for_part(self, markets: Sequence[int], shares: Sequence[float], share_of_all: float) -> "Limits":
        """For these shares of these markets' customers. The markets are numbered anew."""
        places = {market: place for place, market in enumerate(markets)}
        caps = [replace(cap, amount=cap.amount * share_of_all) for cap in self.caps if cap.market is None]
        caps += [
            replace(cap, amount=cap.amount * shares[places[cap.market]], market=places[cap.market])
            for cap in self.caps
            if cap.market is not None and cap.market in places
        ]
        floors = (self.floors[market] * share for market, share in zip(markets, shares, strict=True) if self.floors)
        return Limits(tuple(caps), tuple(floors))

    def of_market(self, market: int) -> "Limits":
        """Those that it shares with no other market."""
        return replace(self, caps=tuple(self.caps[k] for k in self._by_market.get(market, ()))).for_part(
            [market], [1], 1
        )

    def amounts(self, menus: Array) -> Array:
        floors = -np.array(self.floors)[:, None] * ~is_vacant(menus) if self.floors else ()
        return np.append([cap.amount for cap in self.caps], floors)

    def places(self, market: int, size: int) -> Array:
        """(k,): those of the K prices that a market's customers meet."""
        slots = len(self.caps) + market * size + np.arange(size * bool(self.floors))
        return np.append(self._caps_on(market), slots).astype(int)

    def terms(self, space: OfferSpace, market: int, menu: Array) -> Array:
        """(k, L + 1, W): what multiplies the matrix's scored rows to give each option's uses."""
        options, caps = options_of(menu), self._caps_on(market)
        terms = np.zeros((len(caps) + len(menu) * bool(self.floors), len(options), space.layout.scored.stop))
        for row, place in zip(terms, caps, strict=False):
            row[:] = space.use_terms(self.caps[place].resource, options)
        if self.floors:
            terms[len(caps) :, 1:, space.layout.count] = -np.diag(1.0 * ~is_vacant(menu))
        return terms

    def uses(self, space: OfferSpace, menus: Array, sums: Sequence[Array]) -> tuple[Array, Array]:
        """By each market's (L + 1, W) sums: the (K,) uses, and how far rounding may have moved them."""
        uses, sizes = np.zeros((2, len(self.amounts(menus))))
        for market, (menu, segments) in enumerate(zip(menus, sums, strict=True)):
            parts = self.terms(space, market, menu) * segments[:, space.layout.scored]
            uses[self.places(market, len(menu))] += parts.sum(axis=(1, 2))
            sizes[self.places(market, len(menu))] += np.abs(parts).sum(axis=(1, 2))
        return uses, _ROUNDING * sizes

    def priced(self, market: int, prices: Array) -> dict[Resource, float]:
        return {self.caps[place].resource: float(prices[place]) for place in self._caps_on(market)}

    def rules(self, menus: Array, prices: Array, jitter: float) -> list[AssignmentRule]:
        subsidies = prices[len(self.caps) :].reshape(len(menus), menus.shape[1] * bool(self.floors)).tolist()
        return [
            AssignmentRule(menu, self.priced(market, prices), subsidies=tuple(subsidies[market]), jitter=jitter)
            for market, menu in enumerate(menus)
        ]

    def _caps_on(self, market: int) -> list[int]:
        return [*self._by_market.get(None, ()), *self._by_market.get(market, ())]

    @cached_property
    def _by_market(self) -> dict[int | None, list[int]]:
        places: dict[int | None, list[int]] = {}
        for place, cap in enumerate(self.caps):
            places.setdefault(cap.market, []).append(place)
        return places


@dataclass(frozen=True)
class MarketGroup:
    """Markets that share prices: under a lone `budget`, or under `limits`, which then hold any budgets and number the
    markets by their places here. With neither, each market is a group by itself."""

    markets: tuple[int, ...]
    budget: float | None = None
    limits: Limits | None = None

    def scaled(self, factor: float) -> "MarketGroup":
        """With its budgets multiplied."""
        if self.limits:
            return replace(self, limits=self.limits.with_budget_times(factor))
        return self if self.budget is None else replace(self, budget=self.budget * factor)
