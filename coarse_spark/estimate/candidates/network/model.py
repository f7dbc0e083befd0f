"""A network whose outputs are the coefficients of each customer's curve, on the link's scale of each factor.

This is the estimator of Farrell, Liang and Misra (2021), "Deep Learning for Individual Heterogeneity". Shapes use N for
rows, A for arms, F for the family's factors and K for the patterns over the arms.
"""

from dataclasses import dataclass

import numpy as np

from coarse_spark.core import Array, Design, reading
from coarse_spark.core.reading import Json
from coarse_spark.estimate.candidates.families import FACTORS, Family, mean_of
from coarse_spark.estimate.candidates.interface import CurveModel
from coarse_spark.estimate.candidates.network.layers import Layers
from coarse_spark.estimate.regression.terms import Term, expand_by_column

_BATCH_ROWS = 500  # so that the hidden layers stay in the processor's cache


@dataclass(frozen=True)
class Network:
    """One trained network.

    Attributes:
        layers: From a customer's terms to K coefficients for each factor.
        patterns: (F, K, A) what each coefficient adds to its factor's linear predictor in each arm.
        constants: (F, A) the rest of the linear predictors.
    """

    layers: Layers
    patterns: Array
    constants: Array

    def linear(self, inputs: Array) -> Array:
        """Predict each factor's linear predictor in each arm: (N, terms) -> (F, A, N)."""
        factors, pattern_count, _ = self.patterns.shape
        batches = np.array_split(inputs, 1 + len(inputs) // _BATCH_ROWS)
        outputs = np.concatenate([self.layers.forward(batch).outputs for batch in batches])
        coefficients = outputs.T.reshape(factors, pattern_count, len(inputs))
        return self.patterns.transpose(0, 2, 1) @ coefficients + self.constants[:, :, None]

    def to_json(self) -> Json:
        """Return the stored form."""
        layers = self.layers
        return {
            "to_first": layers.to_first.tolist(),
            "first_bias": layers.first_bias.tolist(),
            "to_second": layers.to_second.tolist(),
            "second_bias": layers.second_bias.tolist(),
            "from_inputs": layers.from_inputs.tolist(),
            "from_first": layers.from_first.tolist(),
            "from_second": layers.from_second.tolist(),
            "output_bias": layers.output_bias.tolist(),
            "patterns": self.patterns.tolist(),
            "constants": self.constants.tolist(),
        }

    @classmethod
    def from_json(cls, stored: Json) -> "Network":
        """Read what `to_json` gave."""
        layers = Layers(
            to_first=_matrix(stored["to_first"]),
            first_bias=np.array(reading.numbers(stored["first_bias"])),
            to_second=_matrix(stored["to_second"]),
            second_bias=np.array(reading.numbers(stored["second_bias"])),
            from_inputs=_matrix(stored["from_inputs"]),
            from_first=_matrix(stored["from_first"]),
            from_second=_matrix(stored["from_second"]),
            output_bias=np.array(reading.numbers(stored["output_bias"])),
        )
        return cls(layers, np.array(reading.each(_matrix, stored["patterns"])), _matrix(stored["constants"]))


@dataclass(frozen=True)
class NetworkModel(CurveModel):
    """The expected outcome in each arm, averaged over one or more networks that read the same `terms`."""

    family: Family
    terms: list[Term]
    networks: list[Network]

    def predict(self, design: Design, features: Array) -> Array:
        """Predict the outcome in every arm: (N, features) -> (A, N)."""
        inputs = expand_by_column(self.terms, features)
        total = np.zeros((len(design.arms), len(features)))
        for network in self.networks:
            means = map(mean_of, FACTORS[self.family.name], network.linear(inputs))
            total += np.prod(list(means), axis=0)
        return self.family.origin + self.family.unit * total / len(self.networks)

    def to_json(self) -> Json:
        """Return the stored form."""
        return {
            "family": self.family.to_json(),
            "terms": [term.to_json() for term in self.terms],
            "networks": [network.to_json() for network in self.networks],
        }

    @classmethod
    def from_json(cls, stored: Json) -> "NetworkModel":
        """Read what `to_json` gave."""
        return cls(
            family=Family.from_json(stored["family"]),
            terms=reading.each(Term.from_json, stored["terms"]),
            networks=reading.each(Network.from_json, stored["networks"]),
        )


def _matrix(stored: list[list[float]]) -> Array:
    return np.array(reading.each(reading.numbers, stored))
