"""What the size of an experiment, its control group and its levels do to the result. No Spark."""

import os
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks import local
from benchmarks.measuring import in_processes, show
from benchmarks.other_campaigns import Campaign

_SEEDS = 8
# Rows, the control group's share, and which of each type's four levels are tested.
PLANS = [
    (10_000, 0.2, (1, 1, 1, 1)),
    (30_000, 0.2, (1, 1, 1, 1)),
    (100_000, 0.2, (1, 1, 1, 1)),
    (30_000, 0.05, (1, 1, 1, 1)),
    (30_000, 0.4, (1, 1, 1, 1)),
    (30_000, 0.2, (1, 0, 0, 1)),
    (30_000, 0.2, (0, 1, 1, 0)),
]


def main(folder: Path) -> None:
    first = int(os.environ.get("FIRST_SEED", 0))
    for plan in PLANS:
        found = pd.DataFrame(in_processes(_outcome, [(*plan, seed) for seed in range(first, first + _SEEDS)]))
        show(
            "{:,} rows, control {:.0%}, levels {}".format(*plan),
            f"captured {found['captured'].mean():.2f} ± {found['captured'].sem():.2f}",
            f"earns {found['earned'].mean():.2f} a customer",
            f"interval ± {found['margin'].mean():.2f}",
            f"offers shown to pay in {found['offers_pay'].sum()} of {_SEEDS}",
            f"personalising in {found['personalising_pays'].sum()}",
        )


def _outcome(rows: int, control: float, tested: tuple[int, ...], seed: int) -> dict:
    warnings.simplefilter("ignore", UserWarning)
    campaign = Campaign("added_chance", rows, seed, [control, *np.tile(tested, 2) * (1 - control) / 2 / sum(tested)])
    policy, record, _ = local.fit(campaign.table, campaign.config())
    given = policy.predict(campaign.table).assign(customer_id=campaign.table["customer_id"])
    earned, margin = campaign.earned(given) / rows, (record["high"] - record["low"]) / 2 / rows
    return record | {"captured": campaign.captured(given), "earned": earned, "margin": margin}
