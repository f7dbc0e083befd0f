"""Whether new customers are like those of the experiment: in their categories, their units and their gaps."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from coarse_spark.core import Array
from coarse_spark.data.features import Features
from coarse_spark.data.specs.text import TREE_CATEGORIES
from coarse_spark.data.values import numbers, texts
from coarse_spark.errors import listing

CHECKED_ROWS = 20_000  # enough to see any share that matters
_QUANTILES = (0.005, 0.25, 0.5, 0.75, 0.995)
# Rises in the share of customers that are worth a warning. Ordinary weeks differ by less.
_NEW_VALUES, _MORE_GAPS, _OUT_OF_RANGE = 0.02, 0.15, 0.2
_LATER_DATES = 0.9  # dates move on, so only a wholesale change counts
_SHRUNK, _FEWEST_ROWS = 8, 50  # a spread this many times narrower, among this many rows, suggests other units


@dataclass(frozen=True)
class Spread:
    """One column in the experiment."""

    gaps: float  # the share that is empty
    unlisted: float = 0.0  # the share in categories too rare to be listed
    quantiles: tuple[float, ...] = ()  # of a number


def profile_of(features: Features, sample: pd.DataFrame, costs: Mapping[str, Array]) -> dict[str, Spread]:
    """`sample` holds `Features.columns`, and `costs` the cost columns of the same rows."""
    profile = {name: _spread(values) for name, values in costs.items()}
    for name, alias in zip(features.names, features.aliases, strict=True):
        values = sample[alias].to_numpy(float)
        if name in features.categories:
            gaps = float(np.isnan(values).mean())
            profile[name] = Spread(gaps, float(np.isnan(features.coded(name, values)).mean()) - gaps)
        else:
            profile[name] = _spread(values)
    return profile


def drift_warnings(features: Features, profile: Mapping[str, Spread], frame: pd.DataFrame) -> list[str]:
    """Of some new customers, with those of the columns that `frame` has."""
    features = Features(tuple(spec for spec in features.specs if spec.name in frame))
    found = []
    columns = dict(zip(features.names, features.pandas_columns(frame).values(), strict=True))
    columns |= {name: numbers(frame[name]) for name in profile if name in frame and name not in columns}
    for name, values in columns.items() if len(frame) else ():
        before, gaps = profile.get(name), np.isnan(values)
        if before and _exceeds(gaps, before.gaps, _MORE_GAPS):
            found.append(
                f"{name!r} is empty for {gaps.mean():.0%} of these customers, against {before.gaps:.0%} in the "
                "experiment."
            )
        if name in features.categories:
            is_new = np.isnan(features.coded(name, values)) & ~gaps
            # A policy of version 1 has no profile, and lists all the categories only if they are few.
            rare = before.unlisted if before else float(len(features.categories[name]) >= TREE_CATEGORIES)
            if is_new.mean() > rare + _NEW_VALUES and (not rare or _exceeds(is_new, rare, _NEW_VALUES)):
                new = pd.Series(texts(frame[name])[is_new]).value_counts().index
                found.append(
                    f"{name!r} has values that the experiment did not see, for {is_new.mean():.0%} of these customers: "
                    f"{listing(new, 5)}. It knows {listing(features.categories[name], 5)}, and takes the rest for gaps."
                )
        elif before and before.quantiles and _is_rescaled(values[~gaps], before.quantiles, name in features.dates):
            ours, theirs = (
                f"{low:.6g} to {high:.6g}"
                for low, *_, high in (np.quantile(values[~gaps], _QUANTILES), before.quantiles)
            )
            found.append(f"{name!r} runs from about {ours} for these customers, against {theirs} in the experiment.")
    return [f"{finding} Their offers may be wrong. Record it as in the experiment, or fit again." for finding in found]


def _spread(values: Array) -> Spread:
    known = values[~np.isnan(values)]
    return Spread(
        float(np.isnan(values).mean()), 0.0, tuple(np.quantile(known, _QUANTILES).tolist()) if len(known) else ()
    )


def _exceeds(flags: Array, share: float, rise: float) -> bool:
    """By `rise`, and by more than chance gives a few rows: Chernoff's bound puts it below one in a thousand."""
    found, bar = np.clip(flags.mean(), 1e-9, 1 - 1e-9), min(share + rise, 0.99)
    divergence = found * np.log(found / bar) + (1 - found) * np.log((1 - found) / (1 - bar))
    return bool(found > bar and len(flags) * divergence > np.log(1_000))


def _is_rescaled(values: Array, quantiles: tuple[float, ...], is_date: bool) -> bool:
    if not len(values):
        return False
    lowest, lower, _, upper, highest = quantiles
    if _exceeds((values < lowest) | (values > highest), 0.01, _LATER_DATES if is_date else _OUT_OF_RANGE):
        return True
    if is_date or len(values) < _FEWEST_ROWS:
        return False
    ends = np.quantile(values, _QUANTILES)
    return bool(
        0 < _SHRUNK * (ends[-1] - ends[0]) < highest - lowest and _SHRUNK * (ends[3] - ends[1]) <= upper - lower
    )
