"""The candidate learners that the first step weights."""

from coarse_spark.core.reading import Json
from coarse_spark.errors import InputError
from coarse_spark.estimate.candidates import additive, glm_estimator
from coarse_spark.estimate.candidates.boosting.training import BoostingEstimator
from coarse_spark.estimate.candidates.interface import CurveEstimator, CurveModel
from coarse_spark.estimate.candidates.network.training import NetworkEstimator

ESTIMATORS: list[CurveEstimator] = [
    glm_estimator.GlmEstimator(),
    additive.AdditiveEstimator(),
    additive.AverageEstimator(),
    BoostingEstimator(),
    NetworkEstimator(),
]


def read_model(name: str, stored: Json) -> CurveModel:
    """Rebuild a candidate's model.

    Args:
        name: The name of the estimator that fitted it.
        stored: What its `to_json` gave.

    Returns:
        The model.

    Raises:
        InputError: If no estimator has that name.
    """
    for estimator in ESTIMATORS:
        if estimator.name == name:
            return estimator.model_class.from_json(stored)
    raise InputError(
        f"The stored model uses the learner {name!r}, which this release lacks. Upgrade coarse-spark, or fit again."
    )
