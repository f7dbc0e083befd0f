"""Lloyd's iteration on all customers. Between passes it runs on the sample, corrected by the last pass's sums."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from coarse_spark.core import NO_OFFER, OFFERED, Array, AssignmentRule, Batch, OfferSpace, Sample
from coarse_spark.core.menus import lloyd
from coarse_spark.core.offers import menu_order
from coarse_spark.core.sums import segment_sums
from coarse_spark.spark.customers import Customers, Job

# Guards. The sample does most of the iterating, so two passes usually suffice; Algorithm 1 converges far more slowly.
_MOST_PASSES, _MOST_PAPER_PASSES = 5, 30
_SAMPLE_ITERATIONS = 60  # between two passes


@dataclass
class Solution:
    """One market's rule, with its segments' (L + 1, W) sums over all customers."""

    rule: AssignmentRule
    sums: Array
    profit: float
    history: list[float] = field(default_factory=list)
    rivals: list[tuple[Array, float]] = field(default_factory=list)  # other local optima, and what they earn less
    readable: tuple[Array, Array] | None = None  # a menu with rounded levels and its sums, if a pass had room for it

    def cost(self, space: OfferSpace) -> float:
        return float(space.cost(self.rule.menu, self.sums[OFFERED]).sum())

    def without_empty_segments(self, space: OfferSpace) -> "Solution":
        slots = np.flatnonzero(self.sums[OFFERED, space.layout.count] > 0)
        return replace(self, rule=self.rule.keeping(slots), sums=self.sums[np.append(NO_OFFER, slots + 1)])


def menu_sums(scoring: Array, batch: Batch) -> Array:
    """The assignment step, on the executors: (M, L + 1, W)."""
    return segment_sums(scoring, batch.matrix)


def paper_sums(space: OfferSpace, scoring: Array, batch: Batch) -> Array:
    matrix = batch.shared("ideal levels", space, lambda: lloyd.with_ideal_levels(space, batch.matrix))
    return segment_sums(scoring, matrix)


class LloydRun:
    """One market's search for one menu. `menus` go into the next pass; none are left when it has converged."""

    best: Solution

    def __init__(
        self, market: int, space: OfferSpace, sample: Sample, menus: Array, is_delivered: bool = False
    ) -> None:
        self.market, self.space, self.sample, self._is_delivered = market, space, sample, is_delivered
        self.menus = self._ready(menus)
        self._before: lloyd.Evaluated | None = None  # the last pass
        self.history: list[float] = []
        self.rivals: list[tuple[Array, float]] = []
        self.readable: tuple[Array, Job] | None = None

    @property
    def solution(self) -> Solution:
        readable = self.readable and (self.readable[0], self.readable[1].value)
        return replace(self.best, history=self.history, rivals=self.rivals, readable=readable)

    def sampled_rule(self) -> AssignmentRule:
        """The best of the starts on the sample."""
        return AssignmentRule(self.menus[self.sample.values(self.space, self.menus).argmax()])

    def submit(self, customers: Customers) -> Job:
        scoring = self.space.scoring(self.menus)
        return customers.add(self.market, partial(menu_sums, scoring), *scoring.shape[:2], customers.width)

    def submit_readable(self, customers: Customers) -> None:
        """A later pass is often the last. Summing its menu as it would be delivered then spares another."""
        if self._is_delivered and self.history and not self.sample.is_whole:
            rule = AssignmentRule(self.space.readable(self.menus[0]))
            job = customers.add(self.market, partial(rule.sums, self.space), len(rule.menu) + 1, customers.width)
            self.readable = rule.menu, job

    @classmethod
    def absorb_all(cls, runs: Sequence["LloydRun"], sums: Sequence[Array], tolerance: float) -> None:
        """Take in a pass's sums and propose the next menus. The runs share their space and size."""
        space = runs[0].space
        menus, start_sums, values = zip(*map(cls._starts, runs, sums), strict=True)
        iterations = (
            lloyd.SETTLING_ITERATIONS if runs[0].history and not space.has_listed_levels else _SAMPLE_ITERATIONS
        )
        samples = [run.sample for run in runs]
        climbed = lloyd.lloyd_on_samples(space, samples, menus, tolerance / 200, iterations, start_sums)
        for index, (run, (proposals, profits)) in enumerate(zip(runs, climbed, strict=True)):
            gains = profits - space.value(menus[index], start_sums[index])
            run._advance(sums[index], proposals, values[index] + gains, tolerance)

    def _starts(self, sums: Array) -> tuple[Array, Array, Array]:
        """Where to go on from: menus, their sums and their profits."""
        if self._before is None:
            return self.menus, sums, self.space.value(self.menus, sums)
        return lloyd.line_search(self.space, self._before, (self.menus, sums))

    def _advance(self, sums: Array, proposals: Array, promised: Array, tolerance: float) -> None:
        values = self.space.value(self.menus, sums)
        if not self.history:
            self.rivals = [(proposals[i], promised.max() - promised[i]) for i in np.argsort(-promised)[1:]]
            if promised.max() <= values.max():  # too small a gain for Lloyd's tolerance
                proposals, gains = lloyd.barycenter_update(self.space, self.menus, sums)
                promised = values + gains
        if not self.history or values.max() > self.best.profit:
            self.best = Solution(AssignmentRule(self.menus[values.argmax()]), sums[values.argmax()], values.max())
        # The first pass's update is always worth taking: it is what brings in the customers outside the sample.
        tolerance = tolerance if self.history or self.sample.is_whole else 1e-14
        self.history.append(self.best.profit)
        goes_on = (
            promised.max() - self.best.profit > tolerance * abs(self.best.profit) and len(self.history) < _MOST_PASSES
        )
        # A rival stays only while the error in its promise could make it the best.
        hopeful = goes_on & (promised + np.abs(promised - values) >= promised.max())
        self._before, self.menus = (self.menus[hopeful], sums[hopeful]), self._ready(proposals[hopeful])

    def _ready(self, menus: Array) -> Array:
        """In their final order, which decides ties."""
        return np.array([menu[menu_order(menu)] for menu in self.space.rounded(menus)]).reshape(menus.shape)


