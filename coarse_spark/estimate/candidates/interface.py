"""What a candidate learner must provide. A new one is a file with these classes, and a line in `registry.py`.

Shapes use N for rows and A for all the arms, control's included.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar, Generic, NamedTuple, TypeVar

import numpy as np

from coarse_spark.core import Array, Design
from coarse_spark.core.curves import fit_curves
from coarse_spark.core.reading import Json
from coarse_spark.estimate.candidates.effects import Comparison

if TYPE_CHECKING:
    from coarse_spark.estimate.outcome import OutcomeFit
    from coarse_spark.estimate.regression.learners import Learner
    from coarse_spark.estimate.rows import Rows

_PARTS = 3  # of the cross-validation within a shard
_UNITS_FOR_ONE_PART = 40_000  # rows, or clusters


class CurveModel(ABC):
    """A fitted model of each customer's curves. It travels between executors by pickle, and is stored as JSON."""

    @abstractmethod
    def predict(self, design: Design, features: Array) -> Array:
        """Predict each customer's curves at the arms.

        The caller fits each type's shape through them, so a model need not know the shapes.

        Args:
            design: The experiment's arms.
            features: (N, features), with NaN for a gap and a code for a category.

        Returns:
            (A, N) outcomes or effects. Only their differences from the control group's are used.
        """

    @abstractmethod
    def to_json(self) -> Json:
        """Return the stored form. Name each field, so that renaming an attribute cannot change the file."""

    @classmethod
    @abstractmethod
    def from_json(cls, stored: Json) -> "CurveModel":
        """Read what `to_json` gave, in this release or an earlier one."""

    @property
    def libraries(self) -> list[str]:
        """What it needs to predict, besides NumPy. A model that holds a pickle must list scikit-learn."""
        return []


class Refit(ABC):
    """How a model learns from the rows that its shard had no room for: executors add up sums, and the driver refits."""

    @abstractmethod
    def sums(self, rows: "Rows", weights: Array) -> Array:
        """Sum what the refit needs of a batch of rows, on an executor.

        Args:
            rows: N rows that the model has not seen, none of them in the fold that it will score.
            weights: (N,) weights like `Shard.weights`.

        Returns:
            (pieces, size) doubles, of the same shape for every batch. Spark adds up each piece apart.
        """

    @abstractmethod
    def refitted(self, sums: Array) -> CurveModel:
        """Return the model that has also learnt from the (pieces, size) `sums` of all the batches."""

    def for_executors(self) -> "Refit":
        """Return a copy that can still give `sums`, without anything large that only `refitted` needs."""
        return self


class Chunk(NamedTuple):
    """N training rows in random order, as many as fit in a task's memory. All but `features` are (N,)."""

    features: Array
    arm: Array
    outcome: Array  # with extreme ones clipped
    weights: Array  # like `Shard.weights`
    clusters: Array | None  # numbered from 0

    def at(self, places: Array | slice) -> "Chunk":
        """Select rows by their places, by a mask or by a slice."""
        clusters = None if self.clusters is None else self.clusters[places]
        features = np.asfortranarray(self.features[places])
        return Chunk(features, self.arm[places], self.outcome[places], self.weights[places], clusters)


class Workload(NamedTuple):
    """Where a chunk stands among all the rows that one model will learn from."""

    rows: int  # of all the chunks
    chunk: int = 0  # this one's place
    chunks: int = 1
    seed: int = 0  # differs between models of the same fold


Model = TypeVar("Model", bound=CurveModel)


class Trainer(ABC, Generic[Model]):
    """How a model is learnt afresh from any number of rows, one chunk after another. It is pickled to the executors."""

    @abstractmethod
    def learn(self, model: Model | None, chunk: Chunk, workload: Workload) -> Model:
        """Learn from one more chunk.

        Args:
            model: What the earlier chunks gave, or None before the first.
            chunk: Rows that it has not seen.
            workload: How many more there are.

        Returns:
            A finished model of all the chunks so far.
        """

    @abstractmethod
    def averaged(self, models: Sequence[Model]) -> Model:
        """Return a model that predicts the mean of these, which tasks learnt side by side from different rows."""


