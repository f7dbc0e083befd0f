"""Lloyd's iteration, on many menus at once: the barycenter update, and the paper's Algorithm 1."""

from collections.abc import Callable, Sequence

import numpy as np

from coarse_spark.core.curves import Array
from coarse_spark.core.offers import OFFERED, OfferSpace, included, is_vacant
from coarse_spark.core.sample import Sample

# Given (M, L, D) menus and their places among all that are being iterated, their segments' (M, L + 1, W) sums.
SumsOf = Callable[[Array, Array], Array]
Evaluated = tuple[Array, Array]  # menus, and their segments' sums

SETTLING_ITERATIONS = 3  # after a line search: enough for what converges fast, too few to overshoot again
PAPER_TOLERANCE = 1e-6  # Algorithm 1's, on the distance between menus
_TRUSTED_CHANGE = 0.4  # in a segment's size; a correction says little of a segment that has changed by more


def barycenter_update(space: OfferSpace, menus: Array, sums: Array) -> tuple[Array, Array]:
    """Move each offer to the most profitable one for its segment. Gives them, and (M,) gains before reassigning.

    For log curves its level is `sum(beta) / sum(cost) - 1`; `paper_update` averages the ideal levels instead.
    """
    segments = sums[..., OFFERED, :]
    offers, profit = space.feasible(space.best_levels(segments), segments)
    gain = np.where(segments[..., space.layout.count] > 0, profit - space.profit(menus, segments), 0)
    improves = (gain > 0) & ~is_vacant(menus)
    return np.where(improves[..., None], offers, menus), (gain * improves).sum(axis=-1)


def lloyd(
    space: OfferSpace, menus: Array, sums_of: SumsOf, tolerance: float = 1e-10, iterations: int = 100
) -> tuple[Array, Array]:
    """Climb until an update gains under `tolerance` of a menu's profit. (M, L, D) -> that, and (M,) profits.

    Plain Lloyd creeps, so each step overshoots along the last one. A step that loses profit is taken again plainly.
    """
    menus = menus.copy()
    active = np.arange(len(menus))
    sums = sums_of(menus, active)
    values = space.value(menus, sums)
    previous, streak = menus.copy(), np.zeros(len(menus))
    for _ in range(iterations):
        updated, gain = barycenter_update(space, menus[active], sums[active])
        climbing = gain > tolerance * np.abs(values[active])
        active, updated = active[climbing], updated[climbing]
        if not len(active):
            break
        momentum = (streak[active] / (streak[active] + 2))[:, None, None]
        stride = updated - previous[active]
        trial = space.nearest(updated + momentum * np.where(np.isnan(stride), 0, stride))
        trial_sums = sums_of(trial, active)
        trial_values = space.value(trial, trial_sums)
        better = trial_values > values[active]
        accepted, stalled = active[better], ~better & (streak[active] == 0)
        menus[accepted], sums[accepted], values[accepted] = trial[better], trial_sums[better], trial_values[better]
        previous[active], streak[active] = updated, (streak[active] + 1) * better
        active = active[~stalled]
    return menus, values


def lloyd_on_samples(
    space: OfferSpace,
    samples: Sequence[Sample],
    menus: Sequence[Array],
    tolerance: float,
    iterations: int = 100,
    full_sums: Sequence[Array] | None = None,
) -> list[tuple[Array, Array]]:
    """`lloyd` from each market's menus on its own sample, corrected to those menus' `full_sums` if given."""
    ends = np.cumsum([0, *map(len, menus)])

    def sample_sums(trial: Array, places: Array) -> Array:
        scoring, cuts = space.scoring(trial), np.searchsorted(places, ends)
        return np.concatenate(
            [samples[m].sums(scoring[cuts[m] : cuts[m + 1]]) for m in np.flatnonzero(np.diff(cuts)).tolist()]
        )

    together = np.concatenate(menus)
    sums_of = corrected(space, sample_sums, together, np.concatenate(full_sums)) if full_sums else sample_sums
    found, values = lloyd(space, together, sums_of, tolerance, iterations)
    return list(zip(np.split(found, ends[1:-1]), np.split(values, ends[1:-1]), strict=True))


