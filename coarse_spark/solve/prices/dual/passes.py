"""The prices at which all customers keep several limits exactly, found by passes over them.

A pass sums the segments, which shows how far each limit is from its amount. It also samples the customers, the more
densely the nearer they are to a tie, which shows how the sums respond to the prices. Those who would change are soon
all in that sample, and the next prices are exact.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np

from coarse_spark.core import Array, AssignmentRule, Batch, MarketGroup, OfferSpace, Sample, hashing
from coarse_spark.core.prices.dual import JITTER, Dual, PricedMenus
from coarse_spark.core.sample import merged_copies
from coarse_spark.core.sums import sums_by_label
from coarse_spark.solve.lloyd_passes import Solution
from coarse_spark.solve.prices.dual.rounding import rounded
from coarse_spark.spark.customers import Passes
from coarse_spark.spark.queries import Query

_NEAR_ROWS = 16_000  # the most that a pass samples for one search
_ALL_NEAR_ROWS = 200_000  # for all searches together
_FEWEST_NEAR_ROWS = 3_000  # for a search of all the markets, however many there are
_EQUAL_PART = 0.5  # a market gets at least this much of an equal part of its search's sample
_PAIR_QUOTA = 0.35  # of a market's sample, shared equally among the pairs of options, and again by their customers
_BACKGROUND = 4  # however far from a tie, a customer's chance is at least the sample's share divided by this
_CROWDING = 30  # times its share of that sample, which is the most that a batch gives
_SPARE_ROWS = 20  # on top of that
_MOST_PASSES = 12
_PATIENT_PASSES = 4  # after these, anything within the limits will do
_SHORTFALL = 5e-5  # of the profit, in what is left of the limits at their prices
_TEMPERATURE = 1e-3  # where the softmax starts, in money scales
# Among more rows than one market's sample has, warm stages are slow, and ties are dense enough to steer a cold one.
_MANY_ROWS = 60_000
_COLD_TEMPERATURE = 2e-5

_NO_RIVAL = 1e50  # the gap of a customer who has only one option
_WIDEST_REACH = 1e40  # far under that
_NARROWEST_GAP = 1e-100  # stands for an exact tie, so that it can be divided by
_REACH_SALT = 99  # for the draws that set the reaches; a pass's draws are salted by its number


class LimitedMenus:
    """A group's menus on their way to prices.

    Args:
        space: The offer types and their curves.
        group: The markets and their limits.
        samples: One for each of those markets.
        start: The (M, L, D) menus, with their prices and value on the samples.
        money_scale: As `money_scale_of` gives it.

    Attributes:
        rules: Those that the next pass is to try; empty when no more passes are needed.
        solutions: By market, the best yet within the limits. It stays None if the menus cannot keep them.
    """

    def __init__(
        self, space: OfferSpace, group: MarketGroup, samples: Sequence[Sample], start: PricedMenus, money_scale: float
    ) -> None:
        self.space = space
        self.markets = group.markets
        self.limits = group.limits
        self.menus = start.menus
        self._money_scale = money_scale
        self._prices = start.prices
        self._profit = start.value
        self._is_whole = all(sample.is_whole for sample in samples)
        self._samples = [sample.with_copies_merged() for sample in samples] if self._is_whole else list(samples)
        self._passes = 0
        self.solutions: list[Solution] | None = None
        self.rules = self._priced(self.limits.amounts(self.menus), in_whole_customers=self._is_whole)
        if self._is_whole and self.rules:
            self._keep_if_best([rule.sums(space, sample) for rule, sample in zip(self.rules, samples, strict=True)])
            self.rules = []

    @property
    def profit(self) -> float:
        """What the solutions earn, or -inf if there are none."""
        return sum(solution.profit for solution in self.solutions) if self.solutions else -np.inf

    def queries(self, customers: Passes, rows: int) -> list[tuple[Query, Query]]:
        """The queries that try the current rules.

        Args:
            customers: All customers.
            rows: About how many of them to bring back, from all the group's markets.

        Returns:
            For each market, the query that sums its segments and the query that samples its customers near a tie.
        """
        pass_number = self._passes + 1
        group_rows = sum(customers.markets[market].rows for market in self.markets)
        queries = []
        for market, rule, sample in zip(self.markets, self.rules, self._samples, strict=True):
            market_rows = customers.markets[market].rows
            share = min(1, rows * max(1 / group_rows, _EQUAL_PART / len(self.markets) / market_rows))
            reaches = _reaches(self.space, rule, sample, share * market_rows)
            near_rows = partial(_near_rows, self.space, rule, reaches, share, pass_number)
            sums = Query(market, partial(_sums, self.space, rule), (len(rule.menu) + 1, customers.width))
            near = Query(market, near_rows, (self.space.layout.scored.stop + 2,), gathers=True)
            queries.append((sums, near))
        return queries

    def absorb(self, results: Sequence[Sequence[Array]]) -> None:
        """Read a pass's results, and set the rules for the next pass, or none if this was the last.

        Args:
            results: Those of `queries`.
        """
        self._passes += 1
        uses, slack = self._keep_if_best([sums for sums, _ in results])
        is_close = self._prices @ slack <= _SHORTFALL * abs(self._profit) or self._passes >= _PATIENT_PASSES
        is_solved = (slack >= 0).all() and is_close
        earlier_will_do = bool(self.solutions) and self._passes > _PATIENT_PASSES
        if is_solved or earlier_will_do or self._passes >= _MOST_PASSES:
            self.rules = []
            return

        self._samples = [_sample_of(near_rows) for _, near_rows in results]
        sampled_sums = [
            sums_by_label(rule.segments(self.space, sample), len(rule.menu) + 1, sample.matrix, sample.weights)
            for rule, sample in zip(self.rules, self._samples, strict=True)
        ]
        sampled_uses, _ = self.limits.uses(self.space, self.menus, sampled_sums)
        # Corrected by the sample's error at the current rules, so that it only has to predict the change.
        amounts = self.limits.amounts(self.menus) - uses + sampled_uses
        backing_off = np.minimum(slack, 0) * max(0, self._passes - _PATIENT_PASSES)
        self.rules = self._priced(amounts + backing_off, in_whole_customers=True)

    def _keep_if_best(self, sums: Sequence[Array]) -> tuple[Array, Array]:
        """Keep the rules if they are the best yet within the limits, by each market's (L + 1, W) sums.

        Returns their (K,) uses, and the (K,) slack that they leave.
        """
        uses, rounding = self.limits.uses(self.space, self.menus, sums)
        slack = self.limits.amounts(self.menus) - uses + rounding
        profits = [
            float(self.space.value(menu, market_sums)) for menu, market_sums in zip(self.menus, sums, strict=True)
        ]
        if (slack >= 0).all() and sum(profits) > self.profit:
            self.solutions = [
                Solution(rule, market_sums, profit, [profit])
                for rule, market_sums, profit in zip(self.rules, sums, profits, strict=True)
            ]
        return uses, slack

    def _priced(self, amounts: Array, in_whole_customers: bool) -> list[AssignmentRule]:
        """The rules that keep the samples' uses within the (K,) amounts; empty if no rules can."""
        jitter = JITTER * self._money_scale
        dual = Dual(self.space, self._samples, self.limits, self.menus, self._money_scale, jitter)
        dual.amounts = amounts
        temperature = _COLD_TEMPERATURE if sum(map(len, self._samples)) > _MANY_ROWS else _TEMPERATURE
        priced = dual.solve(self._prices, tolerance=0, temperature=temperature)
        if not priced.is_feasible:
            if self._is_whole or self._passes > 1:
                return []
            # A sample may lack the few customers that a limit needs, and the first pass will bring them.
            return self.limits.rules(self.menus, self._prices, jitter)

        self._prices = priced.prices
        rules = self.limits.rules(self.menus, self._prices, jitter)
        if not in_whole_customers:
            return rules
        if self._is_whole and len(rules) > 1 and not self.limits.are_shared:
            return [self._rounded_alone(place, rule) for place, rule in enumerate(rules)]
        rounding = rounded(dual, priced, rules, self._samples, self._profit)
        return rules if rounding is None else rounding[0]

    def _rounded_alone(self, place: int, rule: AssignmentRule) -> AssignmentRule:
        """The rule of a whole market that shares no limit, with its exceptions.

        One integer programme for all such markets would branch on every combination of their moves.
        """
        samples = [self._samples[place]]
        menus = self.menus[[place]]
        dual = Dual(self.space, samples, self.limits.of_market(place), menus, self._money_scale, rule.jitter)
        profit = float(self.space.value(rule.menu, rule.sums(self.space, samples[0])))
        priced = PricedMenus(menus, self._prices[self.limits.places(place, len(rule.menu))], profit)
        rounding = rounded(dual, priced, [rule], samples, profit)
        return rule if rounding is None else rounding[0][0]


