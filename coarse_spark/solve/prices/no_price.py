"""Markets without limits. Nothing has a price, so the plain search and Lloyd's iteration are all that is needed."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from coarse_spark.core import Array, AssignmentRule, OfferSpace
from coarse_spark.core.menus.lloyd import paper_starts
from coarse_spark.core.menus.search import search_markets
from coarse_spark.core.offers import padded
from coarse_spark.solve.lloyd_passes import LloydRun, PaperRun, Solution, rule_sums_query
from coarse_spark.solve.prices.interface import MenuRequest, Pricing, Proposal
from coarse_spark.solve.prices.one_price.pricing import OnePrice
from coarse_spark.spark.customers import Passes
from coarse_spark.spark.queries import Analysis


class NoPrice(OnePrice):
    """The `Pricing` of one market without limits. Apart from its menus, it is that of an infinite budget."""

    groups_per_search = 25  # spreads NumPy's overhead, and bounds the candidates' profits in memory

    @property
    def budget(self) -> float:
        """Infinity."""
        return np.inf

    def search(self, request: MenuRequest) -> Proposal:
        """As `Pricing.search`."""
        return self.search_together([self], request)[0]

    @classmethod
    def search_together(cls, pricings: Sequence[Pricing], request: MenuRequest) -> list[Proposal]:
        """As `Pricing.search_together`, in the same array operations for all the markets."""
        space = request.space
        size = request.size
        markets = [market for pricing in pricings for market in pricing.group.markets]
        samples = [sample for pricing in pricings for sample in pricing.samples]
        if request.paper_seed is not None:
            return [
                _Searched(PaperRun(market, space, sample, paper_starts(space, sample.matrix, size, request.paper_seed)))
                for market, sample in zip(markets, samples, strict=True)
            ]

        starts = [request.starts.get(market) for market in markets]
        best_menus = search_markets(space, samples, size, request.effort(), starts)
        proposals: list[Proposal] = []
        for market, sample, menus, start in zip(markets, samples, best_menus, starts, strict=True):
            if start is not None:
                menus = np.concatenate([menus, padded(start, size)[None]])
            proposals.append(_Searched(LloydRun(market, space, sample, menus, request.is_delivered)))
        return proposals

    def with_menus(self, space: OfferSpace, menus: Sequence[Array], earlier: Sequence[Solution] = ()) -> Proposal:
        """As `Pricing.with_menus`."""
        (market,) = self.group.markets
        (menu,) = menus
        known_sums = None
        if earlier and earlier[0].readable:
            summed_menu, sums = earlier[0].readable
            if np.array_equal(summed_menu, menu, equal_nan=True):
                known_sums = sums
        return _Given(market, space, AssignmentRule(menu), known_sums)


@dataclass(frozen=True, eq=False)
class _Searched(Proposal):
    """A market's best menus on its sample. Lloyd's iteration on all customers gives the solution."""

    run: LloydRun

    def sampled_rules(self) -> list[AssignmentRule]:
        return [self.run.sampled_rule()]

    def begin_lloyd(self) -> list[LloydRun]:
        return [self.run]

    @classmethod
    def settle(cls, passes: Passes, proposals: Sequence["_Searched"]) -> list[list[Solution]]:
        return [[proposal.run.solution] for proposal in proposals]


@dataclass(frozen=True, eq=False)
class _Given(Proposal):
    """A market's given menu, which needs only its (L + 1, W) sums. An earlier pass may have found them."""

    market: int
    space: OfferSpace
    rule: AssignmentRule
    known_sums: Array | None

    def sampled_rules(self) -> list[AssignmentRule]:
        return [self.rule]

    @classmethod
    def settle(cls, passes: Passes, proposals: Sequence["_Given"]) -> list[list[Solution]]:
        solutions: list[list[Solution]] = passes.run([proposal._summed(passes.width) for proposal in proposals])
        return solutions

    def _summed(self, width: int) -> Analysis[list[Solution]]:
        known_sums = self.known_sums
        if known_sums is not None:
            return Analysis(None, lambda _: self._solutions(known_sums))
        return Analysis(rule_sums_query(self.market, self.space, self.rule, width), self._solutions)

    def _solutions(self, sums: Array) -> list[Solution]:
        return [Solution(self.rule, sums, float(self.space.value(self.rule.menu, sums)))]
