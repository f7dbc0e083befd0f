"""The mathematics, in NumPy alone. The driver and the executors call the same functions.

Array shapes use N for customers, D for offer types, L for a menu's slots, M for menus, A for an experiment's arms and
W for the rows of the customer matrix. `d` is the index of an offer type. docs/glossary.md explains the words, and "the
paper" is Zhang and Misra, "Coarse Personalization".
"""

from coarse_spark.core.curves import Array, ConcaveCurve, Curve, FreeCurve
from coarse_spark.core.design import Arm, Design, Gap
from coarse_spark.core.limits import Cap, Limits, MarketGroup
from coarse_spark.core.matrix import Batch, Coefficients, Linear, Parameters, Restriction
from coarse_spark.core.offers import BUDGET, NO_OFFER, OFFERED, OfferSpace, OfferType, included, is_vacant
from coarse_spark.core.rule import AssignmentRule
from coarse_spark.core.sample import Sample
