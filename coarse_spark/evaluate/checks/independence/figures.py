"""The figures by arm that a finding shows, in words."""

import numpy as np

from coarse_spark.core import Array
from coarse_spark.evaluate.checks.independence.comparison import Comparison, group_sums
from coarse_spark.evaluate.checks.independence.variables import Variable
from coarse_spark.evaluate.doubts import Z_ALARM, arm_name

_MOST_CODES = 12  # a number with more values is shown by its means


def arm_title(comparison: Comparison, names: list[str], arm: int | np.integer) -> str:
    """An arm as the subject of a sentence. `names` are the offer types'."""
    name = arm_name(comparison.design, names, arm)
    return comparison.design.baseline_name if arm == comparison.design.baseline else repr(name)


def means_by_arm(variable: Variable, comparison: Comparison) -> Array:
    """(A,): a column's weighted mean in each arm, among the rows that have a value."""
    arms = len(comparison.design.arms)
    weights = comparison.weights * ~variable.is_gap
    totals = np.bincount(comparison.arm, weights * np.nan_to_num(variable.values), arms)
    counts = np.bincount(comparison.arm, weights, arms)
    return totals / np.where(counts > 0, counts, np.nan)


def by_arm(variable: Variable, comparison: Comparison, names: list[str]) -> str:
    """Say how a column differs by arm: by its means if they show it, and otherwise by an arm's shares."""
    is_measure = variable.kind == "number" and not variable.by_value and len(variable.distinct) > _MOST_CODES
    if is_measure and np.abs(comparison.trend_scores(variable)).max() > Z_ALARM:
        return extreme_means(variable, comparison, names)
    return _extreme_shares(variable, comparison, names)


def extreme_means(variable: Variable, comparison: Comparison, names: list[str]) -> str:
    """Such as "it averages 200 for the control group and 170 for 'coupon'", of the arms that differ most."""
    means = means_by_arm(variable, comparison)
    arms = sorted({comparison.design.baseline, int(np.nanargmin(means)), int(np.nanargmax(means))})
    return "it averages " + " and ".join(
        f"{_amount(means[arm])} for {arm_title(comparison, names, arm)}" for arm in arms
    )


def moved_effect(before: Comparison, after: Comparison, names: list[str]) -> str:
    """Say how adjusting for a column changes the effect that it changes most, for that effect's precision."""
    moves = np.abs(after.effects - before.effects) * np.sqrt(before.design.rows)
    arm = int(np.where(before.design.is_treated, moves, -1).argmax())
    return (
        f"The effect of {arm_title(before, names, arm)} is {_amount(before.effects[arm])} a customer without adjusting "
        f"for it, and {_amount(after.effects[arm])} with."
    )


def _extreme_shares(variable: Variable, comparison: Comparison, names: list[str]) -> str:
    """Of the arm whose share varies most surely: that share in the groups where it is most surely low and high."""
    arms = len(comparison.design.arms)
    counts = group_sums(variable.groups, comparison.weights[:, None] * np.eye(arms)[comparison.arm])  # (groups, A)
    expected = np.outer(counts.sum(axis=1), counts.sum(axis=0)) / counts.sum()
    z = (counts - expected) / np.sqrt(np.maximum(expected, 1))
    arm = comparison.design.baseline if arms == 2 else int(np.sum(z**2, axis=0).argmax())
    parts = []
    for group in sorted({z[:, arm].argmin(), z[:, arm].argmax()}):
        if not counts[group].any():
            continue
        values = variable.values[variable.groups == group]
        where = " to ".join(dict.fromkeys([variable.shown(values.min()), variable.shown(values.max())]))
        parts.append(f"{counts[group, arm] / counts[group].sum():.0%} of the rows where it is {where}")
    return f"{arm_title(comparison, names, arm)} has {' and '.join(parts)}"


def _amount(value: float) -> str:
    """A figure for a message: whole from 100 up, and otherwise to three significant digits."""
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"
