"""The share of personalising's true gain that four offers capture, beside three peers given the same solver."""

import os
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.first_step import fitting, groups, learners
from benchmarks.measuring import show

ROWS = 100_000
PEERS = {
    "one LightGBM": learners.s_learner,
    "two-part LightGBM": learners.two_part,
    "causal forest": learners.causal_forest,
}


def main(folder: Path) -> None:
    seed = int(os.environ.get("FIRST_SEED", 0))
    peers = dict(PEERS)
    if not find_spec("econml"):
        print("Skipping the causal forest, which needs the `forest` extra.")
        del peers["causal forest"]
    for group in groups.chosen():
        found = []
        for name, make in groups.makers(group).items():
            campaign = make(ROWS, seed)
            shares = {"ours": ours(campaign)} | {label: peer(train, campaign) for label, train in peers.items()}
            found.append(shares)
            show(name, *(f"{label} {share:.2f}" for label, share in shares.items()))
        if found:
            means = pd.DataFrame(found).mean()
            show(f"mean of the {group} forms", *(f"{label} {share:.3f}" for label, share in means.items()))


def ours(campaign) -> float:
    """What our policy captures among the campaign's customers."""
    return _captured(campaign, fitting.our_policy(campaign.table, campaign.config()), campaign.table)


def peer(train, campaign) -> float:
    """What a peer's effects capture among them."""
    table = campaign.table
    config = campaign.config()
    costs = dict(campaign.unit_cost)
    if any(isinstance(offer["cost"], dict) and "paid_on" in offer["cost"] for offer in config["offers"].values()):
        chances = learners.chances(table, campaign.features)(table)
        for offer in costs:
            costs[offer] *= np.mean([chance for (own, _), chance in chances.items() if own == offer], axis=0)
    effects, offers = fitting.solver_input(train(table, campaign.features)(table), costs)
    return _captured(campaign, fitting.solved(effects, offers, config["segments"]), effects)


def _captured(campaign, policy, customers: pd.DataFrame) -> float:
    return campaign.captured(policy.predict(customers).assign(customer_id=customers["customer_id"]))
