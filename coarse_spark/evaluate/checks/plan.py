"""The shares that an experiment's arms were meant to have, matched to the arms that its rows show."""

from dataclasses import dataclass

import numpy as np

from coarse_spark.config.experiment import ExperimentSpec
from coarse_spark.core import Array, Design
from coarse_spark.data.names import folded
from coarse_spark.errors import InputError, listing, suggestion
from coarse_spark.evaluate.doubts import arm_name

_KEY = "experiment.propensity.planned"
_SAME_LEVEL = 1e-6  # the relative difference within which a planned level is one that was tested


@dataclass(frozen=True, eq=False)
class Plan:
    """The E entries of a plan. Each is one arm, or all those of an offer type.

    Attributes:
        names: What messages call each.
        shares: (E,) their shares, which add up to 1.
        members: (E, A) ones for the arms of each, and zeros.
    """

    names: list[str]
    shares: Array
    members: Array


def plan_of(experiment: ExperimentSpec, design: Design, names: list[str]) -> Plan | None:
    """Read `propensity.planned`.

    Args:
        experiment: The experiment, as it was stated.
        design: Its arms.
        names: Each offer type's name.

    Returns:
        The plan, if there is one.

    Raises:
        InputError: If it names an arm that no row used is in, or does not give each arm one share.
    """
    if not experiment.propensity.planned:
        return None
    shares: dict[tuple[int, ...], float] = {}
    for name, planned in experiment.propensity.planned.items():
        arms = _arms_named(name, experiment, design, names)
        by_level = planned if isinstance(planned, dict) else {None: planned}
        for level, share in by_level.items():
            entry = arms if level is None else _arms_at(level, arms, design, name)
            shares[entry] = shares.get(entry, 0.0) + share  # levels may have been pooled into one arm

    members = np.array([np.isin(np.arange(len(design.arms)), entry) for entry in shares], dtype=float)
    unplanned = np.flatnonzero(members.sum(axis=0) != 1)
    if len(unplanned):
        listed = listing(arm_name(design, names, arm) for arm in unplanned)
        raise InputError(f"{_KEY} must give one share to every arm that the table has, and does not for {listed}.")
    labels = [
        arm_name(design, names, entry[0]) if len(entry) == 1 else names[design.arms[entry[-1]].offer_type]
        for entry in shares
    ]
    planned_shares = np.array(list(shares.values()))
    return Plan(labels, planned_shares / planned_shares.sum(), members)


def _arms_named(name: str, experiment: ExperimentSpec, design: Design, names: list[str]) -> tuple[int, ...]:
    """The arms of the control group, of an offer type, or of the bundles of some types, as in `a + b`."""
    withdrawn = design.withdrawn_arms
    if _is_control(name, experiment):
        return withdrawn or (design.baseline,)
    parts = {folded(part) for part in name.split("+")}
    first_bundle = len(names) - len(design.bundles)
    types = [d for d, known in enumerate(names) if folded(known) == folded(name)]
    types += [d for d, bundle in enumerate(design.bundles, first_bundle) if set(map(folded, bundle)) == parts]
    if design.usual and folded(name) == folded(design.usual.name):
        # It covers business as usual and level 0 too, but for the one that the plan calls the control group.
        own = np.flatnonzero(np.isin(design.offer_types, types)).tolist()
        arms = dict.fromkeys([*withdrawn, design.baseline, *own])
        if any(_is_control(planned, experiment) for planned in experiment.propensity.planned or ()):
            del arms[withdrawn[0] if withdrawn else design.baseline]
        return tuple(arms)
    if not types:
        known = [experiment.control, *names]
        raise InputError(f"{_KEY}: {name!r} is none of the arms, which are {listing(known)}.{suggestion(name, known)}")
    return tuple(np.flatnonzero(np.isin(design.offer_types, types)).tolist())


def _is_control(name: str, experiment: ExperimentSpec) -> bool:
    return folded(name) in (folded(experiment.control), "control")


def _arms_at(level: float, arms: tuple[int, ...], design: Design, name: str) -> tuple[int, ...]:
    """The one of `arms` that holds a level."""
    slack = _SAME_LEVEL * abs(level)
    found = tuple(arm for arm in arms if design.arms[arm].low - slack <= level <= design.arms[arm].high + slack)
    withdrawn = design.withdrawn_arms
    if set(withdrawn) & set(arms):  # which is on or off, so its arm does not hold the level that the firm states
        found = withdrawn if level == 0 else tuple(arm for arm in found if arm not in withdrawn)
    if not found:
        raise InputError(
            f"{_KEY}: no row with an outcome has {name!r} at level {level:g}. Recover that arm's rows, or leave it out "
            "and scale the other shares up."
        )
    return found
