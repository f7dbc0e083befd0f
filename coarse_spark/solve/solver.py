"""The solver: search on samples, then finish on all customers, with every problem and market in the same passes."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import groupby

import numpy as np

from coarse_spark.core import BUDGET, Array, AssignmentRule, MarketGroup, OfferSpace, Sample
from coarse_spark.core.menus.lloyd import paper_starts
from coarse_spark.core.menus.search import Effort, search_markets
from coarse_spark.core.offers import padded
from coarse_spark.core.prices.budget_search import search_under_budget
from coarse_spark.core.prices.shadow_price import HIGHEST_SEARCH_PRICE, Allocation, allocate
from coarse_spark.core.sample import pooled
from coarse_spark.solve.budget_passes import PriceSearch, find_prices
from coarse_spark.solve.limits.menu_search import MenuSearch
from coarse_spark.solve.limits.passes import LimitedMenus, keep_limits
from coarse_spark.solve.limits.search import limited_menus, search_under_limits
from coarse_spark.solve.lloyd_passes import LloydRun, PaperRun, Solution, converge
from coarse_spark.spark.customers import Customers, Passes
from coarse_spark.spark.progress import Progress

SAMPLE_ROWS = 50_000  # of each market: enough to land within two passes of the optimum
SAMPLE_TOTAL = 500_000  # bounds the driver's memory
_POOLED_ROWS = 20_000  # to guess full personalisation's shadow price
OURS = "coarse"  # as the summary's tables name it; executors cannot import it from there
_MARKETS_SEARCHED_TOGETHER = 25  # spreads NumPy's overhead, and bounds the candidates' profits in memory
_BUDGET_SEARCHES = 4  # under a budget, a market's effort is divided as if among this many searches
# Proving a baseline's menu, on a fine grid and for every L, would take longer than all the rest.
_BASELINE_PROOF_DIVISOR = 20

# Passes stop when another would add less than a share of the profit: the least of those below.
_LOOSEST_TOLERANCE = 2e-5
# Over the largest sample's rows. A smaller sample steers less exactly, and would chase a tight tolerance for many
# passes.
_TOLERANCE_TIMES_SAMPLE_ROWS = 0.2
_TOLERANCE_TIMES_MARKET_ROWS = 0.1  # over the largest market's rows; only after `Solver.sharpen`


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


# By problem and market. Markets are left out where no menu keeps within their budget.
Solutions = dict[Problem, dict[int, Solution]]
Starts = Mapping[Problem, Mapping[int, Array]]


@dataclass
class _Task:
    """One problem for one group, on its way through the solver."""

    problem: Problem
    group: MarketGroup
    rules: list[AssignmentRule] = field(default_factory=list)  # under a budget, the samples' best
    runs: list[LloydRun] = field(default_factory=list)
    searches: list[PriceSearch] = field(default_factory=list)
    menus: MenuSearch | None = None  # under limits
    limited: LimitedMenus | None = None

    def begin_price_searches(self, samples: Sequence[Sample]) -> None:
        """Under a budget, set up a search for the price of the samples' menus, and one for Lloyd's.

        Lloyd at a fixed price can leave the best menu within a budget, so it is priced before and after.
        """
        if self.group.budget is None:
            return
        before = self.rules
        after = [run.solution.rule for run in self.runs]
        group_samples = [samples[market] for market in self.group.markets]
        self.searches = [
            PriceSearch(self.problem.space, self.group, rules, group_samples) for rules in (before, after) if rules
        ]

    def solutions(self) -> list[Solution]:
        """Each market's solution, or none at all if the group cannot keep its budget or limits."""
        if self.limited:
            return self.limited.solutions or []
        if self.group.budget is None:
            return [run.solution for run in self.runs]
        within_budget = [search.solutions for search in self.searches if search.solutions]
        return max(within_budget, key=lambda solutions: sum(solution.profit for solution in solutions), default=[])


