"""From customers' curves to each market's menu and its value: the steps that `run` and `CoarsePersonalizer` share."""

from contextlib import ExitStack
from dataclasses import dataclass, field, replace

import numpy as np
from pyspark.sql import DataFrame

from coarse_spark.config.schema import Study
from coarse_spark.config.settings import Settings
from coarse_spark.data.features import Features
from coarse_spark.data.specs import ColumnSpecs
from coarse_spark.data.ties import Copies
from coarse_spark.errors import InputError, counted
from coarse_spark.estimate.model import FirstStep
from coarse_spark.evaluate.evidence import Evidence
from coarse_spark.pipeline.customers import customers_of, treatment_of_copies
from coarse_spark.pipeline.held_out import HeldOutFit
from coarse_spark.pipeline.rules import RuleInputs
from coarse_spark.solve.frontier import choose_size, improve, total_profit
from coarse_spark.solve.full import Full, FullPersonalisation
from coarse_spark.solve.limits.search import conflicting
from coarse_spark.solve.lloyd_passes import Solution
from coarse_spark.solve.solver import OURS, Problem, Solutions, Solver
from coarse_spark.solve.tidying import tidy
from coarse_spark.solve.trees.grower import Shape, finish_on_all, grow_trees
from coarse_spark.spark.customers import Customers
from coarse_spark.spark.progress import Progress
from coarse_spark.study.baselines import GroupedBaselines, restricted_problems


@dataclass
class Fit:
    settings: Settings
    covariates: Features
    members: Customers  # one by one, where the solver's are groups
    solver: Solver
    solutions: Solutions
    full: dict[int, Full]
    passes: int
    grouped: GroupedBaselines | None
    model: FirstStep | None = None
    specs: ColumnSpecs = field(default_factory=ColumnSpecs)
    copies: Copies = "same_offer"
    held_out: HeldOutFit | None = None
    sizes: list[int] = field(default_factory=list)  # by market, the L asked for or chosen
    chosen: list[Solution] = field(default_factory=list)  # by market, as delivered
    dropped: dict[int, int] = field(default_factory=dict)  # by market, the offers that tidying left out
    rules: RuleInputs | None = None
    unrestricted: list[Solution] = field(default_factory=list)  # by market, what would be delivered without them

    @property
    def customers(self) -> Customers:
        return self.solver.customers

    def ours(self, size: int) -> dict[int, Solution]:
        return self.solutions[Problem(OURS, size, self.customers.space)]


def fit(
    rows: DataFrame,
    model: FirstStep | None,
    evidence: Evidence | None,
    settings: Settings,
    specs: ColumnSpecs,
    study: Study | None,
    progress: Progress,
    cleanup: ExitStack,
    rules: RuleInputs | None = None,
) -> Fit:
    """`rows` are checked customers with their curves. An experiment gives the `model` and the `evidence`."""
    with progress.stage("solve", quiet=True):
        covariates = model.features if model else Features()
        if study and study.covariates is not None:
            covariates = Features.of(specs, study.covariates)
        carried = covariates.columns(rows) | (rules.carried(rows) if rules else {})
        copies = treatment_of_copies(rows, model, settings, specs, cleanup)
        customers = customers_of(rows, model, settings, specs, carried, cleanup, copies)
    found = solve(customers, evidence, settings, study, covariates, progress, rules)
    return replace(found, model=model, specs=specs, copies=copies)


