"""Turning a fit into the summary's results, its warnings and the policy."""

from dataclasses import replace

import numpy as np

from coarse_spark.config.limits import budgets_of, caps_of
from coarse_spark.core import NO_OFFER, OFFERED, Design, OfferSpace
from coarse_spark.core.offers import LEAST_GAIN
from coarse_spark.data.specs import ColumnSpecs
from coarse_spark.data.ties import COUNTED_OFF_WARNING
from coarse_spark.errors import counted, listing
from coarse_spark.evaluate.verdict import judge, warnings_on
from coarse_spark.pipeline.fit import Fit
from coarse_spark.pipeline.inputs import exploration_of
from coarse_spark.policy.assigner import Assigner, describe
from coarse_spark.policy.content import Content
from coarse_spark.policy.limits import limit_records
from coarse_spark.policy.rules import described, sql_of
from coarse_spark.solve.frontier import DEFAULT_TARGET_SHARE
from coarse_spark.solve.lloyd_passes import Solution
from coarse_spark.summary import Budget, HeldOut, Limit, MarketResult, Segment, plain


def results_of(fit: Fit) -> list[MarketResult]:
    space, results = fit.customers.space, []
    groups = {market: group for group in budgets_of(fit.settings.budget, _names(fit)) for market in group.markets}
    limits = limits_of(fit)
    for index, (market, solution) in enumerate(zip(fit.customers.markets, fit.chosen, strict=True)):
        full_profit = fit.full[index].profit
        result = MarketResult(
            market=market.name,
            segments=fit.sizes[index],
            customers=round(market.customers),
            profit=solution.profit,
            cost=solution.cost(space),
            full_profit=full_profit,
            share_of_full=solution.profit / full_profit if full_profit > 0 else None,
            passes=fit.passes,
            history=solution.history,
            no_offer_customers=round(solution.sums[NO_OFFER, space.layout.count]),
            offers=_segments(space, solution, fit.model.design if fit.model else None),
        )
        if fit.held_out:
            result.held_out = held_out_of(fit, [index])
        if (amount := groups[index].budget) is not None:
            shared = len(groups[index].markets) > 1
            result.budget = Budget(amount=amount, shared=shared, shadow_price=solution.rule.shadow_price)
        if fit.rules and solution.rule.tree:
            result.tree = described(solution.rule.tree, fit.rules.columns)
            result.unrestricted_profit = plain(fit.unrestricted[index].profit)
        if limits:
            result.limits = [limit for limit in limits if limit.market in (None, market.name)]
        results.append(result)
    return results


def limits_of(fit: Fit) -> list[Limit]:
    """Empty under a budget alone, which each market's result describes."""
    if not (limits := fit.solver.groups[0].limits):
        return []
    rules, sums = [solution.rule for solution in fit.chosen], [solution.sums for solution in fit.chosen]
    if fit.rules:  # which have no prices of their own
        rules = [
            replace(rule, subsidies=other.rule.subsidies) for rule, other in zip(rules, fit.unrestricted, strict=True)
        ]
    return limit_records(fit.customers.space, limits, _names(fit), rules, sums)


def _names(fit: Fit) -> list[str | None]:
    return [market.name for market in fit.customers.markets]


def held_out_of(fit: Fit, markets: list[int]) -> HeldOut:
    assert fit.held_out
    chosen = [fit.chosen[market] for market in markets]
    offers = any(len(solution.rule.menu) for solution in chosen)
    personalises = any(np.count_nonzero(solution.sums[:, fit.customers.space.layout.count]) > 1 for solution in chosen)
    promised = sum(solution.profit for solution in chosen)
    return judge(
        fit.held_out.values, fit.held_out.rows.cells_of(markets), offers, personalises, promised, bool(fit.rules)
    )


def policy_content(fit: Fit, results: list[MarketResult]) -> Content:
    customers, settings = fit.customers, fit.settings
    rules = {market.name: solution.rule for market, solution in zip(customers.markets, fit.chosen, strict=True)}
    exploration = exploration_of(settings, fit.model.design if fit.model else None)
    assigner = Assigner(customers.space, fit.members.parameters.per_customer(), rules, exploration)
    stored = [result.to_json() for result in results]
    content = Content(
        assigner, settings.id, settings.market, stored, fit.model, fit.specs, copies=fit.copies, weight=settings.weight
    )
    if fit.rules:
        trees = {market: rule.tree for market, rule in rules.items() if rule.tree}
        read = {alias: fit.rules.columns[alias] for rule in rules.values() for alias in rule.needs}
        market_spec = fit.specs[settings.market] if settings.market else None
        content = replace(content, rule_columns=read, sql=sql_of(trees, read, market_spec))
    caps, floor = tuple(caps_of(settings.offers, settings.limits)), settings.limits.min_customers
    content = replace(content, caps=caps, floor=floor, within=settings.same_offer_within)
    # Only the specs that it may use, as another column's categories may be personal.
    specs = ColumnSpecs.of(fit.specs[name] for name in content.possible_needs().all if name in fit.specs)
    if fit.model:
        specs |= ColumnSpecs.of(fit.model.features.specs)
    return replace(content, columns=specs)


