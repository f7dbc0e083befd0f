"""The shadow price at which all of a group's customers keep within its budget, found by passes over them."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from coarse_spark.core import BUDGET, Array, AssignmentRule, Batch, MarketGroup, OfferSpace, Sample
from coarse_spark.core.prices.shadow_price import PROHIBITIVE_PRICE, SpendCurve, allowance, downgrades
from coarse_spark.solve.lloyd_passes import Solution, rule_sums_query
from coarse_spark.spark.customers import Passes
from coarse_spark.spark.queries import Query

_BINS = 2_048  # so each pass narrows the price about two thousandfold
_HISTOGRAMS_AT_ONCE = 900  # their sums fit one pass
_MOST_NARROWINGS = 6  # by then a bin is narrower than a double can tell
_NARROWEST_BIN = 1e-14  # as a share of its price; a narrower bin is not split
_SPEND_ROUNDING = 1e-13  # of the spend at price 0: room for the rounding in subtracting the savings from it

# Customers outside the sample may downgrade at higher prices than any in it. The first histogram therefore goes on
# to these multiples of the sample's highest price, which counts as at least `_LEAST_TOP_PRICE`.
_MULTIPLES_BEYOND_SAMPLE = np.geomspace(1 + 1e-6, 1e6, 64)
_LEAST_TOP_PRICE = 1e-9

# A price that rounding leaves over budget rises by this share of 1 + price, and by more at each further try.
_FIRST_NUDGE = 1e-12
_NUDGE_GROWTH = 100


class PriceSearch:
    """The search for the price at which one group's menus keep within its budget. `find_prices` carries it out.

    Args:
        space: The offers that may be made.
        group: Markets whose only limit is one budget.
        rules: Each market's rule, with the price that the samples gave.
        samples: Each market's sample. If all are whole markets, the rules' price needs no narrowing.

    Attributes:
        edges: The prices that bound the next histogram's bins, or None when no more histograms are needed.
        solutions: Each market's solution at the final price. It stays None if the menus cannot keep within the budget.
    """

    def __init__(
        self, space: OfferSpace, group: MarketGroup, rules: Sequence[AssignmentRule], samples: Sequence[Sample]
    ) -> None:
        self.space = space
        self.markets = group.markets
        self.budget = group.limits.budget
        self.rules = list(rules)
        self.solutions: list[Solution] | None = None
        self.edges: Array | None = None
        if not all(sample.is_whole for sample in samples):
            self.edges = _first_edges(space, rules, samples)

    def narrow(self, totals: Array) -> None:
        """Take the first edge that keeps within the budget, and split the bin below it if it holds several downgrades.

        Args:
            totals: (2E + 3,) for E edges: `_downgrade_histogram`, summed over the group's customers.
        """
        assert self.edges is not None
        edges = self.edges
        spend_at_zero = totals[0]
        savings, downgrade_counts = totals[1:].reshape(2, -1)
        spend_at_edges = spend_at_zero - np.cumsum(savings)[:-1]
        is_within = spend_at_edges <= allowance(self.budget) + _SPEND_ROUNDING * abs(spend_at_zero)
        first = int(is_within.argmax()) if is_within.any() else len(edges) - 1
        self.rules = [replace(rule, prices={BUDGET: float(edges[first])}) for rule in self.rules]
        can_split = (
            is_within.any()
            and first > 0
            and downgrade_counts[first] > 1
            and edges[first] > edges[first - 1] * (1 + _NARROWEST_BIN)
        )
        self.edges = np.linspace(edges[first - 1], edges[first], _BINS) if can_split else None


def _first_edges(space: OfferSpace, rules: Sequence[AssignmentRule], samples: Sequence[Sample]) -> Array:
    """The first histogram's edges: 0, prices between the samples' downgrades, some beyond, and the prohibitive one."""
    by_market = [SpendCurve.of(space, rule.menu, sample).prices for rule, sample in zip(rules, samples, strict=True)]
    downgrade_prices = np.unique(np.concatenate(by_market))
    midpoints = (downgrade_prices[1:] + downgrade_prices[:-1]) / 2
    stride = 1 + len(midpoints) // _BINS
    beyond = downgrade_prices.max(initial=_LEAST_TOP_PRICE) * _MULTIPLES_BEYOND_SAMPLE
    inner = np.append(midpoints[::stride], beyond[beyond < PROHIBITIVE_PRICE])
    return np.concatenate([[0], inner, [PROHIBITIVE_PRICE]])


def find_prices(customers: Passes, searches: Sequence[PriceSearch]) -> None:
    """Find each price to the customer, from histograms of where customers trade down, and sum the segments.

    Args:
        customers: All the customers.
        searches: The searches, which share passes. Each is left with its final `rules` and `solutions`.
    """
    together: list[PriceSearch] = []
    for search in searches:
        together.append(search)
        histograms = sum(len(member.markets) for member in together)
        if histograms >= _HISTOGRAMS_AT_ONCE or search is searches[-1]:
            _narrow_prices(customers, together)
            _sum_segments(customers, together)
            together = []


def _narrow_prices(customers: Passes, searches: Sequence[PriceSearch]) -> None:
    """Narrow each search's price, with one histogram a market in each pass."""
    for _ in range(_MOST_NARROWINGS):
        queries: dict[PriceSearch, list[Query]] = {}
        for search in searches:
            if search.edges is None:
                continue
            length = 2 * len(search.edges) + 3
            queries[search] = [
                Query(market, partial(_downgrade_histogram, search.space, rule.menu, search.edges), (length,))
                for market, rule in zip(search.markets, search.rules, strict=True)
            ]
        for search, histograms in customers.run(queries).items():
            search.narrow(np.sum(histograms, axis=0))


