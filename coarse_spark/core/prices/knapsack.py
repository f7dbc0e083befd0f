"""Spending the last of a small budget. A price leaves up to one customer's offer unspent, which matters among few."""

from collections.abc import Sequence

import numpy as np

from coarse_spark.core.curves import Array
from coarse_spark.core.offers import OfferSpace
from coarse_spark.core.prices.shadow_price import allowance
from coarse_spark.core.rule import AssignmentRule, profits_and_costs
from coarse_spark.core.sample import Sample

_MARGINAL_CUSTOMERS = 60  # bounds the exceptions that a policy stores
_STATES = 1_000  # of the dynamic programme; bounds its time
_PULL_TO_SLACK = 1e-4  # among customers with the same return, it favours the states that spend what is left


def top_up(
    space: OfferSpace, rules: Sequence[AssignmentRule], samples: Sequence[Sample], budget: float
) -> tuple[list[AssignmentRule], float]:
    """Spend what the price leaves of the budget, by making exceptions of customers at the margin.

    Args:
        space: The offer types and their curves.
        rules: One for each market. They share a price.
        samples: Each market's customers, all of them.
        budget: What the markets may spend together.

    Returns:
        The rules with their exceptions, and the profit that they then earn.
    """
    samples = [sample.with_copies_merged() for sample in samples]
    pairs = list(zip(rules, samples, strict=True))
    tables = [profits_and_costs(space, rule.menu, sample.matrix) for rule, sample in pairs]
    profits = np.concatenate([market_profits for market_profits, _ in tables], axis=1)  # (L + 1, N)
    costs = np.concatenate([market_costs for _, market_costs in tables], axis=1)
    choice = np.concatenate([rule.segments(space, sample) for rule, sample in pairs])
    everyone = np.arange(len(choice))

    price = rules[0].shadow_price
    gains = profits - profits[choice, everyone]
    extra_costs = costs - costs[choice, everyone]
    slack = allowance(budget) - costs[choice, everyone].sum()
    regrets = np.where(extra_costs == 0, np.inf, price * extra_costs - gains)
    marginal = np.argsort(regrets.min(axis=0), kind="stable")[:_MARGINAL_CUSTOMERS]
    picks = _best_changes(gains[:, marginal].T, extra_costs[:, marginal].T, slack, price)

    markets = np.repeat(np.arange(len(samples)), [len(sample) for sample in samples])
    fingerprints = np.concatenate([sample.fingerprints for sample in samples])
    exceptions: list[dict[int, int]] = [{} for _ in rules]
    for customer, pick in zip(marginal, picks, strict=False):
        if pick != choice[customer]:
            exceptions[markets[customer]][int(fingerprints[customer])] = pick
            choice[customer] = pick
    topped = [AssignmentRule(rule.menu, rule.prices, changes) for rule, changes in zip(rules, exceptions, strict=True)]
    return topped, float(profits[choice, everyone].sum())


def _best_changes(gains: Array, extra_costs: Array, slack: float, price: float) -> list[int]:
    """One option for each customer, for the most gain within `slack`; empty if nothing gains.

    `gains` and `extra_costs` are (N, L + 1). This is dynamic programming, a customer at a time, over the undominated
    (extra cost, gain) pairs, of which the most promising are kept.
    """
    gain = np.zeros(1)  # by state
    extra = np.zeros(1)
    kept_by_customer = []
    for option_gains, option_costs in zip(gains, extra_costs, strict=True):
        gain = np.add.outer(gain, option_gains).ravel()
        extra = np.add.outer(extra, option_costs).ravel()
        by_cost = np.lexsort((-gain, extra))
        beats_all_cheaper = np.append(True, gain[by_cost][1:] > np.maximum.accumulate(gain[by_cost])[:-1])
        kept = by_cost[beats_all_cheaper]
        regret = price * (extra[kept] + _PULL_TO_SLACK * np.abs(extra[kept] - slack)) - gain[kept]
        kept = kept[np.argsort(regret, kind="stable")[:_STATES]]
        gain = gain[kept]
        extra = extra[kept]
        kept_by_customer.append(kept)

    gain = np.where(extra <= slack, gain, -np.inf)
    if gain.max() <= 0:
        return []
    state = int(gain.argmax())
    picks = []
    for kept in reversed(kept_by_customer):
        state, pick = divmod(int(kept[state]), gains.shape[1])
        picks.append(pick)
    return picks[::-1]
