"""Rules that a person can read: for each market a small tree, whose leaves share the offers of a short menu.

Trees are grown on the samples. Then passes over all customers sum histograms, a level of the tree at a time, by which
the thresholds and the offers are set again and the limits are kept exactly.
"""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from coarse_spark.core import Array, AssignmentRule, OfferSpace, Sample, is_vacant
from coarse_spark.core.menus.candidates import Candidates, every_offer
from coarse_spark.core.menus.search import Effort, search
from coarse_spark.core.offers import padded
from coarse_spark.core.prices.dual import money_scale_of
from coarse_spark.core.rule import options_of
from coarse_spark.solve.lloyd_passes import Solution
from coarse_spark.solve.prices.for_trees import TreePrices
from coarse_spark.solve.prices.interface import Pricing
from coarse_spark.solve.solver import Solver
from coarse_spark.solve.trees.draft import BINS, Bins, Draft, leaf_matrix, level_histograms
from coarse_spark.solve.trees.finishing import finished
from coarse_spark.solve.trees.growing import grow
from coarse_spark.solve.trees.refining import MISPLACED, PROFIT, USES, Histograms, Merit, Refiner, Rows
from coarse_spark.spark.customers import Customers
from coarse_spark.spark.queries import Query

_GROWING_ROWS = 12_000  # to look two levels ahead on
_PAIR_CELLS = 4e5  # that histograms of pairs of columns may have
_FULL_EFFORT_MARKETS = 5  # with more, each gets less effort
_EFFORT_EXPONENT = 0.75  # how fast it then falls
_LONG_MENU = 8  # offers among which the leaves of a first tree choose
_LONG_MENU_ROWS = 3_000  # from which they are picked
_SMALL_CELLS = 20_000  # rows times columns; for so few, more menus are tried
_MOST_MENUS = 30  # every menu of listed levels is then tried, if there are no more than this
_QUICK_ROUNDS = 3  # of refining, for each tree that is tried
_LEAF_EFFORT = Effort(swaps=3, rivals=1, proof=1e6)  # of the plain search among the leaves

_PRICE_ROUNDS = 6
_GROWING_ROUNDS = (0, 1, 3)  # those in which the trees are grown anew, and not only refined

_PENALTIES = (0.05, 0.3, 2.0, 1e5)  # in money scales, on top of its price, for each customer over a limit
_FORBIDDEN = 1e5  # money scales for each customer too many, where a limit must hold
_MISPLACED_PRICE = 1e3  # money scales for each misplaced customer, where figures are priced
_MISPLACED_WEIGHT = 10  # one misplaced customer counts as so many over a limit
_COUNT_ROUNDING = 1e-11  # of a market's customers: the room left for rounding


@dataclass(frozen=True)
class AllowedTrees:
    """The trees that may be grown.

    Attributes:
        depth: The most questions asked of a customer.
        columns: The names of a batch's columns that they may ask about, each with its commonest values if it is text.
    """

    depth: int
    columns: Mapping[str, Sequence[str] | None]


