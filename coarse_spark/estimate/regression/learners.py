"""Regression that keeps only what it can show on rows that it was not fitted on.

The default is a sparse additive model, then products of pairs of features, then boosted trees, each on what the last
leaves. The first two find a few smooth effects from little data; the trees find steps and the rest.
"""

import warnings
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import lightgbm
import numpy as np
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import lars_path_gram
from sklearn.utils.validation import has_fit_parameter

from coarse_spark.core.curves import Array
from coarse_spark.data.specs.text import TREE_CATEGORIES
from coarse_spark.estimate.regression.predictors import Pickled, Predictor, Product, softmax
from coarse_spark.estimate.regression.terms import LINEAR_KINDS, Term, choose_terms, expand, most_useful
from coarse_spark.estimate.regression.trees import Trees

_PARTS = 3  # of the inner cross-validation
FEWEST_ROWS = 200  # fewer show nothing
# A fit counts for nothing up to the first z-score out of sample, and in full from the second. They are high because
# the parts train on each other and also choose the penalty: pure noise passes 2.5 about one time in five.
_EVIDENCE = (1.5, 4.5)
# Adjusting for nothing costs little and not adjusting biases. A few clusters are easily told apart by chance.
_PROPENSITY_EVIDENCE, _CLUSTERED_EVIDENCE = 2.0, 3.5
_LARGEST_SCALE = 1.5  # undoes a fit's shrinkage, but not enough to blow up its noise
# These bound the time and memory of one shard.
_MOST_TERMS, _TERM_CELLS = 640, 48_000_000
_MOST_LASSO_STEPS = 200
_MOST_FACTORS = 150
_MOST_PAIRS = 20
_PROPENSITY_ROWS = 80_000
_MANY_ROWS = 120_000  # with more, larger steps of boosting are as good and take half the rounds
_BOOSTING = {
    "learning_rate": 0.1,
    "num_leaves": 8,
    "min_data_in_leaf": 50,
    "max_bin": 63,
    "bin_construct_sample_cnt": 20_000,
    "feature_pre_filter": False,
    "cat_smooth": 50,
    "num_threads": 1,
    "deterministic": True,
    "force_col_wise": True,
    "verbose": -1,
}

Fit = tuple[Predictor, Array]  # a predictor, and its values on the training rows as if each had been left out


