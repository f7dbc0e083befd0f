"""Finding the features whose whole numbers are codes in no order, such as departments.

Where a number has an order, neighbouring values have more alike outcomes and effects than distant ones. Codes differ
from their neighbours as much as from any others (von Neumann's ratio, less the sampling noise).
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from coarse_spark.config.experiment import ExperimentSpec
from coarse_spark.core import Array, Design
from coarse_spark.data.features import Features
from coarse_spark.errors import listing

_FEWEST_CODES = 12  # trees set fewer apart as they stand, and a smooth curve through fewer can look like no order
_FEWEST_ROWS = 2  # of a code on each side of a comparison, for a variance
_LEAST_COVERED = 0.8  # of the rows lie in codes that can be measured; as categories, the others would be lost
_FALSE_ALARMS = 1e-3  # bounds the chance, for all features together, that noise passes for differences
_ALLOWED_JUMPS = 3  # between neighbours; an ordered number may have a special value or a threshold
_OVERLAP = 1.5  # how much the variance of a sum of squared jumps grows, as each shares a code with the next
_LEAST_DISORDER = 0.5  # neighbours' variance over that of all codes: near 0 with an order, and 1 without


@dataclass(frozen=True)
class _ByCode:
    """An estimate for each of J codes, in their order, and its sampling variance. NaN marks too few rows."""

    means: Array
    variances: Array

    def measured(self) -> "_ByCode":
        """Only the codes that have an estimate."""
        is_measured = self.variances > 0
        return _ByCode(self.means[is_measured], self.variances[is_measured])

    def disorder(self) -> float:
        """The true variance between neighbouring codes, as a share of that between any two."""
        weights = 1 / (self.variances + np.median(self.variances))
        deviations = self.means - np.average(self.means, weights=weights)
        between_any = np.average(deviations**2 - self.variances, weights=weights)
        excess = np.diff(self.means) ** 2 - self.variances[1:] - self.variances[:-1]
        between_neighbours = np.average(excess / 2, weights=np.minimum(weights[1:], weights[:-1]))
        return float(between_neighbours / between_any) if between_any > 0 else 0.0

    def has_no_order(self, level: float) -> bool:
        """Whether many neighbours differ beyond chance at this significance level, and as much as distant codes."""
        if len(self.means) < _FEWEST_CODES:
            return False
        jumps = np.diff(self.means) ** 2 / (self.variances[1:] + self.variances[:-1])
        jumps = np.sort(jumps)[:-_ALLOWED_JUMPS]
        return chdtrc(len(jumps) / _OVERLAP, jumps.sum() / _OVERLAP) < level and self.disorder() > _LEAST_DISORDER

    def has_an_order(self, level: float) -> bool:
        """Whether the codes differ beyond chance at this significance level, and neighbours are alike."""
        if len(self.means) < _FEWEST_CODES:
            return False
        deviations = self.means - np.average(self.means, weights=1 / self.variances)
        differ = chdtrc(len(self.means) - 1, np.sum(deviations**2 / self.variances)) < level
        return differ and self.disorder() <= _LEAST_DISORDER


def unordered_codes(sample: pd.DataFrame, features: Features, design: Design, experiment: ExperimentSpec) -> list[str]:
    """Find the features that should be learnt as categories, unless the config lists those.

    A feature must be found with each fold left out in turn. So a fold's models use it as categories only where
    their own training rows call for that, and the outcomes that value them were not needed for the choice.

    Args:
        sample: `Survey.sample`.
        features: The features that a policy may target on.
        design: The experiment's arms.
        experiment: How it was stated.

    Returns:
        The features' names.
    """
    sample = sample[sample["arm"] >= 0]
    numbers = {
        spec.name: sample[alias].to_numpy(float)
        for spec, alias in zip(features.specs, features.aliases, strict=True)
        if spec.kind == "number"
    }
    costs = experiment.cost_columns
    amounts = [*costs, *experiment.needs().numbers, experiment.weight]
    candidates = [name for name, values in numbers.items() if name not in amounts and _may_be_codes(values)]
    if experiment.categories is not None or not candidates:
        return []

    outcome = sample["outcome"].to_numpy(float)
    arm = sample["arm"].to_numpy()
    unit = sample["unit"].to_numpy()
    outcome = outcome - pd.Series(outcome).groupby(arm).transform("mean").to_numpy()
    rows = pd.DataFrame({"unit": unit, "arm": arm, "outcome": outcome, "residual": _residual(outcome, numbers)})
    level = _FALSE_ALARMS / (len(candidates) * (len(design.curves) + 1))
    found = []
    for name in candidates:
        # A unit's rows are alike, whatever their code, so only one of them counts for it.
        coded = rows.assign(code=numbers[name]).dropna().drop_duplicates(["unit", "code"])
        training_rows = (coded[coded["unit"] % experiment.folds != fold] for fold in range(experiment.folds))
        if all(_are_unordered(part, design, level) for part in training_rows):
            found.append(name)
    return found


def codes_warning(found: list[str]) -> str:
    """Say that these features were taken for codes, and how to state that or to deny it."""
    return (
        f"The whole numbers in {listing(found)} are learnt as categories, as outcomes or effects differ as much "
        f"between neighbouring values as between distant ones. If they are codes, set experiment.categories: "
        f"[{', '.join(found)}]. If they are amounts, set experiment.categories: []."
    )


def _may_be_codes(values: Array) -> bool:
    """Whether (N,) values are whole numbers, with enough distinct ones, most of which repeat."""
    values = values[~np.isnan(values)]
    if (values != np.rint(values)).any():
        return False
    _, counts = np.unique(values, return_counts=True)
    repeated = counts[counts >= 2 * _FEWEST_ROWS]
    return len(repeated) >= _FEWEST_CODES and repeated.sum() >= _LEAST_COVERED * len(values)


def _residual(outcome: Array, numbers: dict[str, Array]) -> Array:
    """The (N,) outcome less what a line in the ranks of the (N,) numbers explains, which makes effects less noisy."""
    ranks = pd.DataFrame(numbers).rank(pct=True)
    terms = (ranks - ranks.mean()).fillna(0).to_numpy()
    slopes = np.linalg.solve(terms.T @ terms + np.eye(len(numbers)), terms.T @ outcome)  # a slight ridge
    return outcome - terms @ slopes


def _are_unordered(rows: pd.DataFrame, design: Design, level: float) -> bool:
    """Whether some type's effects are in no order of `code`; or else the outcomes are, and no effects have one."""
    if rows.empty:
        return False
    values, code = np.unique(rows["code"], return_inverse=True)
    arm = rows["arm"].to_numpy()
    residual = rows["residual"].to_numpy()

    def among(is_chosen: Array) -> _ByCode:
        return _means(residual[is_chosen], code[is_chosen], len(values))

    baseline = among(arm == design.baseline)
    effects = []
    for d in range(len(design.curves)):
        treated = among(design.offer_types[arm] == d)
        effects.append(_ByCode(treated.means - baseline.means, treated.variances + baseline.variances).measured())
    if any(effect.has_no_order(level) for effect in effects):
        return True
    outcomes = _means(rows["outcome"].to_numpy(), code, len(values)).measured()
    return outcomes.has_no_order(level) and not any(effect.has_an_order(level) for effect in effects)


def _means(values: Array, code: Array, codes: int) -> _ByCode:
    """The mean of (N,) values for each of their (N,) codes, which are numbered from 0 to below `codes`."""
    counts = np.bincount(code, minlength=codes)
    sizes = np.where(counts >= _FEWEST_ROWS, counts, np.nan)
    means = np.bincount(code, values, codes) / sizes
    squares = np.bincount(code, (values - means[code]) ** 2, codes)
    pooled = np.nansum(squares) / max(np.nansum(sizes - 1), 1)
    # A code's own variance is too small by chance where its rows are few, and the pooled one where it varies more.
    return _ByCode(means, np.maximum(squares / (sizes - 1), pooled) / sizes)
