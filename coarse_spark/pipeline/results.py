"""Turning the chosen menus into the summary's results and the policy."""

from dataclasses import dataclass, replace

import numpy as np

from coarse_spark.config.experiment import ON_LEVEL
from coarse_spark.config.limits import budgets_of
from coarse_spark.config.settings import Settings
from coarse_spark.core import NO_OFFER, OFFERED, Design, OfferSpace
from coarse_spark.data.specs import ColumnSpecs
from coarse_spark.data.ties import COUNTED_OFF_WARNING, Copies
from coarse_spark.estimate.model import FirstStep
from coarse_spark.evaluate.customers.carry_over import allowing_for_reach
from coarse_spark.evaluate.customers.record import with_customers
from coarse_spark.evaluate.other_outcomes import NOTHING_ADDED, outcome_records, total_of
from coarse_spark.evaluate.reported.records import add_reported
from coarse_spark.evaluate.verdict import CHOSEN, baseline_record, judge, warnings_on
from coarse_spark.pipeline import menu_warnings
from coarse_spark.pipeline.accounting import on_or_off
from coarse_spark.pipeline.exploring import exploring_warnings
from coarse_spark.pipeline.menus import Menus
from coarse_spark.pipeline.rules import RuleInputs
from coarse_spark.policy.assigner import Assigner, describe
from coarse_spark.policy.content import Content
from coarse_spark.policy.limits import limit_records
from coarse_spark.policy.rules import described, sql_of
from coarse_spark.solve.lloyd_passes import Solution
from coarse_spark.summary import Budget, HeldOut, Limit, MarketResult, OffMenu, OtherOutcome, Segment, plain


@dataclass(frozen=True)
class Results:
    """What a fit found.

    Attributes:
        policy: What is saved, and applied to customers.
        by_market: Each market's menu and figures.
        held_out: For an experiment, the value of all the markets together.
        limits: How much of each limit is used. Empty under a budget alone, which each market's result describes.
        warnings: The doubts first.
        other_outcomes: What the offers add to each of an experiment's other outcomes.
    """

    policy: Content
    by_market: list[MarketResult]
    held_out: HeldOut | None
    limits: list[Limit]
    warnings: list[str]
    other_outcomes: list[OtherOutcome]


def results_of(
    menus: Menus,
    settings: Settings,
    specs: ColumnSpecs,
    *,
    model: FirstStep | None = None,
    rules: RuleInputs | None = None,
    copies: Copies = "same_offer",
) -> Results:
    """Describe the menus, with no further pass.

    Args:
        menus: As chosen.
        settings: Those that they were chosen for.
        specs: How the input's columns were read.
        model: What gave the curves, for an experiment.
        rules: The columns of any trees.
        copies: How rows that cannot be told apart were treated.
    """
    design = model.design if model else None
    limits = _limits(menus, is_tree=bool(rules)) if settings.limit_keys else []
    by_market = _market_results(menus, settings, design, rules, limits)

    held_out = None
    others: list[OtherOutcome] = []
    warnings: list[str] = []
    if menus.held_out:
        held_out = _held_out(menus, list(range(len(by_market))), is_tree=bool(rules))
        warnings += dict.fromkeys(warnings_on(menus.held_out.values, held_out))
        others, of_limits = _other_outcomes(menus, settings, held_out)
        warnings += of_limits
        verdicts = {result.market: result.held_out for result in by_market}
        delivered = {name: each.rule.menu for name, each in zip(_market_names(menus), menus.delivered, strict=True)}
        warnings += add_reported(menus.held_out.reported, held_out, verdicts, delivered)
    warnings += menu_warnings.extrapolation(menus, by_market)
    warnings += menu_warnings.impossible_effects(menus, settings.experiment, by_market)
    if settings.limit_keys:
        warnings += menu_warnings.no_offer_within_limits(by_market, limits)
    if copies == "counted_off" and not rules:
        warnings.append(COUNTED_OFF_WARNING)
    warnings += menu_warnings.dropped_offers(menus, by_market)
    if settings.segments == "auto":
        warnings += menu_warnings.missed_target(settings.auto, by_market)
    warnings += menu_warnings.untested_bundles(by_market)
    warnings += menu_warnings.no_bundles_beside_usual(menus.customers.space)
    if menus.explored:
        warnings += exploring_warnings(settings, menus.customers.space, menus.explored.exploration)

    policy = _policy(menus, settings, specs, model, rules, copies, by_market)
    policy = replace(policy, other_outcomes=[record.to_json() for record in others])
    return Results(policy, by_market, held_out, limits, warnings, others)


def _market_names(menus: Menus) -> list[str | None]:
    return [market.name for market in menus.customers.markets]


def _market_results(
    menus: Menus, settings: Settings, design: Design | None, rules: RuleInputs | None, limits: list[Limit]
) -> list[MarketResult]:
    space = menus.customers.space
    budgets = {index: group for group in budgets_of(settings.budget, _market_names(menus)) for index in group.markets}
    results = []
    for index, (market, solution) in enumerate(zip(menus.customers.markets, menus.written, strict=True)):
        on_menu = len(menus.delivered[index].rule.menu)
        segments = _segments(space, solution, design)
        full_profit = menus.frontier.full[index].profit
        result = MarketResult(
            market=market.name,
            segments=menus.sizes[index],
            customers=round(market.customers),
            profit=solution.profit,
            cost=solution.cost(space),
            full_profit=full_profit,
            share_of_full=solution.profit / full_profit if full_profit > 0 else None,
            passes=menus.passes,
            history=solution.history,
            no_offer_customers=round(solution.sums[NO_OFFER, space.layout.count]),
            offers=segments[:on_menu],
        )
        # A field that is never set is left out of the summary.
        if segments[on_menu:]:
            result.off_menu = _off_menu(segments[on_menu:])
        if space.usual:
            result.baseline = baseline_record(space.usual)
        if menus.held_out and len(menus.held_out.cells_of([index])):
            result.held_out = _held_out(menus, [index], is_tree=bool(rules))
        group = budgets[index]
        if group.limits.caps:
            is_shared = len(group.markets) > 1
            result.budget = Budget(
                amount=group.limits.budget, shared=is_shared, shadow_price=solution.rule.shadow_price
            )
        if rules and solution.rule.tree:
            result.tree = described(solution.rule.tree, rules.columns)
            result.unrestricted_profit = plain(menus.written_without_rules[index].profit)
        if limits:
            result.limits = [limit for limit in limits if limit.market in (None, market.name)]
        results.append(result)
    return results


