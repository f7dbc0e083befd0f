"""The held-out value of a fit. Each fold repeats all its choices, the number of offers too, without its outcomes."""

from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd

from coarse_spark.config.schema import Auto
from coarse_spark.core import Array, AssignmentRule, MarketGroup
from coarse_spark.evaluate.evidence import Evidence
from coarse_spark.evaluate.targeting import SERVED, Calibration, by_return, gain_curve
from coarse_spark.evaluate.value import Values
from coarse_spark.evaluate.verdict import held_out_table
from coarse_spark.solve.folds import Folds
from coarse_spark.solve.frontier import choose_size
from coarse_spark.solve.solver import SAMPLE_TOTAL, Solver
from coarse_spark.solve.trees.grower import Shape, grow_trees

_RANKED_ROWS = 5_000  # of each cell, to place the deciles


class HeldOutFit:
    """`values` has a policy for each of `sizes`, with rules the unrestricted one, and then the three that a verdict
    reads. `asked` are the first of `sizes` where there are several to choose among."""

    def __init__(
        self,
        evidence: Evidence,
        solver: Solver,
        sizes: list[int],
        asked: list[int],
        auto: Auto,
        shape: Shape | None = None,
    ) -> None:
        self._trees: dict[int, AssignmentRule] = {}  # by cell
        self.rows, self._evidence, self._sizes, self._asked, self._auto = evidence.rows, evidence, sizes, asked, auto
        self._folds = Folds(self.rows, solver.groups, solver.method, solver.seed, solver.progress)
        self._rules, self._references = self._folds.rules(sizes), self._folds.references()
        self._chosen = np.full(len(self._rules), sizes.index(asked[0]))  # by cell, a place among `sizes`
        if len(asked) > 1:
            unchosen = self._valued() if auto.by == "held_out" else None
            for group in self._folds.groups:
                self._chosen[list(group.markets)] = self._size_for(group, unchosen) - 1
        if shape:
            starts = [rules[place] for rules, place in zip(self._rules, self._chosen, strict=True)]
            for grower in grow_trees(self._folds.solver, starts, [sizes[place] for place in self._chosen], shape):
                self._trees |= dict(zip(grower.markets, grower.rules(), strict=True))

    @cached_property
    def values(self) -> Values:
        """One pass, on first use."""
        return self._valued()

    def by_size(self, cells: Array, values: Values | None = None) -> tuple[Array, Array]:
        """The held-out profit of each size asked for, and their covariance."""
        totals, asked = (values or self.values).totals(cells), slice(len(self._asked))
        return totals.values[asked], totals.covariance[asked, asked]

    def tables(self) -> dict[str, pd.DataFrame]:
        """One pass, which `values` shares unless it was used before."""
        samples = self._folds.solver.samples
        menus = [rules[place].menu for rules, place in zip(self._rules, self._chosen, strict=True)]
        cells = self.rows.cells
        calibration = Calibration(
            self.rows, samples if cells.deciding is cells else cells.sample(_RANKED_ROWS, SAMPLE_TOTAL)
        )
        served = Values(self._evidence, by_return(self.rows, samples, menus), len(SERVED), ["unit"], by_model=True)
        table, curve = held_out_table(self.values, self._sizes), gain_curve(served.collected())
        tables = {"held_out": table, "calibration": calibration.table()}
        return tables | ({"gain_curve": curve} if len(curve) > 1 else {})

    def _valued(self) -> Values:
        policies = [
            replace(references, rules=[*rules, rules[place], *([self._trees[cell]] if self._trees else [])])
            for cell, (references, rules, place) in enumerate(
                zip(self._references, self._rules, self._chosen, strict=True)
            )
        ]
        needs = sorted({name for rule in self._trees.values() for name in rule.needs})
        return Values(self._evidence, policies, len(policies[0].rules) + 2, needs).collected()

    def _size_for(self, fold: MarketGroup, values: Values | None) -> int:
        """By the fold's curves or by the other folds' outcomes, scaled up to all the customers of its markets."""
        cells = np.array(fold.markets)
        everyone, customers = self.rows.cells_of(self.rows.market_of[cells].tolist()), self.rows.customers
        others = np.setdiff1d(everyone, cells)
        if values and len(others):
            scale, (profits, covariance) = (
                customers[everyone].sum() / customers[others].sum(),
                self.by_size(others, values),
            )
            return choose_size(self._auto, scale * profits, 0, len(cells), scale**2 * covariance)
        scale = customers[everyone].sum() / customers[cells].sum()
        profits = np.sum(
            [[self._folds.profit(cell, self._rules[cell][size - 1]) for size in self._asked] for cell in cells], axis=0
        )
        return choose_size(self._auto, scale * profits, scale * self._folds.full_profit(fold), len(cells))
