"""The paper's k-means baselines: where each places a customer, and the clusters that it finds."""

import warnings
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from coarse_spark.core import Array, Batch, OfferSpace
from coarse_spark.core.sums import sums_by_label
from coarse_spark.data.features import Features
from coarse_spark.estimate.regression.terms import LINEAR_KINDS, Term, choose_terms, expand
from coarse_spark.study.draws import Draws

_LASSO_ROWS = 20_000  # enough to choose among covariates, in a second or so


@dataclass(frozen=True)
class Coordinates:
    """Where k-means places a batch's customers, (N, coordinates)."""

    method: str
    space: OfferSpace
    features: Features = field(default_factory=Features)
    terms: tuple[Term, ...] = ()

    def __call__(self, batch: Batch) -> Array:
        if self.method == "kmeans_covariates":
            return expand(list(self.terms), self.features.matrix(batch.columns, len(batch.weights)), float)
        if self.method == "kmeans_levels":
            return self.space.best_levels(batch.matrix.T)
        # An on/off offer has no slope, so its effect stands for the preference.
        pairs = zip(self.space.types, self.space.layout.effect, strict=True)
        return np.column_stack(
            [batch.unweighted[rows][slice(1) if len(t.levels) == 1 else slice(1, None)].T for t, rows in pairs]
        )


def cluster_sums(coordinates: Coordinates | None, centres: Array, draws: Draws | None, batch: Batch) -> Array:
    """(centres, W) sums of the customers nearest each centre; with no coordinates, of everyone."""
    labels = np.zeros(batch.matrix.shape[1], dtype=int)
    if coordinates:
        points = batch.shared("points", coordinates.method, lambda: coordinates(batch))
        labels = (points @ centres.T - (centres**2).sum(axis=1) / 2).argmax(axis=1)
    matrix, weights = draws.of(batch) if draws else (batch.matrix, None)
    return sums_by_label(labels, len(centres), matrix, weights)


def covariate_coordinates(space: OfferSpace, covariates: Features, rows: pd.DataFrame, seed: int) -> list[Coordinates]:
    """The standardised covariates; with an outcome, those that the Lasso keeps for predicting it."""
    from sklearn.linear_model import LassoCV

    terms = [
        term for term in choose_terms(covariates.matrix(rows), covariates.categorical) if term.kind in LINEAR_KINDS
    ]
    seen = rows[rows["arm"] >= 0].head(_LASSO_ROWS) if "arm" in rows else rows[:0]
    if terms and len(seen) >= 50:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            lasso = LassoCV(cv=5, random_state=seed).fit(
                expand(terms, covariates.matrix(seen), float), seen["outcome"], seen["weight"]
            )
        terms = [term for term, slope in zip(terms, lasso.coef_, strict=True) if slope] or terms
    return [Coordinates("kmeans_covariates", space, covariates, tuple(terms))] if terms else []


def cluster_centres(points: Array, weights: Array, size: int, seed: int) -> Array:
    from sklearn.cluster import KMeans

    if not len(points):
        return np.zeros((1, points.shape[1]))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # fewer distinct customers than clusters leaves some empty, harmlessly
        return (
            KMeans(min(size, len(points)), n_init=3, random_state=seed)
            .fit(points, sample_weight=weights)
            .cluster_centers_
        )
