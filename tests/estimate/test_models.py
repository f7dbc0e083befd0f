"""The pieces of the first step, against other libraries and known truth."""

import json

import lightgbm
import numpy as np
import pandas as pd
import pytest

from benchmarks import local
from coarse_spark.core import FreeCurve
from coarse_spark.core.curves import ConcaveCurve, dot, profit_at
from coarse_spark.estimate.candidates.families import Family
from coarse_spark.estimate.regression.ridge import FLAT, Prior
from coarse_spark.estimate.regression.trees import Trees
from coarse_spark.estimate.stored_model import model_from_json, model_to_json


@pytest.mark.parametrize("settings", [{}, {"objective": "multiclass", "num_class": 3}])
def test_trees_predict_as_lightgbm_does(settings):
    rng = np.random.default_rng(0)
    x = np.column_stack([rng.normal(size=(3_000, 2)), rng.integers(70, size=3_000)]).astype("float32")
    label = 1 * (x[:, 0] * x[:, 1] > 0.2) + (x[:, 2] % 3 == 0)
    x[::7, 0] = np.nan
    data = lightgbm.Dataset(x, label, categorical_feature=[2])
    booster = lightgbm.train({"num_leaves": 8, "verbose": -1, "num_threads": 1} | settings, data, 20)
    x[::5, 1], x[::11, 2], x[::13, 2] = np.nan, np.nan, 500
    np.testing.assert_array_equal(Trees(booster.model_to_string())(x), booster.predict(x, raw_score=True))


def test_the_family_is_found_whatever_the_scale():
    rng = np.random.default_rng(0)
    bought, basket = rng.random(2_000) < 0.2, rng.lognormal(size=2_000)
    outcomes = {"binary": bought, "count": rng.poisson(0.5, 2_000), "spend": bought * basket, "positive": basket}
    for name, outcome in (outcomes | {"continuous": rng.normal(size=2_000)}).items():
        assert Family.of(0.3 * outcome).name == Family.of(-40.0 * outcome).name == name


def test_ridge_shrinks_as_the_posterior_does():
    rng = np.random.default_rng(0)
    measured = rng.normal(0, 2, 200) + rng.normal(size=200)
    sums, terms = np.column_stack([np.eye(200), measured])[None], np.arange(200)
    shrunk = Prior(np.ones((1, 200)), terms, 0 * terms, 0 * terms).fit(sums)[0]
    np.testing.assert_allclose(shrunk, measured * (1 - 1 / np.mean(measured**2)), rtol=0.02)
    np.testing.assert_allclose(
        Prior(np.ones((1, 200)), terms, 0 * terms + FLAT, 0 * terms).fit(sums)[0], measured, 2e-3
    )


def test_a_signed_free_curve_follows_a_parabola_exactly():
    knots, levels = np.array([-10.0, -5, 4, 10]), np.linspace(-10, 10, 41)
    curve, effect = FreeCurve(tuple(knots), signed=True), 0.4 * knots - 0.025 * knots**2
    np.testing.assert_allclose(dot(effect, curve.effect_basis(levels)), 0.4 * levels - 0.025 * levels**2, atol=1e-9)
    assert curve.best_level(effect, np.array([0.1]), -10, 10) == pytest.approx(6)


@pytest.mark.parametrize("curve", [FreeCurve(tuple(np.log1p([1, 2.5, 8]))), ConcaveCurve(paid_on="bought")])
def test_searched_levels_match_brute_force(curve):
    rng = np.random.default_rng(0)
    effect, cost = rng.normal(2, 2, (300, len(curve.effect_names))), rng.random((300, len(curve.paid_names) or 1))
    best = profit_at(curve, effect, cost, np.linspace(1, 8, 1_401)[:, None]).max(axis=0)
    assert (profit_at(curve, effect, cost, curve.best_level(effect, cost, 1, 8)) > best - 2e-3).all()


def experiment(levels, rows=6_000):
    rng = np.random.default_rng(1)
    return rng, pd.DataFrame({"x": rng.normal(size=rows), "dose": rng.choice(levels, rows).astype(float)})


def fitted(table, cost):
    keys = {"outcome": "sales", "level": "dose", "features": ["x"], "folds": 3}
    policy, record, warnings = local.fit(table, {"segments": 2, "offers": {"a": {"cost": cost}}, "experiment": keys})
    return policy, policy.predict(table)["level"].fillna(0), record, warnings