class Grower:
    """The trees of one group's markets. Making it grows them on the samples.

    Args:
        space: The offer types and their curves.
        pricing: That of the markets, with their limits and samples.
        starts: Their unrestricted rules, which have its prices and no tree.
        size: The most offers on a menu.
        allowed_trees: The trees that may be grown.
        effort: Up to 1. It scales the rows, histograms and menus that are searched.
    """

    def __init__(
        self,
        space: OfferSpace,
        pricing: Pricing,
        starts: Sequence[AssignmentRule],
        size: int,
        allowed_trees: AllowedTrees,
        effort: float,
    ) -> None:
        samples = pricing.samples
        self.space = space
        self.markets = pricing.group.markets
        self.limits = pricing.group.limits
        self._samples = samples
        self._starts = starts
        self._size = size
        self._depth = allowed_trees.depth
        self._effort = effort
        self._money_scale = money_scale_of(space, samples)

        # These are by market.
        self._refiners: list[Refiner] = []
        self._rows: list[Rows] = []
        self._drafts: list[Draft] = []
        self._figures: list[Array] = []
        blanket_uses = []
        customers = []
        for market, sample in enumerate(samples):
            bins = [Bins.of(name, sample.columns[name], values) for name, values in allowed_trees.columns.items()]
            binned = np.array([column_bins(sample.columns[column_bins.column]) for column_bins in bins])
            rows = Rows(binned, leaf_matrix(space, sample) * sample.weights, range(allowed_trees.depth))
            flags = sample.columns.keys() - allowed_trees.columns.keys()
            refiner = Refiner(space, self.limits, market, bins, flags, rows)
            self._rows.append(rows)
            self._refiners.append(refiner)

            everyone = rows.matrix.sum(axis=1)
            # (D, D): for each type, the offer of that type alone that is best for the whole market.
            blanket_offers = space.best_levels(everyone) * np.where(np.eye(len(space.types)), 1, np.nan)
            use_terms = refiner.terms(blanket_offers)[:, USES]
            blanket_uses.append(np.abs(use_terms * everyone).max(axis=(0, 2), initial=0))
            customers.append(everyone[space.layout.count])
        self._prices = TreePrices(self.limits, starts, blanket_uses, customers, self._money_scale)
        self._market_sizes = [rows.matrix[space.layout.count].sum() for rows in self._rows]
        self._search()

    def queries(self, level: int) -> dict[int, Query]:
        """The queries for the histograms of the markets that the samples do not hold whole.

        Args:
            level: The level of the trees to sum; 0 is the root's.

        Returns:
            The queries, by each market's index in the group.
        """
        queries = {}
        for index, (refiner, draft, sample) in enumerate(zip(self._refiners, self._drafts, self._samples, strict=True)):
            if sample.is_whole:
                continue
            unread = {bins.column for feature, bins in enumerate(refiner.bins) if feature not in draft.features}
            needs = sorted(sample.columns.keys() - unread)
            summand = partial(level_histograms, self.space, refiner.bins, draft, level)
            shape = (len(draft.options), BINS, len(self._rows[index].matrix))
            queries[index] = Query(self.markets[index], summand, shape, needs)
        return queries

    def absorb(self, histograms: Mapping[int, Array], level: int) -> None:
        """Refine the trees on the pass's histograms, so that they keep the limits on all customers.

        Args:
            histograms: The results of `queries`.
            level: The level that it was given.
        """
        for index, sums in histograms.items():
            self._refiners[index].source = Histograms(sums, [level])
        if histograms:
            self._enforce()

    def solutions(self, width: int) -> list[Solution] | None:
        """Finish each market's tree.

        Args:
            width: The length of a segment's sums in the result.

        Returns:
            A solution for each market. None if the trees break a limit, or make an offer to those who may not have it.
        """
        if self._excess() > 0:
            return None
        return self._finished(width)

    def rules(self) -> list[AssignmentRule]:
        """Each market's rule with its finished tree, whether or not the trees keep the limits."""
        return [solution.rule for solution in self._finished(self.space.layout.scored.stop)]

    def _finished(self, width: int) -> list[Solution]:
        return [
            finished(refiner, draft, start, width)
            for refiner, draft, start in zip(self._refiners, self._drafts, self._starts, strict=True)
        ]

    def _search(self) -> None:
        """Grow the trees at the prices, move those by how far the limits are passed, and keep the best round."""
        best: tuple[list[Draft], list[Array], Array] | None = None
        best_value = -np.inf
        for turn in range(_PRICE_ROUNDS if self.limits.keys else 1):
            if turn in _GROWING_ROUNDS:
                self._drafts = [self._grown(market, turn) for market in range(len(self.markets))]
            self._refine(penalty=None)
            unenforced = [draft.copy() for draft in self._drafts]
            unenforced_uses = self._uses()

            if self.limits.keys or self._excess():
                self._enforce()
            profit = sum(figures[PROFIT] for figures in self._figures)
            value = profit - _FORBIDDEN * self._money_scale * self._excess()
            if best is None or value > best_value:
                best_value = value
                best = (self._drafts, self._figures, self._prices.values)
            if self._prices.is_settled(unenforced_uses):
                break

            self._drafts = unenforced
            self._prices.update(unenforced_uses)
        assert best
        self._drafts, self._figures, self._prices.values = best

    def _grown(self, market: int, turn: int) -> Draft:
        """The best of the trees for a few menus, each with its menu then chosen anew for its leaves."""
        refiner = self._refiners[market]
        prices = self._figure_prices(market)
        head = self._samples[market].head(int(_GROWING_ROWS * self._effort**0.5))
        matrix = leaf_matrix(self.space, head) * head.weights
        binned = np.ascontiguousarray(self._rows[market].binned[:, : len(head)])
        priced_space = self.space.with_prices(self.limits.priced(market, self._prices.values))

        def merit(figures: Array) -> Array:
            return figures @ prices

        def tree_for(menu: Array) -> tuple[float, Draft]:
            terms = refiner.terms(options_of(menu))
            scores = prices[: terms.shape[1]] @ terms @ matrix  # (L + 1, N)
            draft = grow(refiner.bins, binned, scores, self._depth, menu, _PAIR_CELLS * self._effort)
            self._choose_menu(priced_space, refiner, draft, prices)
            figures = refiner.refine(draft, merit, prices, rounds=_QUICK_ROUNDS)
            return float(merit(figures)), draft

        if turn > 0:
            _, draft = tree_for(self._drafts[market].menu)
            return draft
        trees = map(tree_for, self._first_menus(market, priced_space, head))
        value, draft = max(trees, key=lambda tree: tree[0])
        regrown_value, regrown = tree_for(draft.menu)
        return regrown if regrown_value > value else draft

    def _first_menus(self, market: int, priced_space: OfferSpace, head: Sample) -> Iterator[Array]:
        """The unrestricted rule's menu, a long one and, where the problem is small, every menu of listed levels."""
        listed = every_offer(self.space)
        yield padded(self._starts[market].menu, self._size)
        if listed is None or len(listed) > 2 * _LONG_MENU:
            yield Candidates(priced_space, head.head(_LONG_MENU_ROWS), _LONG_MENU).filled(self.space.vacant(_LONG_MENU))
            return
        yield listed
        is_small = len(head) * len(self._rows[market].binned) <= _SMALL_CELLS * self._effort
        leaves_must_share = self._size < 2**self._depth
        if is_small and leaves_must_share and math.comb(len(listed), self._size) <= _MOST_MENUS * self._effort:
            yield from map(np.array, itertools.combinations(listed, self._size))

    def _choose_menu(self, priced_space: OfferSpace, refiner: Refiner, draft: Draft, prices: Array) -> None:
        """Give the draft a new menu by the plain search, whose customers are the leaves, and each leaf its option."""
        layout = self.space.layout
        sums = refiner.source.leaf_sums(draft)
        matrix = sums[sums[:, layout.count] > 0, layout.scored].T.copy()  # (W, occupied leaves)
        for rows in layout.restricted:  # a restriction on any of a leaf's customers applies to them all
            matrix[list(rows)] = np.where(matrix[list(rows)] > 0, matrix[layout.count], 0.0)
        ones = np.ones(matrix.shape[1])
        leaves = Sample(matrix, importance=ones, rank=ones, cutoff=np.inf, keys=ones, fingerprints=ones)
        menu = search(priced_space, leaves, min(self._size, len(leaves)), _LEAF_EFFORT)[0]
        draft.menu = padded(self.space.readable(menu), self._size)

        scores = prices @ refiner.menu_terms(draft.menu) @ sums.T  # (L + 1, leaves)
        is_vacant_option = np.append(False, is_vacant(draft.menu))
        draft.options = np.where(is_vacant_option[:, None], -np.inf, scores).argmax(axis=0)

    def _figure_prices(self, market: int) -> Array:
        """(figures,): what a unit of profit, of misplaced customers, of each cap's use and of takers is worth."""
        cap_prices = self._prices.values[self.limits.places(market, 0)]
        takers = np.zeros(self._size if self.limits.floors else 0)
        return np.r_[1, -_MISPLACED_PRICE * self._money_scale, -cap_prices, takers]

    def _uses(self) -> Array:
        """(caps,): what all the trees use of each."""
        uses = np.zeros(len(self.limits.caps))
        for market, figures in enumerate(self._figures):
            places = self.limits.places(market, 0)
            uses[places] += figures[USES][: len(places)]
        return uses

    def _excess(self) -> float:
        """By how many customers the trees break the caps, the floors and the restrictions."""
        violations = sum(self._violations(market, figures) for market, figures in enumerate(self._figures))
        return float(self._prices.excess(self._uses()) + violations)

    def _violations(self, market: int, figures: Array) -> Array:
        """The customers who are misplaced, or by whom an offer misses both its floor and nobody.

        Shapes: (..., figures) -> (...).
        """
        noise = _COUNT_ROUNDING * self._market_sizes[market]
        violations = _MISPLACED_WEIGHT * np.maximum(figures[..., MISPLACED] - noise, 0)
        if self.limits.floors:
            takers = figures[..., -self._size :]
            missed_by = np.minimum(takers, self.limits.floors[market] - takers)
            violations = violations + np.maximum(missed_by - noise, 0).sum(axis=-1)
        return violations

    def _enforce(self) -> None:
        """Refine under rising penalties until the limits hold.

        It is done gradually, or the first change that keeps every limit would win, whatever it gave up.
        """
        for penalty in _PENALTIES:
            self._refine(penalty)
            if not self._excess():
                break

    def _refine(self, penalty: float | None) -> None:
        """Refine each market's tree in turn, within what the others leave of the caps."""
        self._figures = [refiner.figures(draft) for refiner, draft in zip(self._refiners, self._drafts, strict=True)]
        uses = self._uses()
        sweeps = 2 if len(self.markets) > 1 else 1
        for _ in range(sweeps):
            for market, (refiner, draft) in enumerate(zip(self._refiners, self._drafts, strict=True)):
                places = self.limits.places(market, 0)
                uses[places] -= self._figures[market][USES][: len(places)]
                available = (self._prices.amounts + self._prices.room - uses)[places]
                merit = self._merit(market, available, penalty)
                self._figures[market] = refiner.refine(draft, merit, self._figure_prices(market))
                uses[places] += self._figures[market][USES][: len(places)]

    def _merit(self, market: int, available: Array, penalty: float | None) -> Merit:
        """A market's profit less what it pays for the limits. `available` is what the other markets leave of the caps.

        `penalty` is as for `TreePrices.charge`.
        """
        charge = self._prices.charge(market, penalty)
        violation_price = (1 + (penalty or 0)) * self._money_scale

        def merit(figures: Array) -> Array:
            overuse = figures[..., USES][..., : len(available)] - available
            return figures[..., PROFIT] - charge(overuse) - violation_price * self._violations(market, figures)

        return merit