class PaperRun(LloydRun):
    """Algorithm 1 from several starts, each until its levels stop moving on all customers."""

    def __init__(self, market: int, space: OfferSpace, sample: Sample, menus: Array) -> None:
        super().__init__(market, space, replace(sample, matrix=lloyd.with_ideal_levels(space, sample.matrix)), menus)
        self.menus = self._ready(lloyd.paper_lloyd(space, self.menus, self._sample_sums))
        self._finished: list[Solution] = []

    def submit(self, customers: Customers) -> Job:
        scoring = self.space.scoring(self.menus)
        summand = partial(paper_sums, self.space, scoring)
        return customers.add(self.market, summand, *scoring.shape[:2], len(self.sample.matrix))

    @classmethod
    def absorb_all(cls, runs: Sequence[LloydRun], sums: Sequence[Array], tolerance: float) -> None:
        for run, run_sums in zip(runs, sums, strict=True):
            assert isinstance(run, cls)
            run._step(run_sums)

    def _sample_sums(self, menus: Array, _: Array) -> Array:
        return self.sample.sums(self.space.scoring(menus))

    def _step(self, sums: Array) -> None:
        space, menus = self.space, self.menus
        values = space.value(menus, sums)
        moving = lloyd.distance(lloyd.paper_update(space, menus, sums), menus) >= lloyd.PAPER_TOLERANCE
        moving &= len(self.history) + 1 < _MOST_PAPER_PASSES
        self.history.append(max([values.max(), *(solution.profit for solution in self._finished)]))
        for index in np.flatnonzero(~moving):
            self._finished.append(
                Solution(AssignmentRule(menus[index]), sums[index, :, : space.layout.ideal_levels.start], values[index])
            )
            self.best = max(self._finished, key=lambda solution: solution.profit)
        self.menus = menus[moving]
        if moving.any():
            sums_of = lloyd.corrected(space, self._sample_sums, self.menus, sums[moving])
            self.menus = self._ready(lloyd.paper_lloyd(space, self.menus, sums_of, _SAMPLE_ITERATIONS))


def converge(customers: Customers, runs: Sequence[LloydRun], tolerance: float) -> None:
    """Advance all the runs in the same passes, until another would add less than `tolerance` of their profit."""
    while active := [run for run in runs if len(run.menus)]:
        alike: dict[object, list[tuple[LloydRun, Job]]] = {}
        for run in active:
            kind = (type(run), run.space, run.menus.shape[1], tuple(run.space.prices.items()))
            alike.setdefault(kind, []).append((run, run.submit(customers)))
            run.submit_readable(customers)
        customers.run()
        for pairs in alike.values():
            pairs[0][0].absorb_all([run for run, _ in pairs], [job.value for _, job in pairs], tolerance)
