"""Random tables under random configs: every surface must give one answer, and keep every limit.

`DRAWS` and `FIRST_SEED` in the environment choose the draws. tests/test_differential.py runs a few.
"""

import os
import tempfile
import traceback
import warnings
from collections import Counter
from pathlib import Path

from benchmarks.differential.checks import check_draw
from benchmarks.measuring import in_processes, show
from coarse_spark.spark.session import get_session


def main(folder: Path) -> None:
    first = int(os.environ.get("FIRST_SEED", 0))
    seeds = range(first, first + int(os.environ.get("DRAWS", 300)))
    outcomes = Counter(in_processes(_outcome, [(seed, folder) for seed in seeds]))
    show(f"Seeds {seeds[0]} to {seeds[-1]}", *(f"{count} {outcome}" for outcome, count in outcomes.most_common()))
    if outcomes["failed"]:
        raise SystemExit(1)


def _outcome(seed: int, folder: Path) -> str:
    warnings.simplefilter("ignore")
    home = folder / str(os.getpid())
    home.mkdir(exist_ok=True)
    os.chdir(home)  # MLflow keeps its artifacts under the working directory
    spark = get_session(["lightgbm"], for_small_input=True)
    try:
        with tempfile.TemporaryDirectory(dir=home) as scratch:
            return check_draw(spark, seed, Path(scratch), f"sqlite:///{home}/mlflow.db")
    except Exception:
        print(f"Seed {seed} failed:\n{traceback.format_exc(limit=-4)[:4_000]}", flush=True)
        return "failed"
