"""Setting each offer type's rows beside the control group's."""

from dataclasses import replace

import numpy as np

from coarse_spark.core import Array, FreeCurve
from coarse_spark.estimate.candidates.effects import Comparison, rejects_shape
from coarse_spark.estimate.rows import Rows, Setup


def comparisons_of(
    setup: Setup, rows: Rows, outcome: Array, weights: Array, kind: Array, clusters: Array | None
) -> list[Comparison]:
    """Select each type's rows and the control group's, with the curve that its arms allow.

    Args:
        setup: The arms, and which curves may be freed.
        rows: N rows.
        outcome: (N,) the values to compare.
        weights: (N,) inverse-propensity weights.
        kind: (N,) the same for customers who could have got the same arms.
        clusters: (N,) each row's cluster, if the experiment has any.

    Returns:
        A comparison for each offer type.
    """
    design = setup.design
    arm = rows.arm
    comparisons = []
    available = design.available(design.untested(rows.features))
    for d, curve in enumerate(design.curves):
        arms = design.open_arms(d)
        is_compared = np.isin(arm, [design.baseline, *arms]) & available[np.arange(len(arm)), arm]
        chosen = np.flatnonzero(is_compared & available[:, arms].any(axis=1))
        comparison = Comparison(
            curve=curve,
            places=chosen,
            outcome=outcome[chosen],
            weights=weights[chosen],
            arm=np.searchsorted([design.baseline, *arms], arm[chosen]),
            response=np.where(rows.arm[chosen] == design.baseline, 0.0, curve.response(rows.level[chosen])),
            kind=kind[chosen],
            arm_responses=design.responses[arms],
            share_of_all=design.shares[arms].sum(),
        )
        may_be_freed = d in setup.auto and not isinstance(curve, FreeCurve)
        if may_be_freed and comparison.has_both_groups and rejects_shape(comparison, clusters):
            comparison = replace(comparison, curve=design.freed([d]).curves[d])
        comparisons.append(comparison)
    return comparisons