@dataclass
class Learner:
    """Fits functions of one shard's features, whose rows are in random order."""

    features: Array
    categorical: list[int]
    seed: int
    regressor: Any = None  # a scikit-learn regressor to use instead of the default
    clusters: Array | None = None  # each row's, numbered from 0; they stay whole wherever rows are left out

    def parts(self, rows: Array, count: int) -> Array:
        """The part, of `count`, in which each of these rows is left out."""
        return (
            np.arange(len(rows)) if self.clusters is None else np.unique(self.clusters[rows], return_inverse=True)[1]
        ) % count

    def z_score(self, rows: Array, values: Array) -> float:
        """Of the sum of these rows' values, against zero."""
        values = values if self.clusters is None else np.bincount(self.clusters[rows], values)
        size = np.linalg.norm(values)
        return float(values.sum() / size) if size > 0 else 0.0

    @cached_property
    def terms(self) -> list[Term]:
        most = int(
            np.clip(_TERM_CELLS // len(self.features), self.features.shape[1], max(_MOST_TERMS, self.features.shape[1]))
        )
        return most_useful(choose_terms(self.features, self.categorical), most)

    @cached_property
    def linear_terms(self) -> list[Term]:
        """One column per number, gap and category: the features as scikit-learn takes them."""
        return [term for term in self.terms if term.kind in LINEAR_KINDS]

    @cached_property
    def _expanded(self) -> Array:
        return expand(self.terms, self.features, np.float16)

    @cached_property
    def _binned(self) -> lightgbm.Dataset:
        features = self.features.copy()
        features[:, self.categorical] = np.where(
            features[:, self.categorical] < TREE_CATEGORIES, features[:, self.categorical], np.nan
        )
        return lightgbm.Dataset(features, categorical_feature=self.categorical, params=_BOOSTING).construct()

    def _boost(
        self,
        rows: Array,
        held: Array,
        label: Array,
        weights: Array,
        offset: Array | None = None,
        patience: int = 8,
        **settings: Any,
    ) -> lightgbm.Booster:
        """Trees on the rows not `held`, until they stop helping on those held."""
        train, check = (
            self._binned.subset(rows[side].tolist()).construct().set_label(label[side]).set_weight(weights[side])
            for side in (~held, held)
        )
        if offset is not None:
            train.set_init_score(offset[~held])
            check.set_init_score(offset[held])
        stop = lightgbm.early_stopping(patience, verbose=False)
        settings = (
            _BOOSTING | ({"learning_rate": 0.2} if len(rows) > _MANY_ROWS else {}) | settings | {"seed": self.seed}
        )
        return lightgbm.train(settings, train, 400, valid_sets=[check], callbacks=[stop])

    def fit(self, rows: Array, target: Array, weights: Array) -> Fit:
        """How `target` varies about its mean on these rows; zero if that cannot be told from noise."""
        weights = weights / weights.mean()
        target = target - np.average(target, weights=weights)
        part = self.parts(rows, _PARTS)
        if len(rows) < FEWEST_ROWS or not self.terms or not target.any() or part.max() < _PARTS - 1:
            return Predictor(), np.zeros(len(rows))
        if self.regressor is not None:
            return self._calibrated(rows, [self._fit_regressor(rows, target, weights, part)], target, weights)
        additive, additive_values = self._fit_additive(rows, target, weights, part)
        products, product_values = self._fit_products(rows, target[:, None] - additive_values, weights, part)
        boosted = self._fit_trees(rows, target, weights, part, additive_values + product_values)
        left_out = (np.arange(len(rows)), part)
        return self._calibrated(
            rows,
            [(additive, additive_values[left_out]), (products, product_values[left_out]), boosted],
            target,
            weights,
        )

    def boost_baseline(self, distribution: str, target: Array, weights: Array, offset: Array) -> Fit:
        """What trees add to a linear predictor, fitted on the rows that have a weight."""
        rows, part = np.flatnonzero(weights), self.parts(np.arange(len(target)), _PARTS)
        predictor, values, label, start = Predictor(), np.zeros(len(target)), target[rows], offset[rows]
        if np.bincount(part[rows], minlength=_PARTS).min() < FEWEST_ROWS / _PARTS or not self.terms:
            return predictor, values
        if distribution == "gamma":  # logarithms are far less noisy, and the linear step restores the mean
            label = np.log(np.maximum(np.abs(label), 1e-2)) - start
            label, start = label - np.average(label, weights=weights[rows]), np.zeros(len(rows))
        objective = {"bernoulli": "cross_entropy", "poisson": "poisson", "gamma": "regression"}[distribution]
        settings: dict[str, Any] = {"objective": objective, "learning_rate": 0.2, "lambda_l2": 20, "max_delta_step": 2}
        for k in range(_PARTS):
            booster = self._boost(rows, part[rows] == k, label, weights[rows] / weights[rows].mean(), start, **settings)
            trees = Trees(booster.model_to_string())
            predictor.parts.append((1 / _PARTS, trees))
            values[part == k] = trees(self.features[part == k])
        return predictor, values

    def boost_multiplier(self, residual: Array, multiplier: Array, weights: Array) -> Fit:
        """Trees for the function f in `residual = f(features) * multiplier`."""
        rows, is_felt = np.arange(len(residual)), np.abs(multiplier) > 1e-3 * np.abs(multiplier).max()
        target, weights = residual * is_felt / np.where(is_felt, multiplier, 1), weights * multiplier**2 + 1e-12
        weights, settings = (
            weights / weights.mean(),
            {"learning_rate": 0.2, "lambda_l2": 2_000, "min_data_in_leaf": 500},
        )
        fit = self._fit_trees(
            rows, target, weights, self.parts(rows, _PARTS), np.zeros((len(rows), _PARTS)), **settings
        )
        return self._calibrated(rows, [fit], target, weights)

    def fit_propensity(self, arm: Array, weights: Array, chances: Array) -> Trees | None:
        """What to add to the logarithms of these (N, A) chances; None if the features predict the arm no better."""
        rows = np.arange(min(len(arm), _PROPENSITY_ROWS))
        is_held = self.parts(rows, 4) == 0
        if is_held.sum() < FEWEST_ROWS / 4 or is_held.all() or not self.terms:
            return None
        held, weights, offset = rows[is_held], weights[rows] / weights.mean(), np.log(chances[rows])
        settings: dict[str, Any] = {"objective": "multiclass", "num_class": chances.shape[1], "num_leaves": 4}
        settings["patience"] = 3  # a round is a tree for each arm, and what tells arms apart shows in the first
        trees = Trees(self._boost(rows, is_held, arm[rows], weights, offset, **settings).model_to_string())
        ratios = softmax(offset[held] + trees(self.features[held])) / chances[held]
        gains = weights[held] * np.log(np.maximum(ratios[np.arange(len(held)), arm[held]], 1e-12))
        return (
            trees
            if self.z_score(held, gains) > (_PROPENSITY_EVIDENCE if self.clusters is None else _CLUSTERED_EVIDENCE)
            else None
        )

    def _fit_additive(self, rows: Array, target: Array, weights: Array, part: Array) -> tuple[Predictor, Array]:
        """The average of the models that each leave out one part, and their (N, parts) values."""
        # Not scikit-learn's LassoCV, which needs all the terms in full precision, over a task's memory at 126
        # features, and gives neither left-out values nor the unshrunk refit. Its LARS still finds each path.
        grams = np.zeros((_PARTS, len(self.terms) + 1, len(self.terms) + 1))
        unit = np.sqrt(np.average(target**2, weights=weights))
        for k in range(_PARTS):
            for chunk in _chunks(np.flatnonzero(part == k)):
                block = np.empty((len(chunk), len(self.terms) + 1), dtype=np.float32)
                block[:, :-1], block[:, -1] = self._expanded[rows[chunk]], target[chunk] / unit
                block *= np.sqrt(weights[chunk])[:, None].astype(np.float32)
                grams[k] += block.T @ block
        paths = np.array([_lasso_path(grams.sum(axis=0) - gram) for gram in grams])
        errors = sum(
            ((path @ gram[:-1, :-1]) * path).sum(axis=1) - 2 * path @ gram[:-1, -1]
            for path, gram in zip(paths, grams, strict=True)
        )
        slopes = unit * paths[:, np.argmin(errors)]
        used = np.flatnonzero(slopes.any(axis=0))
        values = np.concatenate(
            [self._expanded[chunk].take(used, axis=1) @ slopes[:, used].T for chunk in _chunks(rows)]
        )
        predictor = Predictor(parts=[(float(slopes[:, j].mean()), self.terms[j]) for j in used])
        return predictor, values

    def _fit_products(self, rows: Array, residual: Array, weights: Array, part: Array) -> tuple[Predictor, Array]:
        """Like `_fit_additive`, for pairs of features. Trees miss a pair when neither matters alone."""
        factors = [j for j, term in enumerate(self.terms) if term.kind in ("rank", "category")][:_MOST_FACTORS]
        expanded = np.concatenate([self._expanded[chunk].take(factors, axis=1) for chunk in _chunks(rows)])
        first, second = np.triu_indices(len(factors), 1)
        predictor, values = Predictor(), np.zeros_like(residual)
        for k in range(_PARTS):
            train_weights = weights * (part != k)
            pull = (train_weights * residual[:, k]).astype(np.float32)
            blocks = ((expanded[chunk].astype(np.float32), pull[chunk]) for chunk in _chunks(np.flatnonzero(part != k)))
            strength = np.abs(np.sum([(block.T * own) @ block for block, own in blocks], axis=0))[first, second]
            # The largest of this many unrelated pairs would reach about sqrt(2 log pairs) standard errors.
            bar = (np.sqrt(2 * np.log(len(first) + 1)) + 0.5) * np.linalg.norm(pull)
            pairs = [pair for pair in np.argsort(-strength, kind="stable")[:_MOST_PAIRS] if strength[pair] > bar]
            columns = expanded[:, first[pairs]].astype(float) * expanded[:, second[pairs]]
            slopes = np.linalg.pinv((columns.T * train_weights) @ columns) @ (pull @ columns) if pairs else np.zeros(0)
            values[:, k] = columns @ slopes
            for slope, i, j in zip(slopes, first[pairs], second[pairs], strict=True):
                predictor.parts.append((float(slope / _PARTS), Product(self.terms[factors[i]], self.terms[factors[j]])))
        return predictor, values

    def _fit_trees(
        self, rows: Array, target: Array, weights: Array, part: Array, smooth: Array, **settings: Any
    ) -> Fit:
        predictor, values = Predictor(), np.zeros(len(rows))
        for k in range(_PARTS):
            held = part == k
            booster = self._boost(rows, held, target - smooth[:, k], weights, **settings)
            trees = Trees(booster.model_to_string())
            predictor.parts.append((1 / _PARTS, trees))
            values[held] = trees(self.features[rows[held]])
        return predictor, values

    def _fit_regressor(self, rows: Array, target: Array, weights: Array, part: Array) -> Fit:
        columns = expand(self.linear_terms, self.features[rows])
        predictor, values = Predictor(), np.zeros(len(rows))
        for k in range(_PARTS):
            regressor, train = clone(self.regressor), np.flatnonzero(part != k)
            if regressor.get_params().get("random_state", 0) is None:
                regressor.set_params(random_state=self.seed)
            if has_fit_parameter(regressor, "sample_weight"):
                regressor.fit(columns[train], target[train], sample_weight=weights[train])
            else:
                chances = weights[train] / weights[train].sum()
                train = np.random.default_rng(self.seed).choice(train, len(train), p=chances)
                regressor.fit(columns[train], target[train])
            predictor.parts.append((1 / _PARTS, Pickled.of(self.linear_terms, regressor)))
            values[part == k] = regressor.predict(columns[part == k])
        return predictor, values

    def _calibrated(self, rows: Array, fits: list[Fit], target: Array, weights: Array) -> Fit:
        """Add up the fits that predict left-out rows, each at its best scale for them, shrunk by the doubt in it."""
        total, values = Predictor(), np.zeros(len(target))
        for predictor, left_out in fits:
            mean = np.average(left_out, weights=weights)
            evidence = weights * (left_out - mean) * (target - values)
            if trust := np.interp(self.z_score(rows, evidence), _EVIDENCE, (0, 1)):
                scale = trust * min(evidence.sum() / (weights @ (left_out - mean) ** 2), _LARGEST_SCALE)
                total = total.plus(predictor.plus(Predictor(mean), -1), scale)
                values = values + scale * (left_out - mean)
        return total, values


def _chunks(rows: Array) -> list[Array]:
    return np.array_split(rows, 1 + len(rows) // 8_000)


def _lasso_path(gram: Array) -> Array:
    """Slopes along a fixed run of penalties, each as the Lasso gives them and refitted without shrinkage.

    The last row and column of `gram` belong to the target.
    """
    gram = gram / gram[-1, -1] if gram[-1, -1] > 0 else gram
    inner, cross = gram[:-1, :-1] + 1e-4 * np.eye(len(gram) - 1), gram[:-1, -1]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        knots, _, slopes = lars_path_gram(cross, inner, n_samples=1, method="lasso", max_iter=_MOST_LASSO_STEPS)
    penalties = np.geomspace(0.5, 5e-4, 50)
    shrunk = np.array([np.interp(-penalties, -knots, slope) for slope in slopes]).T
    refitted = np.zeros_like(shrunk)
    for place, chosen in enumerate(shrunk != 0):
        if place and (chosen == (shrunk[place - 1] != 0)).all():
            refitted[place] = refitted[place - 1]
        else:
            refitted[place, chosen] = np.linalg.solve(inner[chosen][:, chosen], cross[chosen])
    return np.concatenate([np.zeros((1, len(cross))), shrunk, (shrunk + refitted) / 2, refitted])
