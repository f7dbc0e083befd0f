"""Rows that had an arm and have no outcome."""

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from coarse_spark.config.schema import Outcome
from coarse_spark.core import Design
from coarse_spark.evaluate.doubts import FALSE_ALARM, Doubt

# Shares of the outcomes that are missing, where none is 0.
_QUESTIONED_SHARE = 0.2  # above this, the user is asked whether they mean 0
_DECISIVE_SHARE = 0.5  # above this, the outcome is not believed
_MOST_TRIMMED = 0.2  # if matching the arm that lost most would take more of another's rows, bounds say too little
_ROUNDING = 1e-9  # keeps a whole number of rows from being rounded down


def missing_outcomes(by_arm: pd.DataFrame, outcome: Outcome, sample: pd.DataFrame, cluster_size: float) -> list[Doubt]:
    """Check whether missing outcomes may stand for zeros, or leave the arms not comparable.

    Args:
        by_arm: `Survey.by_arm`.
        outcome: The config's section.
        sample: The `arm` and `outcome` of some rows.
        cluster_size: The rows in the average row's cluster.

    Returns:
        One doubt, with how far the arms' means may be off, or none.
    """
    arms = by_arm.groupby("arm").sum()
    lost_by_arm = (1 - arms["customers"] / arms["assigned_customers"]).to_numpy()  # (A,) shares
    lost_overall = 1 - arms["customers"].sum() / arms["assigned_customers"].sum()
    if (arms["rows"] == arms["assigned"]).all():
        return []

    differs_by_arm = _depends_on_arm(by_arm, cluster_size)
    if differs_by_arm:
        rates = f"{lost_by_arm.min():.1%} to {lost_by_arm.max():.1%} of an arm, which differs by arm beyond chance"
    else:
        rates = f"{lost_overall:.0%} of the rows with an arm"
    finding = f"{outcome.column!r} is empty for {rates}"

    may_be_zeros = outcome.missing is None and not arms["zeros"].sum() and not arms["negatives"].sum()
    if may_be_zeros and (differs_by_arm or lost_overall > _QUESTIONED_SHARE):
        text = (
            f"{finding}, and is never 0. What do the gaps mean? If those customers bought nothing, set "
            "experiment.outcome.missing: zero. If their outcome is not known, set it to unknown."
        )
        shift_if_zeros = -lost_by_arm * outcome.scale * (arms["total"] / arms["customers"]).to_numpy()
        return [Doubt(text, decisive=differs_by_arm or lost_overall > _DECISIVE_SHARE, shifts=(shift_if_zeros,))]
    if not differs_by_arm:
        return []

    text = (
        f"{finding}, so the rows that remain are not comparable. The interval allows for the extra rows lost being the "
        "best or the worst. Recover the outcomes, or set experiment.outcome.missing: zero if a gap means none. Leave "
        "the arm empty for customers who were not in the experiment."
    )
    # The share of each arm's remaining rows to drop, for it to match the arm that lost most.
    trimmed = 1 - (1 - lost_by_arm.max()) / (1 - lost_by_arm)
    bounds = np.array(
        [_trimmed_means(sample["outcome"][sample["arm"] == arm], share) for arm, share in enumerate(trimmed)]
    )
    up, down = bounds.T * outcome.scale
    is_control = np.arange(len(lost_by_arm)) == Design.baseline
    shifts = (np.where(is_control, up, down), np.where(is_control, down, up))
    return [Doubt(text, decisive=trimmed.max() > _MOST_TRIMMED, shifts=shifts)]


def _trimmed_means(outcomes: pd.Series, share: float) -> tuple[float, float]:
    """Lee's bounds: how far the mean moves without this share of the lowest outcomes, and of the highest."""
    ordered = np.sort(outcomes.to_numpy())
    kept = int(len(ordered) * (1 - share) + _ROUNDING)
    if not kept:
        return 0.0, 0.0
    mean = ordered.mean()
    return ordered[-kept:].mean() - mean, ordered[:kept].mean() - mean


def _depends_on_arm(by_arm: pd.DataFrame, cluster_size: float) -> bool:
    """A chi-squared test within markets, which may differ both in their arms and in what they record."""
    markets = by_arm.groupby("market", dropna=False)
    recorded_rate = markets["rows"].transform("sum") / markets["assigned"].transform("sum")
    excess = by_arm["rows"] - recorded_rate * by_arm["assigned"]
    variance = recorded_rate * (1 - recorded_rate) * by_arm["assigned"]
    arms = pd.DataFrame({"excess": excess, "variance": variance}).groupby(by_arm["arm"]).sum()
    # The added row keeps a handful of gaps in a small arm from looking like many standard errors.
    statistic = np.sum(arms["excess"] ** 2 / (arms["variance"] + 1)) / cluster_size
    p_value = chdtrc(len(arms) - 1, statistic)
    return bool(p_value < FALSE_ALARM)
