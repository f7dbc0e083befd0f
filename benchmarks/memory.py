"""The peak memory of a Python worker that trains one full shard, for experiments of several shapes."""

import multiprocessing
import resource
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.measuring import show, timed

# Numbers, text features, and the values of each.
SHAPES = {
    "20 numbers": (20, 0, 0),
    "126 numbers": (126, 0, 0),
    "1,000 numbers": (1_000, 0, 0),
    "20 texts of 40 values": (0, 20, 40),
    "126 texts of 700 values": (0, 126, 700),
}


def main(folder: Path) -> None:
    for label, shape in SHAPES.items():
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            rows, seconds, peak = pool.apply(trained, shape)
        show(label, f"{rows:,} rows", f"{seconds:.0f} s", f"{peak:,.0f} MB")


def trained(numbers: int, texts: int, values: int) -> tuple[int, float, float]:
    """It holds the shard in Arrow and in pandas, as Spark's worker does."""
    import pyarrow as pa
    import pyspark.worker  # noqa: F401

    from coarse_spark.core import ConcaveCurve
    from coarse_spark.data.experiments.arms import design_of
    from coarse_spark.data.features import Features, text_hashes
    from coarse_spark.data.specs import ColumnSpec
    from coarse_spark.estimate.crossfit import shard_rows
    from coarse_spark.estimate.rows import Setup
    from coarse_spark.estimate.shard import train_shard

    rng, names, words = (
        np.random.default_rng(0),
        [f"f{j}" for j in range(numbers + texts)],
        list(map(str, range(values))),
    )
    levels = pd.DataFrame(
        {"offer_type": [-1, *np.repeat([0, 1], 4)], "low": [0.0, 1, 2, 3, 4, 1, 2, 3, 4], "rows": 1e5}
    )
    design = design_of(levels.assign(high=levels["low"], customers=1e5), ["a", "b"], [ConcaveCurve()] * 2, False)
    worded = [ColumnSpec(name, "text", categories=tuple(words)) for name in names[numbers:]]
    setup = Setup(design, Features((*map(ColumnSpec, names[:numbers]), *worded)))
    count, hashes = shard_rows(setup), text_hashes(words)
    columns = {
        alias: rng.standard_normal(count, np.float32) if place < numbers else rng.choice(hashes, count)
        for place, alias in enumerate(setup.features.aliases)
    }
    arm = rng.integers(9, size=count)
    level, taste = levels["low"].to_numpy()[arm], columns["x0"] > np.median(columns["x0"])
    outcome = (rng.random(count) < 0.1 + 0.03 * level * taste) * rng.lognormal(3, 0.7, count)
    keys = rng.permutation(count)
    columns |= {"arm": arm, "level": level, "outcome": outcome, "known": np.nan * level, "weight": 1 + 0 * level}
    table = pa.table(columns | {"key": keys, "unit": keys, "stratum": 0 * keys, "model": 0 * keys})
    seconds, _ = timed(lambda: train_shard(setup, table.to_pandas()))
    return count, seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
