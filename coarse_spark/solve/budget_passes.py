"""The shadow price at which all of a group's customers keep within its budget, found by passes over them."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from coarse_spark.core import BUDGET, Array, AssignmentRule, Batch, MarketGroup, OfferSpace, Sample
from coarse_spark.core.prices.shadow_price import PROHIBITIVE_PRICE, SpendCurve, allowance, downgrades
from coarse_spark.solve.lloyd_passes import Solution
from coarse_spark.spark.customers import Customers

_BINS = 2_048  # so each pass narrows the price about two thousandfold
_HISTOGRAMS_AT_ONCE = 900  # their sums fit one pass
_MOST_NARROWINGS = 6  # by then a bin is narrower than a double can tell


class PriceSearch:
    """A group's menus on their way to a price. `solutions` stays None if they cannot keep within the budget."""

    def __init__(
        self, space: OfferSpace, group: MarketGroup, rules: Sequence[AssignmentRule], samples: Sequence[Sample]
    ) -> None:
        assert group.budget is not None
        self.space, self.markets, self.budget, self.rules = space, group.markets, group.budget, list(rules)
        self.solutions: list[Solution] | None = None
        self.edges: Array | None = None
        if not all(sample.is_whole for sample in samples):
            pairs = zip(rules, samples, strict=True)
            steps = np.unique(
                np.concatenate([SpendCurve.of(space, rule.menu, sample).prices for rule, sample in pairs])
            )
            between = (steps[1:] + steps[:-1]) / 2
            beyond = steps.max(initial=1e-9) * np.geomspace(1 + 1e-6, 1e6, 64)
            inner = np.append(between[:: 1 + len(between) // _BINS], beyond[beyond < PROHIBITIVE_PRICE])
            self.edges = np.concatenate([[0], inner, [PROHIBITIVE_PRICE]])

    def narrow(self, totals: Array) -> None:
        """Take the first edge that keeps within the budget, and split the bin below it if it holds several steps."""
        assert self.edges is not None
        edges, (savings, steps) = self.edges, totals[1:].reshape(2, -1)
        within = totals[0] - np.cumsum(savings)[:-1] <= allowance(self.budget) + 1e-13 * totals[0]
        first = int(within.argmax()) if within.any() else len(edges) - 1
        self.rules = [replace(rule, prices={BUDGET: float(edges[first])}) for rule in self.rules]
        splits = within.any() and first > 0 and steps[first] > 1 and edges[first] > edges[first - 1] * (1 + 1e-14)
        self.edges = np.linspace(edges[first - 1], edges[first], _BINS) if splits else None


def find_prices(customers: Customers, searches: Sequence[PriceSearch]) -> None:
    """Find each price to the customer, from histograms of where customers trade down, and sum the segments."""
    together: list[PriceSearch] = []
    for search in searches:
        together.append(search)
        if sum(len(member.markets) for member in together) >= _HISTOGRAMS_AT_ONCE or search is searches[-1]:
            _find_prices(customers, together)
            together = []


def _find_prices(customers: Customers, searches: Sequence[PriceSearch]) -> None:
    for _ in range(_MOST_NARROWINGS):
        histograms = {
            search: [
                customers.add(
                    market, partial(_savings, search.space, rule.menu, search.edges), 2 * len(search.edges) + 3
                )
                for market, rule in zip(search.markets, search.rules, strict=True)
            ]
            for search in searches
            if search.edges is not None
        }
        customers.run()
        for search, jobs in histograms.items():
            search.narrow(np.sum([job.value for job in jobs], axis=0))
    nudge = 1e-12
    while searches := [
        search for search in searches if not search.solutions and search.rules[0].shadow_price < PROHIBITIVE_PRICE
    ]:
        sums = [
            [
                (rule, customers.add(market, partial(rule.sums, search.space), len(rule.menu) + 1, customers.width))
                for market, rule in zip(search.markets, search.rules, strict=True)
            ]
            for search in searches
        ]
        customers.run()
        for search, pairs in zip(searches, sums, strict=True):
            found = [Solution(rule, job.value, float(search.space.value(rule.menu, job.value))) for rule, job in pairs]
            if sum(solution.cost(search.space) for solution in found) <= allowance(search.budget):
                search.solutions = [replace(solution, history=[solution.profit]) for solution in found]
            else:  # rounding left a customer on the dear side of the price
                search.rules = [
                    AssignmentRule(r.menu, {BUDGET: r.shadow_price + nudge * (1 + r.shadow_price)})
                    for r in search.rules
                ]
        nudge *= 100


def _savings(space: OfferSpace, menu: Array, edges: Array, batch: Batch) -> Array:
    """Spend at price 0, then the savings and the downgrades below each edge and from the last one on."""
    _, cost, _, prices, savings = downgrades(space, menu, batch)
    bins = np.searchsorted(edges, prices, side="right")
    return np.concatenate([[cost.sum()], *(np.bincount(bins, weights, len(edges) + 1) for weights in (savings, None))])
