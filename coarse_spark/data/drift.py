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
_NEW_VALUES = 0.02
_MORE_GAPS = 0.15
_OUT_OF_RANGE = 0.2
_LATER_DATES = 0.9  # dates move on, so only a wholesale change counts
_OUTSIDE_QUANTILES = 0.01  # the share of the experiment that lies beyond the first and last of _QUANTILES
# A spread this many times narrower, among at least this many rows, suggests other units.
_SHRUNK = 8
_FEWEST_ROWS = 50
_FALSE_ALARM_ONE_IN = 1_000  # how rarely chance alone may take a share over its threshold
# These keep shares off 0 and 1, where the divergence's logarithms are infinite.
_SHARE_MARGIN = 1e-9
_HIGHEST_THRESHOLD = 0.99
_MOST_LISTED = 5  # categories in a warning


@dataclass(frozen=True)
class Spread:
    """How one column was distributed in the experiment."""

    gaps: float  # the share that is empty
    unlisted: float = 0.0  # the share in categories too rare to be listed
    quantiles: tuple[float, ...] = ()  # of a number


def profile_of(features: Features, sample: pd.DataFrame, costs: Mapping[str, Array]) -> dict[str, Spread]:
    """Record the experiment's distributions, for new customers to be compared with.

    Args:
        features: The model's features.
        sample: N rows of the experiment, with the columns that `Features.columns` gives.
        costs: The cost columns of the same rows, each (N,), by name.

    Returns:
        The distribution of each cost column and feature, by name.
    """
    profile = {name: _spread(values) for name, values in costs.items()}
    for name, alias in zip(features.names, features.aliases, strict=True):
        values = sample[alias].to_numpy(float)
        if name in features.categories:
            gaps = float(np.isnan(values).mean())
            uncoded = float(np.isnan(features.coded(name, values)).mean())  # gaps and rare categories
            profile[name] = Spread(gaps, uncoded - gaps)
        else:
            profile[name] = _spread(values)
    return profile


def drift_warnings(features: Features, profile: Mapping[str, Spread], frame: pd.DataFrame) -> list[str]:
    """Compare some new customers with those of the experiment.

    Args:
        features: The model's features.
        profile: What `profile_of` gave for the experiment.
        frame: The new customers. Only the columns that it has are compared.

    Returns:
        A warning for each column that has more missing values, new categories, or another range.
    """
    features = Features(tuple(spec for spec in features.specs if spec.name in frame))
    columns = dict(zip(features.names, features.pandas_columns(frame).values(), strict=True))
    columns |= {name: numbers(frame[name]) for name in profile if name in frame and name not in columns}
    if not len(frame):
        return []

    findings = []
    for name, values in columns.items():
        before = profile.get(name)
        gaps = np.isnan(values)
        if before and _exceeds(gaps, before.gaps, _MORE_GAPS):
            findings.append(
                f"{name!r} is empty for {gaps.mean():.0%} of these customers, against {before.gaps:.0%} in the "
                "experiment."
            )
        if name in features.categories:
            categories = features.categories[name]
            is_new = np.isnan(features.coded(name, values)) & ~gaps
            unlisted = _unlisted_share(before, categories)
            # Chance is allowed for only where the experiment had unlisted categories too.
            if is_new.mean() > unlisted + _NEW_VALUES and (not unlisted or _exceeds(is_new, unlisted, _NEW_VALUES)):
                new = pd.Series(texts(frame[name])[is_new]).value_counts().index
                findings.append(
                    f"{name!r} has values that the experiment did not see, for {is_new.mean():.0%} of these customers: "
                    f"{listing(new, _MOST_LISTED)}. It knows {listing(categories, _MOST_LISTED)}, and takes the rest "
                    "for gaps."
                )
        elif before and before.quantiles and _is_rescaled(values[~gaps], before.quantiles, name in features.dates):
            new_range = _range_text(np.quantile(values[~gaps], _QUANTILES))
            old_range = _range_text(before.quantiles)
            findings.append(
                f"{name!r} runs from about {new_range} for these customers, against {old_range} in the experiment."
            )
    advice = "Their offers may be wrong. Record it as in the experiment, or fit again."
    return [f"{finding} {advice}" for finding in findings]


def _unlisted_share(before: Spread | None, categories: tuple[str, ...]) -> float:
    """The share of the experiment that was, or may have been, in categories too rare to be listed."""
    if before:
        return before.unlisted
    # A policy of version 1 has no profile, and lists all the categories only if they are few.
    return 1.0 if len(categories) >= TREE_CATEGORIES else 0.0


def _range_text(quantiles: Array | tuple[float, ...]) -> str:
    return f"{quantiles[0]:.6g} to {quantiles[-1]:.6g}"


def _spread(values: Array) -> Spread:
    """The distribution of (N,) numbers, in which NaN is a missing value."""
    known = values[~np.isnan(values)]
    gaps = float(np.isnan(values).mean())
    quantiles = tuple(np.quantile(known, _QUANTILES).tolist()) if len(known) else ()
    return Spread(gaps, 0.0, quantiles)


def _exceeds(flags: Array, share: float, rise: float) -> bool:
    """Whether the share of true `flags`, (N,), is over `share` + `rise`, by more than chance gives a few rows.

    By Chernoff's bound that chance is at most exp(-N * divergence), with the Kullback-Leibler divergence of the
    observed share from the threshold.
    """
    observed = np.clip(flags.mean(), _SHARE_MARGIN, 1 - _SHARE_MARGIN)
    threshold = min(share + rise, _HIGHEST_THRESHOLD)
    divergence = observed * np.log(observed / threshold) + (1 - observed) * np.log((1 - observed) / (1 - threshold))
    return bool(observed > threshold and len(flags) * divergence > np.log(_FALSE_ALARM_ONE_IN))


def _is_rescaled(values: Array, quantiles: tuple[float, ...], is_date: bool) -> bool:
    """Whether `values`, (N,) without NaN, lie outside the experiment's `quantiles` or are far narrower than they."""
    if not len(values):
        return False
    lowest, lower_quartile, _, upper_quartile, highest = quantiles
    is_outside = (values < lowest) | (values > highest)
    if _exceeds(is_outside, _OUTSIDE_QUANTILES, _LATER_DATES if is_date else _OUT_OF_RANGE):
        return True
    if is_date or len(values) < _FEWEST_ROWS:
        return False
    new_lowest, new_lower_quartile, _, new_upper_quartile, new_highest = np.quantile(values, _QUANTILES)
    range_shrank = 0 < _SHRUNK * (new_highest - new_lowest) < highest - lowest
    return bool(range_shrank and _SHRUNK * (new_upper_quartile - new_lower_quartile) <= upper_quartile - lower_quartile)
