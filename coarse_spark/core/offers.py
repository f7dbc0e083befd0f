"""Which offers may be made, what they earn, and the best one for a customer or a segment.

An *offer* is (D,) levels, with NaN for each type that it leaves out. A *menu* is (L, D); a slot that includes no type
is vacant. A customer's *options* are no offer and then the menu's slots, and segments are numbered alike.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from coarse_spark.core.curves import Array, Curve, around, cost_basis, profit_at
from coarse_spark.core.matrix import Layout, Restriction

NO_OFFER, OFFERED = 0, slice(1, None)  # among options or segments
# Scores of options that may not be taken; finite, so that they survive a matrix product. Where offers are forced,
# no offer is still the last resort of a customer who may take none of them.
CLOSED, LAST_RESORT = -1e200, -1e100
_SOME = 1e-9  # of a segment's customers; a smaller share under a restriction is rounding error
LEAST_GAIN = 1e-5  # of a market's profit, for an offer to stay on its menu
_READABLE_DIGITS = 3
_LEVEL_DIGITS = 8  # beyond these, a level depends on the order in which Spark added up the sums


@dataclass(frozen=True)
class Resource:
    """Something limited. An offer uses `cost` times what it costs, `effect` times its effect before cost, and
    `customers` for each customer who gets it."""

    cost: float = 0.0
    customers: float = 0.0
    offer_type: int | None = None  # only this type uses it; None for all
    effect: float = 0.0


BUDGET = Resource(cost=1.0)
Prices = Mapping[Resource, float | Array]


@dataclass(frozen=True)
class OfferType:
    name: str
    curve: Curve
    low: float
    high: float
    levels: tuple[float, ...] = ()  # ascending; empty when any level from low to high will do
    tested: tuple[float, ...] = ()  # ascending; the levels that the curves were fitted on, where known
    restrictions: tuple[Restriction, ...] = ()
    parts: tuple[tuple[str, float], ...] = ()  # for a bundle that was tested as one, its types and levels

    @cached_property
    def grid(self) -> Array:
        return np.array(self.levels)

    def limited_to(self, levels: Array | tuple[float, ...]) -> "OfferType":
        ordered = tuple(sorted({float(level) for level in levels}))
        restrictions = list(self.restrictions)
        for place, restriction in enumerate(restrictions[1:], start=1):
            if kept := [level for level in ordered if not restriction.excludes(np.asarray(level))]:
                restrictions[place] = replace(restriction, low=kept[0], high=kept[-1])
        return replace(self, low=ordered[0], high=ordered[-1], levels=ordered, restrictions=tuple(restrictions))

    def best_level(self, effect: Array, cost: Array) -> Array:
        if self.levels:
            return self.curve.best_listed_level(effect, cost, self.grid)
        return self.curve.best_level(effect, cost, self.low, self.high)

    def nearest(self, level: Array) -> Array:
        """The closest allowed level; NaN stays NaN."""
        level = np.clip(level, self.low, self.high)
        if not self.levels:
            return level
        below, above = around(self.grid, level)
        return np.where(np.isnan(level), np.nan, np.where(above - level < level - below, above, below))

    def extrapolates(self, level: float) -> bool:
        return bool(self.tested) and not np.isclose(level, np.clip(level, self.tested[0], self.tested[-1]), 1e-6, 0)


@dataclass(frozen=True)
class OfferSpace:
    """All the offers that a menu may hold. With `prices`, every profit here is net of what the offer uses.

    `sums` is (..., W): one customer's column of the customer matrix, or a segment's total of them.
    """

    types: tuple[OfferType, ...]
    allow_no_offer: bool = True
    bundles: bool = False
    additive: bool = True  # if not, the only bundles are the types that have `parts`
    prices: Prices = field(default_factory=dict, compare=False)
    restricted_may_decline: bool = False  # where offers are forced, whether those under a restriction may get none

    @cached_property
    def layout(self) -> Layout:
        return Layout([offer_type.curve for offer_type in self.types], [len(t.restrictions) for t in self.types])

    @property
    def combines(self) -> bool:
        return self.bundles and self.additive

    @property
    def has_listed_levels(self) -> bool:
        return any(offer_type.levels for offer_type in self.types)

    def at(self, prices: Prices) -> "OfferSpace":
        """The space with these prices too, each a number or an array shaped like the leading axes of the sums."""
        return replace(self, prices={r: price for r, price in {**self.prices, **prices}.items() if np.any(price)})

    def for_full_personalisation(self) -> "OfferSpace":
        """The space in which each customer has every option that some menu would leave them.

        Even where offers are forced, a menu gives none to a customer who may have none of its offers.
        """
        return replace(self, restricted_may_decline=True)

    def may_decline(self, sums: Array) -> Array:
        """(...): whether no offer is open to each customer or group."""
        may = np.full(sums.shape[:-1], self.allow_no_offer)
        if self.restricted_may_decline:
            for d in range(len(self.types)):
                for row, restriction in self.restrictions(d):
                    may |= restriction.enforced & (sums[..., row] > 0)
        return may

    def vacant(self, *shape: int) -> Array:
        return np.full((*shape, len(self.types)), np.nan)

    def levels_of(self, offer: Array) -> dict[str, float]:
        parts = (
            self.types[d].parts or [(self.types[d].name, float(offer[d]))] for d in np.flatnonzero(included(offer))
        )
        return dict(pair for pairs in parts for pair in pairs)

    def offer_of(self, levels: Mapping[str, float]) -> Array:
        """The inverse of `levels_of`. Raises KeyError for a name that is no type's."""
        offer, places = self.vacant(), {offer_type.name: d for d, offer_type in enumerate(self.types)}
        for d, parts in enumerate(dict(offer_type.parts) for offer_type in self.types):
            if parts and parts.keys() == levels.keys() and all(np.isclose(parts[n], levels[n], 1e-6, 0) for n in parts):
                offer[d] = 1.0
                return offer
        offer[[places[name] for name in levels]] = list(levels.values())
        return offer

    def restrictions(self, d: int) -> list[tuple[int, Restriction]]:
        """A type's restrictions, each after its row of the customer matrix."""
        return list(zip(self.layout.restricted[d], self.types[d].restrictions, strict=True))

    def closing_terms(self, offers: Array) -> Array:
        """What multiplies the matrix's scored rows to close offers to the customers who may not have them."""
        terms = np.zeros((*offers.shape[:-1], self.layout.scored.stop))
        terms[..., self.layout.count] = CLOSED * is_vacant(offers)
        for d in range(len(self.types)):
            for row, restriction in self.restrictions(d):
                terms[..., row] = CLOSED * restriction.enforced * restriction.excludes(offers[..., d])
        return terms

    def allowed(self, offers: Array, matrix: Array) -> Array:
        """(N, D) offers, less those that their customers may not have."""
        closed = np.einsum("ni,in->n", self.closing_terms(offers), matrix[self.layout.scored]) < 0
        return np.where(closed[:, None], np.nan, offers)

    def extrapolates(self, offer: Array, sums: Array) -> bool:
        """Whether an offer lies outside the levels tested, for any customer of its segment."""
        return any(
            self.types[d].extrapolates(offer[d])
            or any(r.excludes(offer[d]) and sums[row] > 0 for row, r in self.restrictions(d))
            for d in np.flatnonzero(included(offer)).tolist()
        )

    def use_terms(self, resource: Resource, offers: Array) -> Array:
        """What multiplies the matrix's scored rows to give an offer's use of a resource: (..., D) -> (..., W)."""
        terms, present = np.zeros((*offers.shape[:-1], self.layout.scored.stop)), included(offers)
        covered = list(range(len(self.types))) if resource.offer_type is None else [resource.offer_type]
        for d in covered if resource.cost else ():
            for row, term in enumerate(cost_basis(self.types[d].curve, offers[..., d]), self.layout.cost[d].start):
                terms[..., row] = np.where(present[..., d], resource.cost * term, 0)
        for d in covered if resource.effect else ():
            for row, term in enumerate(self.types[d].curve.effect_basis(offers[..., d]), self.layout.effect[d].start):
                terms[..., row] = np.where(present[..., d], resource.effect * term, 0)
        if resource.customers:
            terms[..., self.layout.count] = resource.customers * present[..., covered].any(axis=-1)
        return terms

    def charge_terms(self, offers: Array) -> Array | float:
        """Likewise, to give `prices . use`."""
        return sum(np.asarray(price)[..., None] * self.use_terms(r, offers) for r, price in self.prices.items())

    def terms(self, offers: Array) -> Array:
        """Likewise, to give its profit."""
        terms, present = -self.use_terms(BUDGET, offers), included(offers)
        for d, offer_type in enumerate(self.types):
            for row, term in enumerate(offer_type.curve.effect_basis(offers[..., d]), self.layout.effect[d].start):
                terms[..., row] = np.where(present[..., d], term, 0)
        return terms - self.charge_terms(offers) if self.prices else terms

    def scoring(self, menus: Array) -> Array:
        """`terms` for each option, with those that may not be taken closed: (..., L, D) -> (..., L + 1, W)."""
        scoring = np.zeros((*menus.shape[:-2], menus.shape[-2] + 1, self.layout.scored.stop))
        scoring[..., OFFERED, :] = self.terms(menus) + self.closing_terms(menus)
        scoring[..., NO_OFFER, self.layout.count] = 0.0 if self.allow_no_offer else LAST_RESORT
        return scoring

    def option_profits(self, menu: Array, matrix: Array) -> Array:
        """(L + 1, N): each customer's profit from every option, hugely negative where they may not take it."""
        profits = self.scoring(menu) @ matrix[self.layout.scored]
        if not self.allow_no_offer:
            profits[NO_OFFER, (profits.argmax(axis=0) == NO_OFFER) | self.may_decline(matrix.T)] = 0
        return profits

    def profit(self, offers: Array, sums: Array) -> Array:
        """The profit of each offer from its customer or segment: (..., D) and (..., W) -> (...)."""
        return np.einsum("...i,...i->...", self.terms(offers), sums[..., self.layout.scored])

    def cost(self, offers: Array, sums: Array) -> Array:
        """Likewise its cost, in money."""
        return np.einsum("...i,...i->...", self.use_terms(BUDGET, offers), sums[..., self.layout.scored])

    def value(self, menus: Array, sums: Array) -> Array:
        """Each menu's total profit: (..., L, D) and its segments' (..., L + 1, W) sums -> (...)."""
        return self.profit(menus, sums[..., OFFERED, :]).sum(axis=-1)

    def best_levels(self, sums: Array) -> Array:
        """(..., D): the best level of every type. For a customer these are the ideal levels."""
        levels = [offer_type.best_level(*self._coefficients(d, sums)) for d, offer_type in enumerate(self.types)]
        for d in range(len(self.types)):
            for row, restriction in self.restrictions(d)[1:]:
                binds = restriction.enforced & (sums[..., row] > _SOME * sums[..., self.layout.count])
                levels[d] = np.where(binds, np.clip(levels[d], restriction.low, restriction.high), levels[d])
        return np.moveaxis(np.stack(levels), 0, -1)

    def feasible(self, levels: Array, sums: Array) -> tuple[Array, Array]:
        """Reduce a level of every type to an offer, (..., D), and give its profit, (...).

        The most profitable type is kept, the first on a tie. A bundle also keeps every other type that pays.
        """
        profits = [
            profit_at(offer_type.curve, *self._coefficients(d, sums), levels[..., d]) - self._fee(d, sums)
            for d, offer_type in enumerate(self.types)
        ]
        for d, rows in enumerate(self.layout.restricted):
            if rows:
                profits[d] = profits[d] + CLOSED * (sums[..., rows.start] > (1 - _SOME) * sums[..., self.layout.count])
        best = np.maximum.reduce(profits)
        undecided, total, offers = best > LAST_RESORT, np.zeros(best.shape) - self._fee(None, sums), []
        for d, profit in enumerate(profits):
            kept = undecided & (profit == best)
            undecided = undecided & ~kept
            if self.combines:
                kept = kept | (profit > 0)
            total = total + profit * kept
            offers.append(np.where(kept, levels[..., d], np.nan))
        return np.moveaxis(np.stack(offers), 0, -1), total

    def ideal(self, sums: Array) -> tuple[Array, Array]:
        """Each customer's or group's best offer, or none, and its profit: full personalisation."""
        offers, profit = self.feasible(self.best_levels(sums), sums)
        declines = self.may_decline(sums) & ~(profit > 0)
        return np.where(declines[..., None], np.nan, offers), np.where(declines, 0.0, profit)

    def nearest(self, offers: Array) -> Array:
        return np.stack([offer_type.nearest(offers[..., d]) for d, offer_type in enumerate(self.types)], axis=-1)

    def rounded(self, offers: Array) -> Array:
        return self.nearest(significant(offers, _LEVEL_DIGITS))

    def readable(self, menu: Array) -> Array:
        """With levels of three digits. One that was listed or tested, or that is a bound, stays as it is."""
        rounded = self.nearest(significant(menu, _READABLE_DIGITS))
        for d, offer_type in enumerate(self.types):
            ends = [offer_type.low, offer_type.high, *(end for r in offer_type.restrictions for end in (r.low, r.high))]
            stays = np.isclose(menu[:, d, None], [*offer_type.tested, *ends], 1e-7, 0).any(axis=1) | bool(
                offer_type.levels
            )
            for restriction in offer_type.restrictions:
                stays |= restriction.excludes(rounded[:, d]) != restriction.excludes(menu[:, d])
            rounded[stays, d] = menu[stays, d]
        return rounded

    def _coefficients(self, d: int, sums: Array) -> tuple[Array, Array]:
        """A type's effect and cost coefficients, marked up by the prices."""
        effect, cost = sums[..., self.layout.effect[d]], sums[..., self.layout.cost[d]]
        prices = [(r, np.asarray(price)[..., None]) for r, price in self.prices.items() if r.offer_type in (None, d)]
        if markdowns := [r.effect * price for r, price in prices if r.effect]:
            effect = (1 - sum(markdowns)) * effect
        return effect, (1 + sum(r.cost * price for r, price in prices)) * cost if prices else cost

    def _fee(self, d: int | None, sums: Array) -> Array | float:
        """The price of these customers' places in one type or, with None, of contacting them at all."""
        fees = [r.customers * price for r, price in self.prices.items() if r.customers and r.offer_type == d]
        return sum(fees) * sums[..., self.layout.count] if fees else 0.0


