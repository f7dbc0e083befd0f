"""Weighting a fold's candidates on its validation rows, once they have learnt from all the others."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import chain

import numpy as np
import pandas as pd

from coarse_spark.core import Array
from coarse_spark.estimate.candidates.effects import Comparison
from coarse_spark.estimate.candidates.interface import CurveModel, compared_effects
from coarse_spark.estimate.candidates.stacking import stack
from coarse_spark.estimate.comparisons import comparisons_of
from coarse_spark.estimate.outcome import precision_of
from coarse_spark.estimate.plan import shard_rows
from coarse_spark.estimate.propensity import kinds_of
from coarse_spark.estimate.rows import Rows, Setup, balancing_weights
from coarse_spark.estimate.shard_model import ShardModel

_BATCH_ROWS = 16_384  # predicted at a time, which bounds the memory


def validated_weights(
    setup: Setup, models: Sequence[ShardModel], frames: Iterable[pd.DataFrame]
) -> list[dict[str, float]] | None:
    """Stack the candidates of each of one fold's models.

    Args:
        setup: The settings of every shard.
        models: The fold's models, the last of which has learnt the most.
        frames: Its validation rows, in random order. At most a shard's worth are read.

    Returns:
        Each model's weights by name, or None if the rows lack a type or the control group, as a few clusters may.
    """
    design = setup.design
    best = models[-1]
    frames = iter(frames)
    first = next(frames, None)
    if first is None:
        return None
    rows = Rows.gathered(chain([first], frames), setup, most=shard_rows(setup))
    batches = [rows.at(slice(start, start + _BATCH_ROWS)) for start in range(0, len(rows.arm), _BATCH_ROWS)]
    clusters = np.unique(rows.unit, return_inverse=True)[1] if setup.clustered else None
    expected = np.concatenate([best.outcome.predict(setup, batch) for batch in batches])
    expected += design.shares @ best.average_effects
    comparisons = _comparisons(setup, best, rows, rows.outcome.clip(*best.outcome.training_range) - expected)
    if not all(comparison.has_both_groups for comparison in comparisons):
        return None

    def effects_of(candidate: CurveModel) -> list[Array]:
        at_arms = np.hstack([candidate.predict(design, np.asfortranarray(batch.features)) for batch in batches])
        return compared_effects(design, comparisons, at_arms)

    precision = precision_of(best.outcome.family, expected)
    weights = []
    for model in models:
        effects = {name: effects_of(candidate) for name, candidate in model.candidates.items()}
        weights.append(stack(comparisons, effects, setup.concentrations, precision, clusters))
    return weights


def _comparisons(setup: Setup, model: ShardModel, rows: Rows, residual: Array) -> list[Comparison]:
    """Set each type beside the control group, with the shape that it has in this fold."""
    design = setup.design
    weights = balancing_weights(setup, rows, model.propensity.chances(setup, rows))
    _, kind = kinds_of(design.untested(rows.features))
    comparisons = comparisons_of(replace(setup, auto=()), rows, residual, weights, kind, clusters=None)
    return [replace(rows, curve=model.additive.fitted_curve(design, d)) for d, rows in enumerate(comparisons)]
