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
_FEWEST_LASSO_ROWS = 50  # with fewer outcomes, all the covariates are kept
_LASSO_FOLDS = 5  # of the cross-validation that chooses its penalty
_KMEANS_STARTS = 3


@dataclass(frozen=True)
class Coordinates:
    """Where a k-means baseline places customers.

    Attributes:
        method: "kmeans_covariates", "kmeans_levels" (by ideal levels) or "kmeans_preferences" (by effects' slopes).
        space: The offers that may be made.
        features: For "kmeans_covariates", the covariates.
        terms: For "kmeans_covariates", the terms made of them that serve as coordinates.
    """

    method: str
    space: OfferSpace
    features: Features = field(default_factory=Features)
    terms: tuple[Term, ...] = ()

    def __call__(self, batch: Batch) -> Array:
        """(N, coordinates): the batch's customers as points."""
        if self.method == "kmeans_covariates":
            return expand(list(self.terms), self.features.matrix(batch.columns, len(batch.weights)), float)
        if self.method == "kmeans_levels":
            return self.space.best_levels(batch.matrix.T)
        preferences = []
        for offer_type, rows in zip(self.space.types, self.space.layout.effect, strict=True):
            coefficients = batch.unweighted[rows]
            if len(offer_type.levels) == 1:  # an on/off offer has no slope, so its effect stands for the preference
                preferences.append(coefficients[:1].T)
            else:
                preferences.append(coefficients[1:].T)
        return np.column_stack(preferences)


def cluster_sums(coordinates: Coordinates | None, centres: Array, draws: Draws | None, batch: Batch) -> Array:
    """Sum the customers nearest each centre.

    Args:
        coordinates: Where customers are placed. With None, everyone is in the first cluster.
        centres: (S, coordinates): the clusters' centres.
        draws: The bootstrap's draws, to sum each of those instead.
        batch: The customers to sum over.

    Returns:
        The clusters' sums: (S, W), or (draws, S, W).
    """
    labels = np.zeros(batch.matrix.shape[1], dtype=int)
    if coordinates:
        points = batch.shared("points", coordinates.method, lambda: coordinates(batch))
        # The centre c nearest to x is the one with the largest x . c - |c|^2 / 2.
        labels = (points @ centres.T - (centres**2).sum(axis=1) / 2).argmax(axis=1)
    if not draws:
        return sums_by_label(labels, len(centres), batch.matrix)
    matrix, weights = draws.of(batch)
    return sums_by_label(labels, len(centres), matrix, weights)


def covariate_coordinates(space: OfferSpace, covariates: Features, rows: pd.DataFrame, seed: int) -> list[Coordinates]:
    """Place customers by the standardised covariates; with an outcome, by those that the Lasso keeps for predicting it.

    Args:
        space: The offers that may be made.
        covariates: The covariates to choose among.
        rows: A sample of customers, in random order. An experiment's have `arm`, `outcome` and `weight`.
        seed: The Lasso's seed.

    Returns:
        One `Coordinates`, or none if no covariate gives a term.
    """
    from sklearn.linear_model import LassoCV

    candidates = choose_terms(covariates.matrix(rows), covariates.categorical)
    terms = [term for term in candidates if term.kind in LINEAR_KINDS]
    if not terms:
        return []
    observed = rows[rows["arm"] >= 0].head(_LASSO_ROWS) if "arm" in rows else rows[:0]
    if len(observed) >= _FEWEST_LASSO_ROWS:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            regressors = expand(terms, covariates.matrix(observed), float)
            lasso = LassoCV(cv=_LASSO_FOLDS, random_state=seed)
            lasso.fit(regressors, observed["outcome"], observed["weight"])
        kept = [term for term, slope in zip(terms, lasso.coef_, strict=True) if slope != 0]
        if kept:
            terms = kept
    return [Coordinates("kmeans_covariates", space, covariates, tuple(terms))]


def cluster_centres(points: Array, weights: Array, size: int, seed: int) -> Array:
    """Run k-means.

    Args:
        points: (N, coordinates): the customers.
        weights: (N,): how many customers each stands for.
        size: The number of clusters.
        seed: The seed of the random starts.

    Returns:
        (min(size, N), coordinates): the centres. With no points there is one, at the origin.
    """
    from sklearn.cluster import KMeans

    if not len(points):
        return np.zeros((1, points.shape[1]))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # fewer distinct customers than clusters leaves some empty, harmlessly
        kmeans = KMeans(min(size, len(points)), n_init=_KMEANS_STARTS, random_state=seed)
        return kmeans.fit(points, sample_weight=weights).cluster_centers_
