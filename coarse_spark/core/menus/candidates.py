"""The finite set of offers that the search draws on, and the menus one change away from a given one.

`d` is the index of an offer type.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np

from coarse_spark.core.curves import Array
from coarse_spark.core.offers import LAST_RESORT, OFFERED, OfferSpace, included, is_vacant
from coarse_spark.core.sample import Sample

# The search's time grows with its candidates, and Lloyd refines whatever it finds.
_MOST_LISTED = 150
_LEVELS_PER_TYPE = 20
_BUNDLES = 96

_STEP_POWER = 1.5  # above 1, it puts levels closer together at the low end of a range
# The quantiles of customers' ideal levels that become candidates run from 3% to 97%.
_LOWEST_QUANTILE = 0.03
_QUANTILE_RANGE = 0.94
_NEGLIGIBLE_GAIN = 1e-12  # of customers' absolute profits; an offer must add more than this to fill a slot


def every_offer(space: OfferSpace) -> Array | None:
    """List all the offers that there are, if they are few.

    Args:
        space: The offers that may be made.

    Returns:
        (offers, D), or None if there are too many or a type's levels are not listed.
    """
    counts = [len(offer_type.levels) for offer_type in space.types]
    total = math.prod(count + 1 for count in counts) - 1 if space.combines else sum(counts)
    if not all(counts) or total > _MOST_LISTED:
        return None
    if space.combines:
        choices = [(np.nan, *offer_type.levels) for offer_type in space.types]
        combinations = list(itertools.product(*choices))
        return np.array(combinations[1:])  # the first leaves every type out
    return _single_offers(space, [offer_type.grid for offer_type in space.types])


def candidate_offers(space: OfferSpace, sample: Sample, size: int) -> Array:
    """Choose the offers that the search draws on.

    Args:
        space: The offers that may be made.
        sample: The customers.
        size: L, the number of slots on the menu.

    Returns:
        (offers, D): every offer if they are few, and otherwise levels spread over the customers' ideal ones. Where
        types combine, some customers' ideal bundles follow.
    """
    offers = every_offer(space)
    if offers is not None:
        return offers
    customers = sample.matrix.T
    ideal_levels = space.best_levels(customers)
    ideal_offers, _ = space.feasible(ideal_levels, customers)
    steps = np.linspace(0, 1, max(_LEVELS_PER_TYPE, 2 * size) // 2)
    levels = []
    for d, offer_type in enumerate(space.types):
        # The ideal levels of those whose ideal offer has this type or, if there are none, of everyone.
        wanted = ideal_levels[included(ideal_offers[:, d]), d]
        wanted = np.sort(wanted if len(wanted) else ideal_levels[:, d])
        # Even steps reach the thin tails, which hold much of the regret and few of the quantiles.
        even = wanted[0] + (wanted[-1] - wanted[0]) * steps**_STEP_POWER
        probabilities = _LOWEST_QUANTILE + _QUANTILE_RANGE * steps
        quantiles = wanted[(probabilities * len(wanted)).astype(int)]
        bounds = [bound for restriction in offer_type.restrictions[1:] for bound in (restriction.low, restriction.high)]
        levels.append(np.unique(offer_type.nearest(np.concatenate([even, quantiles, bounds]))))
    singles = _single_offers(space, levels)
    if not space.combines:
        return singles
    return np.concatenate([singles, ideal_offers[: max(_BUNDLES, 2 * size)]])


def offer_grid(space: OfferSpace, count: int) -> Array:
    """Spread offers of a single type over each type's range, from its lowest level to its highest.

    Args:
        space: The offers that may be made.
        count: The most levels of each type.

    Returns:
        (offers, D), with none at level 0.
    """
    steps = np.linspace(0, 1, count) ** _STEP_POWER
    levels = []
    for offer_type in space.types:
        grid = np.unique(offer_type.nearest(offer_type.low + (offer_type.high - offer_type.low) * steps))
        levels.append(grid[(grid != 0) & (grid != offer_type.curve.origin)])
    return _single_offers(space, levels)


def nudges(space: OfferSpace, menu: Array) -> Array:
    """List the menus in which one listed level has moved to the next one up or down.

    Args:
        space: The offers that may be made.
        menu: (L, D).

    Returns:
        (M, L, D) menus, of which there may be none.
    """
    nudged = []
    for slot, d in zip(*np.nonzero(included(menu)), strict=True):
        grid = space.types[d].grid
        place = np.searchsorted(grid, menu[slot, d])
        for index in (place - 1, place + 1):
            if 0 <= index < len(grid):
                neighbour = menu.copy()
                neighbour[slot, d] = grid[index]
                nudged.append(neighbour)
    return np.array(nudged).reshape(-1, *menu.shape)


def _single_offers(space: OfferSpace, levels: list[Array]) -> Array:
    """Make (offers, D) offers of one type each, from each type's levels. Withheld types get none."""
    counts = [len(type_levels) for type_levels in levels]
    offers = space.vacant(sum(counts))
    types = np.repeat(np.arange(len(levels)), counts)
    offers[np.arange(len(offers)), types] = np.concatenate(levels)
    return offers[~space.withheld[types]]


