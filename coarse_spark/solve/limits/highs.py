"""Small integer programmes, by SciPy's HiGHS."""

import ctypes
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

from coarse_spark.core import Array

_MOST_NODES = 2_000  # bounds the time in a way that every rerun repeats


def maximise(gains: Array, rows: Sequence[tuple[Any, Any, Any]], is_whole: Array, gap: float) -> Array | None:
    """The best values from 0 to 1, to a relative `gap`, or None. Each of `rows` is a matrix and its two bounds."""
    from scipy.optimize import Bounds, LinearConstraint, milp  # slow to import

    constraints, options = [LinearConstraint(*part) for part in rows], {"mip_rel_gap": gap, "node_limit": _MOST_NODES}
    with _standard_output_closed():
        return milp(-gains, constraints=constraints, integrality=is_whole, bounds=Bounds(0, 1), options=options).x


@contextmanager
def _standard_output_closed() -> Iterator[None]:
    """HiGHS prints from C now and then, whatever its options, and standard output belongs to --json."""
    kept, nowhere = os.dup(1), os.open(os.devnull, os.O_WRONLY)
    os.dup2(nowhere, 1)
    try:
        yield
    finally:
        with suppress(OSError, TypeError):  # Windows has no such library
            ctypes.CDLL(None).fflush(None)
        os.dup2(kept, 1)
        os.close(kept)
        os.close(nowhere)
