"""The solver: search on samples, then finish on all customers, with every problem and market in the same passes."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from coarse_spark.core import Array, AssignmentRule, MarketGroup, OfferSpace
from coarse_spark.solve.lloyd_passes import Solution, converge
from coarse_spark.solve.prices.interface import Full, MenuRequest, Pricing, Proposal, Search
from coarse_spark.solve.prices.mechanism import exact_solutions, pricing_of
from coarse_spark.spark.customers import Customers, Passes
from coarse_spark.spark.progress import Progress
from coarse_spark.spark.queries import Analysis

SAMPLE_ROWS = 50_000  # of each market: enough to land within two passes of the optimum
SAMPLE_TOTAL = 500_000  # bounds the driver's memory
OURS = "coarse"  # as the summary's tables name it; executors cannot import it from there
# Proving a baseline's menu, on a fine grid and for every L, would take longer than all the rest.
_BASELINE_PROOF_DIVISOR = 20

# Passes stop when another would add less than a share of the profit: the least of those below.
_LOOSEST_TOLERANCE = 2e-5
# Over the largest sample's rows. A smaller sample steers less exactly, and would chase a tight tolerance for many
# passes.
_TOLERANCE_TIMES_SAMPLE_ROWS = 0.2
_TOLERANCE_TIMES_MARKET_ROWS = 0.1  # over the largest market's rows; only after `Solver.sharpen`
_STRAGGLER_TOLERANCE = 2e-4  # of one market's profit, where a pass would add too little to all the markets' together


@dataclass(frozen=True)
class Problem:
    """The best menu of `size` offers from `space`, with the budgets multiplied by `budget_factor`.

    Attributes:
        method: `OURS`, or a baseline's name.
        size: The number of offers, L.
        space: The offers that may be made. Problems are compared without it.
        budget_factor: What the budgets are multiplied by.
        is_delivered: Whether this is known to be the menu that will be tidied. Problems are compared without it.
    """

    method: str
    size: int
    space: OfferSpace = field(compare=False)
    budget_factor: float = 1.0
    is_delivered: bool = field(default=False, compare=False)


# By problem and market. Markets are left out where no menu keeps their limits.
Solutions = dict[Problem, dict[int, Solution]]
Starts = Mapping[Problem, Mapping[int, Array]]


class _Case(NamedTuple):
    """One problem for one group."""

    problem: Problem
    pricing: Pricing


class Solver:
    """Finds each market's best rule. Making one draws the samples, which takes a pass.

    Args:
        customers: All the customers.
        groups: The markets, in groups that share limits.
        method: The config's method. "paper" selects the paper's Algorithm 1.
        seed: The seed of Algorithm 1's random starts, and of the k-means baselines.
        progress: Where to show how far the search is.
        sample_rows: About how many customers to sample from each market.
    """

    def __init__(
        self,
        customers: Customers,
        groups: Sequence[MarketGroup],
        method: str,
        seed: int,
        progress: Progress,
        sample_rows: int = SAMPLE_ROWS,
    ) -> None:
        self.customers = customers
        self.groups = groups
        self.method = method
        self.seed = seed
        self.progress = progress
        self.samples = customers.sample(sample_rows, SAMPLE_TOTAL)
        self._pricings: dict[MarketGroup, Pricing] = {}
        largest_sample = max(len(sample) for sample in self.samples)
        self._tolerance = min(_LOOSEST_TOLERANCE, _TOLERANCE_TIMES_SAMPLE_ROWS / largest_sample)
        self._straggler_tolerance = _STRAGGLER_TOLERANCE

    def sharpen(self) -> None:
        """Converge to within the bootstrap's noise, or its draws would drift away from the menu."""
        largest_market = max(market.rows for market in self.customers.markets)
        self._tolerance = min(self._tolerance, _TOLERANCE_TIMES_MARKET_ROWS / largest_market)
        self._straggler_tolerance = 0.0

    def solve(
        self, problems: Sequence[Problem], starts: Starts | None = None, passes: Passes | None = None
    ) -> Solutions:
        """Solve the problems on all customers, in shared passes.

        Args:
            problems: What to solve.
            starts: Menus to start from as well, by problem and market. If given, only the groups that have one are
                solved.
            passes: What makes the passes, where `Customers.run_alongside` shares them. By default, the customers.

        Returns:
            The solutions, by problem and market. Markets are left out where no menu keeps their limits.
        """
        passes = passes or self.customers
        cases = [
            _Case(problem, self.pricing(group.with_budget_times(problem.budget_factor)))
            for problem in problems
            for group in self.groups
            if starts is None or group.markets[0] in starts[problem]
        ]
        proposals = self._search(cases, starts or {})
        runs = [run for proposal in proposals for run in proposal.begin_lloyd()]
        converge(passes, runs, self._tolerance, self._straggler_tolerance)
        by_case = exact_solutions(passes, proposals)

        solutions: Solutions = {problem: {} for problem in problems}
        for (problem, pricing), group_solutions in zip(cases, by_case, strict=True):
            for market, solution in zip(pricing.group.markets, group_solutions, strict=False):
                solutions[problem][market] = solution.without_empty_segments(problem.space)
        return solutions

    def search(self, problems: Sequence[Problem]) -> list[list[AssignmentRule]]:
        """Solve problems as far as the samples show, with no pass.

        Args:
            problems: What to solve.

        Returns:
            The best rules, by market and then problem.
        """
        cases = [_Case(problem, self.pricing(group)) for problem in problems for group in self.groups]
        rules: list[list[AssignmentRule]] = [[] for _ in self.samples]
        for case, proposal in zip(cases, self._search(cases, {}, is_rough=True), strict=True):
            for market, rule in zip(case.pricing.group.markets, proposal.sampled_rules(), strict=True):
                rules[market].append(rule)
        return rules

    def pricing(self, group: MarketGroup) -> Pricing:
        """The price mechanism for a group's limits, on its markets' samples. It is kept, as it saves work for reuse."""
        if group not in self._pricings:
            self._pricings[group] = pricing_of(group, [self.samples[market] for market in group.markets])
        return self._pricings[group]

    def full_personalisation(self) -> Analysis[dict[int, Full]]:
        """The analysis that gives each market's figures under full personalisation, within the limits."""

        def joined(by_group: list[dict[int, Full]]) -> dict[int, Full]:
            return {market: full for by_market in by_group for market, full in by_market.items()}

        space = self.customers.space
        return Analysis([self.pricing(group).full_personalisation(space) for group in self.groups], joined)

    def follows_paper(self, problem: Problem) -> bool:
        """Whether the problem is for Algorithm 1. The paper searches the tested arms exhaustively instead."""
        return self.method == "paper" and problem.method != "tested_arms"

    def _search(self, cases: Sequence[_Case], starts: Starts, is_rough: bool = False) -> list[Proposal]:
        """Each case's best menus on the samples. All the searches are handed to the executors at once."""
        alike: dict[tuple[Problem, type[Pricing]], list[Pricing]] = {}
        for problem, pricing in cases:
            alike.setdefault((problem, type(pricing)), []).append(pricing)

        searches: dict[Search, Problem] = {}
        for (problem, pricing_class), pricings in alike.items():
            request = MenuRequest(
                space=problem.space,
                size=problem.size,
                starts=starts.get(problem, {}),
                market_count=len(self.samples),
                proof_divisor=1 if problem.method == OURS else _BASELINE_PROOF_DIVISOR,
                paper_seed=self.seed if self.follows_paper(problem) else None,
                is_delivered=problem.is_delivered,
                is_rough=is_rough,
                run_tasks=self.customers.run_tasks,
            )
            searches |= dict.fromkeys(pricing_class.search_together(pricings, request), problem)

        by_market = sorted(searches, key=lambda search: search.pricings[0].group.markets)  # so a sample is sent once
        results = self.customers.run_tasks([search.task for search in by_market])
        proposals: dict[_Case, Proposal] = {}
        for search, result in zip(self.progress.track(by_market, "Searching"), results, strict=True):
            for pricing, proposal in zip(search.pricings, search.proposals(result), strict=True):
                proposals[_Case(searches[search], pricing)] = proposal
        return [proposals[case] for case in cases]
