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

from coarse_spark.core import BUDGET, Array, AssignmentRule, Cap, Limits, MarketGroup, OfferSpace, Sample, is_vacant
from coarse_spark.core.menus.candidates import Candidates, every_offer
from coarse_spark.core.menus.search import Effort, search
from coarse_spark.core.offers import padded
from coarse_spark.core.prices.dual import money_scale_of
from coarse_spark.core.rule import options_of
from coarse_spark.solve.lloyd_passes import Solution
from coarse_spark.solve.solver import Solver
from coarse_spark.solve.trees.draft import BINS, Bins, Draft, leaf_matrix, level_histograms
from coarse_spark.solve.trees.finishing import finished
from coarse_spark.solve.trees.growing import grow
from coarse_spark.solve.trees.refining import MISPLACED, PROFIT, USES, Histograms, Merit, Refiner, Rows
from coarse_spark.spark.customers import Customers, Job

_GROWING_ROWS, _PAIR_CELLS = (
    12_000,
    4e5,
)  # to look two levels ahead on, and that histograms of pairs of columns may have
_LONG_MENU = 8  # offers among which the leaves of a first tree choose
_SMALL_CELLS, _MOST_MENUS = 20_000, 30  # rows times columns; for so few, more menus are tried
_PRICE_ROUNDS = 6
_PENALTIES = (0.05, 0.3, 2.0, 1e5)  # in stakes, on top of its price, for each customer over a limit
_FORBIDDEN = 1e5  # stakes for each customer too many, where a limit must hold


@dataclass(frozen=True)
class Shape:
    """The trees that may be grown. `columns` names a batch's, each with its commonest values if it is text."""

    depth: int
    columns: Mapping[str, Sequence[str] | None]


