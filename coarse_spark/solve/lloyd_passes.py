"""Lloyd's iteration on all customers. Between passes it runs on the sample, corrected by the last pass's sums.

Shapes: M menus that one market tries at once, L offers on a menu, D offer types, and W rows of the customer matrix.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from coarse_spark.core import NO_OFFER, OFFERED, Array, AssignmentRule, Batch, OfferSpace, Sample
from coarse_spark.core.menus import lloyd
from coarse_spark.core.offers import in_order
from coarse_spark.core.sums import segment_sums
from coarse_spark.spark.customers import Passes
from coarse_spark.spark.queries import Analysis, Query

# Guards. The sample does most of the iterating, so two passes usually suffice; Algorithm 1 converges far more slowly.
_MOST_PASSES = 5
_MOST_PAPER_PASSES = 30
_SAMPLE_ITERATIONS = 60  # between two passes
_SAMPLE_TIGHTENING = 200  # iterations on the sample run to a tolerance this many times tighter than the passes'
# The first pass's update is always worth taking: it is what brings in the customers outside the sample.
_FIRST_PASS_TOLERANCE = 1e-14


@dataclass
class Solution:
    """One market's rule, and what it earns from all customers.

    Attributes:
        rule: The menu of L offers, and its prices.
        sums: (L + 1, W): its segments' sums over all customers. Segment 0 gets no offer.
        profit: What the rule earns.
        history: The best profit after each pass.
        rivals: Other local optima: each one's menu, and how much less it earns.
        readable: A menu with rounded levels and its sums, if a pass had room for it.
    """

    rule: AssignmentRule
    sums: Array
    profit: float
    history: list[float] = field(default_factory=list)
    rivals: list[tuple[Array, float]] = field(default_factory=list)
    readable: tuple[Array, Array] | None = None

    def cost(self, space: OfferSpace) -> float:
        """What the rule spends."""
        return float(space.cost(self.rule.menu, self.sums[OFFERED]).sum())

    def without_empty_segments(self, space: OfferSpace) -> "Solution":
        """The same solution without the offers that nobody takes."""
        slots = np.flatnonzero(self.sums[OFFERED, space.layout.count] > 0)
        segments = np.append(NO_OFFER, slots + 1)
        return replace(self, rule=self.rule.keeping(slots), sums=self.sums[segments])


def rule_sums_query(market: int, space: OfferSpace, rule: AssignmentRule, width: int) -> Query:
    """The query for the (L + 1, W) sums of a rule's segments in one market, where W is `width`."""
    return Query(market, partial(rule.sums, space), (len(rule.menu) + 1, width))


def menu_sums(scoring: Array, batch: Batch) -> Array:
    """The assignment step, on the executors: "Form segments" in the paper's Algorithm 1.

    Args:
        scoring: (M, L + 1, scored rows): `OfferSpace.scoring` of M menus.
        batch: The customers to assign.

    Returns:
        (M, L + 1, W): the sums of each menu's segments.
    """
    return segment_sums(scoring, batch.matrix)


def paper_sums(space: OfferSpace, scoring: Array, batch: Batch) -> Array:
    """`menu_sums` with the customers' ideal levels too, whose means are the barycenters of Algorithm 1.

    Args:
        space: The offers that may be made, of D types.
        scoring: (M, L + 1, scored rows): `OfferSpace.scoring` of M menus.
        batch: The customers to assign.

    Returns:
        (M, L + 1, W + D): the sums of each menu's segments.
    """
    matrix = batch.shared("ideal levels", space, lambda: lloyd.with_ideal_levels(space, batch.matrix))
    return segment_sums(scoring, matrix)