@dataclass(frozen=True)
class Shard:
    """What every estimator is given: one fold's training rows, and what the propensity and outcome models say of them.

    Attributes:
        design: The experiment's arms.
        rows: N rows in random order, with extreme outcomes clipped.
        learner: Regression on their features. Its `parts` deals them for cross-validation, keeping clusters whole.
        weights: (N,) inverse-propensity weights. They are near 0 for a row that says nothing of effects.
        outcome: The outcome's model, with its left-out predictions.
        comparisons: For each offer type, its rows and the control group's, with the outcome's prediction taken off.
        effort: `experiment.effort`.
        is_validated: Whether other rows will weight the candidates, so that left-out effects may be spared.
    """

    design: Design
    rows: "Rows"
    learner: "Learner"
    weights: Array
    outcome: "OutcomeFit"
    comparisons: list[Comparison]
    effort: str = "standard"
    is_validated: bool = False

    @property
    def held_parts(self) -> list[Array]:
        """(N,) masks of the parts that a costly candidate leaves out in turn. Stacking then reads only their rows.

        In a large shard one part is enough. Each fold holds other rows, so the policy's weights rest on most of them.
        """
        part = self.learner.parts(np.arange(len(self.weights)), _PARTS)
        units = len(part) if self.learner.clusters is None else self.learner.clusters.max() + 1
        return [part == k for k in range(1 if units >= _UNITS_FOR_ONE_PART else _PARTS)]

    def effects_of(self, at_arms: Array) -> list[Array]:
        """Fit each type's shape through (A, N) left-out predictions, and return them as `Candidate.left_out`."""
        return compared_effects(self.design, self.comparisons, at_arms)


def compared_effects(design: Design, comparisons: Sequence[Comparison], at_arms: Array) -> list[Array]:
    """Fit each type's shape through N rows' (A, N) predictions, and give its (arms of the type, its rows) effects."""
    effects = []
    for d, rows in enumerate(comparisons):
        arms = design.open_arms(d)
        differences = design.effects(at_arms)[arms][:, rows.places]
        coefficients = fit_curves(rows.curve, differences, rows.arm_responses, design.shares[arms])
        effects.append(rows.at_arms(coefficients))
    return effects


@dataclass(frozen=True)
class Candidate:
    """A fitted model, with what stacking needs to judge it.

    Attributes:
        model: Fitted on the shard.
        left_out: For each comparison, (arms of the type, its rows) effects, each predicted without that row. In-sample
            predictions would win weight that they do not deserve. A model without any is not stacked on the shard.
        refit: How it learns from more rows, if sums of them are enough.
        trainer: How it learns from more rows otherwise, if it can.
    """

    model: CurveModel
    left_out: list[Array] | None
    refit: Refit | None = None
    trainer: Trainer | None = None


class CurveEstimator(ABC):
    """A way to learn curves. An instance holds only settings, and is pickled to the executors.

    Attributes:
        name: What stored models and the summary call it. It can never change.
        model_class: Reads its stored models.
        concentration: Its share of stacking's Dirichlet prior. Under 1 favours a weight of none or all.
    """

    name: ClassVar[str]
    model_class: ClassVar[type[CurveModel]]
    concentration: ClassVar[float] = 0.4

    def suits(self, rows: int, effort: str) -> bool:
        """Say whether it is worth its time on a shard of this many rows, at this `experiment.effort`."""
        return True

    @abstractmethod
    def fit(self, shard: Shard) -> Candidate:
        """Learn from a shard, on an executor. Import any training library here, so that predicting needs none.

        Args:
            shard: The rows, which other estimators share and which must not be changed.

        Returns:
            The model, and its left-out effects.
        """
