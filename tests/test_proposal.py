"""The `experiment` block that `check` proposes."""

import io

import yaml
from rich.console import Console

from coarse_spark.config.settings import Settings
from coarse_spark.evaluate.doubts import Doubt
from coarse_spark.pipeline.experiments.proposal import propose
from coarse_spark.report.terminal import print_check
from coarse_spark.summary import InputCheck, InputCounts

EXPERIMENT = {"outcome": "sales", "level": "dose", "features": ["age", "no", "points"]}
SETTINGS = Settings(offers={"coupon": {"cost": 1}}, experiment=EXPERIMENT)


def test_without_keys_the_block_is_the_configs_own():
    assert propose(SETTINGS, [Doubt("")]).to_json() == {"experiment": EXPERIMENT, "changes": []}


def test_keys_are_applied_unless_the_config_would_refuse_them():
    doubts = [
        Doubt("", keys={"cluster": "store"}, drops=("points",)),
        Doubt("", keys={"features": ["sales"]}),
        Doubt("", keys={"features": ["age", "visits"], "outcome.missing": "zero"}),
    ]
    assert propose(SETTINGS, doubts).experiment == {
        "outcome": {"column": "sales", "missing": "zero"},
        "level": "dose",
        "features": ["age", "no", "visits"],
        "cluster": "store",
    }


def test_the_printed_block_reads_back():
    proposed = propose(SETTINGS, [Doubt("", keys={"cluster": "[store]: é"})])
    counts = InputCounts.model_construct(source="in", customers=10)
    out = io.StringIO()
    print_check(InputCheck(input=counts, warnings=[], proposed=proposed), Console(file=out, width=20))
    printed = out.getvalue()
    assert yaml.safe_load(printed[printed.index("experiment:") :]) == {"experiment": proposed.experiment}
