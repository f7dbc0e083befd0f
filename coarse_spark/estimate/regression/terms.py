"""Smooth, standardised terms of the features, for the learners that cannot take gaps or categories as they are."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from statistics import NormalDist
from typing import Any

import numpy as np

from coarse_spark.core import reading
from coarse_spark.core.bins import Interpolation
from coarse_spark.core.curves import Array
from coarse_spark.core.reading import Json

_KNOTS = np.linspace(0.005, 0.995, 17)  # the ends clip outliers
_NORMAL_SCORES = np.linspace(-2.6, 2.6, 14)
_NORMAL_KNOTS = [NormalDist().cdf(score) for score in _NORMAL_SCORES]
# For each kind of term of a number: what it is a function of, and that function.
_SHAPES: dict[str, tuple[str, Callable[[Array], Array]]] = {
    "value": ("value", lambda x: x),
    "square": ("value", np.square),
    "rank": ("rank", lambda x: x),
    "rank_square": ("rank", np.square),
    "normal": ("normal", lambda z: z),
    "normal_square": ("normal", np.square),
    "normal_cube": ("normal", lambda z: z * (z * z - 3)),
}
_FEWEST_ROWS = 20  # that a term must set apart
_MOST_CATEGORIES = 30  # of one feature; the trees see the rest
_SHAPING_ROWS = 20_000  # enough to place the knots
_CHUNK_ROWS = 8_192  # expanded at a time, to stay in the processor's cache
_FEWEST_RANK_KNOTS = 5  # distinct ones, for a number to get terms in its rank
# Where there are too many terms, those worth least are dropped.
_WORTH = {"value": 1.0, "normal": 1.0, "rank": 0.6, "rank_square": 0.3, "square": 0.2}
_WORTH_PER_SHARE = 6  # an indicator's worth, over the share of the rows on its rarer side
_MOST_INDICATOR_WORTH = 0.9  # less than a number's value is worth
_INDICATOR_KINDS = ("missing", "category")
LINEAR_KINDS = ("value", "missing", "category")

Shared = dict[tuple[int, str, tuple[float, ...]], Array]  # what terms are functions of, by feature and knots


@dataclass(frozen=True)
class Term:
    """One function of one feature, less `centre` and over `scale`. A gap in a number gives 0."""

    feature: int
    kind: str  # value, square, rank, rank_square, missing, category, or a polynomial in the normal score
    knots: list[float]  # the feature's quantiles, or a category's code
    centre: float = 0.0
    scale: float = 1.0

    def __call__(self, features: Array, shared: Shared | None = None) -> Array:
        """Evaluate the term: (N, features) -> (N,). Terms of the same `features` may share their work in `shared`."""
        values = features[:, self.feature]
        if shared is None:
            shared = {}
        if self.kind == "missing":
            raw = np.isnan(values)
        elif self.kind == "category":
            raw = values == self.knots[0]
        else:
            base, shape = _SHAPES[self.kind]
            knots = tuple(self.knots)
            key = (self.feature, base, knots)
            if key not in shared:
                shared[key] = _base(values, base, knots)
            raw = shape(shared[key])
        standard = raw - self.centre
        standard *= 1 / self.scale
        standard[np.isnan(standard)] = 0
        return standard

    def standardised(self, features: Array) -> "Term | None":
        """Return this raw term with mean 0 and variance 1 on (N, features) rows, or None if it is constant there."""
        values = self(features)
        if self.kind not in _INDICATOR_KINDS:
            values = values[~np.isnan(features[:, self.feature])]
        if values.min() == values.max():
            return None
        return Term(self.feature, self.kind, self.knots, float(values.mean()), float(values.std()))

    def to_json(self) -> Json:
        """Return the stored form."""
        return {
            "feature": self.feature,
            "kind": self.kind,
            "knots": self.knots,
            "centre": self.centre,
            "scale": self.scale,
        }

    @classmethod
    def from_json(cls, stored: Json) -> "Term":
        """Read what `to_json` gave."""
        return cls(
            feature=reading.whole(stored["feature"]),
            kind=reading.text(stored["kind"]),
            knots=reading.numbers(stored["knots"]),
            centre=reading.number(stored["centre"]),
            scale=reading.number(stored["scale"]),
        )


def _base(values: Array, base: str, knots: tuple[float, ...]) -> Array:
    """Turn (N,) values into their clipped distance from the middle knot, their rank from -1 to 1, or normal score."""
    if base == "value":
        return np.clip(values.astype(float), knots[0], knots[-1]) - knots[len(knots) // 2]
    return _interpolation(knots, base)(values)


@lru_cache(maxsize=10_000)
def _interpolation(knots: tuple[float, ...], base: str) -> Interpolation:
    return Interpolation(np.array(knots), _NORMAL_SCORES if base == "normal" else np.linspace(-1, 1, len(knots)))


def choose_terms(features: Array, categorical: list[int], normal: tuple[str, ...] = ()) -> list[Term]:
    """Choose the terms that these rows can support.

    Args:
        features: (N, features). Only the first `_SHAPING_ROWS` are read.
        categorical: The features that hold category codes.
        normal: Kinds of term in the normal score. If any are given, numbers get those and no others.

    Returns:
        The standardised terms, in the order of their features.
    """
    features = np.asfortranarray(features[:_SHAPING_ROWS])
    terms = []
    for index, values in enumerate(features.T):
        known = values[~np.isnan(values)]
        if _FEWEST_ROWS <= len(known) <= len(values) - _FEWEST_ROWS:
            terms.append(Term(index, "missing", []))
        distinct, counts = np.unique(known, return_counts=True)
        if index in categorical or len(distinct) == 2:
            most = _MOST_CATEGORIES if len(distinct) > 2 else 1  # one indicator tells two values apart
            common = np.argsort(-counts, kind="stable")[:most]
            terms += [Term(index, "category", [float(distinct[i])]) for i in common if counts[i] >= _FEWEST_ROWS]
        elif normal and len(known) >= _FEWEST_ROWS:
            knots = np.quantile(known, _NORMAL_KNOTS).tolist()
            highest_degree = len(set(knots)) - 1
            terms += [Term(index, kind, knots) for kind in normal[:highest_degree]]
        elif len(known) >= _FEWEST_ROWS:
            knots = np.unique(np.quantile(known, _KNOTS)).tolist()
            kinds = ["value", "square"]
            if len(knots) >= _FEWEST_RANK_KNOTS:
                kinds += ["rank", "rank_square"]
            terms += [Term(index, kind, knots) for kind in kinds]
    standardised = [term.standardised(features) for term in terms]
    return [term for term in standardised if term is not None]


def most_useful(terms: list[Term], most: int) -> list[Term]:
    """Keep at most `most` terms, in their order. Rare categories and the later shapes of each number go first."""
    best_first = sorted(range(len(terms)), key=lambda place: -_worth(terms[place]))
    return [terms[place] for place in sorted(best_first[:most])]


def _worth(term: Term) -> float:
    if term.kind in _WORTH:
        return _WORTH[term.kind]
    rarer_share = min(term.centre, 1 - term.centre)  # an indicator's centre is its share of the rows
    return min(_MOST_INDICATOR_WORTH, _WORTH_PER_SHARE * rarer_share)


def expand(terms: list[Term], features: Array, dtype: Any = np.float32) -> Array:
    """Evaluate the terms, a chunk of rows at a time: (N, features) -> (N, terms) of this `dtype`."""
    expanded = np.empty((len(features), len(terms)), dtype=dtype)
    for start in range(0, len(features), _CHUNK_ROWS):
        rows = slice(start, start + _CHUNK_ROWS)
        expanded[rows] = expand_by_column(terms, features[rows], np.result_type(dtype, np.float32))
    return expanded


def expand_by_column(terms: list[Term], features: Array, dtype: Any = np.float64) -> Array:
    """What `expand` gives, with each term's values together in memory."""
    expanded = np.empty((len(terms), len(features)), dtype)
    features = np.asfortranarray(features)
    shared: Shared = {}
    for place, term in enumerate(terms):
        if term.feature != terms[place - 1].feature:
            shared.clear()
        expanded[place] = term(features, shared)
    return expanded.T
