"""Whole numbers in no order are found, and ordered ones are left alone."""

import numpy as np
import pandas as pd
import pytest

from coarse_spark import CoarsePersonalizer, InputError
from coarse_spark.config.settings import Settings
from coarse_spark.core import Arm, ConcaveCurve, Design
from coarse_spark.data.features import Features
from coarse_spark.data.specs import ColumnSpec
from coarse_spark.evaluate.checks.codes import unordered_codes

ROWS = 12_000
DESIGN = Design((ConcaveCurve(),), (Arm(-1, 0, 0, 0, 0, 1), Arm(0, 1, 1, 1, 1, 1)))
EXPERIMENT = {"outcome": "y", "level": "dose", "features": ["x"]}


def is_found(rng, values, base=0.0, effect=0.0, noise=5.0, unit=None, **keys):
    arm = rng.integers(2, size=len(values))
    outcome = base + effect * arm + noise * rng.standard_normal(len(values))
    unit = np.arange(len(values)) if unit is None else unit
    sample = pd.DataFrame({"x0": values, "arm": arm, "outcome": outcome, "unit": unit})
    experiment = Settings(offers={"a": {"cost": 1}}, experiment=EXPERIMENT | keys).experiment_spec()
    return unordered_codes(sample, Features((ColumnSpec("x"),)), DESIGN, experiment) == ["x"]


def ordered(rng):
    """Each case as the arguments of `is_found`."""
    age = rng.integers(18, 80, ROWS)
    visits = rng.negative_binomial(1, 0.1, ROWS)
    hour = rng.integers(24, size=ROWS)
    store = rng.integers(40, size=ROWS)
    customer = np.tile(np.arange(ROWS // 8), 8)
    is_rare_buyer = rng.random(ROWS) < 0.003 * (1 + visits / 10)
    return {
        "noise": {"values": age},
        "line": {"values": age, "base": age, "effect": age / 5, "noise": 0.1},
        "steps": {"values": age, "base": 9 * (age // 10), "effect": 8 * (age > 30) - 8 * (age > 60), "noise": 1},
        "special values": {"values": visits, "base": 20 * (visits == 0), "effect": 9 * (visits == 5)},
        "growing noise": {"values": visits, "base": np.sqrt(visits), "noise": 1 + visits},
        "rare events": {"values": visits, "base": 100 * is_rare_buyer, "noise": 0},
        "whales": {"values": age, "base": np.exp(2.5 * rng.standard_normal(ROWS)), "noise": 0},
        "daily cycle": {"values": hour, "base": 5 * np.sin(hour * np.pi / 6), "effect": 4 * np.cos(hour * np.pi / 12)},
        "ordered effect": {"values": age, "base": 2 * (age % 2), "effect": age / 5},
        "a store's size": {"values": 10 * store, "base": rng.normal(0, 5, 40)[store], "unit": store},
        "a customer's rows": {"values": customer // 3, "base": rng.normal(0, 9, ROWS)[customer], "unit": customer},
    }


def unordered(rng):
    code = rng.integers(60, size=ROWS)
    skewed = rng.permutation(200)[rng.zipf(1.3, ROWS) % 200]
    own = rng.standard_normal(200)
    return {
        "effect": {"values": code, "effect": 3 * (own[code] > 0)},
        "outcome": {"values": 1000 + 7 * code, "base": 2 * own[code]},
        "effect beside an ordered outcome": {"values": code, "base": code / 5, "effect": 3 * own[code]},
        "skewed with gaps": {"values": np.where(rng.random(ROWS) < 0.1, np.nan, skewed), "effect": 4 * own[skewed]},
    }


@pytest.mark.parametrize("seed", range(3))
def test_only_codes_in_no_order_are_found(seed):
    rng = np.random.default_rng(seed)
    assert [name for name, case in ordered(rng).items() if is_found(rng, **case)] == []
    assert [name for name, case in unordered(rng).items() if not is_found(rng, **case)] == []


def test_a_list_of_categories_ends_the_search():
    rng = np.random.default_rng(0)
    assert not is_found(rng, **unordered(rng)["effect"], categories=[])


def test_codes_that_only_one_fold_shows_are_not_found():
    rng = np.random.default_rng(0)
    code = rng.integers(30, size=ROWS)
    base = rng.normal(0, 8, 30)[code] * (np.arange(ROWS) % 5 == 0)
    assert not is_found(rng, code, base)
    assert is_found(rng, code, base, unit=rng.permutation(ROWS))


@pytest.mark.parametrize(
    ("cost", "categories", "message"), [(1, ["z"], "'z' is not a feature"), ("x", ["x"], "reads 'x' as a number")]
)
def test_categories_must_be_features_and_no_amounts(cost, categories, message):
    with pytest.raises(InputError, match=message):
        CoarsePersonalizer(offers={"a": {"cost": cost}}, experiment=EXPERIMENT | {"categories": categories})