def included(offers: Array) -> Array:
    """(..., D): which types each offer includes."""
    return ~np.isnan(offers)


def is_vacant(offers: Array) -> Array:
    return np.asarray(np.isnan(offers).all(axis=-1))


def padded(menu: Array, size: int) -> Array:
    """The menu with vacant slots added, up to `size`."""
    return np.concatenate([menu, np.full((size - len(menu), menu.shape[1]), np.nan)])


def menu_order(menu: Array) -> Array:
    """The slots by type, then level, with vacant ones last."""
    return np.lexsort(np.where(np.isnan(menu), np.inf, menu).T[::-1])


def significant(values: Array, digits: int) -> Array:
    with np.errstate(divide="ignore", invalid="ignore"):
        places = digits - 1 - np.floor(np.log10(np.abs(values)))
    places = np.clip(np.where(np.isfinite(places), places, 0), -100, 100)
    up, down = 10.0 ** np.maximum(places, 0), 10.0 ** np.maximum(-places, 0)
    return np.round(values * up / down) * down / up


def multiples(step: float, low: float, high: float) -> Array:
    """The multiples of `step` from low to high, without 0."""
    counts = np.arange(np.ceil(low / step - 1e-9), np.floor(high / step + 1e-9) + 1)
    return significant(step * counts[counts != 0], 12)
