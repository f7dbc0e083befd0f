"""The share of personalising's true gain that four offers capture, on campaigns where most buy nothing."""

import os
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import coarse_spark
from benchmarks import other_campaigns, populations, reference
from benchmarks.measuring import show
from coarse_spark.spark.session import get_session

_ROWS = 100_000


def main(folder: Path) -> None:
    seed = int(os.environ.get("FIRST_SEED", 0))
    _compare({form: partial(other_campaigns.Campaign, form, _ROWS, seed) for form in other_campaigns.FORMS}, folder)
    if not (campaigns := reference.script("campaigns")):
        return
    _compare({name: partial(campaigns.Campaign, d, _ROWS, seed) for name, d in campaigns.DESIGNS.items()}, folder)
    campaign = campaigns.Campaign(campaigns.DESIGNS["revenue"], 1_000_000, seed)
    show("revenue, 1,000,000 rows", f"{_captured(campaign, campaign.table, campaign.config(), folder / 'million'):.2f}")
    # The generator's truth changes with its size, so more rows are compared within one campaign.
    campaign = campaigns.Campaign(campaigns.DESIGNS["revenue"], 4_000_000, seed)
    for rows in (1_000_000, 4_000_000):
        show(f"revenue, the first {rows:,} of 4,000,000", f"{_captured_from(campaign, rows, folder / str(rows)):.2f}")


def _captured_from(campaign, rows: int, folder: Path) -> float:
    """Among all the customers, by a policy learnt from the first `rows`."""
    _run(campaign.table[:rows], campaign.config(), folder)
    given = coarse_spark.Policy.load(folder).predict(campaign.table)
    return campaign.captured(given.assign(customer_id=campaign.table["customer_id"]))


def _compare(makers: dict, folder: Path) -> None:
    found = []
    for name, make in makers.items():
        campaign = make()
        shares = {"ours": _captured(campaign, campaign.table, campaign.config(), folder / name)}
        for label, is_two_part in (("one LightGBM", False), ("two-part LightGBM", True)):
            shares[label] = _captured(campaign, *_boosted(campaign, is_two_part), folder / f"{name} {label}")
        found.append(shares)
        show(name, *(f"{label} {share:.2f}" for label, share in shares.items()))
    show("mean", *(f"{label} {share:.2f}" for label, share in pd.DataFrame(found).mean().items()))


def _captured(campaign, table: pd.DataFrame, config: dict, folder: Path) -> float:
    return campaign.captured(pd.read_parquet(_run(table, config, folder)["assignments"]))


def _run(table: pd.DataFrame, config: dict, folder: Path) -> dict:
    path = populations.saved(table, folder.with_suffix(".parquet"))
    return coarse_spark.run(config | {"input": path, "output": folder, "mlflow": {"enabled": False}}, get_session())


def _boosted(campaign, is_two_part: bool) -> tuple[pd.DataFrame, dict]:
    """Effects at each arm from models that take the offer as a feature, and the config that solves for them."""
    from lightgbm import LGBMClassifier, LGBMRegressor

    table, settings = campaign.table, {"n_estimators": 200, "learning_rate": 0.05, "num_leaves": 15, "verbose": -1}
    features = table[campaign.features].astype({"region": "category"})

    def inputs(offer, level) -> pd.DataFrame:
        return features.assign(**{name: (offer == name) * level for name in campaign.unit_cost})

    seen, rows = inputs(table["offer"], table["level"]), table["bought"] >= is_two_part
    buying = LGBMClassifier(**settings).fit(seen, table["bought"]) if table["bought"].nunique() > 1 else None
    spend = LGBMRegressor(**settings).fit(seen[rows], table["margin"][rows])

    def predicted(offer: str, level: float) -> tuple[np.ndarray, np.ndarray]:
        chance = buying.predict_proba(inputs(offer, level))[:, 1] if buying else np.ones(len(table))
        return chance, spend.predict(inputs(offer, level)) * (chance if is_two_part else 1)

    effects, offers, untreated = table[["customer_id"]].copy(), {}, predicted("control", 0.0)[1]
    for name, rate in campaign.unit_cost.items():
        columns, chances = {t: f"{name}_{t:g}" for t in np.unique(table["level"][table["offer"] == name]).tolist()}, []
        for level, column in columns.items():
            chance, margin = predicted(name, level)
            effects[column] = margin - untreated
            chances.append(chance)
        effects[f"{name}_cost"] = rate * (np.mean(chances, axis=0) if "paid_on" in str(campaign.config()) else 1)
        offers[name] = {"effects": columns, "cost": f"{name}_cost"}
    return effects, {"id": "customer_id", "segments": 4, "offers": offers}
