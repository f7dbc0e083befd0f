"""Training on more rows than a shard holds: which rows serve for what, and what comes of them."""

import json
import subprocess
import sys
from dataclasses import dataclass, replace
from pathlib import Path
from unittest.mock import Mock

import numpy as np
import pandas as pd
import pytest

from benchmarks import local
from benchmarks.local_training import LocalRunner
from coarse_spark import Policy
from coarse_spark.data.features import Features
from coarse_spark.data.specs import ColumnSpec
from coarse_spark.estimate import plan as planning
from coarse_spark.estimate import training
from coarse_spark.estimate.candidates.additive import AdditiveEstimator, AverageEstimator
from coarse_spark.estimate.candidates.boosting.training import BoostingEstimator
from coarse_spark.estimate.candidates.interface import CurveModel, Trainer
from coarse_spark.estimate.candidates.network.training import NetworkEstimator
from coarse_spark.estimate.candidates.streaming import StreamingEstimator
from coarse_spark.estimate.plan import TrainingPlan
from coarse_spark.estimate.shard import train_shard
from coarse_spark.estimate.shard_model import ShardModel
from coarse_spark.estimate.tasks import SparkRunner, Task
from coarse_spark.estimate.training import train
from tests.estimate.helpers import design_with, prepared, shrink

STORED = Path(__file__).parents[1] / "fixtures" / "version_3"