class Solver:
    """Finds each market's best rule. Making one draws the samples, which takes a pass.

    Args:
        customers: All the customers.
        groups: The markets, in groups that share a budget or limits.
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
        largest_sample = max(len(sample) for sample in self.samples)
        self._tolerance = min(_LOOSEST_TOLERANCE, _TOLERANCE_TIMES_SAMPLE_ROWS / largest_sample)

    def sharpen(self) -> None:
        """Converge to within the bootstrap's noise, or its draws would drift away from the menu."""
        largest_market = max(market.rows for market in self.customers.markets)
        self._tolerance = min(self._tolerance, _TOLERANCE_TIMES_MARKET_ROWS / largest_market)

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
            The solutions, by problem and market. Markets are left out where no menu keeps within their budget.
        """
        passes = passes or self.customers
        tasks = [
            _Task(problem, group.scaled(problem.budget_factor))
            for problem in problems
            for group in self.groups
            if starts is None or group.markets[0] in starts[problem]
        ]
        self._search(tasks, starts or {})

        # Lloyd's iteration on all customers.
        for task in tasks:
            self._begin_budgeted_runs(task)
        converge(passes, [run for task in tasks for run in task.runs], self._tolerance)

        # The prices that keep each budget.
        for task in tasks:
            task.begin_price_searches(self.samples)
        find_prices(passes, [search for task in tasks for search in task.searches])

        # The prices that keep several limits.
        for task in tasks:
            if task.menus:
                task.limited = limited_menus(task.menus, task.group, self.samples_of(task.group))
        keep_limits(passes, [task.limited for task in tasks if task.limited])

        solutions: Solutions = {problem: {} for problem in problems}
        for task in tasks:
            for market, solution in zip(task.group.markets, task.solutions(), strict=False):
                solutions[task.problem][market] = solution.without_empty_segments(task.problem.space)
        return solutions

    def search(self, problem: Problem) -> list[AssignmentRule]:
        """Solve a problem as far as the samples show, with no pass.

        Args:
            problem: What to solve.

        Returns:
            Each market's best rule.
        """
        tasks = [_Task(problem, group) for group in self.groups]
        self._search(tasks, {}, is_rough=True)
        by_market: dict[int, AssignmentRule] = {}
        for task in tasks:
            if task.menus:
                task.rules = task.menus.rules(self.samples_of(task.group))
            rules = task.rules or [run.sampled_rule() for run in task.runs]
            by_market |= dict(zip(task.group.markets, rules, strict=True))
        return [by_market[market] for market in range(len(self.samples))]

    def samples_of(self, group: MarketGroup) -> list[Sample]:
        """The samples of a group's markets."""
        return [self.samples[market] for market in group.markets]

    def full_allocation(self, group: MarketGroup) -> Allocation:
        """Full personalisation of a sample of the group, within its budget."""
        everyone = pooled(self.samples_of(group), _POOLED_ROWS)
        return allocate(self.customers.space.for_full_personalisation(), everyone, group.budget)

    def follows_paper(self, problem: Problem) -> bool:
        """Whether the problem is for Algorithm 1. The paper searches the tested arms exhaustively instead."""
        return self.method == "paper" and problem.method != "tested_arms"

    def _search(self, tasks: Sequence[_Task], starts: Starts, is_rough: bool = False) -> None:
        """Give each task its menus under limits, its rules under a budget, and otherwise its run."""
        for together in self.progress.track(_searched_together(tasks), "Searching"):
            first = together[0]
            problem = first.problem
            group = first.group
            space = problem.space
            size = problem.size
            markets = [market for task in together for market in task.group.markets]
            samples = [self.samples[market] for market in markets]
            given_menus = [starts.get(problem, {}).get(market) for market in markets]
            if group.limits:
                first.menus = search_under_limits(space, samples, size, group.limits, given_menus, is_rough)
            elif group.budget is not None:
                effort = self._effort(problem, _BUDGET_SEARCHES)
                first.rules = search_under_budget(space, samples, size, group.budget, effort, given_menus)
            elif self.follows_paper(problem):
                for task, market, sample in zip(together, markets, samples, strict=True):
                    task.runs = [PaperRun(market, space, sample, paper_starts(space, sample.matrix, size, self.seed))]
            else:
                best_menus = search_markets(space, samples, size, self._effort(problem), given_menus)
                for task, market, menus, given in zip(together, markets, best_menus, given_menus, strict=True):
                    if given is not None:
                        menus = np.concatenate([menus, padded(given, size)[None]])
                    task.runs = [LloydRun(market, space, self.samples[market], menus, problem.is_delivered)]

    def _begin_budgeted_runs(self, task: _Task) -> None:
        """Under a budget, start Lloyd's iteration at the samples' price, unless they hold all the customers."""
        if not task.rules or all(sample.is_whole for sample in self.samples_of(task.group)):
            return
        price = min(task.rules[0].shadow_price, HIGHEST_SEARCH_PRICE)
        priced_space = task.problem.space.at({BUDGET: price})
        task.runs = [
            LloydRun(market, priced_space, self.samples[market], rule.menu[None])
            for market, rule in zip(task.group.markets, task.rules, strict=True)
        ]

    def _effort(self, problem: Problem, searches: int = 1) -> Effort:
        """The effort for one search, where each market takes this many."""
        effort = Effort().shared_among(searches * len(self.samples))
        if problem.method == OURS:
            return effort
        return replace(effort, proof=effort.proof / _BASELINE_PROOF_DIVISOR)


def _searched_together(tasks: Sequence[_Task]) -> list[list[_Task]]:
    """The tasks, in lists of one problem that are searched at once. A task with a budget or limits goes alone."""
    chunks: list[list[_Task]] = []
    for _, same_problem in groupby(tasks, key=lambda task: task.problem):
        alike = list(same_problem)
        group = alike[0].group
        step = 1 if group.budget is not None or group.limits else _MARKETS_SEARCHED_TOGETHER
        chunks += [alike[start : start + step] for start in range(0, len(alike), step)]
    return chunks