class _Swap(NamedTuple):
    """Putting one candidate in one slot. Swaps sort by these fields in turn, so the most profitable comes first."""

    shortfall: float  # the profit lost before Lloyd moves any offer; negative for a gain
    slot: int
    candidate: int
    type_sets: tuple[int, int]  # of the offer that leaves, and of the one that comes


class Candidates:
    """Candidate offers, with what each would earn from each customer of a sample.

    Args:
        space: The offers that may be made.
        sample: N customers.
        size: L, the number of slots on the menu.

    Attributes:
        offers: (offers, D) the candidates.
        profits: (offers, N) their weighted profits.
        floor: (N,) what customers earn without them: 0 or, where offers are forced, the worst candidate's profit.
    """

    def __init__(self, space: OfferSpace, sample: Sample, size: int) -> None:
        self.space = space
        self._weighted = sample.matrix[space.layout.scored] * sample.weights
        self.offers = candidate_offers(space, sample, size)
        self.profits = self._profits_of(self.offers)
        self.floor = np.zeros(len(sample))
        if not space.allow_no_offer:
            self.floor = (space.terms(self.offers) @ self._weighted).min(axis=0)

    def filled(self, menu: Array) -> Array:
        """Fill a menu's vacant and unchosen slots greedily, as long as another offer earns more.

        Args:
            menu: (L, D).

        Returns:
            A new (L, D) menu.
        """
        by_option = self._menu_profits(menu)
        menu = menu.copy()
        takers = np.bincount(by_option.argmax(axis=0), minlength=len(by_option))
        menu[takers[OFFERED] == 0] = np.nan
        earned = by_option.max(axis=0)
        for slot in np.flatnonzero(is_vacant(menu)):
            gains = np.maximum(self.profits - earned, 0).sum(axis=1)
            must_offer = not self.space.allow_no_offer and is_vacant(menu).all()
            if gains.max() <= _NEGLIGIBLE_GAIN * np.abs(earned).sum() and not must_offer:
                break
            best = gains.argmax()
            menu[slot] = self.offers[best]
            earned = np.maximum(earned, self.profits[best])
        return menu

    def swaps(self, menu: Array, most: int) -> Array:
        """List the most promising menus with one offer replaced, varied in which type leaves and which comes.

        Args:
            menu: (L, D).
            most: The most menus to give.

        Returns:
            (M, L, D) menus, the most promising first.
        """
        # Swaps that gain come first. The rest take turns: the best for each pair of type sets, then the second best.
        turns: dict[tuple[int, int], int] = {}
        ranked = []
        for swap in sorted(self._best_swaps(menu)):
            turns[swap.type_sets] = turns.get(swap.type_sets, 0) + 1
            turn = turns[swap.type_sets] if swap.shortfall >= 0 else 0
            ranked.append((turn, swap.shortfall, swap.slot, swap.candidate))
        swapped = np.repeat(menu[None], min(most, len(ranked)), axis=0)
        for neighbour, (_, _, slot, candidate) in zip(swapped, sorted(ranked), strict=False):
            neighbour[slot] = self.offers[candidate]
        return swapped

    def _best_swaps(self, menu: Array) -> list[_Swap]:
        """For each filled slot of an (L, D) menu, find the best replacement with each set of types."""
        by_option = self._menu_profits(menu)
        choice = by_option.argmax(axis=0)
        runner_up = np.partition(by_option, -2, axis=0)[-2]
        earned = by_option.max(axis=0)
        added = np.maximum(self.profits, earned).sum(axis=1) - earned.sum()  # by each candidate, if no offer left
        candidate_sets = _type_sets(self.offers)
        menu_sets = _type_sets(menu)
        swaps = []
        for slot in np.flatnonzero(~is_vacant(menu)).tolist():
            # Without this offer its takers fall back on their second choices, and a candidate wins some of that back.
            takers = np.flatnonzero(choice == slot + 1)
            loss = (earned - runner_up)[takers].sum()
            fallback = runner_up[takers]
            recovered = (np.clip(self.profits[:, takers], fallback, earned[takers]) - fallback).sum(axis=1)
            change = added + recovered - loss
            # Lloyd would only walk a close substitute back to where this offer is now.
            walks_back = (candidate_sets == menu_sets[slot]) & (recovered > loss / 2) & (change <= 0)
            for type_set in np.unique(candidate_sets[~walks_back]):
                considered = (candidate_sets == type_set) & ~walks_back
                best = int(np.where(considered, change, -np.inf).argmax())
                swaps.append(_Swap(-change[best], slot, best, (menu_sets[slot], type_set)))
        return swaps

    def _profits_of(self, offers: Array) -> Array:
        """Return the (offers, N) weighted profits of (offers, D) offers, hugely negative where they are closed."""
        return (self.space.terms(offers) + self.space.closing_terms(offers)) @ self._weighted

    def _menu_profits(self, menu: Array) -> Array:
        """Return (L + 1, N) weighted profits: the floor, then each slot. A closed slot earns the floor."""
        profits = self._profits_of(menu)
        return np.vstack([self.floor, np.where(profits < LAST_RESORT, self.floor, profits)])


def _type_sets(offers: Array) -> Array:
    """Encode each offer's set of types as a bit mask: (..., D) -> (...)."""
    return included(offers) @ (1 << np.arange(offers.shape[-1], dtype=np.int64))
