"""An experiment's rows as the learners take them, with the settings and the weights that they are fitted under."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from coarse_spark.core import Array, Design
from coarse_spark.data.features import Features
from coarse_spark.estimate.candidates.effects import Comparison, Learnt, learn_effect

if TYPE_CHECKING:
    from coarse_spark.estimate.regression.learners import Learner


class Rows(NamedTuple):
    """Some rows of an experiment: (N, features), (N, `Design.paid_on`), and (N,) arrays named as their columns are."""

    features: Array
    paid: Array
    arm: Array
    level: Array
    outcome: Array
    known: Array  # the row's propensity, or NaN where it is not known
    weight: Array
    unit: Array

    @classmethod
    def of(cls, frame: pd.DataFrame, setup: "Setup") -> "Rows":
        return cls(
            setup.features.matrix(frame),
            frame[setup.paid_columns].to_numpy(float),
            *(frame[name].to_numpy() for name in ROW_COLUMNS),
        )

    def at(self, places: Array) -> "Rows":
        return Rows(*(part[places] for part in self))


ROW_COLUMNS = Rows._fields[2:]


@dataclass(frozen=True)
class Setup:
    design: Design
    features: Features
    estimate_propensity: bool = True
    seed: int = 0
    fit_effect: Callable[[Comparison, "Learner"], Learnt] = learn_effect
    regressor: Any = None
    clustered: bool = False
    auto: tuple[int, ...] = ()  # the types whose log curve is freed if their arms reject it

    @property
    def paid_columns(self) -> list[str]:
        return [f"paid_{place}" for place in range(len(self.design.paid_on))]

    @property
    def has_candidates(self) -> bool:
        """A learner that the user chose stands alone. So does ours where some customers were kept from some arms, as
        only it compares like with like exactly."""
        has_gaps = any(gap.feature is not None and not gap.declared for gap in self.design.gaps)
        return self.fit_effect is learn_effect and self.regressor is None and not has_gaps

    def stated(self, rows: Rows, shares: Array, chances: Array) -> Array:
        """(N,): each row's chance of its arm, by the config's word. `shares` and `chances` are (N, A)."""
        assumed = (chances if self.estimate_propensity else shares)[np.arange(len(rows.arm)), rows.arm]
        return np.where(np.isnan(rows.known), assumed, rows.known)


def balancing_weights(setup: Setup, rows: Rows, shares: Array, chances: Array) -> Array:
    """(N,): under these, arms do not depend on features. `shares` and `chances` are (N, A)."""
    return rows.weight * shares[np.arange(len(rows.arm)), rows.arm] / setup.stated(rows, shares, chances)


def glm_weights(design: Design, rows: Rows, weights: Array) -> Array:
    """A row that was not open to its arm, or to any offer, says next to nothing of effects."""
    available = design.available(design.untested(rows.features))
    return weights * np.where(available[np.arange(len(weights)), rows.arm] & available[:, 1:].any(axis=1), 1, 1e-6)