def experiment(rows, noise=1.0, **settings):
    """The setup, the rows, and their true effects. Feature `row` is a row's number, and the effect follows the next."""
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"row": np.arange(rows, dtype=float), "x": rng.normal(size=rows), "z": rng.normal(size=rows)})
    table = table.assign(arm=rng.integers(2, size=rows), store=rng.integers(rows // 5, size=rows))
    effect = true_effect(table[["row", "x", "z"]].to_numpy())
    table["outcome"] = rng.normal(effect * table["arm"], noise)
    return prepared(table, design_with([1], rows=rows // 2), ["row", "x", "z"], **settings)


def true_effect(features):
    return 1 + np.tanh(2 * features[:, 1]) * np.tanh(2 * features[:, 2]) + np.tanh(features[:, 1])


def effects(model, setup, rows):
    """What one fold's weighted candidates predict."""
    alpha, beta = model.fold.curves(setup.design, setup.features.matrix(rows))[0][:2]
    return alpha + beta * np.log(2)


def error(model, setup, rows):
    return np.mean((effects(model, setup, rows) - true_effect(setup.features.matrix(rows))) ** 2)


@pytest.mark.parametrize("cluster", [None, "store"])
@pytest.mark.parametrize("folds", [2, 3, 10])
def test_a_folds_sets_of_rows_keep_apart_and_leave_none_out(monkeypatch, folds, cluster):
    shrink(monkeypatch, shard_rows=4_000, chunk_rows=1_000)
    setup, rows = experiment(20_000, folds=folds, cluster=cluster)
    rows = LocalRunner(rows).rows
    plan = TrainingPlan.of(setup, folds)
    assert plan.tasks > 1 and plan.chunks > 1
    times_streamed = 0
    for fold in range(folds):
        validation, shard = plan.in_validation(fold, rows), plan.in_shard(fold, rows)
        tasks = np.array([plan.in_task(fold, task, rows) for task in range(plan.tasks)])
        streamed = tasks.sum(axis=0)
        assert (streamed + validation + (rows["fold"] == fold) == 1).all()
        assert (1 * shard + plan.outside_shard(fold, rows) == streamed).all()
        assert not set(rows["unit"][validation]) & set(rows["unit"][~validation])
        assert validation.sum() == pytest.approx(plan.validation_rows, rel=0.2)
        assert 0.7 * plan.shard_rows < shard.sum() < 1.1 * plan.shard_rows
        assert tasks.sum(axis=1) == pytest.approx(plan.task_rows, rel=0.1)
        times_streamed += streamed
    assert folds == 2 or times_streamed.min() > 0  # of two folds' rows, the validation rows only weight the candidates


@pytest.mark.parametrize("rows", [10**5, 4 * 10**5, 10**6, 10**7, 10**9])
def test_shards_and_chunks_stay_bounded(rows):
    setup = replace(experiment(100)[0], design=design_with([1], rows=rows // 2))
    plan = TrainingPlan.of(setup, 5)
    assert max(plan.shard_rows, plan.validation_rows) <= planning.shard_rows(setup)
    assert bool(plan.tasks) == (0.8 * rows > planning.shard_rows(setup))
    assert not plan.tasks or plan.task_rows / plan.chunks <= planning.chunk_rows(setup) + 1
    assert TrainingPlan.of(replace(setup, effort="quick"), 5).validation_rows == 0


@dataclass
class Memory(CurveModel):
    """Knows the outcomes of the rows that it was shown, so it would win all the weight if it were judged on them."""

    chunks: list

    def predict(self, design, features):
        effect = np.zeros(int(features[:, 0].max()) + 10**5)
        for chunk in self.chunks:
            effect[chunk.features[:, 0].astype(int)] = 2 * chunk.outcome * (2 * chunk.arm - 1)
        return np.outer([0, 1], effect[features[:, 0].astype(int)])

    def to_json(self):
        raise NotImplementedError

    @classmethod
    def from_json(cls, stored):
        raise NotImplementedError


class MemoryTrainer(Trainer):
    def learn(self, model, chunk, workload):
        return Memory([*(model.chunks if model else []), chunk])

    def averaged(self, models):
        return Memory([chunk for model in models for chunk in model.chunks])


class MemoryEstimator(StreamingEstimator):
    name = "memory"

    def trainer(self, shard):
        return MemoryTrainer()


@dataclass
class Fixed(Memory):
    """Predicts a given function of the features."""

    effect: object

    def predict(self, design, features):
        return np.outer([0, 1], self.effect(features))


class FixedEstimator(StreamingEstimator, Trainer):
    def __init__(self, name, effect):
        self.name, self._effect = name, effect

    def trainer(self, shard):
        return self

    def learn(self, model, chunk, workload):
        return Fixed([], self._effect)

    def averaged(self, models):
        return models[0]


def trained(setup, rows, **options):
    return train(LocalRunner(rows, **options), setup, TrainingPlan.of(setup, 2)).models


@pytest.mark.parametrize("cluster", [None, "store"])
def test_a_trainer_sees_each_of_its_rows_once_in_the_same_chunks_whatever_the_batches(monkeypatch, cluster):
    shrink(monkeypatch, shard_rows=1_000, chunk_rows=400)
    monkeypatch.setattr(ShardModel, "for_scoring", lambda model: model)  # which drops a candidate without weight
    setup, rows = experiment(4_000, cluster=cluster, estimators=(AverageEstimator(), MemoryEstimator()))
    by_batch_size = []
    for batch_rows in (97, 10_000):
        chunks = trained(setup, rows, batch_rows=batch_rows)[0].candidates["memory"].chunks
        by_batch_size.append([chunk.features[:, 0].astype(int).tolist() for chunk in chunks])
    assert by_batch_size[0] == by_batch_size[1]
    assert len(chunks) > 3 and max(map(len, by_batch_size[0])) <= 1.1 * 400

    drawn = LocalRunner(rows).rows
    expected = drawn[(drawn["fold"] == 1) & ~TrainingPlan.of(setup, 2).in_validation(0, drawn)]
    assert sorted(np.concatenate(by_batch_size[0])) == sorted(expected.index)
    for chunk, places in zip(chunks, by_batch_size[0], strict=True):
        np.testing.assert_array_equal(chunk.arm, rows["arm"][places])
        np.testing.assert_allclose(chunk.outcome, rows["outcome"][places], atol=1)  # extremes are clipped
        if cluster:
            np.testing.assert_array_equal(pd.factorize(chunk.clusters)[0], pd.factorize(rows["unit"][places])[0])


FAILURES = {
    "backwards": lambda x: -true_effect(x),
    "no number": lambda x: np.where(x[:, 1] > 2, np.nan, true_effect(x)),
    "runs away for a few": lambda x: np.where(x[:, 1] > 2.3, 1e9, true_effect(x)),
}


@pytest.mark.parametrize("shard_rows", [None, 2_500], ids=["on the shard", "on validation rows"])
@pytest.mark.parametrize("failure", ["memorises", *FAILURES])
def test_a_far_worse_candidate_gets_no_weight_and_the_best_still_wins(monkeypatch, failure, shard_rows):
    shrink(monkeypatch, shard_rows)
    bad = FixedEstimator("bad", FAILURES[failure]) if failure in FAILURES else MemoryEstimator()
    setup, rows = experiment(6_000, 0.3, estimators=(AverageEstimator(), FixedEstimator("true", true_effect), bad))
    for model in trained(setup, rows):
        assert model.weights[bad.name] == 0 and model.weights["true"] > 0.8
        assert error(model, setup, rows) < 0.03


def test_a_folds_own_outcomes_never_reach_its_model(monkeypatch):
    shrink(monkeypatch, shard_rows=1_000, chunk_rows=400, steps=20)
    setup, rows = experiment(3_000, cluster="store")
    changed = rows.assign(outcome=np.where(rows["fold"] == 0, -rows["outcome"], rows["outcome"]))
    before, after = ([effects(model, setup, rows) for model in trained(setup, table)] for table in (rows, changed))
    np.testing.assert_array_equal(before[0], after[0])
    assert np.corrcoef(before[1], after[1])[0, 1] < 0


@pytest.mark.parametrize("estimator", [BoostingEstimator(), NetworkEstimator()], ids=["trees", "network"])
def test_rows_beyond_the_shard_lower_the_error(monkeypatch, estimator):
    shrink(monkeypatch, shard_rows=2_500, chunk_rows=10_000, steps=250)
    monkeypatch.setattr(ShardModel, "for_scoring", lambda model: model)
    errors = []
    for count in (5_000, 50_000):
        setup, rows = experiment(count, noise=3, estimators=(AverageEstimator(), estimator))
        features = setup.features.matrix(rows[:5_000])
        at_arms = [model.candidates[estimator.name].predict(setup.design, features) for model in trained(setup, rows)]
        errors.append(np.mean((np.diff(at_arms, axis=1) - true_effect(features)) ** 2))
    assert errors[1] < 0.7 * errors[0]


def test_a_run_on_which_no_trainer_may_be_used_falls_back_to_a_whole_shard(monkeypatch):
    """A constant feature gives no terms, so nothing is stacked."""
    shrink(monkeypatch, shard_rows=1_000)
    setup, rows = experiment(4_000)
    rows = rows.assign(**dict.fromkeys(setup.features.aliases, 1.0))
    assert TrainingPlan.of(setup, 2).validation_rows
    for model, quick in zip(trained(setup, rows), trained(replace(setup, effort="quick"), rows), strict=True):
        assert model.weights == {AdditiveEstimator.name: 1}
        np.testing.assert_array_equal(effects(model, setup, rows), effects(quick, setup, rows))


def shop(rows=4_000, levels=(0, 1, 3), **keys):
    """A table and its config. The offer moves the chance of buying by a threshold and by an interaction."""
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"id": range(rows), "x": rng.normal(size=rows), "z": rng.normal(size=rows)})
    table = table.assign(town=rng.choice(list("abcd"), rows), dose=rng.choice(levels, rows).astype(float))
    lift = 2 * (table["x"] > 0) + table["x"] * table["z"] + (table["town"] == "a") - 1
    table["bought"] = 1.0 * (rng.logistic(size=rows) < lift * np.log1p(table["dose"].abs()))
    table["sales"] = table["bought"] * rng.gamma(8, 5, rows)
    table.loc[::9, "z"] = np.nan
    columns = {"outcome": "sales", "level": "dose", "features": ["x", "z", "town"], "folds": 2}
    return table, {"id": "id", "segments": 2, "offers": {"a": {"cost": 1}}, "experiment": columns | keys}


def stored_names(path):
    folds = json.loads(path.read_text())["model"]["folds"]
    return {member["name"] for fold in folds for member in fold.get("candidates", [])}


def test_a_policy_with_both_candidates_is_stored_exactly(monkeypatch, tmp_path):
    shrink(monkeypatch, shard_rows=1_500, chunk_rows=1_000)
    monkeypatch.setattr(
        "coarse_spark.estimate.validation.stack", lambda _, names, *__: dict.fromkeys(names, 1 / len(names))
    )
    table, config = shop()
    policy = local.fit(table, config)[0]
    policy.save(tmp_path / "policy.json")
    assert stored_names(tmp_path / "policy.json") == {"trees", "network"}
    loaded = Policy.load(tmp_path / "policy.json")  # which would refuse a pickle
    pd.testing.assert_frame_equal(loaded.predict(table), policy.predict(table), check_exact=True)
    loaded.save(tmp_path / "again.json")
    assert (tmp_path / "again.json").read_text() == (tmp_path / "policy.json").read_text()


def test_both_candidates_predict_without_the_training_libraries():
    assert stored_names(STORED / "streaming_policy.json") == {"trees", "network"}
    code = """
import json, sys
sys.modules.update(dict.fromkeys(["lightgbm", "sklearn", "scipy"]))  # so importing one fails
import pandas as pd
from coarse_spark import Policy
rows = pd.DataFrame(json.load(open(sys.argv[1] + "/streaming_answers.json")))[["x", "z", "town"]]
print(Policy.load(sys.argv[1] + "/streaming_policy.json").predict(rows)["expected_profit"].tolist())
"""
    printed = subprocess.check_output([sys.executable, "-c", code, STORED], cwd=Path(__file__).parents[2])
    expected = pd.DataFrame(json.loads((STORED / "streaming_answers.json").read_text()))["expected_profit"]
    assert json.loads(printed) == pytest.approx(expected.tolist(), rel=1e-7)


def test_quick_effort_has_neither_candidate(monkeypatch):
    shrink(monkeypatch)
    setup, rows = experiment(1_000)
    standard, quick = (trained(replace(setup, effort=effort), rows)[0].weights for effort in ("standard", "quick"))
    assert set(standard) - set(quick) == {"trees", "network"}


DESIGNS = {
    "on or off": (0, 1),
    "many levels": (*[0] * 20, *range(1, 80)),
    "signed levels": (-4, -2, 0, 2, 4),
    "a baseline arm": (0, 2, 4, 8),
    **dict.fromkeys(["bundles", "paid on", "value", "eligibility", "waves", "repeated customers"], (0, 1, 3)),
}


@pytest.mark.slow
@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("name", ["trees", "network"])
@pytest.mark.parametrize("design", DESIGNS)
def test_each_candidate_alone_finds_who_responds_in_each_design(monkeypatch, design, name):
    shrink(monkeypatch, shard_rows=2_000, chunk_rows=1_500, steps=150)
    monkeypatch.setattr(
        "coarse_spark.estimate.validation.stack",
        lambda _, names, *__: {other: 1.0 * (other == name) for other in names},
    )
    table, config = shop(6_000, DESIGNS[design], propensity="randomized")
    rng, keys, offer = np.random.default_rng(1), config["experiment"], config["offers"]["a"]
    extra = 0
    if design == "a baseline arm":
        keys["baseline"] = 2
    elif design == "bundles":
        extra = table["mail"] = rng.integers(2, size=len(table))
        config["offers"]["b"], keys["level"] = {"cost": 1}, {"a": "dose", "b": "mail"}
    elif design == "paid on":
        offer["cost"] = {"value": 1, "paid_on": "bought"}
    elif design == "value":
        table["worth"], keys["outcome"] = rng.uniform(1, 2, len(table)), {"column": "sales", "value": "worth"}
    elif design == "eligibility":
        table["may"], offer["eligible"] = rng.random(len(table)) < 0.7, "may"
        table["dose"] *= table["may"]
    elif design == "waves":
        extra = table["week"] = rng.integers(3, size=len(table))
        table["dose"] *= rng.random(len(table)) < 0.5 + 0.2 * table["week"]
        keys["wave"] = "week"
    elif design == "repeated customers":
        table["week"], table["id"], keys["wave"] = table["id"] % 3, table["id"] // 3, "week"
    responds = np.sign(table["x"])
    table["sales"] = rng.normal(2 * extra + 50 * responds * np.log1p(table["dose"].abs()), 20)

    policy = local.fit(table, config)[0]
    assert policy._content.model.weights[name] == 1
    given = policy.predict(table)
    is_raised = given["level"].fillna(0).abs() > keys.get("baseline", 0)
    is_raised &= given["offer"] != "b"
    is_clear = table["x"].abs() > 0.3
    assert np.mean((is_raised == ((responds > 0) & table.get("may", True)))[is_clear]) > 0.95


def test_one_scan_gives_the_models_that_a_scan_for_each_stage_does(monkeypatch):
    shrink(monkeypatch, shard_rows=4_000, chunk_rows=3_000)
    setup, rows = experiment(16_000, estimators=(AverageEstimator(), BoostingEstimator()))
    plan = TrainingPlan.of(setup, 2)
    assert plan.tasks == 1 and plan.chunks > 1
    runner = LocalRunner(rows)
    run = Mock(wraps=runner.run)
    monkeypatch.setattr(runner, "run", run)

    models = train(runner, setup, plan).models

    assert run.call_count == 1
    on_shards = [train_shard(setup, [runner.rows[plan.in_shard(fold, runner.rows)]], True) for fold in range(2)]
    in_stages = training._validated(runner, setup, plan, training._with_all_rows(runner, setup, plan, on_shards))
    for model, stages in zip(models, in_stages, strict=True):
        assert model.weights["trees"] > 0
        assert model.fold.to_json() == stages.on_all.fold.to_json()


def test_an_experiment_of_the_papers_size_is_trained_in_one_scan():
    setup = experiment(100)[0]
    features = Features(tuple(ColumnSpec(f"x{place}") for place in range(126)))
    setup = replace(setup, design=design_with([1, 2, 3, 4, 5, 6, 7, 8], rows=135_000), features=features)
    plan = TrainingPlan.of(setup, 5)
    assert plan.training_rows == pytest.approx(0.8 * 1_215_000)
    assert plan.tasks == 1


def test_spark_shows_a_task_each_of_its_parts_in_the_order_of_their_keys(spark):
    keys = np.random.default_rng(0).integers(-(2**63), 2**63 - 1, 300)
    keys[:4] = [-(2**63), 2**63 - 1, 1, 0]
    rows = pd.DataFrame({"key": keys, "unit": keys, "arm": 0, "number": np.arange(300)})

    def below(bound):
        return lambda table: table["number"] < bound

    def all_keys(*parts):
        return [[key for frame in frames for key in frame["key"]] for frames in parts]

    tasks = [
        Task([below(100), below(0), below(300)], all_keys),
        Task([below(0)], all_keys),
        Task([below(200), below(50)], lambda unread, second: all_keys(second)),
    ]
    results = SparkRunner(spark.createDataFrame(rows).repartition(3)).run(tasks)
    assert results == [[sorted(keys[:100]), [], sorted(keys)], None, [sorted(keys[:50])]]


@pytest.mark.slow
@pytest.mark.parametrize(("chunk_rows", "tasks"), [(2_500, 1), (1_500, 2)])
def test_spark_streams_the_same_models_however_the_rows_are_partitioned(spark, monkeypatch, chunk_rows, tasks):
    """Only the plan is patched, as the executors import the package afresh. The trees need 2,000 rows in a shard."""
    monkeypatch.setattr(planning, "SHARD_ROWS", 6_000)
    monkeypatch.setattr(planning, "chunk_rows", lambda setup: chunk_rows)
    setup, rows = experiment(24_000, estimators=(AverageEstimator(), BoostingEstimator()))
    plan = TrainingPlan.of(setup, 2)
    assert plan.tasks == tasks and plan.chunks > 1
    df = spark.createDataFrame(rows)
    first, second = (train(SparkRunner(part), setup, plan).models for part in (df.coalesce(1), df.repartition(3)))
    for one, other in zip(first, second, strict=True):
        assert one.fold.to_json() == other.fold.to_json()
        assert one.weights["trees"] > 0.5 and len(one.candidates["trees"].fits) >= plan.tasks
        assert error(one, setup, rows) < 0.25