def keep_limits(customers: Passes, searches: Sequence[LimitedMenus]) -> None:
    """Run passes until each search has its solutions, whose sums are those of a pass over all its customers.

    Args:
        customers: All customers.
        searches: They share the passes, and are changed in place.
    """
    _sum_again(customers, [search for search in searches if search.solutions])
    active = [search for search in searches if search.rules]
    while active:
        queries = []
        for search in active:
            fewest = _FEWEST_NEAR_ROWS * len(search.markets) / len(customers.markets)
            queries.append(search.queries(customers, int(np.clip(_ALL_NEAR_ROWS / len(active), fewest, _NEAR_ROWS))))
        results = customers.run(queries)
        for search, search_results in zip(active, results, strict=True):
            search.absorb(search_results)
        active = [search for search in searches if search.rules]


def _sum_again(customers: Passes, searches: Sequence[LimitedMenus]) -> None:
    """Take the sums from a pass, for the searches that were priced on a sample that holds every customer."""
    solutions = []
    queries = []
    for search in searches:
        assert search.solutions
        for market, solution in zip(search.markets, search.solutions, strict=True):
            solutions.append(solution)
            queries.append(Query(market, partial(solution.rule.sums, search.space), solution.sums.shape))
    for solution, sums in zip(solutions, customers.run(queries), strict=True):
        solution.sums = sums


