"""Fitted functions of the features, (N, features) -> (N,), in forms that JSON can hold."""

import base64
import pickle
import zlib
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from coarse_spark.core.curves import Array
from coarse_spark.estimate.regression.terms import Shared, Term, expand
from coarse_spark.estimate.regression.trees import Trees

_SHARED_CELLS = 1_000_000  # 8 MB of work that later terms may use again


@dataclass
class Product:
    """The product of two terms, which models an interaction between their features."""

    first: Term
    second: Term

    def __call__(self, features: Array, shared: Shared | None = None) -> Array:
        return self.first(features, shared) * self.second(features, shared)


@dataclass
class Pickled:
    """Another library's fitted estimator, which only pickle can store. It is unpickled on first use."""

    terms: list[Term]
    pickled: str

    @classmethod
    def of(cls, terms: list[Term], estimator: Any) -> "Pickled":
        """Store a fitted estimator, compressed, with the terms that make its input columns."""
        return cls(terms, base64.b64encode(zlib.compress(pickle.dumps(estimator, protocol=4), 1)).decode())

    @cached_property
    def _estimator(self) -> Any:
        data = base64.b64decode(self.pickled)
        if not data.startswith(pickle.PROTO):  # version 1 did not compress
            data = zlib.decompress(data)
        return pickle.loads(data)

    def __call__(self, features: Array) -> Array:
        return self._estimator.predict(expand(self.terms, features))

    def __getstate__(self) -> dict[str, Any]:
        return {"terms": self.terms, "pickled": self.pickled}


def softmax(scores: Array) -> Array:
    """Turn (N, A) logarithms of odds into (N, A) chances, which add up to 1 in each row."""
    odds = np.exp(scores - scores.max(axis=1, keepdims=True))
    return odds / odds.sum(axis=1, keepdims=True)


@dataclass
class Predictor:
    """A constant plus a weighted sum of parts."""

    constant: float = 0.0
    parts: list[tuple[float, Term | Product | Trees | Pickled]] = field(default_factory=list)

    def __call__(self, features: Array) -> Array:
        total = np.full(len(features), float(self.constant))
        shared: Shared = {}
        for weight, part in self.parts:
            if len(shared) * len(features) > _SHARED_CELLS:
                shared.clear()
            total += weight * (part(features, shared) if isinstance(part, Term | Product) else part(features))
        return total

    def plus(self, other: "Predictor", times: float) -> "Predictor":
        """Return the predictor `self + times * other`. If `times` is 0, it has none of the other's parts."""
        scaled = [(float(times * weight), part) for weight, part in other.parts] if times else []
        return Predictor(float(self.constant + times * other.constant), self.parts + scaled)
