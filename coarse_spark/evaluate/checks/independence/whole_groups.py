"""Columns whose values each went to one arm: features that give the arm away, and groups randomised whole."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from coarse_spark.core import Array
from coarse_spark.errors import listing
from coarse_spark.evaluate.checks.copies import rows_sharing_arms
from coarse_spark.evaluate.checks.independence import figures, timing
from coarse_spark.evaluate.checks.independence.comparison import Comparison, normal_score
from coarse_spark.evaluate.checks.independence.names import hint_of
from coarse_spark.evaluate.checks.independence.variables import Variable
from coarse_spark.evaluate.doubts import Z_ALARM, Doubt

_NOTABLE_SHARE = 0.02  # of the rows
_BEYOND_CHANCE = 0.8  # of the values that chance would mix, the share of one arm in a column that was randomised
_FEWEST_GROUPS = 4  # on each side; a column with fewer is a copy of the arm
_FEWEST_UNNAMED_GROUPS = 8  # the same where the name does not suggest a group
_FEWEST_DAYS = 2  # the same for a date
_MATERIAL_DESIGN_EFFECT = 1.5  # on a variance; with less, a 95% interval still covers nine times in ten


def each_value_has_one_arm(variable: Variable, comparison: Comparison) -> bool:
    """Whether a column's values each went to one arm, even if each has too few rows to judge alone."""
    if len(variable.distinct) + variable.is_gap.sum() == len(variable.values):
        return False
    groups = _exact_groups(variable)
    arm = comparison.arm[~variable.is_gap]
    sizes = np.bincount(groups)
    one_arm = np.bincount(groups, arm) ** 2 == sizes * np.bincount(groups, arm**2)
    table = pd.DataFrame({"size": sizes, "one_arm": one_arm, "groups": 1})
    shares = np.bincount(arm) / len(arm)
    return rows_sharing_arms(table, shares, _BEYOND_CHANCE) > _NOTABLE_SHARE * len(variable.values)


def leak_doubts(leaks: Sequence[Variable], comparison: Comparison, names: list[str]) -> list[Doubt]:
    """Report the features that give the arm away, if there are any. `names` are the offer types'."""
    if not leaks:
        return []
    first = leaks[0].as_codes() or leaks[0]
    compared = "rows of business as usual" if comparison.design.usual else "controls"
    text = (
        f"These features give the arm away: {listing(leak.name for leak in leaks)}. Some of their values have no "
        f"{compared}, so no effect can be measured there. By {first.name!r}, "
        f"{figures.by_arm(first, comparison, names)}. "
        "Use only columns recorded before the offer. If one names what was randomised, such as a store, give it as "
        "experiment.cluster."
    )
    groups = [
        leak.name
        for leak in leaks
        if leak.is_whole
        and each_value_has_one_arm(leak, comparison)
        and min(_sides(leak, comparison)) >= _FEWEST_GROUPS
    ]
    if groups:
        return [Doubt(text, keys={"cluster": groups[0]}, drops=(groups[0],))]
    later = [leak.name for leak in leaks if timing.log_odds_of_before(leak, comparison, []) < 0]
    return [Doubt(text, drops=tuple(later))]


def unstated_clusters(others: Sequence[Variable], comparison: Comparison) -> list[Doubt]:
    """Look among the columns that the config does not name for groups that were randomised whole.

    Buckets of a hash are such groups too, but their rows have nothing else in common, and they raise nothing.

    Args:
        others: The columns that the config does not name.
        comparison: The arms, given the design.

    Returns:
        A doubt about the column that matters most, or none.
    """
    design_effects = {}
    for variable in others:
        if _may_name_clusters(variable, comparison):
            design_effects[variable] = _design_effect(variable, comparison)
    # Arms that never ran on the same day are in doubt however alike the days are.
    material = [each for each in design_effects if design_effects[each] > _MATERIAL_DESIGN_EFFECT or _is_schedule(each)]
    if not material:
        return []
    variable = max(material, key=design_effects.__getitem__)
    name = variable.name
    controls, treated = _sides(variable, comparison)
    design = comparison.design
    widening = np.sqrt(design_effects[variable])
    offers = "other offers" if design.usual else "offers"
    text = (
        f"Each value of {name!r} went to one arm: {controls:,} to {design.baseline_name} and {treated:,} to {offers}. "
        f"If they were randomised whole, the interval should be about {widening:.1f} times as wide: "
        f"set experiment.cluster: {name}. If they were chosen, the arms cannot be compared. If the column was recorded "
        f"after the offer, set experiment.recorded_after: [{name}]."
    )
    return [Doubt(text, keys={"cluster": name})]


def _may_name_clusters(variable: Variable, comparison: Comparison) -> bool:
    """Whether a column has enough values on each side, each in one arm, and does not seem to follow the offer."""
    hint = hint_of(variable.name)
    if (
        hint < 0
        or not variable.is_whole
        or variable.is_gap.mean() > 1 / 2
        or not each_value_has_one_arm(variable, comparison)
    ):
        return False
    fewest = _FEWEST_GROUPS if hint > 0 else _FEWEST_UNNAMED_GROUPS
    if min(_sides(variable, comparison)) < (_FEWEST_DAYS if _is_schedule(variable) else fewest):
        return False
    if timing.names_arms(variable):
        return False
    return hint > 0 or not timing.is_tied_to_outcome(replace(variable, by_value=True), comparison)


def _is_schedule(variable: Variable) -> bool:
    """Whether it seems to say when each row entered the experiment."""
    return variable.kind == "date" and hint_of(variable.name) > 0 and variable.is_gap.mean() < _NOTABLE_SHARE


def _exact_groups(variable: Variable) -> Array:
    """For each row that has a value, that value's place among the distinct ones."""
    return np.searchsorted(variable.distinct, variable.values[~variable.is_gap])


def _sides(variable: Variable, comparison: Comparison) -> tuple[int, int]:
    """How many of a column's values are mostly the controls', and how many are not."""
    groups = _exact_groups(variable)
    controls = np.bincount(groups, comparison.is_control[~variable.is_gap]) > np.bincount(groups) / 2
    return int(controls.sum()), int((~controls).sum())


def _design_effect(variable: Variable, comparison: Comparison) -> float:
    """How much taking a column's values for clusters would multiply an effect's variance; 1 if that may be chance."""
    groups = _exact_groups(variable)
    errors = (comparison.weights * comparison.errors)[~variable.is_gap]
    squares = np.bincount(groups, errors**2)
    if not squares.any():
        return 1.0
    effect = np.sum(np.bincount(groups, errors) ** 2) / squares.sum()
    freedom = squares.sum() ** 2 / np.sum(squares**2)
    return float(effect) if normal_score(effect, freedom) > Z_ALARM else 1.0
