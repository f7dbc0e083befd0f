"""The shapes over the arms in which customers may differ. The network and the trees give each a coefficient."""

from typing import Literal, NamedTuple

import numpy as np

from coarse_spark.core import Array, Design

Kind = Literal["main", "shared dose", "dose", "bend", "twist"]

_LEAST_SIZE = 1e-6  # a shape with less left, once the earlier ones are taken off, is none of its own


class Pattern(NamedTuple):
    """A number for each of A arms.

    "main" moves all arms alike. "dose" follows one type's response, and "shared dose" every type's. "bend" makes a
    type's curve rise earlier or later, and "twist" lets it turn once more.
    """

    kind: Kind
    by_arm: Array


def patterns_of(design: Design) -> list[Pattern]:
    """List a design's patterns, the broadest first. All but "main" average 0 over the customers."""
    by_type = [pattern for d in range(len(design.curves)) for pattern in _of_type(design, d)]
    doses = [pattern for pattern in by_type if pattern.kind == "dose"]
    finer = [pattern for pattern in by_type if pattern.kind != "dose"]
    shared = [Pattern("shared dose", np.sum([dose.by_arm for dose in doses], axis=0))] if len(doses) > 1 else []
    centred = [Pattern(kind, by_arm - design.shares @ by_arm) for kind, by_arm in shared + doses + finer]
    return [Pattern("main", np.ones(len(design.arms))), *centred]


def _of_type(design: Design, d: int) -> list[Pattern]:
    """Make the response, a constant and the squared response orthonormal over a type's arms, by Gram-Schmidt."""
    is_of_type = design.offer_types == d
    shares = design.shares * is_of_type
    response = design.responses / (np.abs(design.responses[is_of_type]).max() or 1)
    shapes: dict[Kind, Array] = {"dose": response, "bend": np.ones(len(response)), "twist": response**2}
    patterns: list[Pattern] = []
    for kind, shape in shapes.items():
        shape = shape * is_of_type
        for earlier in patterns:
            shape = shape - earlier.by_arm * np.average(earlier.by_arm * shape, weights=shares)
        size = np.sqrt(np.average(shape**2, weights=shares))
        if size > _LEAST_SIZE:
            patterns.append(Pattern(kind, shape / size))
    return patterns
