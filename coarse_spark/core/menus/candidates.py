"""The finite set of offers that the search draws on, and the menus one change away from a given one."""

import itertools
import math

import numpy as np

from coarse_spark.core.curves import Array
from coarse_spark.core.offers import LAST_RESORT, OFFERED, OfferSpace, included, is_vacant
from coarse_spark.core.sample import Sample

# The search's time grows with its candidates, and Lloyd refines whatever it finds.
_MOST_LISTED = 150
_LEVELS_PER_TYPE = 20
_BUNDLES = 96


def every_offer(space: OfferSpace) -> Array | None:
    """(offers, D): all that there are, if they are few."""
    counts = [len(offer_type.levels) for offer_type in space.types]
    total = math.prod(count + 1 for count in counts) - 1 if space.combines else sum(counts)
    if not all(counts) or total > _MOST_LISTED:
        return None
    if space.combines:
        return np.array(list(itertools.product(*[(np.nan, *offer_type.levels) for offer_type in space.types]))[1:])
    return _single_offers(space, [offer_type.grid for offer_type in space.types])


def candidate_offers(space: OfferSpace, sample: Sample, size: int) -> Array:
    """Every offer if they are few; else levels spread over the customers' ideal ones."""
    if (offers := every_offer(space)) is not None:
        return offers
    customers = sample.matrix.T
    ideal = space.best_levels(customers)
    wanted, _ = space.feasible(ideal, customers)
    steps = np.linspace(0, 1, max(_LEVELS_PER_TYPE, 2 * size) // 2)
    levels = []
    for d, offer_type in enumerate(space.types):
        takers = ideal[included(wanted[:, d]), d]
        takers = np.sort(takers if len(takers) else ideal[:, d])
        # Even steps reach the thin tails, which hold much of the regret and few of the quantiles.
        even = takers[0] + (takers[-1] - takers[0]) * steps**1.5
        quantiles = takers[((0.03 + 0.94 * steps) * len(takers)).astype(int)]
        bounds = [bound for restriction in offer_type.restrictions[1:] for bound in (restriction.low, restriction.high)]
        levels.append(np.unique(offer_type.nearest(np.concatenate([even, quantiles, bounds]))))
    singles = _single_offers(space, levels)
    return np.concatenate([singles, wanted[: max(_BUNDLES, 2 * size)]]) if space.combines else singles


def offer_grid(space: OfferSpace, count: int) -> Array:
    """Single offers, at up to `count` levels of each type from its lowest to its highest."""
    steps = np.linspace(0, 1, count) ** 1.5
    levels = [np.unique(t.nearest(t.low + (t.high - t.low) * steps)) for t in space.types]
    return _single_offers(space, [own[own != 0] for own in levels])


def nudges(space: OfferSpace, menu: Array) -> Array:
    """The menus in which one listed level has moved to the next one up or down."""
    nudged = []
    for slot, d in zip(*np.nonzero(included(menu)), strict=True):
        grid = space.types[d].grid
        place = np.searchsorted(grid, menu[slot, d])
        for index in (place - 1, place + 1):
            if 0 <= index < len(grid):
                nudged.append(menu.copy())
                nudged[-1][slot, d] = grid[index]
    return np.array(nudged).reshape(-1, *menu.shape)


def _single_offers(space: OfferSpace, levels: list[Array]) -> Array:
    offers = space.vacant(sum(map(len, levels)))
    offers[np.arange(len(offers)), np.repeat(np.arange(len(levels)), list(map(len, levels)))] = np.concatenate(levels)
    return offers


class Candidates:
    """Candidate offers with their weighted `profits`, (offers, N). `floor` is what customers earn without them."""

    def __init__(self, space: OfferSpace, sample: Sample, size: int) -> None:
        self.space = space
        self._weighted = sample.matrix[space.layout.scored] * sample.weights
        self.offers = candidate_offers(space, sample, size)
        self.profits = self._profits_of(self.offers)
        self.floor = np.zeros(len(sample))
        if not space.allow_no_offer:
            self.floor = (space.terms(self.offers) @ self._weighted).min(axis=0)

    def filled(self, menu: Array) -> Array:
        """The menu with its vacant and unchosen slots filled greedily, as long as another offer earns more."""
        menu, by_option = menu.copy(), self._menu_profits(menu)
        menu[np.bincount(by_option.argmax(axis=0), minlength=len(by_option))[OFFERED] == 0] = np.nan
        held = by_option.max(axis=0)
        for slot in np.flatnonzero(is_vacant(menu)):
            gains = np.maximum(self.profits - held, 0).sum(axis=1)
            must_offer = not self.space.allow_no_offer and is_vacant(menu).all()
            if gains.max() <= 1e-12 * np.abs(held).sum() and not must_offer:
                break
            menu[slot], held = self.offers[gains.argmax()], np.maximum(held, self.profits[gains.argmax()])
        return menu

    def swaps(self, menu: Array, most: int) -> Array:
        """The most promising menus with one offer replaced, varied in which type leaves and which comes."""
        by_option = self._menu_profits(menu)
        choice, runner_up, held = (
            by_option.argmax(axis=0),
            np.partition(by_option, -2, axis=0)[-2],
            by_option.max(axis=0),
        )
        added = np.maximum(self.profits, held).sum(axis=1) - held.sum()
        type_sets, menu_sets = _type_sets(self.offers), _type_sets(menu)
        moves = []
        for slot in np.flatnonzero(~is_vacant(menu)).tolist():
            losers = np.flatnonzero(choice == slot + 1)
            loss = (held - runner_up)[losers].sum()
            recovered = (np.clip(self.profits[:, losers], runner_up[losers], held[losers]) - runner_up[losers]).sum(1)
            change = added + recovered - loss
            # Lloyd would only walk a close substitute back to where this offer is now.
            walks_back = (type_sets == menu_sets[slot]) & (recovered > loss / 2) & (change <= 0)
            for type_set in np.unique(type_sets[~walks_back]):
                index = int(np.where((type_sets == type_set) & ~walks_back, change, -np.inf).argmax())
                moves.append((-change[index], slot, index, (menu_sets[slot], type_set)))
        turns: dict[tuple[int, int], int] = {}
        ranked = []
        for shortfall, slot, index, pair in sorted(moves):
            turns[pair] = turns.get(pair, 0) + 1
            ranked.append((turns[pair] if shortfall >= 0 else 0, shortfall, slot, index))
        swapped = np.repeat(menu[None], min(most, len(ranked)), axis=0)
        for neighbour, (_, _, slot, index) in zip(swapped, sorted(ranked), strict=False):
            neighbour[slot] = self.offers[index]
        return swapped

    def _profits_of(self, offers: Array) -> Array:
        return (self.space.terms(offers) + self.space.closing_terms(offers)) @ self._weighted

    def _menu_profits(self, menu: Array) -> Array:
        """(L + 1, N): the floor, then each slot."""
        profits = self._profits_of(menu)
        return np.vstack([self.floor, np.where(profits < LAST_RESORT, self.floor, profits)])


def _type_sets(offers: Array) -> Array:
    """A number for each offer's set of types."""
    return included(offers) @ (1 << np.arange(offers.shape[-1], dtype=np.int64))
