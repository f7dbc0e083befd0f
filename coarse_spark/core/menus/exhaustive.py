"""The best few of a finite list of offers, by branch and bound."""

import numpy as np

from coarse_spark.core.curves import Array

_NODE_COST = 10_000  # Python's overhead at one node, in array cells


def best_subset(profits: Array, floor: Array, size: int, to_beat: float, work: float) -> list[int] | None:
    """The at most `size` rows of `profits`, (offers, N), that maximise the sum of each customer's best.

    `floor` is what customers earn without them. Returns None if nothing beats `to_beat`. The answer is
    proven unless the search runs out of `work`, counted in array cells; it is then the best one met.
    """
    best: list[int] | None = None

    def extend(chosen: list[int], held: Array, remaining: Array) -> None:
        nonlocal best, to_beat, work
        work -= len(remaining) * len(held) + _NODE_COST
        value, slots = held.sum(), size - len(chosen)
        extra = np.maximum(profits[remaining] - held, 0)
        gains = extra.sum(axis=1)
        order = np.argsort(-gains, kind="stable")
        if value + gains[order[0]] > to_beat:
            best, to_beat = [*chosen, int(remaining[order[0]])], value + gains[order[0]]
        if slots == 1:
            return
        # Two bounds: offers never gain more together than apart, nor more than all that remain do.
        all_remaining = np.maximum.accumulate(extra[order[::-1]], axis=0).sum(axis=1)[::-1]
        for place, index in enumerate(order[:-1]):
            if work <= 0 or value + min(gains[order[place : place + slots]].sum(), all_remaining[place]) <= to_beat:
                return
            extend([*chosen, int(remaining[index])], held + extra[index], remaining[order[place + 1 :]])

    extend([], floor, np.arange(len(profits)))
    return best