def solve(
    members: Customers,
    evidence: Evidence | None,
    settings: Settings,
    study: Study | None,
    covariates: Features,
    progress: Progress,
    rules: RuleInputs | None = None,
) -> Fit:
    customers = members.deciding
    with progress.stage("solve"):
        groups = settings.groups([market.name for market in customers.markets])
        solver = Solver(customers, groups, settings.method, settings.seed, progress)
        if study and study.draws:
            solver.sharpen()
        asked = range(1, settings.auto.max_segments + 1) if settings.segments == "auto" else [settings.segments]
        sizes = sorted({*asked, *(study.segments if study else ())})
        problems = [Problem(OURS, size, customers.space, is_delivered=size == settings.segments) for size in sizes]
        problems += restricted_problems(study, customers.space, sizes) if study else []
        full = FullPersonalisation(solver)
        solutions = solver.solve(problems)
        customers.run()
        before = customers.passes
        grouped = GroupedBaselines(study, solver, sizes, covariates) if study else None
        for_baselines = customers.passes - before
        improve(solver, solutions, grouped.challengers() if grouped else [])
        passes = customers.passes - for_baselines
        found = Fit(settings, covariates, members, solver, solutions, full.outcomes(), passes, grouped)
        _require_affordable(found, max(asked))
    if evidence:
        with progress.stage("held_out", quiet=True):
            found.held_out = HeldOutFit(
                evidence, solver, sizes, list(asked), settings.auto, rules.shape if rules else None
            )
    found.sizes = _chosen_sizes(found, list(asked))
    found.chosen = [found.ours(size)[market] for market, size in enumerate(found.sizes)]
    if settings.method != "paper":  # Algorithm 1's levels stay as it gives them
        with progress.stage("solve", quiet=True):
            before = customers.passes
            found.chosen, found.dropped = tidy(solver, found.chosen)
            if rules:
                found.rules, found.unrestricted, found.dropped = rules, found.chosen, {}
                found.chosen = _trees(found, rules.shape)
            found.passes += customers.passes - before
    return found


def _trees(found: Fit, shape: Shape) -> list[Solution]:
    growers = grow_trees(found.solver, [solution.rule for solution in found.unrestricted], found.sizes, shape)
    finish_on_all(found.customers, growers, shape.depth)
    by_market: dict[int, Solution] = {}
    for grower in growers:
        if not (solutions := grower.solutions(found.customers.width)):
            limits = " and ".join(grower.limits.keys) or "what was tested on them"
            raise InputError(
                f"rules: no tree of depth {shape.depth} was found that gives everyone an offer and keeps to {limits}. "
                "Raise rules.depth, name more features, or set allow_no_offer: true."
            )
        by_market |= dict(zip(grower.markets, solutions, strict=True))
    return [by_market[market] for market in range(len(by_market))]


def _require_affordable(found: Fit, size: int) -> None:
    for group in found.solver.groups:
        if total_profit(found.ours(size), group) == -np.inf and group.limits:
            keys = conflicting(found.customers.space, found.solver.samples, size, group.limits)
            raise InputError(
                f"With allow_no_offer: false, no menu of {counted(size, 'offer')} keeps {' and '.join(keys)}"
                f"{' together' if len(keys) > 1 else ''}. Relax {'one' if len(keys) > 1 else 'it'}, or set "
                "allow_no_offer: true."
            )
        if total_profit(found.ours(size), group) == -np.inf:
            name = found.customers.markets[group.markets[0]].name
            where = f" in market {name!r}" if name and len(group.markets) == 1 else ""
            raise InputError(
                f"budget: {group.budget:,.10g}{where} cannot pay for the cheapest offers for everyone. "
                "Raise it, lower an offer's min, or set allow_no_offer: true."
            )


def _chosen_sizes(found: Fit, sizes: list[int]) -> list[int]:
    """Markets that share a budget share their L, as their menus were priced together."""
    if found.settings.segments != "auto":
        return sizes * len(found.customers.markets)
    auto = found.settings.auto
    chosen: dict[int, int] = {}
    for group in found.solver.groups:
        profits, covariance = np.array([total_profit(found.ours(size), group) for size in sizes]), None
        if found.held_out and auto.by == "held_out":
            measured, covariance = found.held_out.by_size(found.held_out.rows.cells_of(group.markets))
            profits = np.where(np.isfinite(profits), measured, -np.inf)
        full_profit = sum(found.full[market].profit for market in group.markets)
        chosen |= dict.fromkeys(group.markets, choose_size(auto, profits, full_profit, len(group.markets), covariance))
    return [chosen[market] for market in range(len(chosen))]