def warnings_of(fit: Fit, results: list[MarketResult]) -> list[str]:
    """The doubts first."""
    warnings, auto = [], fit.settings.auto
    if fit.held_out:
        warnings += warnings_on(fit.held_out.values, held_out_of(fit, list(range(len(results)))))
    warnings, space = list(dict.fromkeys(warnings)), fit.customers.space
    for d, offer_type in enumerate(space.types):
        outside = {
            (result.market, float(f"{offer[d]:.3g}"))
            for result, solution in zip(results, fit.chosen, strict=True)
            for offer, sums in zip(solution.rule.menu, solution.sums[OFFERED], strict=True)
            if space.extrapolates(np.where(np.arange(len(offer)) == d, offer, np.nan), sums)
        }
        if outside:
            where = f" in {listing(sorted({str(market) for market, _ in outside}))}" if fit.settings.market else ""
            is_local = not all(offer_type.extrapolates(level) for _, level in outside)
            tested = "on some who get it" if is_local else f"({offer_type.tested[0]:g} to {offer_type.tested[-1]:g})"
            warnings.append(
                f"Extrapolation: {offer_type.name!r} is offered at "
                f"{listing(sorted({level for _, level in outside}))}{where}, outside the levels tested {tested}. Its "
                "profit there rests on the curve's shape alone."
            )
    warnings += _impossible_effects(fit, results)
    if fit.settings.limit_keys and not any(result.offers for result in results):
        warnings.append(
            "No offer is made: none was found that pays and keeps "
            f"{' and '.join(limit.limit for limit in limits_of(fit) if not limit.market)}. Relax a limit, or run "
            "without them to see what they cost."
        )
    if fit.copies == "counted_off" and not fit.rules:
        warnings.append(COUNTED_OFF_WARNING)
    if fit.dropped:
        where = f" in {listing(str(results[market].market) for market in fit.dropped)}" if fit.settings.market else ""
        warnings.append(
            f"The menu{where} leaves out {counted(sum(fit.dropped.values()), 'offer')} that would add under "
            f"{LEAST_GAIN:.3%} of the profit."
        )
    if fit.settings.segments == "auto" and auto.by == "in_sample" and auto.segment_cost is None:
        target = auto.target_share or DEFAULT_TARGET_SHARE
        if any((result.share_of_full or 1) < target - 1e-9 for result in results):
            warnings.append(
                f"Not even {auto.max_segments} offers reach {100 * target:g}% of full personalisation. "
                "Raise auto.max_segments or lower auto.target_share."
            )
    if bundles := {
        offer.offer for result in results for offer in result.offers if len(offer.levels) > 1 and offer.tested is False
    }:
        warnings.append(
            f"These bundles were never tested: {listing(sorted(bundles))}. Their profit assumes that their parts' "
            "effects add up. Test each as an arm, named as here."
        )
    return warnings


def _impossible_effects(fit: Fit, results: list[MarketResult]) -> list[str]:
    """Where the outcome is a chance, a curve that is followed far beyond the arms can promise more than certainty."""
    experiment = fit.settings.experiment
    chance = fit.held_out.rows.sampling.control_chance if fit.held_out else None
    if not experiment or chance is None or experiment.outcome.net_of_cost:
        return []
    everyone = sum(result.customers for result in results)
    # The most that all customers' outcomes together can move in the direction that pays.
    room = everyone * (1 - chance if experiment.outcome.scale > 0 else chance)
    impossible = set()
    for offer in (offer for result in results for offer in result.offers if offer.extrapolated):
        effect = (offer.profit + offer.cost) / abs(experiment.outcome.scale)
        if effect > min(offer.customers, room):
            impossible.add(offer.offer)
    if not impossible:
        return []
    return [
        f"The curves of {listing(sorted(impossible))} take {experiment.outcome.column!r} out of its range of 0 to 1 at "
        "the levels offered, so the in-sample profit cannot be earned. Keep min and max nearer to the levels tested."
    ]


def _segments(space: OfferSpace, solution: Solution, design: Design | None) -> list[Segment]:
    segments = []
    for number, (offer, sums) in enumerate(zip(solution.rule.menu, solution.sums[OFFERED], strict=True), start=1):
        name, level = describe(space, offer)
        segment = Segment(
            segment=number,
            offer=str(name),
            level=level,
            levels=space.levels_of(offer),
            customers=round(sums[space.layout.count]),
            profit=float(space.profit(offer, sums)),
            cost=float(space.cost(offer, sums)),
            extrapolated=space.extrapolates(offer, sums),
        )
        if design:
            segment.tested = design.was_tested(offer) and not segment.extrapolated
        segments.append(segment)
    return segments
