import numpy as np
import pandas as pd
import pytest

import coarse_spark
from tests.builders import job_config

# Each part alone adds 4. Together they add 4.2 for members, not worth the cost, and 11 for the rest.
OFFERS = {"coupon": {"cost": 1}, "points": {"cost": 0.1}}
EXPERIMENT = {"outcome": "sales", "offer": "arm", "level": "level", "features": ["member"], "folds": 2}


@pytest.fixture(scope="module")
def data():
    rng, rows = np.random.default_rng(0), 4_000
    arm, member = rng.choice(["control", "coupon", "points", "Points + coupon"], rows), rng.random(rows) < 0.5
    effect = np.select([arm == "control", arm != "Points + coupon", member], [0, 4, 4.2], 11)
    level = pd.Series(arm).map({"control": 0, "coupon": 2, "points": 10})
    columns = {"id": range(rows), "arm": arm, "level": level, "level_coupon": 2, "level_points": 10, "member": member}
    return pd.DataFrame(columns).assign(sales=effect + rng.normal(size=rows))


@pytest.mark.slow
def test_a_bundle_that_was_an_arm_is_valued_by_that_arm(spark, tmp_path, data):
    study = {"segments": [1, 2], "rounding": [], "baselines": ["blanket", "tested_arms"]}
    summary = coarse_spark.run(
        job_config(tmp_path, data, offers=OFFERS, experiment=EXPERIMENT, bundles=True, study=study), spark
    )
    assigned = coarse_spark.Policy.load(summary["policy"]).predict(data)
    assert assigned["offer"].tolist() == np.where(data["member"], "points", "coupon + points").tolist()
    assert assigned[~data["member"]][
        ["level_coupon", "level_points", "expected_cost"]
    ].drop_duplicates().values.tolist() == [[2, 10, 3]]
    assert summary["held_out"]["low"] < np.where(data["member"], 3, 8).sum() < summary["held_out"]["high"]
    assert all(offer["tested"] for offer in summary["results"][0]["offers"]) and summary["warnings"] == []


def test_a_bundle_that_was_no_arm_is_named(spark, data):
    singles = spark.createDataFrame(data.dropna())
    with pytest.warns(UserWarning, match=r"never tested: 'coupon \+ points'"):
        policy = coarse_spark.CoarsePersonalizer(offers=OFFERS, experiment=EXPERIMENT, bundles=True, id="id").fit(
            singles
        )
    assert [offer["tested"] for offer in policy.results[0]["offers"]] == [False]


def test_a_bundles_arm_needs_bundles(spark, data):
    with pytest.raises(coarse_spark.InputError, match="For a bundle, set bundles: true"):
        coarse_spark.CoarsePersonalizer(offers=OFFERS, experiment=EXPERIMENT).fit(spark.createDataFrame(data))
