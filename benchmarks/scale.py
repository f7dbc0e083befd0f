"""Time and memory at usual sizes, and with ten times as much of one thing. CASES may name some of the cases.

Each runs in a process of its own, on uncached Parquet, so that its peak memory is its own. A *solve* is a fit from
known curves, in a session that has been warmed on a small input. A *run* is `coarse-spark run` on an experiment, from
Spark's start to the report and MLflow.
"""

import json
import shutil
import sys
from functools import partial
from pathlib import Path

from benchmarks import populations, scans
from benchmarks.measuring import chosen_cases, show, timed
from benchmarks.peaks import run_with_peaks

_USUAL_ROWS = 100_000  # of an experiment
_FIGURES = "figures: "  # begins the line on which a process reports


def main(folder: Path) -> None:
    cases = {
        "solve": partial(_solve_promotions, folder, parts=1),
        "solve_rows": partial(_solve_promotions, folder, parts=10),
        "solve_more_rows": partial(_solve_promotions, folder, parts=100),
        "solve_markets": partial(_solve_in_markets, folder, 200),
        "solve_more_markets": partial(_solve_in_markets, folder, 2_000),
        "solve_types": partial(_solve_types, folder, 20),
        "run": partial(_run, folder),
        "run_rows": partial(_run, folder, rows=10 * _USUAL_ROWS),
        "run_features": partial(_run, folder, features=200),
        "run_markets": partial(_run, folder, markets=200),
        "run_arms": partial(_run, folder, types=20),
        "run_most_features": partial(_run, folder, features=1_000),
        "run_everything": partial(_run_with_everything, folder),
        "paper": partial(_run, folder, rows=1_213_390, features=126),
    }
    for name in chosen_cases(cases):
        cases[name]()


def _solve_promotions(folder: Path, parts: int) -> None:
    path = populations.saved_promotions(parts, folder / f"promotions_{parts}")
    config = populations.SETTINGS["promotions"] | {"input": path}
    _measure(f"solve, {parts * populations.PAPER_ROWS:,} rows", "solve", config, folder)


def _solve_in_markets(folder: Path, markets: int) -> None:
    frame = populations.promotions(populations.PAPER_ROWS)
    frame["market"] = "m" + (frame["id"] % markets).astype(str)
    config = populations.SETTINGS["promotions"] | {"market": "market"}
    config["input"] = populations.saved(frame, folder / "input.parquet")
    _measure(f"solve, {markets:,} markets", "solve", config, folder)


def _solve_types(folder: Path, types: int) -> None:
    frame, config = populations.many_types(populations.PAPER_ROWS, types)
    config["input"] = populations.saved(frame, folder / "input.parquet")
    _measure(f"solve, {types} types", "solve", config, folder)


def _run(folder: Path, rows: int = _USUAL_ROWS, features: int = 20, types: int = 2, markets: int = 1) -> None:
    frame, config = populations.many_arms(rows, types, features)
    if markets > 1:
        frame["market"] = "m" + (frame["id"] % markets).astype(str)
        config["market"] = "market"
    config["input"] = populations.saved(frame, folder / "input.parquet")
    del frame
    _measure(f"run, {rows:,} by {features}, {4 * types + 1} arms, {markets} markets", "run", config, folder)


def _run_with_everything(folder: Path) -> None:
    """Limits, rules and clusters at once."""
    frame, config = populations.many_arms(_USUAL_ROWS)
    config["input"] = populations.saved(frame.assign(store=frame["id"] // 20), folder / "input.parquet")
    config["experiment"]["cluster"] = "store"
    config["budget"] = _USUAL_ROWS
    config["limits"] = {"max_offered": _USUAL_ROWS // 2}
    config["rules"] = {"depth": 3, "features": config["experiment"]["features"]}
    _measure("run, with limits, rules and clusters", "run", config, folder)


def _measure(label: str, job: str, config: dict, folder: Path) -> None:
    shutil.rmtree(folder / "out", ignore_errors=True)
    (folder / "config.yaml").write_text(json.dumps(config | {"output": "out"}))
    printed, peaks = run_with_peaks([sys.executable, "-m", "benchmarks.scale", job], folder)
    (line,) = (line for line in printed.splitlines() if line.startswith(_FIGURES))
    show(label, line.removeprefix(_FIGURES), *(f"{kind} {peak:,.0f} MB" for kind, peak in peaks.items()))


def _solving(config: dict) -> str:
    from coarse_spark import CoarsePersonalizer
    from coarse_spark.spark.session import get_session

    spark = get_session()
    small = spark.createDataFrame(populations.promotions(60_000))
    timed(partial(CoarsePersonalizer(**populations.SETTINGS["promotions"]).fit, small), 2)
    df = spark.read.parquet(config.pop("input"))
    del config["output"]
    seconds, _ = timed(partial(CoarsePersonalizer(**config).fit, df), 3 if df.count() < 10**7 else 1)
    return f"{seconds:.1f} s"


def _running(config: dict) -> str:
    from coarse_spark import cli
    from coarse_spark.spark.session import get_session

    seconds, _ = timed(partial(cli.main, ["run", "config.yaml"]))
    stages = json.loads(Path("out/summary.json").read_text())["seconds"]
    by_stage = ", ".join(f"{stage} {own:.0f}" for stage, own in stages.items())
    wide = [
        scan for scan in scans.scans_after(get_session(), -1) if scan.columns >= len(config["experiment"]["features"])
    ]
    of_input = sum("input.parquet" in scan.location for scan in wide)
    return f"{seconds:.0f} s ({by_stage}), wide scans: {of_input} of the input and {len(wide) - of_input} of the curves"


if __name__ == "__main__":
    work = {"solve": _solving, "run": _running}[sys.argv[1]]
    print(_FIGURES + work(json.loads(Path("config.yaml").read_text())))