class LloydRun:
    """One market's search for one menu, from several starts at once. `converge` carries it out.

    Args:
        market: The market's index.
        space: The offers that may be made, at the prices that apply.
        sample: The market's sample, on which the search goes on between passes.
        menus: (M, L, D): the starts.
        is_delivered: Whether the user gets this menu, whose levels are then rounded by `OfferSpace.readable`.

    Attributes:
        menus: The menus that go into the next pass. None are left when the run has converged.
        best: The best solution that a pass has measured.
        promised: What the next pass should add to its profit. It is infinite where that pass must be made.
    """

    best: Solution

    def __init__(
        self, market: int, space: OfferSpace, sample: Sample, menus: Array, is_delivered: bool = False
    ) -> None:
        self.market = market
        self.space = space
        self.sample = sample
        self._is_delivered = is_delivered
        self.menus = self._rounded_and_ordered(menus)
        self.promised = np.inf
        self._last_pass: lloyd.Evaluated | None = None
        self.history: list[float] = []
        self.rivals: list[tuple[Array, float]] = []
        self.readable: tuple[Array, Array] | None = None

    @property
    def solution(self) -> Solution:
        """The best solution, with the run's history, rivals and readable menu."""
        return replace(self.best, history=self.history, rivals=self.rivals, readable=self.readable)

    def sampled_rule(self) -> AssignmentRule:
        """The best of the starts on the sample."""
        profits = self.sample.values(self.space, self.menus)
        return AssignmentRule(self.menus[profits.argmax()])

    def query(self, width: int) -> Query:
        """The query for the (M, L + 1, W) sums of the current menus, where W is `width`."""
        scoring = self.space.scoring(self.menus)
        return Query(self.market, partial(menu_sums, scoring), (*scoring.shape[:2], width))

    def readable_sums(self, width: int) -> Analysis[tuple[Array, Array]] | None:
        """The menu as it would be delivered, and its (L + 1, W) sums; None where they are not worth asking for.

        A pass after the first is often the last. If it has these sums, the rounded menu needs no pass of its own.
        """
        if not self._is_delivered or not self.history or self.sample.is_whole:
            return None
        rule = AssignmentRule(self.space.readable(self.menus[0]))
        return Analysis(rule_sums_query(self.market, self.space, rule, width), lambda sums: (rule.menu, sums))

    @classmethod
    def absorb_all(cls, runs: Sequence["LloydRun"], sums: Sequence[Array], tolerance: float) -> None:
        """Take in a pass's sums and propose the next menus.

        Args:
            runs: Runs that share their space and size.
            sums: For each run, the (M, L + 1, W) sums of its menus.
            tolerance: The share of a run's profit that another pass must promise to add.
        """
        space = runs[0].space
        starts = [run._starts(run_sums) for run, run_sums in zip(runs, sums, strict=True)]
        start_menus, start_sums, start_profits = zip(*starts, strict=True)
        follows_line_search = bool(runs[0].history) and not space.has_listed_levels
        iterations = lloyd.SETTLING_ITERATIONS if follows_line_search else _SAMPLE_ITERATIONS
        samples = [run.sample for run in runs]
        sample_tolerance = tolerance / _SAMPLE_TIGHTENING
        improved = lloyd.lloyd_on_samples(space, samples, start_menus, sample_tolerance, iterations, start_sums)
        for index, (run, (proposals, profits)) in enumerate(zip(runs, improved, strict=True)):
            gains = profits - space.value(start_menus[index], start_sums[index])
            run._advance(sums[index], proposals, start_profits[index] + gains, tolerance)

    def _starts(self, sums: Array) -> tuple[Array, Array, Array]:
        """Where to go on from: (M, L, D) menus, their (M, L + 1, W) sums and their (M,) profits."""
        if self._last_pass is None:
            return self.menus, sums, self.space.value(self.menus, sums)
        return lloyd.line_search(self.space, self._last_pass, (self.menus, sums))

    def _advance(self, sums: Array, proposals: Array, predicted: Array, tolerance: float) -> None:
        """Record the pass's best menu, and keep the proposals that are worth another pass.

        Args:
            sums: (M, L + 1, W): the pass's sums of the current menus.
            proposals: (M, L, D): the menu that the sample leads to from each.
            predicted: (M,): what the proposals should earn from all customers.
            tolerance: The share of the profit that another pass must promise to add.
        """
        profits = self.space.value(self.menus, sums)
        is_first_pass = not self.history
        if is_first_pass:
            runners_up = np.argsort(-predicted)[1:]
            self.rivals = [(proposals[index], predicted.max() - predicted[index]) for index in runners_up]
            if predicted.max() <= profits.max():  # too small a gain for Lloyd's tolerance
                proposals, gains = lloyd.barycenter_update(self.space, self.menus, sums)
                predicted = profits + gains
            if not self.sample.is_whole:
                tolerance = _FIRST_PASS_TOLERANCE
        if is_first_pass or profits.max() > self.best.profit:
            winner = profits.argmax()
            self.best = Solution(AssignmentRule(self.menus[winner]), sums[winner], profits.max())
        self.history.append(self.best.profit)

        predicted_gain = predicted.max() - self.best.profit
        goes_on = predicted_gain > tolerance * abs(self.best.profit) and len(self.history) < _MOST_PASSES
        # A rival stays only while the error in its prediction could make it the best. The error is taken to be as
        # large as the change that was predicted.
        could_be_best = predicted + np.abs(predicted - profits) >= predicted.max()
        kept = goes_on & could_be_best
        if not is_first_pass:
            self.promised = predicted_gain
        self._last_pass = (self.menus[kept], sums[kept])
        self.menus = self._rounded_and_ordered(proposals[kept])

    def _rounded_and_ordered(self, menus: Array) -> Array:
        """(M, L, D) menus, rounded and with their offers in the final order, which decides ties."""
        return in_order(self.space.rounded(menus))