def corrected(space: OfferSpace, sample_sums: SumsOf, menus: Array, full_sums: Array) -> SumsOf:
    """A sample's sums, shifted so that at `menus` they equal those of all customers.

    The shift says nothing of segments that have changed much, and Lloyd would chase it to any length. Their sums
    come out as NaN: `lloyd` rejects such a step, and `paper_lloyd` stops after it.
    """
    anchor = sample_sums(menus, np.arange(len(menus)))
    shift, sizes = full_sums - anchor, anchor[:, OFFERED, space.layout.count]
    is_exact = np.abs(shift).max(axis=(1, 2)) <= 1e-9 * np.abs(anchor).max(axis=(1, 2))

    def sums_of(trial: Array, places: Array) -> Array:
        sums = sample_sums(trial, places)
        changes = np.abs(sums[:, OFFERED, space.layout.count] - sizes[places])
        trusted = is_exact[places] | (changes <= _TRUSTED_CHANGE * sizes[places]).all(axis=1)
        return np.where(trusted[:, None, None], sums + shift[places], np.nan)

    return sums_of


def line_search(space: OfferSpace, before: Evaluated, after: Evaluated) -> tuple[Array, Array, Array]:
    """The best menus on the lines from `before` through `after`, with their interpolated sums and profits.

    Lloyd contracts by only a few percent an iteration, so a sample that is a little off sends a corrected step much
    too far, or not far enough. Two passes over all customers show by how much.
    """
    (start, start_sums), (end, end_sums) = before, after
    step = np.nan_to_num(end - start)
    start_values, end_values = space.value(start, start_sums), space.value(end, end_sums)
    slope = (space.value(start + 1e-3 * step, start_sums) - start_values) / 1e-3
    bend = slope - (end_values - start_values)
    is_line = (included(start) == included(end)).all(axis=(1, 2)) & (slope > 0) & (not space.has_listed_levels)
    along = np.where(is_line, np.minimum(slope / np.maximum(2 * bend, np.abs(slope) / 2 + 1e-300), 2), 1)
    beyond = (along - 1)[:, None, None]
    values = np.where(is_line, start_values + slope * along - bend * along**2, end_values)
    return space.nearest(end + beyond * step), end_sums + beyond * (end_sums - start_sums), values


def paper_update(space: OfferSpace, menus: Array, sums: Array) -> Array:
    """Algorithm 1's step: average the ideal levels, then keep the best type."""
    segments = sums[..., OFFERED, :]
    customers = segments[..., space.layout.count, None]
    barycenters = segments[..., space.layout.ideal_levels] / np.where(customers > 0, customers, 1)
    offers, _ = space.feasible(space.nearest(barycenters), segments)
    return np.where(customers > 0, offers, menus)


def distance(menus: Array, others: Array) -> Array:
    """The paper's distance between menus, in which a type left out has level 0."""
    return np.sqrt(((np.nan_to_num(menus) - np.nan_to_num(others)) ** 2).sum(axis=(-2, -1)))


def paper_lloyd(space: OfferSpace, menus: Array, sums_of: SumsOf, iterations: int = 500) -> Array:
    """Algorithm 1 from each menu, until its levels stop moving."""
    menus = menus.copy()
    active = np.arange(len(menus))
    for _ in range(iterations):
        updated = paper_update(space, menus[active], sums_of(menus[active], active))
        moving = distance(updated, menus[active]) >= PAPER_TOLERANCE
        menus[active] = updated
        active = active[moving]
        if not len(active):
            break
    return menus


def paper_starts(space: OfferSpace, matrix: Array, size: int, seed: int, starts: int = 5) -> Array:
    """Random menus: each offer is a random type at a random customer's ideal level."""
    rng = np.random.default_rng(seed)
    levels = space.best_levels(matrix.T[rng.integers(matrix.shape[1], size=(starts, size))])
    kept = rng.integers(len(space.types), size=(starts, size, 1)) == np.arange(len(space.types))
    return levels if space.combines else np.where(kept, levels, np.nan)


def with_ideal_levels(space: OfferSpace, matrix: Array) -> Array:
    """The customer matrix that Algorithm 1 sums."""
    return np.vstack([matrix, space.best_levels(matrix.T).T * matrix[space.layout.count]])