def _segments(space: OfferSpace, solution: Solution, design: Design | None) -> list[Segment]:
    segments = []
    profits = space.profit(solution.rule.menu, solution.sums[OFFERED])
    costs = space.cost(solution.rule.menu, solution.sums[OFFERED])
    for slot, (offer, sums) in enumerate(zip(solution.rule.menu, solution.sums[OFFERED], strict=True)):
        name, level = describe(space, offer)
        segment = Segment(
            segment=slot + 1,
            offer=str(name),
            level=level,
            levels=space.levels_of(offer),
            customers=round(sums[space.layout.count]),
            profit=float(profits[slot]),
            cost=float(costs[slot]),
            extrapolated=space.extrapolates(offer, sums),
        )
        if design:
            segment.tested = design.was_tested(offer) and not segment.extrapolated
            segment.on_or_off = [name for name in on_or_off(space.types) if segment.levels.get(name) == ON_LEVEL]
        segments.append(segment)
    return segments


def _off_menu(arms: list[Segment]) -> OffMenu:
    return OffMenu(
        customers=sum(arm.customers for arm in arms),
        profit=sum(arm.profit for arm in arms),
        cost=sum(arm.cost for arm in arms),
    )


def _limits(menus: Menus, is_tree: bool) -> list[Limit]:
    limits = menus.frontier.solver.groups[0].limits  # with any limit but a budget, all the markets are one group
    rules = [solution.rule for solution in menus.written]
    if is_tree:  # a tree has no subsidies, so those of the policy without it are shown
        pairs = zip(rules, menus.written_without_rules, strict=True)
        rules = [replace(rule, subsidies=unrestricted.rule.subsidies) for rule, unrestricted in pairs]
    sums = [solution.sums for solution in menus.written]
    return limit_records(menus.customers.space, limits, _market_names(menus), rules, sums)


def _held_out(menus: Menus, markets: list[int], is_tree: bool) -> HeldOut:
    assert menus.held_out
    count = menus.customers.space.layout.count
    delivered = [menus.delivered[market] for market in markets]
    makes_offers = any(len(solution.rule.menu) for solution in delivered)
    personalises = any(np.count_nonzero(solution.sums[:, count]) > 1 for solution in delivered)
    in_sample_profit = sum(solution.profit for solution in delivered)
    cells = menus.held_out.cells_of(markets)
    record = judge(menus.held_out.values, cells, makes_offers, personalises, in_sample_profit, is_tree)
    if not (menus.held_out.carry_over and menus.held_out.on_customers):
        return record
    on_table = judge(menus.held_out.on_customers, cells, makes_offers, personalises, in_sample_profit, is_tree)
    return with_customers(
        record, on_table, menus.held_out.carry_over, [_market_names(menus)[market] for market in markets]
    )


def _other_outcomes(menus: Menus, settings: Settings, held_out: HeldOut) -> tuple[list[OtherOutcome], list[str]]:
    assert menus.held_out
    makes_offers = any(len(solution.rule.menu) for solution in menus.written)
    totals = [total_of(values) if makes_offers else NOTHING_ADDED for values in menus.others]
    if makes_offers and menus.held_out.on_customers:
        totals = [allowing_for_reach(total, menus.held_out.on_customers, CHOSEN) for total in totals]
    return outcome_records(totals, settings.other_outcomes, menus.held_out.values.evidence, held_out)


def _policy(
    menus: Menus,
    settings: Settings,
    specs: ColumnSpecs,
    model: FirstStep | None,
    rules: RuleInputs | None,
    copies: Copies,
    results: list[MarketResult],
) -> Content:
    by_market = {name: solution.rule for name, solution in zip(_market_names(menus), menus.delivered, strict=True)}
    exploration = menus.explored.exploration if menus.explored else None
    policy = Content(
        Assigner(menus.customers.space, menus.members.parameters.per_customer(), by_market, exploration),
        id=settings.id,
        market=settings.market,
        results=[result.to_json() for result in results],
        model=model,
        columns=specs,
        copies=copies,
        weight=settings.customer_weight,
        caps=tuple(settings.caps),
        floor=settings.limits.min_customers,
        within=settings.same_offer_within,
        outcome_keys={name: other.model_dump(exclude_defaults=True) for name, other in settings.other_outcomes.items()},
    )
    if rules:
        trees = {market: rule.tree for market, rule in by_market.items() if rule.tree}
        asked_about = {alias: rules.columns[alias] for rule in by_market.values() for alias in rule.needs}
        market_spec = specs[settings.market] if settings.market else None
        sql = sql_of(trees, asked_about, market_spec, menus.customers.space.usual, explores=bool(exploration))
        policy = replace(policy, rule_columns=asked_about, sql=sql)

    # It keeps only the specs that it may use, as another column's categories may be personal.
    used = ColumnSpecs.of(specs[name] for name in policy.possible_needs().all if name in specs)
    if model:
        used |= ColumnSpecs.of(model.features.specs)
    return replace(policy, columns=used)
