"""One test and one bound for rows that some arms have lost. Shapes use G for groups of rows, and A for arms.

An arm's *surplus* is the share of its rows that it would have to drop, to be left like the arm that lost most.
"""

import numpy as np
import pandas as pd
from scipy.special import chdtrc, xlogy

from coarse_spark.core import Array, Design
from coarse_spark.evaluate.doubts import FALSE_ALARM, Doubt

_MOST_SURPLUS = 0.2  # with more, bounds say too little for any claim
_MARGIN_Z = 1.645  # standard errors that are added to a surplus, which is itself an estimate
_SUGGESTIVE = 0.05  # the p-value at which the other groups count too, once some are known to differ


def uneven_loss(kept: Array, lost: Array, design_effect: float) -> Array | None:
    """Test whether arms lose rows at different rates, within groups that may differ in their arms and their losses.

    Args:
        kept: (G, A) the customers that remain.
        lost: (G, A) those that do not.
        design_effect: How many times as much these counts vary as counts of independent rows would.

    Returns:
        (A,) each arm's surplus, or None if the rates differ by no more than chance.
    """
    totals = kept + lost
    kept_rate = kept.sum(axis=1, keepdims=True) / np.maximum(totals.sum(axis=1, keepdims=True), np.finfo(float).tiny)
    is_informative = (kept.sum(axis=1) > 0) & (lost.sum(axis=1) > 0)
    observed = np.array([kept, lost])[:, is_informative]
    expected = np.array([kept_rate * totals, (1 - kept_rate) * totals])[:, is_informative]
    extra = _extra_customers(observed, expected, design_effect)
    return None if extra is None else _as_shares(extra, kept)


def uneven_split(read: Array, planned: Array, design_effect: float) -> Array | None:
    """Test whether arms have other shares of the rows than were planned.

    Args:
        read: (G, A) the customers in the table.
        planned: (A,) the shares that were meant, in every group.
        design_effect: How many times as much these counts vary as counts of independent rows would.

    Returns:
        (A,) each arm's surplus, or None if the shares differ from the plan by no more than chance.
    """
    expected = read.sum(axis=1, keepdims=True) * planned
    extra = _extra_customers(read[None], expected[None], design_effect)
    return None if extra is None else _as_shares(extra, read)


def bounded(finding: str, advice: str, surplus: Array, tested: pd.DataFrame, scale: float) -> Doubt:
    """Allow for each arm's surplus rows being its best or its worst (Lee's bounds).

    Args:
        finding: What differs by arm, with its figures.
        advice: What would settle it.
        surplus: (A,) each arm's surplus.
        tested: The `arm`, `outcome` and `weight` of some of the rows used.
        scale: What one unit of outcome is worth.

    Returns:
        The doubt, with how far each arm's mean may be off.
    """
    moves = np.zeros((len(surplus), 2))  # of each arm's mean, up and down
    for arm in np.flatnonzero(surplus):
        rows = tested[tested["arm"] == arm]
        moves[arm] = trimmed_means(rows["outcome"].to_numpy(float), rows["weight"].to_numpy(float), surplus[arm])
    moves *= scale
    own_arm = np.eye(len(surplus))
    shifts = tuple(own_arm[arm] * move for arm in np.flatnonzero(surplus) for move in moves[arm])
    furthest = np.abs(moves).max(axis=1)
    reach = furthest[Design.baseline] + np.delete(furthest, Design.baseline).max()
    text = (
        f"{finding} That is beyond chance, so the arms are not comparable. The rows at stake may be the best or the "
        f"worst, which could move an offer's average effect by {reach:,.{2 if reach < 100 else 0}f} a customer; the "
        f"interval allows for it. {advice}"
    )
    largest = float(surplus.max())
    return Doubt(text, decisive=largest > _MOST_SURPLUS, shifts=shifts, rows_at_stake=largest)


def trimmed_means(outcomes: Array, weights: Array, share: float) -> tuple[float, float]:
    """How far the mean of (N,) weighted outcomes moves without this share of the lowest, and of the highest."""
    if not len(outcomes):
        return 0.0, 0.0
    order = np.argsort(outcomes)
    ordered = outcomes[order]
    shares = weights[order] / weights.sum()
    kept = max(1 - share, shares.min())
    below = shares.cumsum() - shares
    above = 1 - below - shares
    mean = shares @ ordered
    highest = np.clip(kept - above, 0, shares) @ ordered / kept
    lowest = np.clip(kept - below, 0, shares) @ ordered / kept
    return float(highest - mean), float(lowest - mean)


def _extra_customers(observed: Array, expected: Array, design_effect: float) -> Array | None:
    """(A,) the customers that each arm has in surplus, if the counts are beyond chance.

    The counts are (K, G, A): those kept and, if they are known, those lost. A group that differs alone is judged alone,
    so that neither dilution nor an opposite difference elsewhere hides it. The others are added up.
    """
    groups = observed.shape[1]
    if not groups:
        return None
    alarm = FALSE_ALARM / 2  # for each of the two ways of looking
    differs_alone = _p_values(observed, expected, design_effect) < alarm / groups
    blocks = [(observed[:, group], expected[:, group]) for group in np.flatnonzero(differs_alone)]
    others = observed[:, ~differs_alone].sum(axis=1), expected[:, ~differs_alone].sum(axis=1)
    if _p_values(*others, design_effect) < (_SUGGESTIVE if blocks else alarm):
        blocks.append(others)
    if not blocks:
        return None
    return np.sum([counts[0] * _surplus(counts, by_chance, design_effect) for counts, by_chance in blocks], axis=0)


def _p_values(observed: Array, expected: Array, design_effect: float) -> Array:
    """The likelihood-ratio test of (K, ..., A) counts, which holds for a handful of rows where Pearson's does not."""
    ratio = observed / np.where(expected > 0, expected, 1)
    deviance = 2 * (xlogy(observed, ratio) - observed + expected).sum(axis=(0, -1))
    freedom = np.maximum((expected[0] > 0).sum(axis=-1) - 1, 1)
    return chdtrc(freedom, np.maximum(deviance, 0) / design_effect)


def _surplus(observed: Array, expected: Array, design_effect: float) -> Array:
    """(A,) each arm's surplus, from (K, A) counts."""
    is_present = expected[0] > 0
    expected_kept = expected[0, is_present]
    retention = observed[0, is_present] / expected_kept
    # Where the rows that were lost are known, only their share is left to chance.
    chance_share = 1 - expected_kept / expected[:, is_present].sum(axis=0) if len(expected) > 1 else 1
    variance = design_effect * chance_share / expected_kept
    shortest = np.argmin(retention + _MARGIN_Z * np.sqrt(variance))  # so that a tiny arm is not it by chance
    margin = _MARGIN_Z * np.sqrt(variance + variance[shortest])
    is_fuller = retention > retention[shortest]
    surplus = np.zeros(len(is_present))
    surplus[is_present] = np.where(is_fuller, 1 - retention[shortest] / np.where(is_fuller, retention, 1) + margin, 0)
    return np.minimum(surplus, 1)


def _as_shares(extra: Array, kept: Array) -> Array:
    """(A,) surplus customers, as shares of the (G, A) that each arm kept."""
    totals = kept.sum(axis=0)
    return extra / np.where(totals > 0, totals, 1)
