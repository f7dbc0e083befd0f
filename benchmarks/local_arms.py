"""Rows' arms as data/experiments/row_arms.py reads them, for a tidy pandas table. A row without one has no level."""

import numpy as np
import pandas as pd

from coarse_spark.config.experiment import NO_OFFER_LEVEL, ON_LEVEL, ExperimentSpec
from coarse_spark.core.design import NO_TYPE


def level_vectors(table: pd.DataFrame, experiment: ExperimentSpec) -> pd.DataFrame:
    """Each row's level of each type, with 0 where the type is left out."""
    if experiment.level_by_type:
        return pd.DataFrame(
            {name: table[experiment.level_by_type[name]].astype(float) for name in experiment.stated_offers}
        )
    level = table[experiment.level].astype(float) if experiment.level else pd.Series(ON_LEVEL, table.index)
    if not experiment.offer:
        return pd.DataFrame(dict.fromkeys(experiment.stated_offers, level))
    vectors = {}
    for name in experiment.stated_offers:
        is_named = table[experiment.offer] == name
        is_on_off = not level[is_named].fillna(NO_OFFER_LEVEL).any()
        vectors[name] = np.where(is_named, ON_LEVEL if is_on_off else level, NO_OFFER_LEVEL)
    return pd.DataFrame(vectors, table.index)


def _equal_to(vectors: pd.DataFrame, levels: dict[str, float]) -> np.ndarray:
    return (vectors.to_numpy() == [levels.get(name, NO_OFFER_LEVEL) for name in vectors]).all(axis=1)


def tested_bundles(table: pd.DataFrame, experiment: ExperimentSpec) -> list[dict[str, float]]:
    """The distinct vectors with several types, other than the baseline; then, beside business as usual, no offer."""
    vectors = level_vectors(table, experiment)
    several = vectors[((vectors != 0).sum(axis=1) > 1) & ~_equal_to(vectors, experiment.baseline_levels)]
    bundles = [row[row != 0].to_dict() for _, row in several.drop_duplicates().iterrows()]
    bundles.sort(key=lambda bundle: (" + ".join(bundle), list(bundle.values())))
    if experiment.baseline and _equal_to(vectors, {}).any():
        bundles.append(experiment.baseline.withdrawn)
    return bundles


def as_tested(table: pd.DataFrame, experiment: ExperimentSpec) -> ExperimentSpec:
    """The design, less the type of business as usual if no other level of it was tested."""
    if not experiment.baseline:
        return experiment
    d = list(experiment.offers).index(experiment.baseline.name)
    return experiment if (arms(table, experiment)["offer_type"] == d).any() else experiment.without_baseline_type()


def arms(table: pd.DataFrame, experiment: ExperimentSpec) -> pd.DataFrame:
    """Each row's `offer_type` and `level`."""
    vectors = level_vectors(table, experiment)
    rows = pd.DataFrame(
        {"offer_type": (vectors.to_numpy() != 0).argmax(axis=1), "level": vectors.sum(axis=1, skipna=False)}
    )
    for d, bundle in enumerate(tested_bundles(table, experiment), start=len(experiment.offers)):
        rows.loc[_equal_to(vectors, bundle)] = d, ON_LEVEL
    rows.loc[_equal_to(vectors, experiment.baseline_levels)] = NO_TYPE, NO_OFFER_LEVEL
    return rows