def _ties(space: OfferSpace, rule: AssignmentRule, customers: Batch | Sample) -> tuple[Array, Array, Array]:
    """Each (N,): the best option, a number for its pair with the runner-up, and the gap between them per customer."""
    scores = rule.scores(space, customers)  # (L + 1, N)
    everyone = np.arange(customers.matrix.shape[1])
    best_option = scores.argmax(axis=0)
    best_score = scores.max(axis=0)
    scores[best_option, everyone] = -np.inf
    gaps = (best_score - scores.max(axis=0)) / customers.matrix[space.layout.count]
    pairs = best_option * len(scores) + scores.argmax(axis=0)
    return best_option, pairs, np.minimum(gaps, _NO_RIVAL)


def _reaches(space: OfferSpace, rule: AssignmentRule, sample: Sample, rows: float) -> Array:
    """((L + 1)²,): for each pair of options, the gap within which a pass takes every customer.

    They are set so that it takes about `rows` in all.
    """
    _, pairs, gaps = _ties(space, rule, sample)
    # A customer is taken if a uniform draw is under (reach / gap)², and so if this is under the reach.
    priorities = gaps * np.sqrt(hashing.uniform(sample.fingerprints, _REACH_SALT))
    reaches = np.zeros((len(rule.menu) + 1) ** 2)
    present = np.unique(pairs[gaps < _NO_RIVAL])
    for pair in present:
        members = np.flatnonzero(pairs == pair)
        members = members[np.argsort(priorities[members])]
        quota = _PAIR_QUOTA * rows * (1 / len(present) + len(members) / len(gaps))
        rows_taken = np.append(0, sample.weights[members].cumsum())
        reaches[pair] = np.interp(quota, rows_taken, np.append(0, priorities[members]))
    typical_reach = np.median(reaches[present]) if len(present) else 0
    return np.where(reaches > 0, np.minimum(reaches, _WIDEST_REACH), typical_reach)


def _shared_ties(space: OfferSpace, rule: AssignmentRule, batch: Batch) -> tuple[Array, Array, Array]:
    """`_ties`, worked out once for both of a batch's queries."""
    return batch.shared("ties", id(rule), lambda: _ties(space, rule, batch))


def _sums(space: OfferSpace, rule: AssignmentRule, batch: Batch) -> Array:
    """(L + 1, W): the sums of the batch's segments."""
    best_option, _, _ = _shared_ties(space, rule, batch)
    segments = rule.with_exceptions(best_option.copy(), batch)
    return sums_by_label(segments, len(rule.menu) + 1, batch.matrix)


def _near_rows(space: OfferSpace, rule: AssignmentRule, reaches: Array, share: float, turn: int, batch: Batch) -> Array:
    """(rows, W + 2): the sampled customers' scored rows, their chances and the bits of their fingerprints.

    `share` is about the share of the market to take, and `turn` the number of the pass.
    """
    _, pairs, gaps = _shared_ties(space, rule, batch)
    least_chance = 1 if share == 1 else share / _BACKGROUND
    chances = np.minimum(reaches[pairs] / np.maximum(gaps, _NARROWEST_GAP), 1) ** 2
    chances = np.clip(chances, least_chance, 1)
    chances[rule.excepts(batch.fingerprints)] = 1
    most_rows = _CROWDING * share * len(gaps) + _SPARE_ROWS
    chances *= min(1, most_rows / chances.sum())
    taken = np.flatnonzero(hashing.uniform(batch.fingerprints, turn) < chances)
    firsts, sums = merged_copies(batch.matrix[space.layout.scored, taken], batch.fingerprints[taken])
    distinct = taken[firsts]
    return np.vstack([sums, chances[distinct], batch.fingerprints[distinct].view(float)]).T


def _sample_of(rows: Array) -> Sample:
    """The sample that `_near_rows` drew, in the order of its fingerprints."""
    fingerprints = np.ascontiguousarray(rows[:, -1]).view(np.uint64)
    order = np.argsort(fingerprints)
    fingerprints = fingerprints[order]
    sample = Sample(
        matrix=np.ascontiguousarray(rows[order, :-2].T),
        importance=rows[order, -2],
        rank=np.zeros(len(order)),
        cutoff=1.0,
        keys=fingerprints,
        fingerprints=fingerprints,
    )
    return sample.with_copies_merged()
