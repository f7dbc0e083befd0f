"""A policy's profit on the held-out rows of a real experiment, by none of the package's own valuing."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
from lightgbm import LGBMRegressor

from benchmarks.first_step.experiments import Experiment
from benchmarks.first_step.learners import boosting, encoder

_FOLDS = 5
_SMALL_EXPERIMENT = 10_000  # below this many rows the split matters, so it is drawn more than once
_REPEATS = 2


@dataclass(frozen=True)
class Split:
    """What a learner is given.

    Attributes:
        experiment: The features and the design. Its table is the training rows.
        held_out: The other rows' features and `customer_id`, without their arms or outcomes.
        cost: The cost of a unit of level.
    """

    experiment: Experiment
    held_out: pd.DataFrame
    cost: float


def held_out_profits(experiment: Experiment, choose: Callable[[Split], np.ndarray], seed: int) -> np.ndarray:
    """(rows,) doubly robust scores, whose mean is the profit per person over giving nothing.

    Args:
        experiment: The whole experiment.
        choose: Gives each held-out row a tested level, or 0.
        seed: Fixes the folds, and with them the costs. Learners with one seed can be compared row by row.
    """
    table = experiment.table
    chance = _chances(experiment)
    totals = np.zeros(len(table))
    counts = np.zeros(len(table))
    for is_held_out in _folds(experiment, seed):
        training = table[~is_held_out]
        held_out = table[is_held_out]
        means = training.groupby("level").apply(
            lambda rows: np.average(rows["margin"], weights=1 / chance[rows.index]), include_groups=False
        )
        effects = means - means[0.0]
        seen = Experiment(training.reset_index(drop=True), experiment.features, experiment.stratum, experiment.cluster)
        split = Split(seen, held_out[["customer_id", *experiment.features]], break_even_cost(effects))
        level = np.asarray(choose(split), float)

        encode = encoder(training, experiment.features)
        untreated = training["margin"] - training["level"].map(effects)
        model = LGBMRegressor(**boosting(len(training))).fit(encode(training), untreated)
        residual = held_out["margin"] - held_out["level"].map(effects) - model.predict(encode(held_out))
        contrast = 1.0 * (held_out["level"] == level) - (held_out["level"] == 0)
        correction = (contrast * residual / chance[is_held_out]).to_numpy()
        totals[is_held_out] += effects[level].to_numpy() + correction - split.cost * level
        counts += is_held_out
    return totals / counts


def break_even_cost(effects: pd.Series) -> float:
    """The cost of a unit of level at which the best blanket offer earns nothing, given the effects by level.

    Only targeting can then earn much. The effects must be the training rows' alone: at a cost set on all the rows, an
    offer that pays in training must lose on the rest, which would punish a learner for believing its data.
    """
    offered = effects.drop(0.0)
    return max(0.0, float((offered / offered.index).max()))


def standard_error(scores: np.ndarray, experiment: Experiment) -> float:
    """Of the mean of the scores, by cluster. It takes the policies as given."""
    sums = np.bincount(_units(experiment), scores - scores.mean())
    return float(np.sqrt(len(sums) * sums.var(ddof=1)) / len(scores))


def _units(experiment: Experiment) -> np.ndarray:
    return pd.factorize(experiment.table[experiment.cluster or "customer_id"])[0]


def _chances(experiment: Experiment) -> np.ndarray:
    """(rows,) the share of each row's stratum that got its arm."""
    table = experiment.table
    stratum = table[experiment.stratum] if experiment.stratum else np.zeros(len(table))
    levels = table["level"]
    return (levels.groupby([stratum, levels]).transform("size") / levels.groupby(stratum).transform("size")).to_numpy()


def _folds(experiment: Experiment, seed: int) -> Iterator[np.ndarray]:
    rng = np.random.default_rng(seed)
    units = _units(experiment)
    for _ in range(_REPEATS if len(units) < _SMALL_EXPERIMENT else 1):
        fold = rng.permutation(units.max() + 1)[units] % _FOLDS
        yield from (fold == place for place in range(_FOLDS))
