"""Predicting with LightGBM's small trees, a column at a time.

LightGBM walks each row through each tree. Comparing whole columns is several times as fast for trees of eight leaves,
and spares the executors that score rows its import.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np

from coarse_spark.core.curves import Array

_CHUNK_ROWS = 16_384  # a chunk's columns stay in the processor's cache
_CATEGORICAL, _GAPS_GO_LEFT, _HAS_GAPS = 1, 2, 8  # bits of LightGBM's `decision_type`


class _Split(NamedTuple):
    feature: int
    threshold: float
    gaps_go_left: bool
    categories: tuple[int, ...] | None = None  # that go left

    def goes_left(self, features: Array) -> Array:
        values = features[:, self.feature]
        if self.categories is not None:
            is_left = np.zeros(max(self.categories, default=0) + 2, dtype=bool)
            is_left[list(self.categories)] = True
            return is_left[np.fmin(values, len(is_left) - 1).astype(np.intp)]
        bound = _rounded_down(self.threshold, values.dtype.type)
        return ~(values > bound) if self.gaps_go_left else values <= bound


@lru_cache(maxsize=100_000)
def _rounded_down(threshold: float, kind: Any) -> Any:
    """So that it splits single-precision values just as before."""
    with np.errstate(over="ignore"):
        bound = kind(threshold)
    return np.nextafter(bound, kind(-np.inf)) if float(bound) > threshold else bound


@dataclass
class Trees:
    """A LightGBM model, kept in LightGBM's text format. Gives (N,) raw scores, or (N, classes)."""

    text: str

    @cached_property
    def _trees(self) -> tuple[int, list[tuple[list[_Split], Array]]]:
        header, *blocks = map(_fields, self.text.partition("end of trees")[0].split("\nTree="))
        return int(header["num_tree_per_iteration"][0]), list(map(_tree, blocks))

    def __call__(self, features: Array) -> Array:
        classes, trees = self._trees
        scores = np.zeros((classes, len(features)))
        for start in range(0, len(features), _CHUNK_ROWS):
            rows = slice(start, start + _CHUNK_ROWS)
            part = np.asfortranarray(features[rows])
            sides: dict[_Split, Array] = {}
            for place, (splits, values) in enumerate(trees):
                turns = np.zeros(len(part), dtype=np.uint8)
                for split in reversed(splits):
                    if split not in sides:
                        sides[split] = split.goes_left(part).view(np.uint8)
                    turns += turns
                    turns += sides[split]
                scores[place % classes, rows] += values.take(turns)
        return scores.T if classes > 1 else scores[0]

    def __getstate__(self) -> dict[str, str]:
        return {"text": self.text}


def _fields(block: str) -> dict[str, list[str]]:
    return {key: values.split() for key, _, values in (line.partition("=") for line in block.splitlines())}


def _tree(fields: dict[str, list[str]]) -> tuple[list[_Split], Array]:
    """Its splits, and its value for each number whose bits say at which of them a row would go left."""
    splits, leaves = [], np.array(fields["leaf_value"], dtype=float)
    columns = (map(int, fields["split_feature"]), map(float, fields["threshold"]), map(int, fields["decision_type"]))
    for feature, threshold, kind in zip(*columns, strict=True):
        if kind & _CATEGORICAL:
            start, stop = map(int, fields["cat_boundaries"][int(threshold) : int(threshold) + 2])
            words = list(map(int, fields["cat_threshold"][start:stop]))
            codes = tuple(code for code in range(32 * len(words)) if words[code // 32] >> code % 32 & 1)
            splits.append(_Split(feature, 0.0, False, codes))
        else:  # a gap counts as 0 in a feature that had none in training
            splits.append(
                _Split(feature, threshold, bool(kind & _GAPS_GO_LEFT) if kind & _HAS_GAPS else threshold >= 0)
            )
    if len(splits) > 8:
        raise ValueError("a tree has more than nine leaves")
    turns = np.arange(2 ** len(splits))
    node = np.full(len(turns), 0 if splits else ~0)  # a leaf is the complement of its number
    for place, (left, right) in enumerate(zip(fields["left_child"], fields["right_child"], strict=True)):
        node = np.where(node == place, np.where(turns >> place & 1, int(left), int(right)), node)
    return splits, leaves[~node]
