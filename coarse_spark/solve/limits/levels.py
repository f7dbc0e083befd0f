"""Moving menus' levels uphill under limits. At a menu's own prices, its slopes are those of net profit."""

from collections.abc import Callable

import numpy as np

from coarse_spark.core import OFFERED, Array, Limits, OfferSpace, included
from coarse_spark.core.prices.dual import Priced

_FEW_LEVELS = 12  # of a type; so few are searched one by one instead
_MOST_PRICINGS = 16


def climb(
    space: OfferSpace, limits: Limits, start: Priced, priced_from: Callable[[Array, Array], Priced], tolerance: float
) -> Priced:
    """The best that L-BFGS meets. Levels may end between listed ones. `priced_from` takes menus and prices."""
    from scipy.optimize import minimize  # slow to import

    is_free = included(start.menus) & [t.low < t.high and not 0 < len(t.levels) < _FEW_LEVELS for t in space.types]
    if not (is_free.any() and start.value):
        return start
    low, high = (bound[is_free] for bound in _bounds(space, start.menus))
    takers = (np.array(start.sums)[:, OFFERED, space.layout.count, None] + 0.0 * start.menus)[is_free]
    # So that a step of 1 in any level changes profit by about a percent.
    units = 0.1 * (np.abs(start.menus[is_free]) + (high - low) / 20) / np.sqrt(takers / (takers.sum() or 1) + 0.02)
    last = best = start

    def loss(point: Array) -> tuple[float, Array]:
        nonlocal last, best
        menus, percent = start.menus.copy(), abs(start.value) / 100
        menus[is_free] = np.clip(point * units, low, high)
        if not np.allclose(menus, last.menus, 1e-12, 0, equal_nan=True):
            last = priced_from(menus, best.prices)
            best = last if last.sums and last.value > best.value else best
        if not last.sums:  # far worse
            return 100.0, np.zeros(len(point))
        return (start.value - last.value) / percent, -units * _slopes(space, limits, last)[is_free] / percent

    options = {"maxfun": _MOST_PRICINGS, "maxls": 4, "ftol": 100 * tolerance, "gtol": 0}
    ends = list(zip(low / units, high / units, strict=True))
    minimize(loss, start.menus[is_free] / units, jac=True, method="L-BFGS-B", bounds=ends, options=options)
    return best


def _slopes(space: OfferSpace, limits: Limits, priced: Priced) -> Array:
    """(M, L, D)."""
    slopes, ends = np.zeros(priced.menus.shape), _bounds(space, priced.menus)
    for market, (menu, sums) in enumerate(zip(priced.menus, priced.sums, strict=True)):
        net, (low, high) = space.at(limits.priced(market, priced.prices)), (end[market] for end in ends)
        step = 1e-6 * (high - low) * np.eye(menu.shape[1])[:, None]
        below, above = np.maximum(menu - step, low), np.minimum(menu + step, high)
        rise = net.profit(above, sums[OFFERED]) - net.profit(below, sums[OFFERED])
        slopes[market] = (rise / np.maximum(np.nansum(above - below, axis=2), 1e-300)).T
    return slopes


def _bounds(space: OfferSpace, menus: Array) -> tuple[Array, Array]:
    """Like the menus: how far each level may move and stay open to the same customers."""
    low, high = (
        np.tile([getattr(t, end) for t in space.types], (*menus.shape[:2], 1)) + 0.0 for end in ("low", "high")
    )
    for d, offer_type in enumerate(space.types):
        for restriction in (restriction for restriction in offer_type.restrictions[1:] if restriction.enforced):
            is_within = ~restriction.excludes(menus[..., d])
            low[is_within, d] = np.maximum(low[is_within, d], restriction.low)
            high[is_within, d] = np.minimum(high[is_within, d], restriction.high)
    return low, high
