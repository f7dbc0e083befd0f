"""Held-out profit on public experiments, beside LightGBM S- and T-learners that are given the same solver."""

import os
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.first_step import fitting, learners
from benchmarks.first_step.experiments import LOADERS, OFFER, Experiment, UnavailableError
from benchmarks.first_step.valuing import Split, held_out_profits, standard_error
from benchmarks.measuring import show

PEERS = {"S-learner": learners.s_learner, "T-learner": learners.t_learner}
_SEGMENTS = 3


def main(folder: Path) -> None:
    seed = int(os.environ.get("FIRST_SEED", 0))
    leads = []
    for name, experiment in available():
        profits = {"ours": held_out_profits(experiment, ours, seed)}
        profits |= {label: held_out_profits(experiment, partial(peer, train), seed) for label, train in PEERS.items()}
        leads.append(compare(name, experiment, profits))
    summarise(leads)


def available() -> Iterator[tuple[str, Experiment]]:
    """The experiments whose data are on this machine, by name. It prints why any other is skipped."""
    for name, load in LOADERS.items():
        try:
            yield name, load()
        except UnavailableError as reason:
            print(f"Skipping {name}: {reason}.")


def ours(split: Split) -> np.ndarray:
    """The level that our policy gives each held-out row."""
    experiment = split.experiment
    keys = {"outcome": "margin", "offer": "offer", "level": "level", "features": experiment.features}
    keys["propensity"] = {"by": [experiment.stratum]} if experiment.stratum else "randomized"
    if experiment.cluster:
        keys["cluster"] = experiment.cluster
    offers = {OFFER: {"cost": split.cost, "levels": _levels(experiment)}}
    config = {"id": "customer_id", "segments": _SEGMENTS, "offers": offers, "experiment": keys}
    return fitting.our_policy(experiment.table, config).predict(split.held_out)["level"].fillna(0).to_numpy(float)


def peer(train: Callable[..., learners.Effects], split: Split) -> np.ndarray:
    """The same for a peer. Its menu is chosen on the training rows."""
    experiment = split.experiment
    effects = train(experiment.table, experiment.features)
    table, offers = fitting.solver_input(effects(experiment.table), {OFFER: split.cost})
    offers[OFFER]["levels"] = _levels(experiment)
    held_out, _ = fitting.solver_input(effects(split.held_out), {OFFER: split.cost})
    return fitting.solved(table, offers, _SEGMENTS).predict(held_out)["level"].fillna(0).to_numpy(float)


def compare(name: str, experiment: Experiment, profits: dict[str, np.ndarray]) -> dict[str, float]:
    """Print the profits per person with their standard errors, and return our lead on each peer in paired ones."""

    def described(scores: np.ndarray) -> str:
        return f"{scores.mean():+.4f} ({standard_error(scores, experiment):.4f})"

    gaps = {label: profits["ours"] - scores for label, scores in profits.items() if label != "ours"}
    show(f"{name}, {len(experiment.table):,} rows", *(f"{label} {described(own)}" for label, own in profits.items()))
    show("  ours less", *(f"{label} {described(gap)}" for label, gap in gaps.items()))
    return {label: gap.mean() / standard_error(gap, experiment) if gap.any() else 0.0 for label, gap in gaps.items()}


def summarise(leads: list[dict[str, float]]) -> None:
    """Print the mean and the worst of our leads on each peer."""
    for label, own in pd.DataFrame(leads).items():
        show(f"lead on the {label}, in standard errors", f"mean {own.mean():+.2f}", f"worst {own.min():+.2f}")


def _levels(experiment: Experiment) -> list[float]:
    return [level for _, level in learners.tested_arms(experiment.table)]
