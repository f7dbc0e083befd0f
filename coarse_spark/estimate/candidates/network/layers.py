"""A small neural network: two hidden layers, and outputs that read both of them and the inputs.

Shapes use N for rows, I for inputs, H and G for the two layers' units, and O for outputs.
"""

from typing import NamedTuple

import numpy as np

from coarse_spark.core import Array


class Activations(NamedTuple):
    """What one pass computes of N rows."""

    inputs: Array  # (N, I)
    first: Array  # (N, H)
    second: Array  # (N, G)
    outputs: Array  # (N, O)


class Layers(NamedTuple):
    """The weights, or a gradient in them."""

    to_first: Array  # (I, H)
    first_bias: Array  # (H,)
    to_second: Array  # (H, G)
    second_bias: Array  # (G,)
    from_inputs: Array  # (I, O)
    from_first: Array  # (H, O)
    from_second: Array  # (G, O)
    output_bias: Array  # (O,)

    def forward(self, inputs: Array) -> Activations:
        """Pass (N, I) inputs through the layers. The first, by tanh, can make steps; the second, by ReLU, products."""
        first = _tanh(inputs @ self.to_first + self.first_bias)
        second = np.maximum(first @ self.to_second + self.second_bias, 0)
        outputs = inputs @ self.from_inputs + first @ self.from_first + second @ self.from_second + self.output_bias
        return Activations(inputs, first, second, outputs)

    def backward(self, passed: Activations, by_output: Array) -> "Layers":
        """Turn a loss's (N, O) gradient in the outputs of a pass into its gradient in the weights."""
        by_second = by_output @ self.from_second.T
        by_second *= passed.second > 0
        by_first = by_second @ self.to_second.T + by_output @ self.from_first.T
        by_first *= 1 - passed.first**2
        ones = np.ones(len(by_output), dtype=by_output.dtype)  # a product with it is the quickest sum of rows
        return Layers(
            to_first=passed.inputs.T @ by_first,
            first_bias=ones @ by_first,
            to_second=passed.first.T @ by_second,
            second_bias=ones @ by_second,
            from_inputs=passed.inputs.T @ by_output,
            from_first=passed.first.T @ by_output,
            from_second=passed.second.T @ by_output,
            output_bias=ones @ by_output,
        )


def _tanh(values: Array) -> Array:
    """`np.tanh`. In double precision, in which customers are scored, it takes half as long by way of `exp`."""
    if values.dtype == np.float32:
        return np.tanh(values)
    with np.errstate(over="ignore"):
        return 1 - 2 / (np.exp(2 * values) + 1)
