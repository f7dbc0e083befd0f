"""The paper's study: the frontier against its baselines, surplus, their bootstrap, and profit against budget."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from coarse_spark.config.schema import Study
from coarse_spark.core import OFFERED, Array, MarketGroup
from coarse_spark.solve.full import Full
from coarse_spark.solve.lloyd_passes import Solution
from coarse_spark.solve.solver import OURS, Problem, Solutions, Solver
from coarse_spark.study.baselines import GroupedBaselines
from coarse_spark.study.bootstrap import Refits, refit, split_draws
from coarse_spark.study.draws import draw_full_totals
from coarse_spark.study.surplus import Valuation, surplus_records, surplus_sums
from coarse_spark.study.tables import Record, menu_records, spread


@dataclass(frozen=True)
class _Point:
    """One method at one L in one market."""

    market: int
    method: str
    size: int | None
    profit: float
    cost: float
    draws: Array | None


class StudyRun:
    """Queues every sum that the study needs, lets the bootstrap's passes carry them, and tabulates the results."""

    def __init__(
        self,
        study: Study,
        valuation_exponents: tuple[float | None, ...],
        solver: Solver,
        solutions: Solutions,
        full: Mapping[int, Full],
        grouped: GroupedBaselines,
        delivered: Sequence[tuple[int, Solution]] = (),
    ) -> None:
        """`delivered` has each market's L and tidied solution, so that surplus is that of the assignments."""
        tidied = {(size, market): solution for market, (size, solution) in enumerate(delivered)}
        self._solver, self._solutions, self._full, self._grouped = solver, solutions, full, grouped
        customers, space = solver.customers, solver.customers.space
        self._names = [market.name for market in customers.markets]
        self._valuation = valuation = Valuation(space, customers.parameters.extra("valuation"), valuation_exponents)
        self._surplus_jobs = {
            (problem, market): customers.add(
                market, partial(surplus_sums, valuation, solution.rule), len(solution.sums), 5
            )
            for problem, by_market in solutions.items()
            for market, solution in ((m, tidied.get((problem.size, m), found)) for m, found in by_market.items())
            if study.surplus and problem.method == OURS
        }
        errors = customers.parameters.extra("standard_errors") if study.first_step_uncertainty else slice(0)
        blocks = split_draws(study.draws, space, tuple(range(customers.width)[errors]))
        full_jobs, grouped_jobs = [], []
        for draws in blocks:
            totals = [partial(draw_full_totals, draws, valuation, full[m].prices) for m in range(len(full))]
            full_jobs.append(
                [customers.add(m, summand, 3, len(draws.numbers), needs=["unit"]) for m, summand in enumerate(totals)]
            )
            grouped_jobs.append([grouping.submit(customers, draws) for grouping in grouped.groupings])
        self._refits: dict[tuple[Problem, int], Refits] = refit(solver, solutions, blocks) if blocks else {}
        customers.run()

        self._full_draws = [
            np.concatenate([job.value for job in by_block], axis=1) for by_block in zip(*full_jobs, strict=True)
        ]
        self._grouped_draws = [
            grouped.drawn_profits(
                index, [np.concatenate([job.value for job in by_block]) for by_block in zip(*jobs, strict=True)]
            )
            for index, jobs in enumerate(zip(*grouped_jobs, strict=True))
        ]

    def tables(self) -> dict[str, pd.DataFrame]:
        points = sorted(
            (point for point in self._points() if np.isfinite(point.profit)), key=lambda point: point.market
        )
        tables = {
            "frontier": pd.DataFrame(map(self._frontier_record, points)).astype({"segments": float}),
            "menus": pd.DataFrame(self._menus()),
            "surplus": pd.DataFrame(self._surplus()),
        }
        if self._refits:
            tables["draws"] = pd.concat(map(self._draws, points), ignore_index=True)
        return {name: table for name, table in tables.items() if len(table)}

    def _points(self) -> Iterator[_Point]:
        for market, (profit, cost, _, charged) in self._full.items():
            draws = self._full_draws[market][2] + charged if self._refits else None
            yield _Point(market, "full", None, profit, cost, draws)
        for problem, by_market in self._solutions.items():
            for market, solution in by_market.items():
                draws = self._refits[problem, market].profits if self._refits else None
                yield _Point(market, problem.method, problem.size, solution.profit, solution.cost(problem.space), draws)
        for index, grouping in enumerate(self._grouped.groupings):
            for market, (earned, spent, _) in self._grouped.outcomes[index].items():
                draws = self._grouped_draws[index][market] if self._refits else None
                yield _Point(market, grouping.method, grouping.size, float(earned), float(spent), draws)

    def _frontier_record(self, point: _Point) -> Record:
        full = self._full[point.market].profit
        record: Record = {"market": self._names[point.market], "method": point.method, "segments": point.size}
        record |= {
            "profit": point.profit,
            "cost": point.cost,
            "share_of_full": point.profit / full if full > 0 else np.nan,
        }
        return record | spread(point.draws)

    def _menus(self) -> Iterator[Record]:
        for problem, by_market in self._solutions.items():
            for market, solution in by_market.items():
                drawn = self._refits[problem, market].menus if self._refits else None
                where = {"market": self._names[market], "method": problem.method, "segments": problem.size}
                yield from (where | record for record in menu_records(problem.space, solution, drawn))

    def _surplus(self) -> Iterator[Record]:
        for (problem, market), job in self._surplus_jobs.items():
            overall, *segments = surplus_records(job.value)
            for name, values in self._surplus_draws(problem, market).items():
                overall |= spread(values, f"{name}_")
            yield from (
                {"market": self._names[market], "segments": problem.size} | record for record in (overall, *segments)
            )

    def _surplus_draws(self, problem: Problem, market: int) -> dict[str, Array]:
        """None where a limit binds: a draw keeps its price, not the limit."""
        is_priced = (problem, market) in self._surplus_jobs and any(
            self._solutions[problem][market].rule.prices.values()
        )
        if not self._refits or (problem, market) not in self._surplus_jobs or is_priced:
            return {}
        refits, (full_valuation, full_profit, _) = self._refits[problem, market], self._full_draws[market]
        consumer = self._valuation(refits.menus, refits.sums[:, OFFERED]).sum(axis=1) - full_valuation
        producer = refits.profits - full_profit
        producer[np.abs(producer) <= 1e-12 * np.abs(full_profit)] = 0
        return {"consumer": consumer, "producer": producer, "total": consumer + producer}

    def _draws(self, point: _Point) -> pd.DataFrame:
        assert point.draws is not None
        surplus = self._surplus_draws(
            Problem(point.method, point.size or 0, self._solver.customers.space), point.market
        )
        columns: Record = {
            "market": self._names[point.market],
            "method": point.method,
            "segments": float(point.size or np.nan),
        }
        columns |= {"draw": np.arange(1, len(point.draws) + 1), "profit": point.draws}
        return pd.DataFrame(columns | {name: surplus.get(name, np.nan) for name in ("consumer", "producer", "total")})


def budget_table(solver: Solver, solutions: Solutions, sizes: Sequence[int], factors: Sequence[float]) -> pd.DataFrame:
    """Each group's profit at multiples of its budget, with menus chosen anew for each."""
    space, wanted = solver.customers.space, sorted({*factors, 1.0})
    solved = solutions | solver.solve([Problem(OURS, size, space, f) for size in set(sizes) for f in wanted if f != 1])

    def records(group: MarketGroup) -> Iterator[Record]:
        name = solver.customers.markets[group.markets[0]].name if len(group.markets) == 1 else None
        for factor in wanted:
            by_market = solved[Problem(OURS, sizes[group.markets[0]], space, factor)]
            if found := [by_market[market] for market in group.markets if market in by_market]:
                money = {"profit": sum(s.profit for s in found), "cost": sum(s.cost(space) for s in found)}
                yield {
                    "market": name,
                    "budget": factor * (group.limits.budget if group.limits else group.budget or 0.0),
                    **money,
                    "shadow_price": max(solution.rule.shadow_price for solution in found),
                }

    return pd.DataFrame([record for group in solver.groups for record in records(group)])
