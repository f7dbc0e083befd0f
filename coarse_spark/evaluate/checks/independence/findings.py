"""The doubts about a column that the arms depend on, when the config does not say that they do."""

import re
from dataclasses import replace
from typing import Any

import numpy as np

from coarse_spark.config.experiment import ExperimentSpec
from coarse_spark.core import Array
from coarse_spark.evaluate.checks.independence import figures
from coarse_spark.evaluate.checks.independence.names import hint_of, words_of
from coarse_spark.evaluate.checks.independence.selection import Dependence
from coarse_spark.evaluate.checks.independence.variables import Variable
from coarse_spark.evaluate.doubts import Doubt

_MATERIAL_SHIFT = 0.5  # standard errors; a smaller bias hardly changes how often an interval covers
_SHIFT_MARGIN = 1.25  # a shift is measured on a sample and for everyone, and a policy serves only some
_SURE_LOG_ODDS = 3.0  # that a column came before, for it to be worth a warning although it moves nothing
_ROWS_PER_STRATUM = 20  # on average; smaller strata often lack an arm
_NAMED_LIKE_A_WAVE = re.compile(r"\b(?:wave|batch|week|day|month|phase|round|period|cohort)\b")


def ambiguity(text: str, shift: Array) -> Doubt:
    """A doubt whose other reading of the data moves the arms' effects by the (A,) `shift`."""
    return Doubt(text, decisive=False, shifts=(_SHIFT_MARGIN * shift,), is_ambiguity=True)


def of_feature(cause: Dependence, log_odds: float, experiment: ExperimentSpec, names: list[str]) -> list[Doubt]:
    """Report a covariate. The estimates adjust for it, and the other reading is that they should not.

    Args:
        cause: The column, and the comparison without and with it.
        log_odds: That it was recorded before the offer, which decides only what `check` proposes.
        experiment: How the experiment was stated.
        names: Each offer type's name.

    Returns:
        One doubt. It is only a warning if adjusting for the column hardly moves the effects.
    """
    variable = cause.variable
    name = variable.name
    keys = _stating_keys(variable, experiment, is_named=True)
    if name in experiment.features or name in experiment.adjust_for:
        remedy = f"drop it from experiment.{'features' if name in experiment.features else 'adjust_for'}"
    else:
        remedy = "use its values from before the offer"
    text = (
        f"{name!r} differs by arm: {figures.by_arm(variable, cause.before, names)}. Either arms were assigned by it or "
        f"it was measured after the offer. {figures.moved_effect(cause.before, cause.after, names)} If arms were "
        f"assigned by it, {_in_words(keys)}. If it was measured afterwards, {remedy}."
    )
    doubt = Doubt(text, decisive=False)
    if _is_material(cause):
        doubt = ambiguity(text, cause.before.effects - cause.after.effects)
    if log_odds > 0:
        return [replace(doubt, keys=keys)]
    # Under a known propensity, the fault may as well be that column's.
    # And shares that follow a number smoothly look the same either way, unless its name tells.
    may_drop = name in experiment.features and not experiment.propensity.column and hint_of(name) < 0
    return [replace(doubt, drops=(name,) if may_drop else ())]


def of_other_column(cause: Dependence, log_odds: float, experiment: ExperimentSpec, names: list[str]) -> list[Doubt]:
    """Report a column that the config does not name, which seems to be a date or a batch. See `of_feature`."""
    variable = cause.variable
    name = variable.name
    keys = _stating_keys(variable, experiment, is_named=False)
    text = (
        f"The arms' shares change with {name!r}, which the config does not name: "
        f"{figures.by_arm(variable, cause.before, names)}. {figures.moved_effect(cause.before, cause.after, names)} If "
        f"it was known before the offer, {_in_words(keys)}. If it was recorded afterwards, set "
        f"experiment.recorded_after: [{name}]."
    )
    if _is_material(cause):
        return [replace(ambiguity(text, cause.after.effects - cause.before.effects), keys=keys)]
    return [Doubt(text, decisive=False, keys=keys)] if log_odds > _SURE_LOG_ODDS else []


def _is_material(cause: Dependence) -> bool:
    """Whether adjusting for the column moves any arm's effect by over `_MATERIAL_SHIFT` standard errors."""
    moves = np.abs(cause.after.effects - cause.before.effects)
    return bool(np.any(moves > _MATERIAL_SHIFT * cause.after.standard_errors()))


def _stating_keys(variable: Variable, experiment: ExperimentSpec, is_named: bool) -> dict[str, Any]:
    """The keys that state that arms were assigned by a column; none beside a known propensity, which should say so."""
    name = variable.name
    if experiment.propensity.column:
        return {}
    has_large_groups = _ROWS_PER_STRATUM * len(variable.distinct) <= len(variable.values)
    is_continuous = variable.kind == "number" and variable.is_binned
    if is_continuous or variable.has_times or not has_large_groups:
        return ({} if is_named else {"adjust_for": [name]}) | {"propensity.method": "estimate"}
    is_wave = variable.kind == "date" or _NAMED_LIKE_A_WAVE.search(words_of(name))
    if is_wave and not is_named and not experiment.wave:
        return {"wave": name}
    return {"propensity.by": [name]}


def _in_words(keys: dict[str, Any]) -> str:
    """The advice to set the `_stating_keys`, such as "set experiment.wave: week"."""
    if not keys:
        return "correct the chances in experiment.propensity.column"
    lines = []
    for key, value in keys.items():
        shown = f"[{value[0]}]" if isinstance(value, list) else value
        lines.append(f"experiment.{key.removesuffix('.method')}: {shown}")
    return f"set {' and '.join(lines)}"
