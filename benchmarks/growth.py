"""Whether more rows of one truth buy a better policy. Every policy is scored on the same fresh customers."""

import os
from itertools import pairwise
from pathlib import Path

import numpy as np

from benchmarks.first_step import fitting, groups
from benchmarks.measuring import show

_ROWS = (100_000, 1_000_000, 4_000_000)


def main(folder: Path) -> None:
    seed = int(os.environ.get("FIRST_SEED", 0))
    for group in groups.chosen(("development", "unseen")):  # the others' truth changes with their rows
        found = []
        for name, make in groups.makers(group).items():
            campaign = make(max(_ROWS), seed)
            fresh = campaign.fresh()
            config = campaign.config()
            shares = [fresh.captured_by(fitting.spark_policy(campaign.table[:rows], config)) for rows in _ROWS]
            found.append([*shares, fresh.captured_with_truth(config["segments"])])
            _show(name, *found[-1])
        _show(f"mean of the {group} forms", *np.mean(found, axis=0))


def _show(label: str, *figures: float) -> None:
    *shares, perfect = figures
    closed = [f"{(after - before) / (perfect - before):.0%}" for before, after in pairwise(shares)]
    by_rows = [f"{rows:,} rows {share:.3f}" for rows, share in zip(_ROWS, shares, strict=True)]
    show(label, *by_rows, f"perfect knowledge {perfect:.3f}", f"gap closed {' then '.join(closed)}")
