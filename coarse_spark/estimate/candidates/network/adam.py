"""Adam (Kingma and Ba, 2015), with the average of the weights that its later steps pass through."""

from collections.abc import Sequence

import numpy as np

from coarse_spark.core import Array

_MEAN_DECAY = 0.9
_SQUARE_DECAY = 0.99
_TINY = 1e-8  # keeps a divisor above 0


class Adam:
    """Minimises a loss from noisy gradients. All the arrays lie in one vector, as a step then takes few operations.

    Args:
        start: The arrays of weights to start from.

    Attributes:
        weights: The arrays as they stand, in single precision. A step changes them in place.
    """

    def __init__(self, start: Sequence[Array]) -> None:
        self._shapes = [array.shape for array in start]
        self._vector = _joined(start).astype(np.float32)
        self.weights = self._split(self._vector)
        self._steps = 0
        self._mean_gradient = np.zeros_like(self._vector)
        self._mean_square = np.zeros_like(self._vector)
        self._total = np.zeros(len(self._vector))
        self._kept = 0

    def step(self, gradients: Sequence[Array], learning_rate: float) -> None:
        """Move the weights against these gradients, which have their shapes, by about `learning_rate` at most."""
        gradient = _joined(gradients)
        self._steps += 1
        self._mean_gradient += (1 - _MEAN_DECAY) * (gradient - self._mean_gradient)
        self._mean_square += (1 - _SQUARE_DECAY) * (gradient**2 - self._mean_square)
        debiasing = (1 - _SQUARE_DECAY**self._steps) ** 0.5 / (1 - _MEAN_DECAY**self._steps)
        self._vector -= learning_rate * debiasing * self._mean_gradient / (np.sqrt(self._mean_square) + _TINY)

    def keep(self) -> None:
        """Count the weights as they stand towards the `average`."""
        self._total += self._vector
        self._kept += 1

    def average(self) -> list[Array]:
        """Return the mean of the weights that were kept, which is far less noisy than the last of them."""
        return self._split(self._total / self._kept)

    def _split(self, vector: Array) -> list[Array]:
        ends = np.cumsum([np.prod(shape) for shape in self._shapes])
        return [piece.reshape(shape) for piece, shape in zip(np.split(vector, ends[:-1]), self._shapes, strict=True)]


def _joined(arrays: Sequence[Array]) -> Array:
    return np.concatenate(arrays, axis=None)
