from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import coarse_spark
from coarse_spark.pipeline.config_file import load_config
from coarse_spark.pipeline.run import run_job
from coarse_spark.spark.progress import Progress
from tests.builders import table

EXAMPLES = Path(__file__).resolve().parents[1] / "conf/examples"


def run_example(spark, name, data, folder):
    overrides = [f"input={data}", f"output={folder / 'out'}", "mlflow.enabled=false"]
    return run_job(load_config(EXAMPLES / name, overrides), spark, Progress()).to_json()


@pytest.mark.slow
def test_thornton(spark, tmp_path):
    pytest.importorskip("causaldata").thornton_hiv.load_pandas().data.to_csv(tmp_path / "thornton.csv", index=False)
    summary = run_example(spark, "thornton.yaml", tmp_path / "thornton.csv", tmp_path)
    curves = pd.read_parquet(summary["curves"])
    effects = [(curves["alpha_incentive"] + curves["beta_incentive"] * np.log1p(t)).mean() / 10 for t in (0.2, 1)]
    assert effects == pytest.approx([0.33, 0.44], abs=0.05)
    assert 0.7 < summary["results"][0]["offers"][0]["level"] < 1.6
    assert summary["input"]["without_outcome_or_arm"] == 4_820 - 2_834
    assert summary["held_out"]["offers_pay"]
    assert summary["held_out"]["gain_over_blanket"] == {"profit": 0, "low": 0, "high": 0}  # it is the blanket offer
    assert coarse_spark.Policy.load(summary["policy"]).results == summary["results"]


@pytest.mark.slow
def test_karlan_and_list(spark, shared, tmp_path):
    summary = run_example(spark, "karlan_list.yaml", shared / "data/karlan_list.csv", tmp_path)
    arms = table(summary, "arms")
    assert arms["rows"].tolist() == [16_687, 11_133, 11_134, 11_129]
    assert arms["effect"][1:].round(4).tolist() == [0.1234, 0.2129, 0.1245]
    assert arms["se"][1:].round(4).tolist() == [0.1088, 0.1090, 0.0997]
    assert not summary["held_out"]["personalising_pays"]
    assert "not shown" in summary["held_out"]["verdict"]


@pytest.mark.slow
def test_karlan_zinman_rate_cuts_do_not_pay_within_their_strata(shared, spark, tmp_path):
    experiment = {"outcome": "grossinterest", "level": "rate_cut", "features": ["age", "dormancy", "lastamount"]}
    config = {
        "input": str(shared / "data/karlan_zinman.parquet"),
        "output": str(tmp_path / "out"),
        "id": "id",
        "segments": 2,
        "offers": {"cut": {"cost": 0, "min": 0.25, "response": "free"}},
        "mlflow": {"enabled": False},
    }
    design = {"wave": "wave", "propensity": {"by": ["risk"]}}
    stated = coarse_spark.run(config | {"experiment": experiment | design}, spark)
    assert not stated["held_out"]["offers_pay"] and not stated["held_out"]["doubts"]
    assert stated["results"][0]["no_offer_customers"] > 0.98 * 53_810
    cuts = table(stated, "arms").query("level > 0")
    slope = np.polyfit(cuts["level"], cuts["adjusted_effect"], 1)[0]
    assert -3.2 < slope < -1.2  # least squares within the strata gives -2.29

    unstated = coarse_spark.run(config | {"experiment": experiment}, spark)
    said = " ".join(unstated["warnings"])
    assert not unstated["held_out"]["offers_pay"] and "'risk'" in said and "'wave'" in said
