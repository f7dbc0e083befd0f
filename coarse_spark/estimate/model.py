"""The first-step model. A policy keeps it, and it gives every customer their curves, in the experiment or new.

Shapes use N for rows, A for arms and K for an effect's coefficients. `d` is an offer type's index.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from coarse_spark.core import CONTROL, Array, ConcaveCurve, Design, FreeCurve
from coarse_spark.core.curves import dot
from coarse_spark.core.matrix import untested_column
from coarse_spark.data.drift import Spread
from coarse_spark.data.features import Features
from coarse_spark.estimate.candidates.effects import Effect, FreeEffect
from coarse_spark.estimate.candidates.glm import Glm
from coarse_spark.estimate.regression.groups import Unadjusted
from coarse_spark.estimate.regression.predictors import Pickled


@dataclass
class Fold:
    """What was learnt without one fold. A customer's curve is that of `effects`, plus `glm_weight` times the GLM's."""

    effects: list[Effect | FreeEffect]  # by offer type
    glm: Glm | None = None
    glm_weight: float = 0.0
    paid: list[Glm] = field(default_factory=list)  # for each of `Design.paid_on`

    def curves(self, design: Design, features: Array, at_arms: Array | None = None) -> list[Array]:
        """Predict each customer's curves by this fold's models.

        Args:
            design: The arms, and each type's curve.
            features: (N, features).
            at_arms: (A, N) what the GLM gives, if that is at hand.

        Returns:
            By type, (K + 1 + paid, N): effect coefficients that may yet fall, a forest's R², and paid coefficients.
        """
        if self.glm and at_arms is None:
            at_arms = self.glm(features)
        paid = [glm(features) for glm in self.paid]
        by_type = []
        for d, (curve, effect) in enumerate(zip(design.curves, self.effects, strict=True)):
            arms = design.open_arms(d)
            responses = design.responses[arms]
            shares = design.shares[arms]
            # The arms may have rejected the log in other folds, and not in this one.
            freed_elsewhere = isinstance(curve, FreeCurve) and isinstance(effect, Effect)
            fitted = ConcaveCurve() if freed_elsewhere else curve
            rows = effect.curves(fitted, features)
            if self.glm and at_arms is not None:
                projection = fitted.projection(responses, shares)
                rows[:-1] += self.glm_weight * projection @ (at_arms[arms] - at_arms[CONTROL])
            if freed_elsewhere:  # the log curve's effects at the arms are the free curve's coefficients
                rising = fitted.restricted(rows[:-1], design.centre(d))
                rows = np.vstack([dot(rising.T, fitted.basis_at_response(responses[:, None])), rows[-1]])
            if curve.paid_on:
                expected = paid[design.paid_on.index(curve.paid_on)]
                rows = np.vstack([rows, curve.paid_coefficients(expected[CONTROL], expected[arms], responses, shares)])
            by_type.append(rows)
        return by_type


@dataclass(frozen=True)
class FirstStep:
    """All the folds' models, whose average gives a customer's curves, and what they found of the experiment."""

    features: Features
    design: Design
    folds: list[Fold]
    arms_depend_on_features: bool
    profile: dict[str, Spread] = field(default_factory=dict)  # of each column in the experiment
    unadjusted: dict[str, Unadjusted] = field(default_factory=dict)  # by feature that confounds the arms
    mean_outcome: float | None = None  # with the arms' sizes, it tells this experiment from a later one
    family: str = "continuous"  # of the outcome, as most folds found it
    weights: dict[str, float] = field(default_factory=dict)  # of the candidates, averaged over the folds

    @property
    def libraries(self) -> list[str]:
        """What it needs to predict, besides NumPy. With any, it holds a pickle."""
        effects = [effect for fold in self.folds for effect in fold.effects]
        predictors = [predictor for effect in effects for predictor in effect.predictors]
        parts = [part for predictor in predictors for _, part in predictor.parts]
        if any(effect.forest for effect in effects):
            return ["lightgbm", "scikit-learn", "econml"]
        if any(isinstance(part, Pickled) for part in parts):
            return ["lightgbm", "scikit-learn"]
        return []

    def output_columns(self, curve_columns: list[str]) -> list[str]:
        """Name the rows of `outputs`: the curves' columns, then one for each type with untested arms."""
        return [*curve_columns, *map(untested_column, self.design.gapped_types)]

    def outputs(self, features: Array, by_fold: Sequence[list[Array]] = ()) -> Array:
        """Predict each customer's curves by the average of all the folds' curves.

        Args:
            features: (N, features).
            by_fold: Each fold's `Fold.curves` of these rows, if they are at hand.

        Returns:
            (outputs, N) the coefficients, then any `Design.untested` bits.
        """
        features = np.asfortranarray(features)
        if not by_fold:
            by_fold = [fold.curves(self.design, features) for fold in self.folds]
        by_type = []
        for d, of_folds in enumerate(zip(*by_fold, strict=True)):
            by_type.append(finished(self.design, d, np.mean(of_folds, axis=0)))
        untested = self.design.untested(features)[self.design.gapped_types]
        return np.concatenate([*by_type, untested])

    def output_frame(self, rows: pd.DataFrame) -> pd.DataFrame:
        """Return the `outputs` for a frame of features, as an (N, outputs) frame with numbered columns."""
        return pd.DataFrame(self.outputs(self.features.matrix(rows)).T)


def finished(design: Design, d: int, rows: Array) -> Array:
    """Flatten a type's falling curves, which is the paper's restriction on beta, and drop the R².

    Args:
        design: The arms, and each type's curve.
        d: The offer type's index.
        rows: (K + 1 + paid, N), as `Fold.curves` gives them.

    Returns:
        (K + paid, N) the restricted effect coefficients, and then the paid ones.
    """
    size = len(design.curves[d].effect_names)
    return np.vstack([design.curves[d].restricted(rows[:size], design.centre(d)), rows[size + 1 :]])
