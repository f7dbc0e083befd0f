"""Finding a policy's prices again, so that its menus keep their limits on other customers."""

from contextlib import ExitStack
from dataclasses import dataclass, field, replace

import numpy as np
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from coarse_spark.config.columns import RowKeys
from coarse_spark.core import Array, AssignmentRule, MarketGroup, is_vacant
from coarse_spark.core.offers import CLOSED, padded
from coarse_spark.core.prices.dual import money_scale_of
from coarse_spark.data.keys import has_copies, row_keys
from coarse_spark.data.specs.on_spark import label
from coarse_spark.data.ties import COUNTED_OFF_WARNING, pays_to_count_off
from coarse_spark.errors import InputError
from coarse_spark.policy.content import Content
from coarse_spark.policy.limits import limit_records
from coarse_spark.policy.on_spark import with_inputs
from coarse_spark.solve.limits.menu_search import ROUGH, MenuSearch
from coarse_spark.solve.limits.passes import LimitedMenus, keep_limits
from coarse_spark.solve.limits.search import FINE_ROWS, subsamples
from coarse_spark.solve.solver import SAMPLE_ROWS, SAMPLE_TOTAL
from coarse_spark.spark.customers import Customers
from coarse_spark.spark.frames import cached, number, selected
from coarse_spark.spark.within import Within
from coarse_spark.summary import Limit


def to_reprice(content: Content) -> Content:
    """The policy as it must check its customers: at new prices it may have to tell equal ones apart."""
    if content.sql:
        raise InputError(
            "keep-limits does not go with rules, which have no prices to find again. Run the job on these customers."
        )
    if not content.is_limited:
        raise InputError("This policy was fitted without a budget or limits, so it has none to keep. Drop keep-limits.")
    rules = {market: replace(rule, jitter=rule.jitter or 1.0) for market, rule in content.assigner.rules.items()}
    return replace(content, assigner=replace(content.assigner, rules=rules))


@dataclass(frozen=True)
class Repriced:
    content: Content
    limits: list[Limit] = field(default_factory=list)
    profit: float = -np.inf  # which stands where the menus cannot keep the limits
    warnings: list[str] = field(default_factory=list)


def repriced(content: Content, df: DataFrame) -> Repriced:
    """For the policy from `to_reprice` and rows that it has checked. Segments keep their numbers."""
    if df.isEmpty():
        return Repriced(content)
    found = _repriced(content, df)
    if content.copies == "same_offer" and _has_copies(content, df):
        apart = _repriced(replace(content, copies="counted_off"), df)
        if pays_to_count_off(found.profit, apart.profit):
            found = replace(apart, warnings=[COUNTED_OFF_WARNING])
    if found.profit == -np.inf:
        keys = content.limits_for(list(content.assigner.rules)).keys
        raise InputError(
            f"The policy's menus cannot keep {' and '.join(keys)} on these customers. Run the job on them, to choose "
            "new menus."
        )
    return found


def _has_copies(content: Content, df: DataFrame) -> bool:
    if content.id or content.within:
        return False
    staged, inputs = with_inputs(content, df)
    return has_copies(staged, list(inputs.values()))


def _repriced(content: Content, df: DataFrame) -> Repriced:
    space, rules = content.assigner.space, dict(content.assigner.rules)
    with ExitStack() as cleanup:
        customers = _customers(content, df, cleanup)
        names, samples = [market.name for market in customers.markets], customers.sample(SAMPLE_ROWS, SAMPLE_TOTAL)
        limits, size = content.limits_for(names), max(1, *(len(rules[name].menu) for name in names))
        menus = np.array([padded(rules[name].menu, size) for name in names])
        search = MenuSearch(space, subsamples(samples, FINE_ROWS), limits, money_scale_of(space, samples), ROUGH / 10)
        search.consider(menus, np.zeros(len(limits.amounts(menus))))
        if limits.floors:
            search.drop_offers()
        priced = LimitedMenus(
            space, MarketGroup(tuple(range(len(names))), limits=limits), samples, search.best, search.money_scale
        )
        keep_limits(customers, [priced])
    if not priced.solutions:
        return Repriced(content)
    for name, solution in zip(names, priced.solutions, strict=True):
        rules[name] = _on_menu(solution.rule, rules[name].menu)
    found, sums = [solution.rule for solution in priced.solutions], [solution.sums for solution in priced.solutions]
    prices = {name: float(rule.shadow_price) for name, rule in zip(names, found, strict=True)}
    results = [
        result | {"budget": result["budget"] | {"shadow_price": prices.get(result["market"], 0.0)}}
        if result.get("budget")
        else result
        for result in content.results
    ]
    content = replace(content, assigner=replace(content.assigner, rules=rules), results=results)
    return Repriced(content, limit_records(space, limits, names, found, sums), priced.profit)


def _on_menu(rule: AssignmentRule, menu: Array) -> AssignmentRule:
    """An offer that was dropped, for want of customers to reach its floor, stays on the menu and is closed."""
    subsidies = np.where(is_vacant(rule.menu), CLOSED, rule.subsidies or 0.0)[: len(menu)]
    return replace(rule, menu=menu, subsidies=tuple(subsidies.tolist()))


def _customers(content: Content, df: DataFrame, cleanup: ExitStack) -> Customers:
    def cache(frame: DataFrame) -> DataFrame:
        return cleanup.enter_context(cached(frame))

    staged, inputs = with_inputs(content, df, with_groups=False)
    parameters, weight = content.assigner.parameters, content.weight if content.weight in df.columns else None
    labels = {f" {name}": inputs[name] for name in ("market", "tie_breaker") if name in inputs}
    labels |= {" within": label(staged, content.columns[content.within])} if content.within else {}
    read = {name: inputs[alias] for name, alias in parameters.aliases.items()}
    rows = selected(staged, read | labels | ({weight: number(staged, weight)} if weight else {}))
    rows = cache(rows) if content.model_for(df.columns) else rows
    within, ties = (
        Within(F.col(" within"), cache) if content.within else None,
        F.col(" within" if content.within else " tie_breaker"),
    )
    # Without an id, a tie-breaker tells apart only those with the same curves, and perhaps not even copies.
    identity = [ties, *(number(rows, name).cast("float") for name in read)]
    key = F.xxhash64(*identity) if content.id or within else row_keys(rows, RowKeys(), identity)
    carried = {"key": key, "unit": key} | ({} if within else {"tie_breaker": ties})
    market = F.col(" market") if content.market else None
    return Customers(rows, content.assigner.space, replace(parameters, weight=weight), market, carried, within).deciding