class Grower:
    """The trees of one group's markets. `starts` are their unrestricted rules, for menus of up to `size` offers."""

    def __init__(
        self,
        space: OfferSpace,
        group: MarketGroup,
        samples: Sequence[Sample],
        starts: Sequence[AssignmentRule],
        size: int,
        shape: Shape,
        effort: float,
    ) -> None:
        budget = () if group.budget is None else (Cap("budget", BUDGET, group.budget),)
        self.space, self.markets, self.limits = space, group.markets, group.limits or Limits(budget)
        self._samples, self._starts, self._size, self._depth, self._effort = samples, starts, size, shape.depth, effort
        self._money_scale, self._amounts = (
            money_scale_of(space, samples),
            np.array([cap.amount for cap in self.limits.caps]),
        )
        self._refiners: list[Refiner] = []
        self._rows: list[Rows] = []
        self._prices, self._units, self._customers = np.zeros((3, len(self._amounts)))
        for market, (sample, start) in enumerate(zip(samples, starts, strict=True)):
            bins = [Bins.of(name, sample.columns[name], values) for name, values in shape.columns.items()]
            binned = np.array([own(sample.columns[own.column]) for own in bins])
            self._rows.append(Rows(binned, leaf_matrix(space, sample) * sample.weights, range(shape.depth)))
            self._refiners.append(
                Refiner(space, self.limits, market, bins, sample.columns.keys() - shape.columns.keys(), self._rows[-1])
            )
            places, everyone = self.limits.places(market, 0), self._rows[-1].matrix.sum(axis=1)
            self._prices[places] = [start.prices.get(self.limits.caps[place].resource, 0.0) for place in places]
            typical = space.best_levels(everyone) * np.where(np.eye(len(space.types)), 1, np.nan)
            self._units[places] += np.abs(self._refiners[-1].terms(typical)[:, USES] * everyone).max(
                axis=(0, 2), initial=0
            )
            self._customers[places] += everyone[space.layout.count]
        self._units = np.where(self._units > 0, self._units / self._customers, 1)  # a typical customer's use
        self._pressure = np.ones(len(self._amounts))  # grows while a cap stays passed
        self._sizes = [rows.matrix[space.layout.count].sum() for rows in self._rows]
        self._drafts: list[Draft] = []
        self._figures: list[Array] = []
        self._search()

    def submit(self, customers: Customers, level: int) -> dict[int, Job]:
        """Ask the next pass for the histograms of the markets that the samples do not hold whole."""
        jobs = {}
        for place, (refiner, draft, sample) in enumerate(zip(self._refiners, self._drafts, self._samples, strict=True)):
            if not sample.is_whole:
                unread = {own.column for feature, own in enumerate(refiner.bins) if feature not in draft.features}
                summand, needs = (
                    partial(level_histograms, self.space, refiner.bins, draft, level),
                    sample.columns.keys() - unread,
                )
                shape = len(draft.options), BINS, len(self._rows[place].matrix)
                jobs[place] = customers.add(self.markets[place], summand, *shape, needs=sorted(needs))
        return jobs

    def absorb(self, jobs: Mapping[int, Job], level: int) -> None:
        for place, job in jobs.items():
            self._refiners[place].source = Histograms(job.value, [level])
        if jobs:
            self._enforce()

    def solutions(self, width: int) -> list[Solution] | None:
        """None if the trees break a limit, or make an offer to those who may not have it."""
        if self._excess() > 0:
            return None
        trios = zip(self._refiners, self._drafts, self._starts, strict=True)
        return [finished(refiner, draft, start, width) for refiner, draft, start in trios]

    def rules(self) -> list[AssignmentRule]:
        trios = zip(self._refiners, self._drafts, self._starts, strict=True)
        return [finished(refiner, draft, start, self.space.layout.scored.stop).rule for refiner, draft, start in trios]

    def _search(self) -> None:
        """By the augmented Lagrangian: trees are grown at prices, which then move by how far the limits are passed."""
        best: tuple[float, list[Draft], list[Array], Array] | None = None
        for turn in range(_PRICE_ROUNDS if self.limits.keys else 1):
            if turn in (0, 1, 3):
                self._drafts = [self._grown(market, turn) for market in range(len(self.markets))]
            self._refine(None)
            loose, over = [draft.copy() for draft in self._drafts], self._uses() - self._amounts
            prices = np.maximum(self._prices + self._stiffness * over, 0)
            is_settled = bool((np.abs(prices - self._prices) <= 0.03 * self._prices).all())
            if self.limits.keys or self._excess():
                self._enforce()
            value = sum(figures[PROFIT] for figures in self._figures) - _FORBIDDEN * self._money_scale * self._excess()
            best = (value, self._drafts, self._figures, self._prices) if best is None or value > best[0] else best
            if is_settled:
                break
            self._drafts, self._prices = loose, prices
            self._pressure = np.where(over > 0, 2.5 * self._pressure, self._pressure)
        assert best
        _, self._drafts, self._figures, self._prices = best

    @property
    def _stiffness(self) -> Array:
        """How fast a price rises as its cap is passed."""
        sizes = np.where(self._amounts > 0, self._amounts, 0.1 * self._units * self._customers)
        return self._pressure * (0.3 * self._money_scale / self._units + self._prices) / np.maximum(sizes, self._units)

    def _grown(self, market: int, turn: int) -> Draft:
        """The best of the trees for a few menus, each with its menu then chosen anew for its leaves."""
        refiner, rows, prices = self._refiners[market], self._rows[market], self._by_figure(market)
        head = self._samples[market].head(int(_GROWING_ROWS * self._effort**0.5))
        matrix, binned = leaf_matrix(self.space, head) * head.weights, np.ascontiguousarray(rows.binned[:, : len(head)])
        net = self.space.at(self.limits.priced(market, self._prices))

        def merit(figures: Array) -> Array:
            return figures @ prices

        def tree_for(menu: Array) -> tuple[float, Draft]:
            terms = refiner.terms(options_of(menu))
            scores = prices[: terms.shape[1]] @ terms @ matrix
            draft = grow(refiner.bins, binned, scores, self._depth, menu, _PAIR_CELLS * self._effort)
            self._choose_menu(net, refiner, draft, prices)
            return float(merit(refiner.refine(draft, merit, prices, rounds=3))), draft

        menus = [self._drafts[market].menu] if turn else self._first_menus(market, net, head)
        value, draft = max(map(tree_for, menus), key=lambda found: found[0])
        return draft if turn else max([(value, draft), tree_for(draft.menu)], key=lambda found: found[0])[1]

    def _first_menus(self, market: int, net: OfferSpace, head: Sample) -> Iterator[Array]:
        listed = every_offer(self.space)
        yield padded(self._starts[market].menu, self._size)
        if listed is None or len(listed) > 2 * _LONG_MENU:
            yield Candidates(net, head.head(3_000), _LONG_MENU).filled(self.space.vacant(_LONG_MENU))
            return
        yield listed
        is_small = len(head) * len(self._rows[market].binned) <= _SMALL_CELLS * self._effort
        if (
            is_small
            and self._size < 2**self._depth
            and math.comb(len(listed), self._size) <= _MOST_MENUS * self._effort
        ):
            yield from map(np.array, itertools.combinations(listed, self._size))

    def _choose_menu(self, net: OfferSpace, refiner: Refiner, draft: Draft, prices: Array) -> None:
        """The leaves are the customers of the plain search."""
        sums, layout = refiner.source.leaf_sums(draft), self.space.layout
        matrix = sums[sums[:, layout.count] > 0, layout.scored].T.copy()
        for rows in layout.restricted:
            matrix[list(rows)] = (matrix[list(rows)] > 0) * matrix[layout.count]
        ones = np.ones(matrix.shape[1])
        leaves, size = Sample(matrix, ones, ones, np.inf, ones, ones), min(self._size, len(ones))
        menu = search(net, leaves, size, Effort(swaps=3, rivals=1, proof=1e6))[0]
        draft.menu = padded(self.space.readable(menu), self._size)
        scores = prices @ refiner.menu_terms(draft.menu) @ sums.T
        draft.options = np.where(np.append(False, is_vacant(draft.menu))[:, None], -np.inf, scores).argmax(axis=0)

    def _by_figure(self, market: int) -> Array:
        takers = np.zeros(self._size * bool(self.limits.floors))
        return np.r_[1, -1e3 * self._money_scale, -self._prices[self.limits.places(market, 0)], takers]

    def _uses(self) -> Array:
        uses = np.zeros(len(self._amounts))
        for market, figures in enumerate(self._figures):
            places = self.limits.places(market, 0)
            uses[places] += figures[USES][: len(places)]
        return uses

    def _excess(self) -> float:
        """In customers."""
        over = np.maximum(self._uses() - self._amounts - 2 * self._room, 0) / self._units
        return float(over.sum() + sum(self._wrong(market, figures) for market, figures in enumerate(self._figures)))

    @property
    def _room(self) -> Array:
        return 1e-13 * (self._amounts + self._units * self._customers * (self._amounts == 0))

    def _wrong(self, market: int, figures: Array) -> Array:
        """The customers who are misplaced, or by whom an offer misses both its floor and nobody."""
        noise = 1e-11 * self._sizes[market]
        wrong = 10 * np.maximum(figures[..., MISPLACED] - noise, 0)
        if self.limits.floors:
            takers = figures[..., -self._size :]
            wrong = wrong + np.maximum(np.minimum(takers, self.limits.floors[market] - takers) - noise, 0).sum(axis=-1)
        return wrong

    def _enforce(self) -> None:
        """Gradually, or the first change that keeps every limit would win, whatever it gave up."""
        for penalty in _PENALTIES:
            self._refine(penalty)
            if not self._excess():
                break

    def _refine(self, penalty: float | None) -> None:
        self._figures = [refiner.figures(draft) for refiner, draft in zip(self._refiners, self._drafts, strict=True)]
        uses = self._uses()
        for _ in range(2 if len(self.markets) > 1 else 1):
            for market, (refiner, draft) in enumerate(zip(self._refiners, self._drafts, strict=True)):
                places = self.limits.places(market, 0)
                uses[places] -= self._figures[market][USES][: len(places)]
                merit = self._merit(market, (self._amounts + self._room - uses)[places], penalty)
                self._figures[market] = refiner.refine(draft, merit, self._by_figure(market))
                uses[places] += self._figures[market][USES][: len(places)]

    def _merit(self, market: int, left: Array, penalty: float | None) -> Merit:
        """`left` is what the other markets leave of the caps. Without a `penalty`, passing one costs its price."""
        places = self.limits.places(market, 0)
        prices, stiffness, units = self._prices[places], self._stiffness[places], self._units[places]

        def merit(figures: Array) -> Array:
            over, wrong = figures[..., USES][..., : len(places)] - left, self._wrong(market, figures)
            if penalty is not None:
                fines = np.maximum(over, 0) @ (prices + penalty * self._money_scale / units)
                return figures[..., PROFIT] - fines - (1 + penalty) * self._money_scale * wrong
            charges = np.maximum(prices + stiffness * over, 0) ** 2 / (2 * stiffness)
            return figures[..., PROFIT] - charges.sum(axis=-1) - self._money_scale * wrong

        return merit


def grow_trees(solver: Solver, starts: Sequence[AssignmentRule], sizes: Sequence[int], shape: Shape) -> list[Grower]:
    """By group, on the samples. `starts` and `sizes` are by market."""
    space, effort = solver.customers.space, min(1.0, (5 / len(starts)) ** 0.75)
    return [
        Grower(
            space,
            group,
            solver.samples_of(group),
            [starts[m] for m in group.markets],
            sizes[group.markets[0]],
            shape,
            effort,
        )
        for group in solver.progress.track(solver.groups, "Growing rules")
    ]


def finish_on_all(customers: Customers, growers: Sequence[Grower], depth: int) -> None:
    for level in range(depth):
        jobs = [grower.submit(customers, level) for grower in growers]
        customers.run()
        for grower, own in zip(growers, jobs, strict=True):
            grower.absorb(own, level)
