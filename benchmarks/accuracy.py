"""How far a fit falls short of the best known profit, in percent of full personalisation's."""

from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks import populations
from benchmarks.measuring import show
from coarse_spark import CoarsePersonalizer
from coarse_spark.config.settings import Settings
from coarse_spark.core.menus.lloyd import lloyd_on_samples
from coarse_spark.core.menus.search import Effort, search
from coarse_spark.core.sample import Sample
from coarse_spark.spark.session import get_session

# Found by long searches on all rows, before this package was written.
BEST_KNOWN = {
    "promotions": {1: 830_115.3, 3: 843_108.8, 5: 847_274.1, 10: 849_743.0},
    "rough": {1: 1_933_825.5, 3: 3_916_829.9, 5: 4_126_255.2, 10: 4_311_602.4},
}


def main(folder: Path) -> None:
    for name, best_known in BEST_KNOWN.items():
        frame, settings = getattr(populations, name)(populations.PAPER_ROWS), populations.SETTINGS[name]
        _measure(name, frame, settings, best_known, folder)
        money = [column for column in frame if column != "id"]
        whales = frame["id"] % 1_000 == 0
        frame.loc[whales, money] *= 3_000
        if name == "promotions":  # its coupon's cost is a constant, which must grow with the rest
            frame["coupon_cost"] = np.where(whales, 3_000.0, 1.0)
            settings = settings | {"offers": settings["offers"] | {"dollar_off": {"max": 5, "cost": "coupon_cost"}}}
        references = {size: _long_search(frame, whales.to_numpy(), Settings(**settings), size) for size in best_known}
        _measure(f"{name}, 0.1% scaled by 3,000", frame, settings, references, folder)


def _measure(label: str, frame: pd.DataFrame, settings: dict, best: dict[int, float], folder: Path) -> None:
    df = get_session().read.parquet(populations.saved(frame, folder / f"{len(label)}.parquet"))
    for size, profit in best.items():
        (result,) = CoarsePersonalizer(**settings, segments=size).fit(df).results
        shortfall = 100 * (profit - result["profit"]) / result["full_profit"]
        show(
            f"{label}, L = {size}",
            f"{result['profit']:,.1f}",
            f"short by {shortfall:.5f}%",
            f"{result['passes']} passes",
        )


def _long_search(frame: pd.DataFrame, whales: np.ndarray, settings: Settings, size: int) -> float:
    """A reference where none is known: a far wider search that is told who the large customers are, then Lloyd."""
    space, parameters, order = settings.space(), settings.parameters(), np.argsort(~whales, kind="stable")
    matrix = parameters.matrix({alias: frame[name].to_numpy()[order] for name, alias in parameters.aliases.items()})
    places = np.arange(len(frame))
    everyone = Sample(matrix, np.where(whales[order], 1, 1 / len(frame)), places + 0.5, np.inf, places, places)
    starts = search(space, everyone.head(100_000), size, Effort(rows=20_000, swaps=40, rivals=3))
    return float(lloyd_on_samples(space, [everyone], [starts], 1e-10, 40)[0][1].max())
