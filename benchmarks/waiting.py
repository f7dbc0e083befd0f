"""Whole jobs, as a user waits for them.

BASELINE may name a checkout of another version, to take turns with. CASES may name some of the cases, as in
`CASES=quick,scans`. ROUNDS sets how many turns the large runs take.
"""

import json
import os
import shutil
import statistics
import subprocess
import sys
from functools import partial
from pathlib import Path

from benchmarks import populations, scans
from benchmarks.measuring import chosen_cases, in_turns, show

_DEFAULT_SESSION = """
from pyspark.sql import SparkSession
spark = SparkSession.builder.config("spark.driver.memory", "8g").config("spark.ui.enabled", "false").getOrCreate()
"""
_OUR_SESSION = """
from coarse_spark.spark.session import get_session
spark = get_session()
"""
_COPY = """
import sys
spark.read.parquet(sys.argv[1]).write.mode("overwrite").parquet("copy")
"""
_WARM = """
import shutil, sys, time, coarse_spark.cli
for _ in range(int(sys.argv[2])):
    shutil.rmtree("out", ignore_errors=True)
    started = time.perf_counter()
    {work}
    print("seconds", time.perf_counter() - started)
"""
_FIT = """
import json, sys, time, pandas, coarse_spark
df = spark.read.parquet(sys.argv[1]).cache()
def totals(frames):
    yield pandas.DataFrame({"total": [float(sum(frame.to_numpy().sum() for frame in frames))]})
for _ in range(10):
    started = time.perf_counter()
    df.drop("id").mapInPandas(totals, "total double").collect()
    between = time.perf_counter()
    coarse_spark.CoarsePersonalizer(**json.loads(sys.argv[2])).fit(df)
    print("seconds", between - started, time.perf_counter() - between)
"""
_SCANS = """
import runpy, sys, coarse_spark
plans = runpy.run_path(sys.argv[1])
type(spark.range(1)).cache = None  # refused, as on serverless compute
coarse_spark.run(sys.argv[2], spark)
for scan in plans["scans_after"](spark, -1):
    print("scan", *scan)
"""
_VERSIONS = {"this": Path(__file__).resolve().parents[1]} | (
    {"baseline": Path(os.environ["BASELINE"]).resolve()} if "BASELINE" in os.environ else {}
)


def main(folder: Path) -> None:
    rounds = int(os.environ.get("ROUNDS", 2))
    cases = {
        "small": partial(whole_process, folder, 5_000, 20, rounds=3),
        "warm": partial(warm_session, folder),
        "fit": partial(fit_from_curves, folder),
        "csv": partial(checking_a_csv, folder),
        "scans": partial(scan_counts, folder),
        "quick": partial(whole_process, folder, 1_200_000, 20, rounds=rounds, effort="quick"),
        "standard": partial(whole_process, folder, 1_200_000, 20, rounds=rounds),
    }
    for name in chosen_cases(cases):
        cases[name]()


def whole_process(folder: Path, rows: int, features: int, rounds: int, effort: str | None = None) -> None:
    config, data = _experiment(folder, rows, features, effort=effort)
    copies = [partial(_python, folder, "this", "-c", start + _COPY, data) for start in (_DEFAULT_SESSION, _OUR_SESSION)]
    works = [partial(_python, folder, version, "-m", "coarse_spark", "run", config) for version in _VERSIONS]
    bare, tuned, *seconds = in_turns([*copies, *works], rounds)
    figures = (
        f"{name} {own:.1f} s ({own / bare:.1f} and {own / tuned:.1f} times bare)"
        for name, own in zip(_VERSIONS, seconds, strict=True)
    )
    label = f"run, {rows:,} rows by {features} features, {effort or 'standard'}"
    show(label, f"bare {bare:.1f} s, with our settings {tuned:.1f} s", *figures)


