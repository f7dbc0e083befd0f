"""The way into the price mechanism, and the one place that chooses how a group's limits are priced."""

from collections.abc import Sequence

from coarse_spark.core import BUDGET, MarketGroup, Sample
from coarse_spark.solve.lloyd_passes import Solution
from coarse_spark.solve.prices.dual.pricing import DualPricing
from coarse_spark.solve.prices.interface import Pricing, Proposal
from coarse_spark.solve.prices.no_price import NoPrice
from coarse_spark.solve.prices.one_price.pricing import OnePrice
from coarse_spark.spark.customers import Passes


def pricing_of(group: MarketGroup, samples: Sequence[Sample], allow_fast_path: bool = True) -> Pricing:
    """Choose how to price a group's limits.

    The dual prices any limits. Where one budget is the only limit, spend falls as its price rises, so sorting the
    customers' downgrades gives that price exactly and much sooner.

    Args:
        group: The markets and their limits.
        samples: One for each of the group's markets.
        allow_fast_path: If not, the dual prices a lone budget too. Only the dual spends the last of a budget, in whole
            customers, on menus that are given.

    Returns:
        The group's pricing.
    """
    limits = group.limits
    if not limits.keys:
        return NoPrice(group, samples)
    is_one_budget = not limits.floors and [(cap.resource, cap.market) for cap in limits.caps] == [(BUDGET, None)]
    if is_one_budget and allow_fast_path:
        return OnePrice(group, samples)
    return DualPricing(group, samples)


def exact_solutions(passes: Passes, proposals: Sequence[Proposal]) -> list[list[Solution]]:
    """Find the prices at which proposals keep their limits on all customers. Those priced alike share passes.

    Args:
        passes: What makes the passes.
        proposals: From `Pricing.with_menus`, or from `Pricing.search` once their Lloyd's runs have converged.

    Returns:
        For each proposal, its markets' solutions; an empty list if its menus cannot keep the limits.
    """
    by_class: dict[type[Proposal], list[Proposal]] = {}
    for proposal in proposals:
        by_class.setdefault(type(proposal), []).append(proposal)
    solutions: dict[Proposal, list[Solution]] = {}
    for proposal_class, alike in by_class.items():
        solutions |= zip(alike, proposal_class.settle(passes, alike), strict=True)
    return [solutions[proposal] for proposal in proposals]
