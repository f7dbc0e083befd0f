"""What a check has to say of an experiment."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from coarse_spark.core import Array, Design

# The chance that one check raises a false alarm on a sound experiment. There are about ten, and jobs run weekly.
FALSE_ALARM = 1e-4
Z_ALARM = 4.5  # the same for a z-score, with room for many arms and for tails heavier than the normal's


@dataclass(frozen=True, eq=False)
class Doubt:
    """A finding that the data may not support a claim.

    Attributes:
        text: The cause, and what to do.
        decisive: Whether it forbids any claim. If not, it is only a warning.
        shifts: Each is (A,): how far the arms' mean outcomes may be off, in money. Intervals widen to allow for it.
        margin: How far profit may be off either way, in money for each customer, however few of them get an offer.
        keys: The keys under `experiment` that would settle it, with dots, as in `{"propensity.by": ["risk"]}`. `check`
            proposes them. A list is added to the config's own.
        drops: The features whose removal would settle it.
        is_ambiguity: Whether `shifts` lead to another reading of the data, which only the user can rule out. It then
            is decisive unless the interval, which covers both readings, shows that the offers pay.
        rows_at_stake: The share of an arm's rows that those shifts come from. They may all be among the customers who
            get offers, so the allowance for a total does not shrink until fewer than this share get one.
    """

    text: str
    decisive: bool = True
    shifts: tuple[Array, ...] = ()
    margin: float = 0.0
    keys: Mapping[str, Any] = field(default_factory=dict)
    drops: tuple[str, ...] = ()
    is_ambiguity: bool = False
    rows_at_stake: float = 1.0


def arm_name(design: Design, names: list[str], arm: int | np.integer) -> str:
    """Name an arm for a message.

    Args:
        design: The experiment's arms.
        names: Each offer type's name.
        arm: The arm's index.

    Returns:
        "control" or "business as usual", or else the offer type's name, with the level if the type has several arms.
    """
    offer_type = design.arms[arm].offer_type
    if arm == design.baseline:
        return "business as usual" if design.usual else "control"
    if len(design.arms_of(offer_type)) == 1 and not design.curves[offer_type].origin:
        return names[offer_type]
    return f"{names[offer_type]} {design.levels[arm]:.4g}"
