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
    """The rules, which share a price, with exceptions for customers at the margin; and the profit they then earn."""
    samples = [sample.with_copies_merged() for sample in samples]
    pairs = list(zip(rules, samples, strict=True))
    tables = [profits_and_costs(space, rule.menu, sample.matrix) for rule, sample in pairs]
    profits, costs = (np.concatenate(part, axis=1) for part in zip(*tables, strict=True))
    choice = np.concatenate([rule.segments(space, sample) for rule, sample in pairs])
    everyone = np.arange(len(choice))
    gains, extras = profits - profits[choice, everyone], costs - costs[choice, everyone]
    slack = allowance(budget) - costs[choice, everyone].sum()
    regrets = np.where(extras == 0, np.inf, rules[0].shadow_price * extras - gains)
    marginal = np.argsort(regrets.min(axis=0), kind="stable")[:_MARGINAL_CUSTOMERS]
    picks = _best_changes(gains[:, marginal].T, extras[:, marginal].T, slack, rules[0].shadow_price)

    markets = np.repeat(np.arange(len(samples)), [len(sample) for sample in samples])
    fingerprints = np.concatenate([sample.fingerprints for sample in samples])
    exceptions: list[dict[int, int]] = [{} for _ in rules]
    for customer, pick in zip(marginal, picks, strict=False):
        if pick != choice[customer]:
            exceptions[markets[customer]][int(fingerprints[customer])] = choice[customer] = pick
    topped = [AssignmentRule(rule.menu, rule.prices, changes) for rule, changes in zip(rules, exceptions, strict=True)]
    return topped, float(profits[choice, everyone].sum())


def _best_changes(gains: Array, extras: Array, slack: float, price: float) -> list[int]:
    """Of (N, L + 1) options, one per customer, for the most gain within `slack`; empty if nothing gains.

    Dynamic programming over the undominated (extra cost, gain) pairs, of which the most promising are kept.
    """
    gain, extra, trail = np.zeros(1), np.zeros(1), []
    for option_gains, option_extras in zip(gains, extras, strict=True):
        gain, extra = np.add.outer(gain, option_gains).ravel(), np.add.outer(extra, option_extras).ravel()
        kept = np.lexsort((-gain, extra))
        kept = kept[np.append(True, gain[kept][1:] > np.maximum.accumulate(gain[kept])[:-1])]
        regret = price * (extra[kept] + _PULL_TO_SLACK * np.abs(extra[kept] - slack)) - gain[kept]
        kept = kept[np.argsort(regret, kind="stable")[:_STATES]]
        gain, extra = gain[kept], extra[kept]
        trail.append(kept)
    gain = np.where(extra <= slack, gain, -np.inf)
    if gain.max() <= 0:
        return []
    state, picks = int(gain.argmax()), []
    for kept in reversed(trail):
        state, pick = divmod(int(kept[state]), gains.shape[1])
        picks.append(pick)
    return picks[::-1]
