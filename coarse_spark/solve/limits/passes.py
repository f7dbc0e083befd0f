"""The prices at which all customers keep several limits exactly, found by passes over them.

A pass sums the segments, which shows how far each limit is from its amount. It also samples the customers, the more
densely the nearer they are to a tie, which shows how the sums respond to the prices. Those who would change are soon
all in that sample, and the next prices are exact.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np

from coarse_spark.core import Array, AssignmentRule, Batch, MarketGroup, OfferSpace, Sample, hashing
from coarse_spark.core.prices.dual import JITTER, Dual, Priced
from coarse_spark.core.sample import merged_copies
from coarse_spark.core.sums import sums_by_label
from coarse_spark.solve.limits.rounding import rounded
from coarse_spark.solve.lloyd_passes import Solution
from coarse_spark.spark.customers import Customers, Job

_NEAR_ROWS, _ALL_NEAR_ROWS, _FEWEST_NEAR_ROWS = 16_000, 200_000, 3_000  # that a pass samples for a search, and for all
_CROWDING = 30  # times its share of that sample, which is the most that a batch gives
_MOST_PASSES, _PATIENT_PASSES = 12, 4  # after the second number, anything within the limits will do
_SHORTFALL = 5e-5  # of the profit, in what is left of the limits at their prices


class LimitedMenus:
    """A group's menus on their way to prices. `solutions` stays None if they cannot keep the limits."""

    def __init__(
        self, space: OfferSpace, group: MarketGroup, samples: Sequence[Sample], start: Priced, money_scale: float
    ) -> None:
        assert group.limits
        self.space, self.markets, self.limits, self._money_scale = space, group.markets, group.limits, money_scale
        self.menus, self._prices, self._profit = start.menus, start.prices, start.value
        self._is_whole = all(sample.is_whole for sample in samples)
        self._samples = [sample.with_copies_merged() for sample in samples] if self._is_whole else list(samples)
        self._passes = 0
        self.solutions: list[Solution] | None = None
        self.rules = self._priced(self.limits.amounts(self.menus), self._is_whole)
        if self._is_whole and self.rules:
            self._take([rule.sums(space, sample) for rule, sample in zip(self.rules, samples, strict=True)])
            self.rules = []

    @property
    def profit(self) -> float:
        return sum(solution.profit for solution in self.solutions) if self.solutions else -np.inf

    def submit(self, customers: Customers, rows: int) -> list[tuple[Job, Job]]:
        self._passes += 1
        jobs, everyone = [], sum(customers.markets[market].rows for market in self.markets)
        for market, rule, sample in zip(self.markets, self.rules, self._samples, strict=True):
            count = customers.markets[market].rows
            share = min(1, rows * max(1 / everyone, 0.5 / len(self.markets) / count))
            near = partial(
                _near_rows, self.space, rule, _reaches(self.space, rule, sample, share * count), share, self._passes
            )
            sums = customers.add(market, partial(_sums, self.space, rule), len(rule.menu) + 1, customers.width)
            jobs.append((sums, customers.gather(market, near, self.space.layout.scored.stop + 2)))
        return jobs

    def absorb(self, jobs: Sequence[tuple[Job, Job]]) -> None:
        space, sums = self.space, [job.value for job, _ in jobs]
        uses, left = self._take(sums)
        is_close = self._prices @ left <= _SHORTFALL * abs(self._profit) or self._passes >= _PATIENT_PASSES
        if (
            ((left >= 0).all() and is_close)
            or (self.solutions and self._passes > _PATIENT_PASSES)
            or self._passes >= _MOST_PASSES
        ):
            self.rules = []
            return
        self._samples = [_sample_of(job.value) for _, job in jobs]
        pairs = zip(self.rules, self._samples, strict=True)
        sampled = [sums_by_label(r.segments(space, s), len(r.menu) + 1, s.matrix, s.weights) for r, s in pairs]
        amounts = self.limits.amounts(self.menus) - uses + self.limits.uses(space, self.menus, sampled)[0]
        backing_off = np.minimum(left, 0) * max(0, self._passes - _PATIENT_PASSES)
        self.rules = self._priced(amounts + backing_off, True)

    def _take(self, sums: Sequence[Array]) -> tuple[Array, Array]:
        """Keep the rules if they are the best yet within the limits. Gives their uses, and what they leave."""
        uses, rounding = self.limits.uses(self.space, self.menus, sums)
        left = self.limits.amounts(self.menus) - uses + rounding
        profits = [float(self.space.value(menu, own)) for menu, own in zip(self.menus, sums, strict=True)]
        if (left >= 0).all() and sum(profits) > self.profit:
            self.solutions = [Solution(*parts, [parts[-1]]) for parts in zip(self.rules, sums, profits, strict=True)]
        return uses, left

    def _priced(self, amounts: Array, rounds: bool) -> list[AssignmentRule]:
        jitter = JITTER * self._money_scale
        dual = Dual(self.space, self._samples, self.limits, self.menus, self._money_scale, jitter)
        dual.amounts = amounts
        priced = dual.solve(self._prices, 0, 1e-3)
        if not priced.is_feasible and (self._is_whole or self._passes > 1):
            return []
        # A sample may lack the few customers that a limit needs, and the first pass will bring them.
        self._prices = priced.prices if priced.is_feasible else self._prices
        rules = self.limits.rules(self.menus, self._prices, jitter)
        if rounds and priced.is_feasible and (whole := rounded(dual, priced, rules, self._samples, self._profit)):
            rules = whole[0]
        return rules


