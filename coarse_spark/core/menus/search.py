"""Finding the best menus on a sample: greedy, then swaps, each polished by Lloyd."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from coarse_spark.core.curves import Array
from coarse_spark.core.menus.candidates import Candidates, every_offer, nudges
from coarse_spark.core.menus.exhaustive import best_subset
from coarse_spark.core.menus.lloyd import lloyd_on_samples
from coarse_spark.core.offers import OfferSpace, menu_order, padded
from coarse_spark.core.sample import Sample

_MOST_ROUNDS = 30  # of swaps; a guard, as a few nearly always suffice
_FULL_EFFORT_SEARCHES = 20  # more than these share the time that they would take
_ROUGH, _FINE, _EXACT = (1e-6, 25), (3e-8, 100), (1e-13, 200)  # Lloyd's tolerance and most iterations
_SAME_LEVEL = 0.04  # free levels this close, relatively, are taken for the same local optimum


@dataclass(frozen=True)
class Effort:
    rows: int = 6_000  # searched; the whole sample polishes what they find
    swaps: int = 12  # tried in each round
    rivals: int = 6  # local optima kept while the sample cannot tell them from the best
    proof: float = 3e8  # array cells spent proving the best menu of listed levels

    def shared_among(self, searches: int) -> "Effort":
        """Less effort each when there are many searches to make."""
        if searches <= _FULL_EFFORT_SEARCHES:
            return Effort(self.rows, self.swaps, self.rivals, self.proof / searches)
        share = (_FULL_EFFORT_SEARCHES / searches) ** 0.5
        swaps, rivals = max(4, round(self.swaps * share)), max(2, round(self.rivals * share))
        return Effort(max(1_000, int(self.rows * share**1.5)), swaps, rivals, self.proof / searches)


class _Optima:
    """The local optima met so far in one market, with their profits on its sample."""

    def __init__(self, menus: Array, values: Array) -> None:
        self.menus, self.values = menus, values

    @property
    def best(self) -> Array:
        return self.menus[self.values.argmax()]

    def add(self, menus: Array, values: Array, margin: float = 0.0) -> bool:
        """Whether any of these beats the best so far by the relative `margin`."""
        improved = values.max(initial=-np.inf) > self.values.max() + margin * abs(self.values.max())
        self.menus, self.values = np.concatenate([self.menus, menus]), np.concatenate([self.values, values])
        return bool(improved)


def search(space: OfferSpace, sample: Sample, size: int, effort: Effort, start: Array | None = None) -> Array:
    """(M, `size`, D): the best menu and then its rivals. `start`, a menu that may be shorter, is tried as well."""
    return search_markets(space, [sample], size, effort, [start])[0]


def search_markets(
    space: OfferSpace, samples: Sequence[Sample], size: int, effort: Effort, starts: Sequence[Array | None]
) -> list[Array]:
    """`search` in several markets side by side, which spreads NumPy's overhead over them."""
    subsamples = [sample.head(effort.rows) for sample in samples]
    candidates = [Candidates(space, subsample, size) for subsample in subsamples]
    seeds = [[space.vacant(size), *([] if start is None else [padded(start, size)])] for start in starts]
    greedy = [
        np.array([offers.filled(menu) for menu in menus]) for offers, menus in zip(candidates, seeds, strict=True)
    ]

    def swaps(market: int, best: Array) -> Array:
        best = candidates[market].filled(best)
        return np.concatenate([best[None], candidates[market].swaps(best, effort.swaps)])

    found = _explore(space, subsamples, greedy, swaps, _ROUGH, margin=1e-5)
    if every_offer(space) is not None:
        for optima, offers, subsample in zip(found, candidates, subsamples, strict=True):
            proven = best_subset(offers.profits, offers.floor, size, optima.values.max() * (1 + 1e-13), effort.proof)
            if proven is not None:
                menus = padded(offers.offers[proven], size)[None]
                optima.add(menus, subsample.values(space, menus))
    kept = [_contenders(space, *pair, effort.rivals) for pair in zip(subsamples, found, strict=True)]

    # Lloyd stalls on a grid, where an offer cannot move a little to draw its neighbour's customers.
    precision = _EXACT if any(sample.is_whole for sample in samples) else _FINE
    found = _explore(space, samples, kept, lambda _, best: nudges(space, best), precision, margin=1e-12)
    return [_contenders(space, *pair, effort.rivals) for pair in zip(samples, found, strict=True)]


def _explore(
    space: OfferSpace,
    samples: Sequence[Sample],
    starts: Sequence[Array],
    neighbours: Callable[[int, Array], Array],
    precision: tuple[float, int],
    margin: float,
) -> list[_Optima]:
    """Climb from each market's starts, then from the neighbours of its best menu for as long as that helps."""
    found = [_Optima(*pair) for pair in lloyd_on_samples(space, samples, starts, *precision)]
    active = list(range(len(samples)))
    for _ in range(_MOST_ROUNDS):
        trials = {market: menus for market in active if len(menus := neighbours(market, found[market].best))}
        if not trials:
            break
        climbed = lloyd_on_samples(space, [samples[market] for market in trials], list(trials.values()), *precision)
        active = [market for market, pair in zip(trials, climbed, strict=True) if found[market].add(*pair, margin)]
    return found


def _contenders(space: OfferSpace, sample: Sample, found: _Optima, most: int) -> Array:
    """The distinct menus within three standard errors of the best, best first."""
    menus, values = found.menus, found.values
    closeness = np.array([0 if offer_type.levels else _SAME_LEVEL for offer_type in space.types])
    best_profits, weights = sample.best_profits(space, menus[values.argmax()]), sample.weights
    kept: list[Array] = []
    for index in np.argsort(-values, kind="stable")[: 5 * most]:
        menu = menus[index][menu_order(menus[index])]
        if any(_alike(menu, other, closeness) for other in kept):
            continue
        error = np.linalg.norm(weights * (sample.best_profits(space, menu) - best_profits))
        if not kept or values.max() - values[index] < 3 * error:
            kept.append(menu)
        if len(kept) == most:
            break
    return np.array(kept)


def _alike(menu: Array, other: Array, closeness: Array) -> bool:
    return bool(((np.abs(menu - other) <= closeness * other) | (np.isnan(menu) & np.isnan(other))).all())
