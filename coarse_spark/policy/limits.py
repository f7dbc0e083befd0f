"""How much of each limit some segments use, and what easing it would earn."""

from collections.abc import Sequence

import numpy as np

from coarse_spark.core import OFFERED, Array, AssignmentRule, Limits, OfferSpace
from coarse_spark.core.limits import MIN_CUSTOMERS, MIN_RETURN
from coarse_spark.summary import Limit


def limit_records(
    space: OfferSpace,
    limits: Limits,
    names: Sequence[str | None],
    rules: Sequence[AssignmentRule],
    sums: Sequence[Array],
) -> list[Limit]:
    """By market: `names`, `rules` and their segments' (L + 1, W) `sums`."""
    offered = [own[OFFERED, space.layout.scored] for own in sums]
    cost = sum(float(space.cost(rule.menu, own).sum()) for rule, own in zip(rules, offered, strict=True))
    records = []
    for cap in limits.caps:
        markets = range(len(names)) if cap.market is None else [cap.market]
        used = sum(float((space.use_terms(cap.resource, rules[m].menu) * offered[m]).sum()) for m in markets)
        price = rules[markets[0]].prices.get(cap.resource, 0.0)
        figures: tuple[float, float | None, float] = (cap.amount, used, price)
        if cap.key == MIN_RETURN:  # kept as a cap on the floor times cost, less effect
            figures = (cap.resource.cost, cap.resource.cost - used / cost if cost else None, price * cost)
        records.append(_record(cap.key, None if cap.market is None else names[cap.market], *figures))
    if limits.floors:
        takers = np.concatenate([own[:, space.layout.count] for own in offered])
        fewest = float(takers[takers > 0].min()) if takers.any() else None
        subsidies = sum(max(subsidy, 0.0) for rule in rules for subsidy in rule.subsidies)
        records.append(_record(MIN_CUSTOMERS, None, limits.floors[0], fewest, subsidies))
    return records


def _record(key: str, market: str | None, amount: float, used: float | None, price: float) -> Limit:
    return Limit(limit=key, market=market, amount=amount, used=used, binds=price > 0, shadow_price=price)
