"""The bootstrap of the second step: every market, menu and draw is refitted in the same few passes."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache, partial

import numpy as np

from coarse_spark.core import NO_OFFER, Array, OfferSpace, Sample, hashing
from coarse_spark.core.menus import lloyd
from coarse_spark.core.offers import menu_order, padded
from coarse_spark.core.sums import nearby_sums
from coarse_spark.solve.lloyd_passes import Solution
from coarse_spark.solve.solver import Problem, Solutions, Solver
from coarse_spark.spark.customers import Customers, Job
from coarse_spark.study.draws import Draws, draw_menu_sums

_DRAWS_PER_JOB = 100  # bounds a batch's weights in memory
_MOST_PASSES = 6  # one to step from, some to step on, and one to measure
_SETTLED = 0.2  # a step this small beside the draws' distance from their start is their last
_OVERSHOOT = 0.2  # of that distance; in simulations, more overstates the spread
_DRAWS_PER_LEVEL = 3  # with fewer, the draws do not show how the update responds to the menu
_MOST_STARTS = 3  # each costs as much as the menu itself
_STEERING_ROWS = 20_000  # enough to show how sums respond to a menu
_SMALL_MARKET = 10_000  # customers; above it, shallow optima no longer matter


@dataclass
class Refits:
    """One problem's (draws, L, D) menus in one market, and their sums. `profits` are at the original's spend."""

    menus: Array
    sums: Array
    profits: Array


def split_draws(count: int, space: OfferSpace, errors: tuple[int, ...]) -> list[Draws]:
    step = 1 if errors else _DRAWS_PER_JOB
    return [Draws(range(start, min(start + step, count)), space, errors) for start in range(0, count, step)]


class _Refit:
    """Lloyd's iteration for some draws, from one start."""

    sums: Array

    def __init__(
        self, problem: Problem, market: int, solution: Solution, start: Array, draws: Draws, paper: bool
    ) -> None:
        self.problem, self.market, self.draws, self.paper = problem, market, draws, paper
        self.space = problem.space.at(solution.rule.prices)
        self.menus = np.repeat(start[None], len(draws.numbers), axis=0)
        self.done = self._is_last_step = False
        self._start = self.menus
        self.best: lloyd.Evaluated | None = None
        self._last_pass: lloyd.Evaluated | None = None

    @property
    def values(self) -> Array:
        return self.space.value(self.menus, self.sums)

    def submit(self, customers: Customers) -> Job:
        space = self.space
        scoring = space.scoring(self.menus)
        summand = partial(draw_menu_sums, self.draws, scoring, space if self.paper else None)
        width = customers.width + self.paper * len(space.types)
        return customers.add(self.market, summand, *scoring.shape[:2], width, needs=["unit"])

    def absorb(self, sums: Array) -> None:
        """Take in a pass's sums. Each draw remembers its best menu, as a step may go too far."""
        self.sums, (menus, best_sums) = sums, self.best or (self.menus, sums)
        is_better = (self.paper | (self.values >= self.space.value(menus, best_sums)))[:, None, None]
        self.best = np.where(is_better, self.menus, menus), np.where(is_better, sums, best_sums)

    def advance(self, sample: Sample, matrix: Array, weights: Array) -> None:
        """Converge between passes, on the sample as these draws see it."""
        space = self.space
        matrix = lloyd.with_ideal_levels(space, matrix) if self.paper else matrix

        def sample_sums(menus: Array, places: Array) -> Array:
            used = weights if weights.ndim == 1 or len(places) == weights.shape[1] else weights.take(places, axis=1)
            return nearby_sums(space.scoring(menus), matrix, used)

        if self._is_last_step:
            self.done = True
        elif self.paper:
            before, sums_of = self.menus, lloyd.corrected(space, sample_sums, self.menus, self.sums)
            self.menus = lloyd.paper_lloyd(space, before, sums_of, iterations=100)
            self._is_last_step = self._is_settled(before)
        elif self._last_pass is None:
            sums_of = lloyd.corrected(space, sample_sums, self.menus, self.sums)
            # Resampling n customers moves the optimum by a gain of the order of 1 / n.
            menus, values = lloyd.lloyd(space, self.menus, sums_of, 1e-4 / sample.weights.sum(), 30)
            if sample.is_whole and len(sample) <= _SMALL_MARKET:
                menus = self._past_shallow_optima(menus, values, sums_of)
            self._last_pass, self.menus = (self.menus, self.sums), space.rounded(menus)
        elif sample.is_whole:
            self.done = True
        else:
            before, passes = self.menus, (self._last_pass, (self.menus, self.sums))
            if (secant := _secant_step(space, *passes)) is not None:
                menus = secant
            else:
                menus, sums, _ = lloyd.line_search(space, *passes)
                sums_of = lloyd.corrected(space, sample_sums, menus, sums)
                menus, _ = lloyd.lloyd(space, menus, sums_of, 0, lloyd.SETTLING_ITERATIONS)
            if self._last_pass[0] is self._start:
                # Lloyd stops at the near side of a plateau of shallow optima, which would understate the spread.
                menus = space.nearest(menus + _OVERSHOOT * np.nan_to_num(menus - self._start))
            self._last_pass, self.menus = (before, self.sums), space.rounded(menus)
            self._is_last_step = self._is_settled(before)

    def _is_settled(self, before: Array) -> bool:
        step, distance = (np.nansum((self.menus - other) ** 2, axis=0) for other in (before, self._start))
        return bool((step <= _SETTLED**2 * distance).all())

    def _past_shallow_optima(self, menus: Array, values: Array, sums_of: lloyd.SumsOf) -> Array:
        """Among few customers Lloyd stops at the first of many shallow optima, short of where a fresh search ends.

        That would understate the spread, so each draw also starts from further along its run and another's path.
        """
        space = self.space
        for other in (0, 1, 0):
            shifts = np.nan_to_num(np.roll(menus, other, axis=0) - self.menus)
            found, found_values = lloyd.lloyd(space, space.nearest(self.menus + 2 * shifts), sums_of, 1e-9, 25)
            better = found_values > values
            menus, values = np.where(better[:, None, None], found, menus), np.maximum(found_values, values)
        return menus


