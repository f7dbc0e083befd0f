"""The first-step model. A policy keeps it, and it gives every customer their curves, in the experiment or new."""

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
        """By type, (K + 1 + paid, N): effect coefficients that may yet fall, a forest's R², and paid coefficients.

        `at_arms` is what the GLM gives, if that is at hand.
        """
        at_arms = self.glm(features) if self.glm and at_arms is None else at_arms
        paid, by_type = [glm(features) for glm in self.paid], []
        for d, (curve, effect) in enumerate(zip(design.curves, self.effects, strict=True)):
            arms = design.open_arms(d)
            tested = design.responses[arms], design.shares[arms]
            # The arms may have rejected the log in other folds, and not in this one.
            fitted = ConcaveCurve() if isinstance(curve, FreeCurve) and isinstance(effect, Effect) else curve
            rows = effect.curves(fitted, features)
            if self.glm and at_arms is not None:
                rows[:-1] += self.glm_weight * fitted.projection(*tested) @ (at_arms[arms] - at_arms[CONTROL])
            if fitted is not curve:
                rising = fitted.restricted(rows[:-1], design.centre(d))
                rows = np.vstack([dot(rising.T, fitted.basis_at_response(tested[0][:, None])), rows[-1]])
            if curve.paid_on:
                expected = paid[design.paid_on.index(curve.paid_on)]
                rows = np.vstack([rows, curve.paid_coefficients(expected[CONTROL], expected[arms], *tested)])
            by_type.append(rows)
        return by_type


@dataclass(frozen=True)
class FirstStep:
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
        parts = [part for effect in effects for predictor in effect.predictors for _, part in predictor.parts]
        if any(effect.forest for effect in effects):
            return ["lightgbm", "scikit-learn", "econml"]
        return ["lightgbm", "scikit-learn"] if any(isinstance(part, Pickled) for part in parts) else []

    def output_columns(self, curve_columns: list[str]) -> list[str]:
        return [*curve_columns, *map(untested_column, self.design.gapped_types)]

    def outputs(self, features: Array, by_fold: Sequence[list[Array]] = ()) -> Array:
        """(outputs, N): the coefficients by the average of all the folds' curves, then any `untested` bits."""
        features = np.asfortranarray(features)
        by_fold = by_fold or [fold.curves(self.design, features) for fold in self.folds]
        by_type = [finished(self.design, d, np.mean(rows, axis=0)) for d, rows in enumerate(zip(*by_fold, strict=True))]
        return np.concatenate([*by_type, self.design.untested(features)[self.design.gapped_types]])

    def output_frame(self, rows: pd.DataFrame) -> pd.DataFrame:
        return pd.DataFrame(self.outputs(self.features.matrix(rows)).T)


def finished(design: Design, d: int, rows: Array) -> Array:
    """One type's restricted effect coefficients and then its paid ones, from what `Fold.curves` gives."""
    size = len(design.curves[d].effect_names)
    return np.vstack([design.curves[d].restricted(rows[:size], design.centre(d)), rows[size + 1 :]])