def warm_session(folder: Path) -> None:
    config, _ = _experiment(folder, 400, 20)
    script = _WARM.format(work="coarse_spark.run(sys.argv[1])")
    show("400 rows, warm", *(f"{name} {_medians(folder, name, 5, script, config, '8')[0]:.1f} s" for name in _VERSIONS))


def fit_from_curves(folder: Path) -> None:
    """A fit runs in its DataFrame's session, so this one has Spark's defaults."""
    data = populations.saved(populations.promotions(populations.PAPER_ROWS), folder / "promotions.parquet")
    for name in _VERSIONS:
        bare, fit = _medians(
            folder, name, 7, _DEFAULT_SESSION + _FIT, data, json.dumps(populations.SETTINGS["promotions"])
        )
        show(f"a fit from curves, {name}", f"{fit:.2f} s", f"a bare pass {bare:.2f} s", f"{fit / bare:.1f} times")


def checking_a_csv(folder: Path) -> None:
    config, _ = _experiment(folder, 100_000, 126, "csv")
    seconds = in_turns([partial(_python, folder, v, "-m", "coarse_spark", "check", config) for v in _VERSIONS], 1)
    script = _WARM.format(work="coarse_spark.cli.main(['check', sys.argv[1]])")
    for name, own in zip(_VERSIONS, seconds, strict=True):
        (warm,) = _medians(folder, name, 1, script, config, "2")
        show(f"check, a CSV of 100,000 by 131, {name}", f"{own:.1f} s", f"warm {warm:.1f} s")


def scan_counts(folder: Path) -> None:
    """The rows are enough to be trained on in every stage that the paper's are. A wide scan reads all the features."""
    features = 126
    for rows, suffix, effort in [(120_000, "parquet", None), (120_000, "parquet", "quick"), (5_000, "csv", "quick")]:
        config, data = _experiment(folder, rows, features, suffix, effort)
        for name in _VERSIONS:
            lines = _python(folder, name, "-c", _OUR_SESSION + _SCANS, scans.__file__, config).splitlines()
            found = [line.split(maxsplit=3)[1:] for line in lines if line.startswith("scan ")]
            wide = [location for _, columns, location in found if int(columns) >= features]
            of_input = sum(data in location for location in wide)
            figures = (f"{of_input} wide of the input", f"{len(wide) - of_input} wide of what the run stored")
            show(f"scans, {suffix}, {effort or 'standard'}, {name}", f"{len(found)} in all", *figures)


def _medians(folder: Path, version: str, last: int, script: str, *arguments: str) -> list[float]:
    """Of the times that a script prints in its `last` rounds."""
    lines = _python(folder, version, "-c", script, *arguments).splitlines()
    rounds = [map(float, line.split()[1:]) for line in lines if line.startswith("seconds")][-last:]
    return [statistics.median(times) for times in zip(*rounds, strict=True)]


def _experiment(
    folder: Path, rows: int, features: int, suffix: str = "parquet", effort: str | None = None
) -> tuple[str, str]:
    """The paths of its config and its data."""
    simulation, data = populations.experiment(rows, features=features), folder / f"{rows}.{suffix}"
    if suffix == "csv":
        simulation.data.to_csv(data, index=False)
    else:
        populations.saved(simulation.data, data)
    settings = simulation.settings(input=str(data), output="out")
    if effort:
        settings["experiment"]["effort"] = effort
    config = folder / "config.yaml"
    config.write_text(json.dumps(settings))
    return str(config), str(data)


def _python(folder: Path, version: str, *arguments: str) -> str:
    shutil.rmtree(folder / "out", ignore_errors=True)  # or its curves would be reused
    environment = os.environ | {
        "PYTHONPATH": str(_VERSIONS[version]),
        "PYSPARK_PYTHON": sys.executable,
        "SPARK_LOCAL_IP": "127.0.0.1",
    }
    command = [sys.executable, *arguments]
    return subprocess.run(command, cwd=folder, env=environment, check=True, capture_output=True, text=True).stdout