def _secant_step(space: OfferSpace, before: lloyd.Evaluated, after: lloyd.Evaluated) -> Array | None:
    """Where each draw's update would stand still, if the draws show that.

    Profit is nearly flat along some directions, which a sample shows badly. But every draw has just moved a little
    among all customers, so together they show how the update responds to the menu.
    """
    free = np.isfinite([before[0], after[0]]).all(axis=(0, 1)) & (after[0] != before[0]).any(axis=0)
    was, now = (lloyd.barycenter_update(space, *at)[0] - at[0] for at in (before, after))
    steps, was, now = (after[0] - before[0])[:, free], was[:, free], now[:, free]
    is_smooth = not space.has_listed_levels and np.isfinite([was, now]).all()
    if not (is_smooth and 0 < _DRAWS_PER_LEVEL * free.sum() <= len(steps)):
        return None
    further = -now @ np.linalg.lstsq(now - was, steps, rcond=None)[0]
    menus = after[0].copy()
    menus[:, free] += further
    return space.nearest(menus)


def refit(solver: Solver, solutions: Solutions, blocks: Sequence[Draws]) -> dict[tuple[Problem, int], Refits]:
    """Under limits each draw keeps the menu's prices, and its profit is adjusted at those."""
    runs = [
        _Refit(problem, market, solution, start, draws, solver.follows_paper(problem))
        for draws in blocks
        for market, sample in enumerate(solver.samples)
        for problem, by_market in solutions.items()
        if (solution := by_market.get(market))
        for start in _starts(problem, solution, sample)
    ]
    # Refits of one market and block are consecutive, and share its weights.
    steering = lru_cache(maxsize=1)(lambda market, draws: _steering(solver.samples[market], draws))
    for turn in solver.progress.track(range(_MOST_PASSES), "Bootstrap passes"):
        active = [run for run in runs if not run.done]
        if not active:
            break
        jobs = [run.submit(solver.customers) for run in active]
        solver.customers.run()
        for run, job in solver.progress.track(list(zip(active, jobs, strict=True)), "Refitting draws"):
            run.absorb(job.value)
            if turn < _MOST_PASSES - 1:
                run.advance(solver.samples[run.market], *steering(run.market, run.draws))

    by_draws: dict[tuple[Problem, int], dict[range, list[_Refit]]] = {}
    for run in runs:
        assert run.best
        run.menus, run.sums = run.best
        by_draws.setdefault((run.problem, run.market), {}).setdefault(run.draws.numbers, []).append(run)
    return {key: _best(key[0], solutions[key[0]][key[1]], list(starts.values())) for key, starts in by_draws.items()}


def _starts(problem: Problem, solution: Solution, sample: Sample) -> list[Array]:
    """The menu, and those of its rivals that a resample could well prefer."""
    space, menu, starts = problem.space, padded(solution.rule.menu, problem.size), []
    best = sample.best_profits(space, menu)
    for rival, shortfall in solution.rivals:
        spread = np.sqrt(sample.weights @ (sample.best_profits(space, rival) - best) ** 2)
        if shortfall < 2.5 * spread:
            starts.append(padded(rival, problem.size))
    return [menu, *starts][:_MOST_STARTS]


def _steering(sample: Sample, draws: Draws) -> tuple[Array, Array]:
    """The sample's matrix and weights. Short of the whole market it only shows how sums respond to the menu."""
    if sample.is_whole:
        return draws.matrix(sample.matrix, sample.keys), hashing.poisson(sample.keys, draws.numbers)
    sample = sample.head(_STEERING_ROWS)
    return draws.matrix(sample.matrix, sample.keys), sample.weights


def _best(problem: Problem, solution: Solution, blocks: list[list[_Refit]]) -> Refits:
    """In each draw, the best of its starts."""
    menus, sums, values = [], [], []
    for starts in blocks:
        start_values = np.array([start.values for start in starts])
        for draw, winner in enumerate(start_values.argmax(axis=0)):
            order = menu_order(starts[winner].menus[draw])
            menus.append(starts[winner].menus[draw][order])
            sums.append(starts[winner].sums[draw][np.append(NO_OFFER, order + 1)])
        values.append(start_values.max(axis=0))
    charged = solution.profit - problem.space.at(solution.rule.prices).value(solution.rule.menu, solution.sums)
    return Refits(np.array(menus), np.array(sums), np.concatenate(values) + charged)
