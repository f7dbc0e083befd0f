"""From the config's budgets and limits to the groups of markets that keep them."""

from collections.abc import Mapping, Sequence

from coarse_spark.config.schema import Budget, CampaignLimits, Offer
from coarse_spark.config.sizes import MAX_PRICES
from coarse_spark.core import BUDGET, Cap, Limits, MarketGroup
from coarse_spark.core.limits import MIN_CUSTOMERS, MIN_RETURN
from coarse_spark.core.offers import Resource
from coarse_spark.errors import InputError, listing


def caps_of(offers: Mapping[str, Offer], limits: CampaignLimits) -> list[Cap]:
    """All but the budget."""
    amounts = [("limits.max_offered", Resource(customers=1.0), limits.max_offered)]
    for d, (name, offer) in enumerate(offers.items()):
        amounts.append((f"offers.{name}.budget", Resource(cost=1.0, offer_type=d), offer.budget))
        amounts.append((f"offers.{name}.max_customers", Resource(customers=1.0, offer_type=d), offer.max_customers))
    if limits.min_return:
        amounts.append((MIN_RETURN, Resource(cost=limits.min_return, effect=-1.0), 0.0))
    return [Cap(key, resource, amount) for key, resource, amount in amounts if amount is not None]


def check_floor(offers: Mapping[str, Offer], limits: CampaignLimits) -> None:
    floor, most = (
        limits.min_customers or 0,
        {f"offers.{name}.max_customers": o.max_customers for name, o in offers.items()},
    )
    for caps in ({"limits.max_offered": limits.max_offered}, most):
        if all(amount is not None and amount < floor for amount in caps.values()):
            named = " and ".join(f"{key} ({amount:,.10g})" for key, amount in caps.items())
            raise ValueError(
                f"{MIN_CUSTOMERS} ({floor:,.10g}) is above {named}, so no offer can keep these limits; change one"
            )


def budgets_of(budget: Budget | None, markets: Sequence[str | None]) -> list[MarketGroup]:
    if budget and budget.total is not None:
        return [MarketGroup(tuple(range(len(markets))), budget.total)]
    amounts, names = budget.per_market if budget else None, [str(market) for market in markets]
    if not isinstance(amounts, dict):
        return [MarketGroup((index,), amounts) for index in range(len(markets))]
    if missing := [name for name in names if name not in amounts]:
        raise InputError(f"budget.per_market has no amount for {listing(missing)}. Give every market one.")
    if unknown := [name for name in amounts if name not in names]:
        raise InputError(f"budget.per_market names {listing(unknown)}, but the markets are {listing(names)}.")
    return [MarketGroup((index,), amounts[name]) for index, name in enumerate(names)]


def under_limits(budgets: Sequence[MarketGroup], caps: Sequence[Cap], floor: float | None, size: int) -> MarketGroup:
    """All the markets as one group, whose menus have up to `size` offers."""
    markets = tuple(market for group in budgets for market in group.markets)
    own = [
        Cap("budget", BUDGET, group.budget, None if len(budgets) == 1 else group.markets[0])
        for group in budgets
        if group.budget is not None
    ]
    limits = Limits((*caps, *own), (floor,) * len(markets) if floor else ())
    if (count := len(limits.caps) + len(limits.floors) * size) > MAX_PRICES:
        raise InputError(
            f"market: these limits need {count:,} prices, and the most is {MAX_PRICES:,}. budget.per_market needs one "
            f"for each market, and {MIN_CUSTOMERS} one for each offer of each market. Name a coarser column."
        )
    return MarketGroup(markets, limits=limits)
