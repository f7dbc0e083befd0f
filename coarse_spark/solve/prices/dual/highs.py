"""Small integer programmes, by SciPy's HiGHS."""

from collections.abc import Sequence
from typing import Any

from coarse_spark.core import Array

_MOST_NODES = 2_000  # bounds the time in a way that every rerun repeats


def maximise(gains: Array, rows: Sequence[tuple[Any, Any, Any]], is_whole: Array, gap: float) -> Array | None:
    """Maximise `gains @ x` over values of x from 0 to 1.

    Args:
        gains: (V,), what each variable earns.
        rows: The constraints, each as a (C, V) matrix and the lower and upper bounds of `matrix @ x`.
        is_whole: (V,), 1 for each variable that must be 0 or 1.
        gap: How far the result may fall short of the optimum, as a share of it.

    Returns:
        The (V,) values, or None if none were found that meet the constraints.
    """
    from scipy.optimize import Bounds, LinearConstraint, milp  # slow to import

    constraints = [LinearConstraint(matrix, lower, upper) for matrix, lower, upper in rows]
    options = {"mip_rel_gap": gap, "node_limit": _MOST_NODES}
    return milp(-gains, constraints=constraints, integrality=is_whole, bounds=Bounds(0, 1), options=options).x
