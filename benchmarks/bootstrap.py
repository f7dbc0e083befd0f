"""The bootstrap's spread of levels in markets larger than their sample, against refits on all customers. No Spark."""

import os
from pathlib import Path

import numpy as np

from benchmarks import populations
from benchmarks.local import LocalCustomers
from benchmarks.measuring import show
from coarse_spark.config.settings import Settings
from coarse_spark.core import hashing
from coarse_spark.core.menus import lloyd
from coarse_spark.core.sums import nearby_sums
from coarse_spark.solve.solver import OURS, SAMPLE_ROWS, Problem, Solver
from coarse_spark.spark.progress import Progress
from coarse_spark.study.bootstrap import refit, split_draws


def main(folder: Path) -> None:
    seed = int(os.environ.get("FIRST_SEED", 1))
    for name in ("promotions", "rough"):
        for rows, size in ((400_000, 3), (400_000, 5), (400_000, 10), (populations.PAPER_ROWS, 5)):
            ratios = spread_ratios(name, rows, size, seed, draws=100)
            show(f"{name}, {rows:,} rows, L = {size}", f"{ratios.min():.2f} to {ratios.max():.2f} of the refits'")


def spread_ratios(name: str, rows: int, size: int, seed: int, draws: int, sample_rows: int = SAMPLE_ROWS) -> np.ndarray:
    """For each level that moves. Both use the same weights, and start from the one best menu."""
    keys, settings = hashing.mix(np.arange(rows), seed).view(np.int64), Settings(**populations.SETTINGS[name])
    frame = getattr(populations, name)(rows, seed).assign(key=keys, unit=keys, weight=1.0)
    customers = LocalCustomers(frame, settings.space(), settings.parameters(None), None)
    (everyone,), space = customers.sample(rows, rows), customers.space
    customers.sample = lambda *_: [everyone.head(sample_rows)]
    solver, problem = (
        Solver(customers, settings.groups([None]), settings.method, 0, Progress()),
        Problem(OURS, size, space),
    )
    solver.sharpen()
    solutions = solver.solve([problem])
    solutions[problem][0].rivals = []
    ours = refit(solver, solutions, split_draws(draws, space, ()), solver.customers)[problem, 0].menus

    weights = hashing.poisson(everyone.keys, range(draws))

    def sums_of(menus: np.ndarray, places: np.ndarray) -> np.ndarray:
        return nearby_sums(space.scoring(menus), everyone.matrix, weights.take(places, axis=1))

    # To convergence, and again from twice as far, as Lloyd's iteration stops at the first shallow optimum.
    start = np.repeat(solutions[problem][0].rule.menu[None], draws, axis=0)
    near, near_values = lloyd.lloyd(space, start, sums_of, 1e-13, 150)
    far, far_values = lloyd.lloyd(space, space.nearest(start + 2 * np.nan_to_num(near - start)), sums_of, 1e-13, 150)
    refits = np.where((far_values > near_values)[:, None, None], far, near)
    spread, reference = (np.nanmax(menus, axis=2).std(axis=0) for menus in (ours, refits))
    return spread[reference > 1e-9] / reference[reference > 1e-9]