def test_arms_that_rise_and_fall_free_the_curve():
    rng, table = experiment([0, 1, 3, 6, 9])
    table["sales"] = np.interp(table["dose"], [0, 1, 3, 6, 9], [0, 1, 5, 2, -2]) + rng.normal(0, 3, len(table))
    _, level, record, _ = fitted(table, 0.1)
    assert level.to_numpy() == pytest.approx(3, abs=0.01)
    assert record["profit"] == pytest.approx(4.7 * len(table), rel=0.1)


def test_levels_may_be_negative():
    rng, table = experiment([-4, -2, 0, 2, 4])
    table["sales"] = np.sign(table["x"]) * table["dose"] + rng.normal(0, 2, len(table))
    assert np.mean(fitted(table, 0.0)[1] == 4 * np.sign(table["x"])) > 0.9


def test_a_cost_paid_on_buying_is_modelled_and_observed():
    rng, table = experiment([0, 2, 4], 12_000)

    def chance(level):
        return 1 / (1 + np.exp(1 - 1.5 * table["x"] - 0.4 * np.log1p(level)))

    table["bought"] = 1.0 * (rng.random(len(table)) < chance(table["dose"]))
    table["sales"] = 30 * table["bought"]
    policy, level, record, _ = fitted(table, {"value": 2, "paid_on": "bought"})
    paid = 2 * level * chance(level)
    assert policy.predict(table)["expected_cost"].sum() == pytest.approx(paid.sum(), rel=0.06)
    truth, error = (30 * (chance(level) - chance(0)) - paid).sum(), (record["high"] - record["low"]) / 3.92
    assert record["profit"] == pytest.approx(truth, abs=3.3 * error)
    assert level[table["x"] > 1.5].mean() < 0.5 < level[table["x"] < -0.5].mean()  # sure buyers cost most
    model, features = policy._content.model, table[["x"]].to_numpy("float32")
    restored = model_from_json(json.loads(json.dumps(model_to_json(model))), policy._content.columns)
    np.testing.assert_array_equal(restored.outputs(features), model.outputs(features))


def test_one_huge_order_is_named_and_does_not_decide_the_policy():
    rng, table = experiment([0, 1])
    table["sales"] = 30 + 3 * (table["x"] > 0) * table["dose"] + rng.normal(0, 4, len(table))
    row = table.index[(table["dose"] == 0) & (table["x"] > 1)][0]
    table.loc[row, "sales"] = 90_000
    _, level, record, warnings = fitted(table, 1.0)
    assert np.mean(level == (table["x"] > 0)) > 0.9
    assert f"90,000 (row {row})" in warnings[0]
    assert record["profit"] < 0 < record["without_outliers"]["low"]
    assert record["conclusion"] == "cannot_tell"


def test_the_ridge_root_gives_the_inverse_and_survives_rounding():
    from coarse_spark.estimate.regression.ridge import _inverse_root

    rows = np.random.default_rng(0).normal(size=(30, 8))
    precision = rows.T @ rows + np.eye(8)
    root = _inverse_root(precision.copy())
    np.testing.assert_allclose(root.T @ root, np.linalg.inv(precision), atol=1e-12)
    root = _inverse_root(np.diag([4.0, -0.5]))  # as if rounding had cost a huge matrix its smallest eigenvalue
    np.testing.assert_allclose(root.T @ root, np.diag([0.25, 1]))


def test_terms_share_work_only_where_their_knots_agree():
    from coarse_spark.estimate.regression.predictors import Predictor, Product
    from coarse_spark.estimate.regression.terms import Term

    x = np.linspace(-1, 5, 50, dtype=np.float32)
    narrow, wide = [0.0, 1, 2], [0.0, 1, 4]
    parts = [Term(0, "rank", narrow), Term(0, "rank_square", narrow), Term(0, "rank", wide), Term(0, "value", wide)]
    found = Predictor(1, [(2, part) for part in [*parts, Product(parts[0], parts[2])]])(x[:, None])
    first, second = (np.interp(x, knots, [-1, 0, 1]) for knots in (narrow, wide))
    np.testing.assert_allclose(found, 1 + 2 * (first + first**2 + second + x.clip(0, 4) - 1 + first * second), 0, 1e-6)
