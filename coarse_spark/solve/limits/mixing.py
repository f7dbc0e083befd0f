"""The best offers for fixed segments under several limits, where a segment may be split among offers at random."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from coarse_spark.core import Array, Limits, OfferSpace, included, is_vacant
from coarse_spark.core.menus.candidates import every_offer, offer_grid
from coarse_spark.core.offers import LAST_RESORT
from coarse_spark.core.rule import options_of
from coarse_spark.solve.limits.highs import maximise

_ROUNDS = 4  # of adding each segment's best offer at the prices so far


@dataclass(frozen=True)
class Mix:
    """One market: each of its S segments gets each of the (J, D) `offers` with these (J, S) `shares`."""

    offers: Array
    shares: Array
    prices: Array  # of the limits' caps

    def totals(self, space: OfferSpace, sums: Array) -> tuple[float, float]:
        """Profit and cost, from the segments' (S, W) sums."""
        by_offer = self.shares @ sums
        return float(space.profit(self.offers, by_offer).sum()), float(space.cost(self.offers, by_offer).sum())


def mix(space: OfferSpace, sums: Sequence[Array], limits: Limits, fixed: Array | None = None) -> list[Mix] | None:
    """By market, from each one's (S, W) sums; None if the limits cannot hold.

    With a `fixed` offer there is no other.
    """
    listed = every_offer(space) if fixed is None else fixed[None]
    menus, prices = [offer_grid(space, 5) if listed is None else listed] * len(sums), np.zeros(len(limits.caps))
    for _ in range(_ROUNDS if listed is None else 1):
        if listed is None:
            spaces = (space.at(limits.priced(market, prices)) for market in range(len(sums)))
            ideals = (at.feasible(at.best_levels(own), own)[0] for at, own in zip(spaces, sums, strict=True))
            menus = [np.concatenate([menu, new[~is_vacant(new)]]) for menu, new in zip(menus, ideals, strict=True)]
        programme = _Programme(space, sums, limits, menus)
        if (solved := programme.relaxed()) is None:
            return None
        relaxed, prices = solved
    if (shares := programme.with_floors(relaxed)) is None:
        return None
    parts = np.split(shares, np.cumsum([(len(menu) + 1) * len(own) for menu, own in zip(menus, sums, strict=True)]))
    return [
        Mix(options_of(menu), part.reshape(len(menu) + 1, -1), prices) for menu, part in zip(menus, parts, strict=False)
    ]


class _Programme:
    """Its variables are the shares, by market, option and segment."""

    def __init__(self, space: OfferSpace, sums: Sequence[Array], limits: Limits, menus: Sequence[Array]) -> None:
        from scipy import sparse

        self._amounts, gains, uses, once, takers, floors = (
            np.array([cap.amount for cap in limits.caps]),
            [],
            [],
            [],
            [],
            [],
        )
        for market, (menu, own) in enumerate(zip(menus, sums, strict=True)):
            scored, options = own[:, space.layout.scored].T, options_of(menu)
            reached = np.tile(scored[space.layout.count], (len(options), 1))
            for d, rows in enumerate(space.layout.restricted):  # those who may not have it get nothing
                reached -= (
                    np.outer(included(options[:, d]) & (included(options).sum(axis=1) == 1), scored[rows.start])
                    if rows
                    else 0
                )
            gains.append(space.terms(options) @ scored)
            gains[-1][0] = 0 if space.allow_no_offer else LAST_RESORT
            block = np.zeros((len(limits.caps), reached.size))
            for place in limits.places(market, 0):
                terms = space.use_terms(limits.caps[place].resource, options)
                block[place] = (terms @ scored + terms[:, space.layout.count, None] * (reached - reached[0])).ravel()
            uses.append(sparse.csr_array(block))
            once.append(sparse.kron(np.ones((1, len(options))), sparse.eye(len(own))))
            takers.append(sparse.block_diag(list(reached[:, None])).tocsr()[1:])
            floors += [limits.floors[market] if limits.floors else 0.0] * len(menu)
        flat = np.concatenate([part.ravel() for part in gains])
        self._is_open, self._gains = flat > LAST_RESORT, np.where(flat > LAST_RESORT, flat, 0)
        self._uses, self._once = sparse.hstack(uses).tocsr(), sparse.block_diag(once).tocsr()
        self._takers, self._floors = sparse.block_diag(takers).tocsr(), np.array(floors)

    def relaxed(self) -> tuple[Array, Array] | None:
        """The shares and the prices, with no floors."""
        from scipy.optimize import linprog

        caps = (self._uses, self._amounts) if len(self._amounts) else (None, None)
        bounds = np.column_stack([np.zeros(len(self._gains)), self._is_open])
        found = linprog(-self._gains, *caps, self._once, np.ones(self._once.shape[0]), bounds)
        return (found.x.clip(0, 1), np.maximum(-found.ineqlin.marginals, 0)) if found.success else None

    def with_floors(self, relaxed: Array) -> Array | None:
        """Further variables say which offers are made."""
        from scipy import sparse

        takers, count = self._takers @ relaxed, len(self._floors)
        if not ((takers > 1e-6) & (takers < self._floors * (1 - 1e-9))).any():
            return relaxed
        everyone = self._takers @ np.ones(len(relaxed))
        rows = [
            (self._uses, sparse.csr_array((len(self._amounts), count)), -np.inf, self._amounts),
            (self._once.multiply(self._is_open), sparse.csr_array((self._once.shape[0], count)), 1, 1),
            (self._takers, sparse.diags(-self._floors), 0, np.inf),
            (self._takers, sparse.diags(-everyone), -np.inf, 0),
        ]
        joined = [(sparse.hstack(part[:2]), *part[2:]) for part in rows if part[0].shape[0]]
        is_whole = np.arange(len(relaxed) + count) >= len(relaxed)
        found = maximise(np.append(self._gains, np.zeros(count)), joined, is_whole, 1e-4)
        return None if found is None else found[: len(relaxed)].clip(0, 1) * self._is_open
