"""Sending many features to Python as one array column, which Spark converts to Arrow in half the time."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

PACKED = "packed"  # the array's name
FEWEST_PACKED = 16  # columns; fewer do not repay the unpacking
_CHUNK_ROWS = 1_024  # transposed at a time, in the processor's cache


def unpacked(names: Sequence[str], frame: pd.DataFrame) -> pd.DataFrame:
    """Take the packed columns out of their array.

    Args:
        names: The packed columns' names, in the array's order. There may be none.
        frame: Rows as they reach Python.

    Returns:
        Those columns in single precision, and then `frame`'s others.
    """
    if not names:
        return frame
    arrays = frame[PACKED].to_numpy()
    columns = np.empty((len(names), len(frame)), dtype=np.float32)
    for start in range(0, len(frame), _CHUNK_ROWS):
        rows = slice(start, start + _CHUNK_ROWS)
        columns[:, rows] = np.concatenate(arrays[rows]).reshape(-1, len(names)).T
    by_name = dict(zip(names, columns, strict=True))
    others = {name: frame[name] for name in frame.columns if name != PACKED}
    return pd.DataFrame(by_name | others, index=frame.index, copy=False)
