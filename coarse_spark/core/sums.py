"""The assignment step: give each customer their best option, and sum each segment.

This is "Form segments" in the paper's Algorithm 1, whose Voronoi cells are the segments.
"""

import numpy as np

from coarse_spark.core.curves import Array
from coarse_spark.core.offers import LAST_RESORT

_CHUNK_CELLS = 2**16  # scores held at once; small enough to stay in the processor's cache
_FEWEST_IN_CHUNK = 256  # customers scored at once, however many menus there are
_FEWEST_NEARBY = 4  # menus, for finding their common choices to save time
_UNSURE = -1  # in place of the option of a customer who may choose differently under different menus


def first_best(scores: Array) -> Array:
    """Mark each customer's best option. The first wins a tie.

    Args:
        scores: (..., options, N).

    Returns:
        (..., options, N) booleans, with one true for each customer.
    """
    chosen = scores == scores.max(axis=-2, keepdims=True)
    has_ties = np.count_nonzero(chosen) * scores.shape[-2] > chosen.size  # more marks than customers
    if has_ties:
        taken = chosen[..., 0, :].copy()
        for option in range(1, scores.shape[-2]):
            chosen[..., option, :] &= ~taken
            taken |= chosen[..., option, :]
    return chosen


def segment_sums(scoring: Array, matrix: Array, weights: Array | None = None) -> Array:
    """Give each customer their best option under each menu, and add up each segment's columns.

    Args:
        scoring: (M, L + 1, scored rows), `OfferSpace.scoring` of M menus.
        matrix: The (W, N) customer matrix.
        weights: (N,) the customers' weights, or (N, M) to differ by menu, or None for none.

    Returns:
        (M, L + 1, W) sums.
    """
    menus, options, terms = scoring.shape
    flat_scoring = scoring.reshape(-1, terms)
    sums = np.zeros((menus * options, len(matrix)))
    width = max(_FEWEST_IN_CHUNK, _CHUNK_CELLS // len(flat_scoring))
    for start in range(0, matrix.shape[1], width):
        chunk = matrix[:, start : start + width]
        scores = (flat_scoring @ chunk[:terms]).reshape(menus, options, -1)
        chosen = first_best(scores)
        # The scores' memory is used again, for each customer's weight in each segment.
        if weights is not None and weights.ndim == 2:
            np.multiply(chosen, np.ascontiguousarray(weights[start : start + width].T)[:, None, :], out=scores)
        else:
            np.copyto(scores, chosen)
            if weights is not None:
                chunk = chunk * weights[start : start + width]
        sums += scores.reshape(len(flat_scoring), -1) @ chunk.T
    return sums.reshape(menus, options, -1)


def sums_by_label(labels: Array, count: int, matrix: Array, weights: Array | None = None) -> Array:
    """Add up the columns of the customers with each label.

    Args:
        labels: (N,) labels. Customers whose label is not from 0 to `count - 1` are left out.
        count: The number of labels.
        matrix: The (W, N) customer matrix.
        weights: (N,) the customers' weights, or (N, draws), or None for none.

    Returns:
        (count, W) sums or, with weights by draw, (draws, count, W).
    """
    if weights is None or weights.ndim == 1:
        members = labels == np.arange(count)[:, None]
        return np.multiply(members, 1.0 if weights is None else weights) @ matrix.T
    sums = []
    for label in range(count):
        places = np.flatnonzero(labels == label)
        sums.append((matrix.take(places, axis=1) @ weights.take(places, axis=0)).T)
    return np.stack(sums, axis=1)


def nearby_sums(scoring: Array, matrix: Array, weights: Array) -> Array:
    """Work out `segment_sums` for many similar menus, such as a bootstrap's.

    Most customers choose the same slot under all of them. Those are found once and summed by one matrix product.

    Args:
        scoring: (M, L + 1, scored rows), `OfferSpace.scoring` of M menus.
        matrix: The (W, N) customer matrix.
        weights: (N,) the customers' weights, or (N, M) to differ by menu.

    Returns:
        (M, L + 1, W) sums.
    """
    # A term's code is 0 if it is unused, 2 if it closes an option, and otherwise 1. Menus with the same types in each
    # slot have the same codes.
    patterns = (scoring != 0) * 1 + (scoring <= LAST_RESORT)
    menus_by_pattern: dict[bytes, list[int]] = {}
    for index, pattern in enumerate(patterns):
        menus_by_pattern.setdefault(pattern.tobytes(), []).append(index)
    sums = np.empty((*scoring.shape[:2], len(matrix)))
    needs_all_weights = len(menus_by_pattern) == 1 or weights.ndim == 1
    for menus in menus_by_pattern.values():
        menu_weights = weights if needs_all_weights else weights.take(menus, axis=1)
        if len(menus) < _FEWEST_NEARBY:
            sums[menus] = segment_sums(scoring[menus], matrix, menu_weights)
            continue
        labels = _sure_choices(scoring[menus], matrix)
        unsure = np.flatnonzero(labels == _UNSURE)
        sums[menus] = sums_by_label(labels, scoring.shape[1], matrix, menu_weights)
        sums[menus] += segment_sums(scoring[menus], matrix.take(unsure, axis=1), menu_weights.take(unsure, axis=0))
    return sums


def _sure_choices(scoring: Array, matrix: Array) -> Array:
    """Find the (N,) option of each customer on whom all M menus agree for certain, and `_UNSURE` for the others.

    Each option's score is bounded over the menus. A choice is sure where only one option's upper bound reaches the
    highest lower bound.
    """
    scored = matrix[: scoring.shape[2]]
    centre = (scoring.max(axis=0) + scoring.min(axis=0)) / 2
    scores = centre @ scored
    radius = np.zeros_like(scores)  # (L + 1, N): no menu's score is further than this from the centre's
    for option, shifts in enumerate(np.moveaxis(scoring - centre, 1, 0)):
        moving = np.flatnonzero(shifts.any(axis=0))
        if len(moving):
            # Response and cost move together and nearly cancel, which only a bound along their principal axes shows.
            _, _, axes = np.linalg.svd(shifts[:, moving], full_matrices=False)
            extent = np.abs(shifts[:, moving] @ axes.T).max(axis=0)
            radius[option] = extent @ np.abs(axes @ scored[moving])
    contenders = scores + radius >= (scores - radius).max(axis=0)
    is_sure = contenders.sum(axis=0) == 1
    return np.where(is_sure, np.arange(len(scores), dtype=float) @ contenders, _UNSURE).astype(np.int16)
