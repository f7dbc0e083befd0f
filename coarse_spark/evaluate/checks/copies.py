"""Rows that were not randomised one by one: copies of a customer, or the customers of a store."""

import numpy as np
import pandas as pd

from coarse_spark.config.experiment import ExperimentSpec
from coarse_spark.core import Array, Design
from coarse_spark.errors import InputError
from coarse_spark.evaluate.doubts import Z_ALARM, Doubt

# Shares of the rows that are copies. A few copies are kept together, and change no total much.
_NOTICED_SHARE = 0.002  # below this, nothing is said
_DECISIVE_SHARE = 0.05  # above this, the doubt forbids any claim
_FEWEST_GROUPS = 20  # that are all of one arm, beyond those that chance gives
_FEWEST_CLUSTERS = 4  # in the control group and each type; with fewer, their spread cannot be measured
# An outcome can itself show the arm, as a discounted price does. But then some values occur only once, so rows are
# compared by outcome only where less than this share of the groups are single rows.
_MOST_SINGLE_ROWS = 0.1
_BEYOND_CHANCE_BY_OUTCOME = 0.9  # the `beyond_chance` that groups which agree on the outcome must pass
_MOST_WITHOUT_SPREAD = 0.9  # of counted customers; no real outcome follows the features so closely


def rows_sharing_arms(groups: pd.DataFrame, shares: Array, beyond_chance: float = 0.5) -> float:
    """Count the rows in groups that are all of one arm, less those that chance gives.

    Args:
        groups: The number of `groups` of each `size` that are or are not of `one_arm`.
        shares: (A,) each arm's share of the rows.
        beyond_chance: Of the groups that chance would mix, the share that must be of one arm.

    Returns:
        The excess rows, or 0 unless the excess is both significant and that large.
    """
    groups = groups[groups["size"] > 1]
    size = groups["size"].to_numpy(float)
    count = groups["groups"].to_numpy(float)
    one_arm = groups["one_arm"].to_numpy(float)

    chance = (shares ** size[:, None]).sum(axis=1)  # that a group of this size falls in one arm
    excess = count * (one_arm - chance)
    standard_error = np.sqrt(count @ (chance * (1 - chance)))
    is_significant = excess.sum() > max(_FEWEST_GROUPS, Z_ALARM * standard_error)
    largest_excess = count @ (1 - chance)
    if is_significant and excess.sum() > beyond_chance * largest_excess:
        return float(size @ excess)
    return 0.0


def find_copies(
    equal_rows: pd.DataFrame, design: Design, has_id: bool, known_propensity: bool
) -> tuple[bool, Doubt] | None:
    """Look for equal rows that share an arm far more often than chance allows.

    Args:
        equal_rows: `Survey.equal_rows`.
        design: The experiment's arms.
        has_id: Whether the rows have an id.
        known_propensity: Whether a column gives the propensities.

    Returns:
        Whether telling copies apart takes the outcome as well as the features, and the doubt. None without copies.
    """
    shares = design.rows / design.rows.sum()
    by_features = equal_rows[equal_rows["with_outcome"] == 0]
    by_outcome = equal_rows[equal_rows["with_outcome"] == 1]

    # A known propensity may well give equal customers one arm.
    copies = 0.0 if known_propensity else rows_sharing_arms(by_features, shares)
    with_outcome = False
    single_rows = by_outcome["groups"][by_outcome["size"] == 1].sum()
    if not copies and not has_id and single_rows < _MOST_SINGLE_ROWS * by_outcome["groups"].sum():
        copies = rows_sharing_arms(by_outcome, shares, beyond_chance=_BEYOND_CHANCE_BY_OUTCOME)
        with_outcome = True
    if copies < _NOTICED_SHARE * design.rows.sum():
        return None

    groups = by_outcome if with_outcome else by_features
    repeated = groups.query("size > 1 and one_arm")
    text = (
        f"{repeated['size'] @ repeated['groups']:,} rows look like copies: they have the same features and arm as "
        "another row, far more often than chance allows. Each group of copies counts as one in the interval, but "
        "every row counts in the totals. If a join repeated customers, keep one row each and set id. If groups were "
        "randomised whole, set experiment.cluster."
    )
    is_decisive = with_outcome or copies > _DECISIVE_SHARE * design.rows.sum()
    return with_outcome, Doubt(text, is_decisive)


def few_clusters(clusters: pd.DataFrame, design: Design, names: list[str], column: str) -> list[Doubt]:
    """Check that the control group and each offer type have enough clusters.

    Where arms vary within clusters, every arm has as many clusters as the first, so only their total is checked.

    Args:
        clusters: Each cluster's first `arm`, and its `rows`.
        design: The experiment's arms.
        names: Each offer type's name.
        column: The column that names the clusters.

    Returns:
        One doubt, or none.

    Raises:
        InputError: If too few clusters have outcomes at all.
    """
    seen = clusters[clusters["arm"] >= 0]
    if len(seen) < _FEWEST_CLUSTERS:
        raise InputError(
            f"experiment.cluster: {column!r} has only {len(seen)} values with outcomes. Name what was randomised."
        )
    is_randomised_whole = (np.bincount(seen["arm"], seen["rows"], len(design.arms)) == design.rows).all()
    counts = np.bincount(design.offer_types[seen["arm"]] + 1, minlength=len(names) + 1)  # the control group first
    if not is_randomised_whole or counts.min() >= _FEWEST_CLUSTERS:
        return []
    group = design.baseline_name if counts.argmin() == 0 else repr(names[counts.argmin() - 1])
    text = (
        f"Only {counts.min()} of the clusters in {column!r} are in {group}, too few to tell an offer's effect "
        f"from the differences among them. Randomise at least {_FEWEST_CLUSTERS} to each, and preferably 20."
    )
    return [Doubt(text)]


def averaged_outcomes(sample: pd.DataFrame, aliases: list[str], experiment: ExperimentSpec) -> list[Doubt]:
    """Check that a table of counts holds each customer's outcome, and not an average or a total, which has no spread.

    Args:
        sample: The `arm`, the `outcome` and the covariates of some customers.
        aliases: The covariates' columns.
        experiment: One with a `count`.

    Returns:
        One doubt, if customers who are alike and in one arm hardly ever differ in their outcome.
    """
    alike = sample.groupby([*aliases, "arm"], dropna=False)["outcome"]
    # Where most buy nothing, many groups are all zeros by chance.
    is_telling = (alike.transform("size") > 1) & ~sample["outcome"].isin(sample["outcome"].mode()[:1])
    has_no_spread = (alike.transform("nunique") == 1)[is_telling]
    if len(has_no_spread) < _FEWEST_GROUPS or has_no_spread.mean() < _MOST_WITHOUT_SPREAD:
        return []
    text = (
        f"{experiment.outcome.column!r} seems to be an average or a total over the customers that "
        f"{experiment.count!r} counts: those who are alike never differ in it, so its spread is unknown. Give each "
        "outcome a row of its own, such as one for those who bought and one for those who did not."
    )
    return [Doubt(text)]