def grow_trees(
    solver: Solver, starts: Sequence[AssignmentRule], sizes: Sequence[int], allowed_trees: AllowedTrees
) -> list[Grower]:
    """Grow every market's tree on its sample.

    Args:
        solver: It holds the samples and the groups of markets.
        starts: By market, the unrestricted rule.
        sizes: By market, the most offers on a menu.
        allowed_trees: The trees that may be grown.

    Returns:
        A grower for each of the solver's groups.
    """
    space = solver.customers.space
    effort = min(1.0, (_FULL_EFFORT_MARKETS / len(starts)) ** _EFFORT_EXPONENT)
    growers = []
    for group in solver.progress.track(solver.groups, "Growing rules"):
        group_starts = [starts[market] for market in group.markets]
        size = sizes[group.markets[0]]
        growers.append(Grower(space, solver.pricing(group), group_starts, size, allowed_trees, effort))
    return growers


def finish_on_all(customers: Customers, growers: Sequence[Grower], depth: int) -> None:
    """Set the trees' thresholds and offers again on all customers, by one pass for each level.

    Args:
        customers: All customers.
        growers: They share the passes, and are changed in place.
        depth: The trees'.
    """
    for level in range(depth):
        results = customers.run([grower.queries(level) for grower in growers])
        for grower, histograms in zip(growers, results, strict=True):
            grower.absorb(histograms, level)