class PaperRun(LloydRun):
    """The paper's Algorithm 1 from several starts, each until its levels stop moving on all customers.

    Args:
        market: The market's index.
        space: The offers that may be made.
        sample: The market's sample, on which the algorithm runs between passes.
        menus: (M, L, D): where `paper_search` ended.
    """

    def __init__(self, market: int, space: OfferSpace, sample: Sample, menus: Array) -> None:
        with_levels = replace(sample, matrix=lloyd.with_ideal_levels(space, sample.matrix))
        super().__init__(market, space, with_levels, menus)
        self._finished: list[Solution] = []

    def query(self, width: int) -> Query:
        """The query for the (M, L + 1, W + D) `paper_sums` of the current menus, where W is `width`."""
        scoring = self.space.scoring(self.menus)
        summand = partial(paper_sums, self.space, scoring)
        return Query(self.market, summand, (*scoring.shape[:2], width + len(self.space.types)))

    @classmethod
    def absorb_all(cls, runs: Sequence[LloydRun], sums: Sequence[Array], tolerance: float) -> None:
        """Take in a pass's sums and propose the next menus.

        Args:
            runs: Runs of this class.
            sums: For each run, the (M, L + 1, W + D) sums of its menus.
            tolerance: Not used, as Algorithm 1 stops by the distance between menus.
        """
        for run, run_sums in zip(runs, sums, strict=True):
            assert isinstance(run, cls)
            run._step(run_sums)

    def _sample_sums(self, menus: Array, _: Array) -> Array:
        """The (M, L + 1, W + D) sums of (M, L, D) menus on the sample, in the form that `paper_lloyd` calls."""
        return self.sample.sums(self.space.scoring(menus))

    def _step(self, sums: Array) -> None:
        """Finish the menus that Algorithm 1's update no longer moves, and go on with the others on the sample."""
        space = self.space
        menus = self.menus
        profits = space.value(menus, sums)
        moving = lloyd.distance(lloyd.paper_update(space, menus, sums), menus) >= lloyd.PAPER_TOLERANCE
        if len(self.history) + 1 >= _MOST_PAPER_PASSES:
            moving = np.zeros_like(moving)
        finished_profits = [solution.profit for solution in self._finished]
        self.history.append(max([profits.max(), *finished_profits]))
        for index in np.flatnonzero(~moving):
            without_levels = sums[index, :, : space.layout.ideal_levels.start]
            self._finished.append(Solution(AssignmentRule(menus[index]), without_levels, profits[index]))
            self.best = max(self._finished, key=lambda solution: solution.profit)
        self.menus = menus[moving]
        if moving.any():
            sums_of = lloyd.corrected(space, self._sample_sums, self.menus, sums[moving])
            self.menus = self._rounded_and_ordered(lloyd.paper_lloyd(space, self.menus, sums_of, _SAMPLE_ITERATIONS))


def converge(customers: Passes, runs: Sequence[LloydRun], tolerance: float, straggler_tolerance: float = 0.0) -> None:
    """Advance all the runs in the same passes, until each has converged.

    Args:
        customers: All the customers.
        runs: The runs. Each is left with its `solution`.
        tolerance: A run stops when another pass would add less than this share of its profit.
        straggler_tolerance: A few slow markets get no pass of their own if each would add less than this share of its
            profit, and together they would add less than `tolerance` of all the markets'.
    """
    by_problem: dict[object, list[LloydRun]] = {}
    for run in runs:
        by_problem.setdefault((run.space, run.menus.shape[1]), []).append(run)
    while any(_is_worth_a_pass(of_problem, tolerance, straggler_tolerance) for of_problem in by_problem.values()):
        active = [run for run in runs if len(run.menus)]
        results = customers.run([(run.query(customers.width), run.readable_sums(customers.width)) for run in active])
        # Runs of one class, space, size and prices take their next step in the same array operations.
        alike: dict[object, dict[LloydRun, Array]] = {}
        for run, (sums, readable) in zip(active, results, strict=True):
            run.readable = readable or run.readable
            kind = (type(run), run.space, run.menus.shape[1], tuple(run.space.prices.items()))
            alike.setdefault(kind, {})[run] = sums
        for sums_by_run in alike.values():
            alike_runs = list(sums_by_run)
            alike_runs[0].absorb_all(alike_runs, list(sums_by_run.values()), tolerance)


def _is_worth_a_pass(runs: Sequence[LloydRun], tolerance: float, straggler_tolerance: float) -> bool:
    """Whether the markets' runs for one problem promise enough, by the rules of `converge`."""
    active = [run for run in runs if len(run.menus)]
    if not active:
        return False
    if any(run.promised == np.inf or run.promised > straggler_tolerance * abs(run.best.profit) for run in active):
        return True
    return sum(run.promised for run in active) > tolerance * sum(abs(run.best.profit) for run in runs)