def keep_limits(customers: Customers, searches: Sequence[LimitedMenus]) -> None:
    """Give each search its solutions, whose sums are those of a pass over all its customers."""
    _sum_again(customers, [search for search in searches if search.solutions])
    while active := [search for search in searches if search.rules]:
        rows = int(np.clip(_ALL_NEAR_ROWS / len(active), _FEWEST_NEAR_ROWS, _NEAR_ROWS))
        jobs = [search.submit(customers, rows) for search in active]
        customers.run()
        for search, own in zip(active, jobs, strict=True):
            search.absorb(own)


def _sum_again(customers: Customers, searches: Sequence[LimitedMenus]) -> None:
    """For those that were priced on a sample that holds every customer."""
    jobs = [
        (solution, customers.add(market, partial(solution.rule.sums, search.space), *solution.sums.shape))
        for search in searches
        for market, solution in zip(search.markets, search.solutions or (), strict=True)
    ]
    customers.run()
    for solution, job in jobs:
        solution.sums = job.value


def _ties(space: OfferSpace, rule: AssignmentRule, customers: Batch | Sample) -> tuple[Array, Array, Array]:
    """Each (N,): the best option, a number for it with the runner-up, and the gap between them per customer."""
    scores, everyone = rule.scores(space, customers), np.arange(customers.matrix.shape[1])
    first, best = scores.argmax(axis=0), scores.max(axis=0)
    scores[first, everyone] = -np.inf
    gaps = (best - scores.max(axis=0)) / customers.matrix[space.layout.count]
    return first, first * len(scores) + scores.argmax(axis=0), np.minimum(gaps, 1e50)


def _reaches(space: OfferSpace, rule: AssignmentRule, sample: Sample, rows: float) -> Array:
    """For each pair of options, the gap within which a pass takes every customer, to take about `rows` in all."""
    _, pairs, gaps = _ties(space, rule, sample)
    priorities, reaches = gaps * np.sqrt(hashing.uniform(sample.fingerprints, 99)), np.zeros((len(rule.menu) + 1) ** 2)
    present = np.unique(pairs[gaps < 1e50])
    for pair in present:
        own = np.flatnonzero(pairs == pair)
        own = own[np.argsort(priorities[own])]
        quota = 0.35 * rows * (1 / len(present) + len(own) / len(gaps))
        reaches[pair] = np.interp(quota, np.append(0, sample.weights[own].cumsum()), np.append(0, priorities[own]))
    return np.where(reaches > 0, np.minimum(reaches, 1e40), np.median(reaches[present]) if len(present) else 0)


def _shared_ties(space: OfferSpace, rule: AssignmentRule, batch: Batch) -> tuple[Array, Array, Array]:
    return batch.shared("ties", id(rule), lambda: _ties(space, rule, batch))


def _sums(space: OfferSpace, rule: AssignmentRule, batch: Batch) -> Array:
    segments = rule.with_exceptions(_shared_ties(space, rule, batch)[0].copy(), batch)
    return sums_by_label(segments, len(rule.menu) + 1, batch.matrix)


def _near_rows(space: OfferSpace, rule: AssignmentRule, reaches: Array, share: float, turn: int, batch: Batch) -> Array:
    """(rows, W + 2): the sampled customers' scored rows, their chances and the bits of their fingerprints."""
    _, pairs, gaps = _shared_ties(space, rule, batch)
    chances = np.clip(np.minimum(reaches[pairs] / np.maximum(gaps, 1e-100), 1) ** 2, 1 if share == 1 else share / 4, 1)
    chances[rule.excepts(batch.fingerprints)] = 1
    chances *= min(1, (_CROWDING * share * len(gaps) + 20) / chances.sum())
    taken = np.flatnonzero(hashing.uniform(batch.fingerprints, turn) < chances)
    firsts, sums = merged_copies(batch.matrix[space.layout.scored, taken], batch.fingerprints[taken])
    return np.vstack([sums, chances[taken[firsts]], batch.fingerprints[taken[firsts]].view(float)]).T


def _sample_of(rows: Array) -> Sample:
    fingerprints = np.ascontiguousarray(rows[:, -1]).view(np.uint64)
    order = np.argsort(fingerprints)
    matrix, chances, fingerprints = np.ascontiguousarray(rows[order, :-2].T), rows[order, -2], fingerprints[order]
    return Sample(matrix, chances, np.zeros(len(order)), 1.0, fingerprints, fingerprints).with_copies_merged()
