"""An experiment's rows as the learners take them, with the settings and the weights that they are fitted under."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from coarse_spark.core import Array, Design
from coarse_spark.data.features import Features
from coarse_spark.estimate.candidates import registry
from coarse_spark.estimate.candidates.interface import CurveEstimator

_NEGLIGIBLE_WEIGHT = 1e-6  # multiplies the weight of a row that says next to nothing of effects


class Rows(NamedTuple):
    """N rows of an experiment. From `arm` on, the arrays are (N,), and are named as their columns are."""

    features: Array  # (N, features)
    paid: Array  # (N, columns of `Design.paid_on`): the outcomes that costs are paid on
    arm: Array
    level: Array
    outcome: Array
    known: Array  # the row's propensity, or NaN where it is not known
    weight: Array
    unit: Array  # the key of what was randomised: the row, or its cluster

    @classmethod
    def of(cls, frame: pd.DataFrame, setup: "Setup") -> "Rows":
        """Read the rows from a frame that holds the features, the paid columns and the `ROW_COLUMNS`."""
        return cls(
            setup.features.matrix(frame),
            frame[setup.paid_columns].to_numpy(float),
            *(frame[name].to_numpy() for name in ROW_COLUMNS),
        )

    def at(self, places: Array) -> "Rows":
        """Select rows by their places, or by a mask."""
        return Rows(*(array[places] for array in self))


ROW_COLUMNS = Rows._fields[2:]


@dataclass(frozen=True)
class Setup:
    """The settings that every shard is trained and scored under. They travel to the executors."""

    design: Design
    features: Features
    estimate_propensity: bool = True
    seed: int = 0
    chosen: CurveEstimator | None = None  # by the user, to stand alone
    regressor: Any = None  # the user's scikit-learn regressor, from `experiment.learner`
    clustered: bool = False  # whether clusters were randomised, and not rows
    auto: tuple[int, ...] = ()  # the types whose log curve is freed if their arms reject it
    estimators: tuple[CurveEstimator, ...] = field(default_factory=lambda: tuple(registry.ESTIMATORS))  # to be stacked

    def __post_init__(self) -> None:
        names = [estimator.name for estimator in self.estimators]
        if not names or len(set(names)) < len(names):
            raise ValueError(f"stacking needs at least one estimator, and a different name for each, not {names}")

    @property
    def paid_columns(self) -> list[str]:
        """The names under which the columns of `Design.paid_on` travel."""
        return [f"paid_{place}" for place in range(len(self.design.paid_on))]

    @property
    def has_candidates(self) -> bool:
        """Whether the `estimators` are stacked.

        A learner that the user chose stands alone. So does the additive learner where some customers were kept from
        some arms, as only it compares like with like exactly.
        """
        has_gaps = any(gap.feature is not None and not gap.declared for gap in self.design.gaps)
        return self.chosen is None and self.regressor is None and not has_gaps

    def propensities(self, rows: Rows, shares: Array, chances: Array) -> Array:
        """Find each row's chance of the arm that it got, as the config says to.

        Args:
            rows: N rows. A propensity that they state is taken as it is.
            shares: (N, A) the arms' shares, for the other rows if propensities are not to be estimated.
            chances: (N, A) the estimated chances, if they are.

        Returns:
            (N,) propensities.
        """
        by_arm = chances if self.estimate_propensity else shares
        assumed = by_arm[np.arange(len(rows.arm)), rows.arm]
        return np.where(np.isnan(rows.known), assumed, rows.known)


def balancing_weights(setup: Setup, rows: Rows, shares: Array, chances: Array) -> Array:
    """Find inverse-propensity weights, under which arms do not depend on features.

    Args:
        setup: Says which propensities to use.
        rows: N rows.
        shares: (N, A) the arms' shares among those open to each row.
        chances: (N, A) the estimated chances.

    Returns:
        (N,) each row's weight, times its arm's share, over its propensity.
    """
    return rows.weight * shares[np.arange(len(rows.arm)), rows.arm] / setup.propensities(rows, shares, chances)


def effect_weights(design: Design, rows: Rows, weights: Array) -> Array:
    """Shrink the (N,) weights of rows not open to their arm, or to any offer: they say next to nothing of effects."""
    available = design.available(design.untested(rows.features))
    was_open_to_arm = available[np.arange(len(weights)), rows.arm]
    may_get_offer = available[:, design.is_treated].any(axis=1)
    return weights * np.where(was_open_to_arm & may_get_offer, 1, _NEGLIGIBLE_WEIGHT)
