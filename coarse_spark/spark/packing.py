"""Sending many features to Python as one array column, which Spark converts to Arrow in half the time."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

PACKED = "packed"  # the array's name
FEWEST_PACKED = 16  # columns; fewer do not repay the unpacking
_CHUNK_ROWS = 1_024  # transposed at a time, in the processor's cache


def unpacked(names: Sequence[str], frame: pd.DataFrame) -> pd.DataFrame:
    """`frame` with these single-precision columns in place of their array, if there are any."""
    if not names:
        return frame
    arrays, columns = frame[PACKED].to_numpy(), np.empty((len(names), len(frame)), dtype=np.float32)
    for start in range(0, len(frame), _CHUNK_ROWS):
        rows = slice(start, start + _CHUNK_ROWS)
        columns[:, rows] = np.concatenate(arrays[rows]).reshape(-1, len(names)).T
    rest = {name: frame[name] for name in frame.columns if name != PACKED}
    return pd.DataFrame(dict(zip(names, columns, strict=True)) | rest, frame.index, copy=False)