def _sum_segments(customers: Passes, searches: Sequence[PriceSearch]) -> None:
    """Sum the segments at each search's price, and raise the price for as long as they cost more than the budget."""
    nudge = _FIRST_NUDGE
    pending = _unfinished(searches)
    while pending:
        results = customers.run([_segment_sums_queries(search, customers.width) for search in pending])
        for search, sums_by_market in zip(pending, results, strict=True):
            solutions = [
                Solution(rule, sums, float(search.space.value(rule.menu, sums)))
                for rule, sums in zip(search.rules, sums_by_market, strict=True)
            ]
            spend = sum(solution.cost(search.space) for solution in solutions)
            if spend <= allowance(search.budget):
                search.solutions = [replace(solution, history=[solution.profit]) for solution in solutions]
            else:  # rounding left a customer on the dear side of the price
                search.rules = [
                    AssignmentRule(rule.menu, {BUDGET: rule.shadow_price + nudge * (1 + rule.shadow_price)})
                    for rule in search.rules
                ]
        nudge *= _NUDGE_GROWTH
        pending = _unfinished(pending)


def _unfinished(searches: Sequence[PriceSearch]) -> list[PriceSearch]:
    """The searches that have no solutions yet, and whose price can still rise."""
    return [search for search in searches if not search.solutions and search.rules[0].shadow_price < PROHIBITIVE_PRICE]


def _segment_sums_queries(search: PriceSearch, width: int) -> list[Query]:
    """For each market, the query for the (L + 1, W) sums of its rule's segments."""
    return [
        rule_sums_query(market, search.space, rule, width)
        for market, rule in zip(search.markets, search.rules, strict=True)
    ]


def _downgrade_histogram(space: OfferSpace, menu: Array, edges: Array, batch: Batch) -> Array:
    """(2E + 3,) for E edges: the spend at price 0, then each bin's savings, then each bin's count of downgrades.

    There is a bin below each edge, and one from the last edge on.
    """
    _, cost, _, prices, savings = downgrades(space, menu, batch)
    bins = np.searchsorted(edges, prices, side="right")
    savings_by_bin = np.bincount(bins, weights=savings, minlength=len(edges) + 1)
    counts_by_bin = np.bincount(bins, minlength=len(edges) + 1)
    return np.concatenate([[cost.sum()], savings_by_bin, counts_by_bin])
