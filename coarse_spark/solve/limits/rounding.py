"""Keeping limits in whole customers. Prices leave a few undecided, and an integer programme places those."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from coarse_spark.core import Array, AssignmentRule, Sample
from coarse_spark.core.offers import LAST_RESORT
from coarse_spark.core.prices.dual import Dual, Priced
from coarse_spark.solve.limits.highs import maximise

_MOVES = (120, 600, 3_000)  # the cheapest changes of one customer's option that are tried, while more could help
_GAP = 1e-4  # of the profit, which the rounding may give up
_TIED = 1e-13  # of the stake or of a score: so close that another machine might choose otherwise
_TOLERANCE = 2e-6  # HiGHS may pass a limit by half this, in typical uses


def rounded(
    dual: Dual, priced: Priced, rules: Sequence[AssignmentRule], samples: Sequence[Sample], profit: float
) -> tuple[list[AssignmentRule], float] | None:
    """The rules with the exceptions that keep the limits, and how far they then fall short of the bound; or None.

    `profit` is about what all customers earn. Only those whom a sample holds for certain can be excepted.
    """
    scores = [options.scores(priced.prices) for options in dual.markets]
    choices, left = [own.argmax(axis=0) for own in scores], dual.amounts.copy()
    for options, choice in zip(dual.markets, choices, strict=True):
        left[options.places] -= options.uses(options.chosen(choice))
    room = 1e-13 * (np.abs(dual.amounts) + dual.units * sum(options.weights.sum() for options in dual.markets))
    shortfall = float(priced.prices @ left) if (left >= -room).all() else np.inf
    if shortfall > _GAP / 100 * abs(profit):
        moves, made = _Moves(dual, scores, samples), np.zeros(0, dtype=int)
        for most in _MOVES:
            tried, untried = moves.cheapest(most)
            if (found := moves.best(tried, priced.prices, left, room, profit)) and found[1] < shortfall:
                made, shortfall = found
            if shortfall <= max(3 * _GAP * abs(profit), untried) and shortfall < np.inf:
                break
        if shortfall == np.inf:
            return None
        for market, customer, option in zip(moves.market[made], moves.customer[made], moves.option[made], strict=True):
            choices[market][customer] = option
    excepted = []
    for rule, sample, own, choice in zip(rules, samples, scores, choices, strict=True):
        chosen = own[choice, np.arange(len(choice))]
        rivals = own >= chosen - _TIED * (dual.money_scale + np.abs(chosen))
        places = np.flatnonzero((rivals.sum(axis=0) > 1) & (sample.weights == 1))
        exceptions = dict(zip(sample.fingerprints[places].tolist(), choice[places].tolist(), strict=True))
        excepted.append(replace(rule, exceptions=exceptions))
    return excepted, shortfall


class _Moves:
    """Each way to give one customer another option, with what that loses at the prices."""

    def __init__(self, dual: Dual, scores: Sequence[Array], samples: Sequence[Sample]) -> None:
        self._dual, parts = dual, []
        for market, (options, own, sample) in enumerate(zip(dual.markets, scores, samples, strict=True)):
            _, copy_of, copies = np.unique(sample.fingerprints, return_inverse=True, return_counts=True)
            start, is_movable = own.argmax(axis=0), (sample.weights == 1) & (copies[copy_of] == 1)
            option, customer = np.nonzero((own > LAST_RESORT) & ~options.chosen(start) & is_movable)
            regret = options.weights[customer] * (own[start[customer], customer] - own[option, customer])
            parts.append((np.full(len(option), market), customer, start[customer], option, regret))
        columns = list(map(np.concatenate, zip(*parts, strict=True)))
        order = np.argsort(columns[-1], kind="stable")
        self.market, self.customer, self.start, self.option, self.regret = (column[order] for column in columns)
        size = len(scores[0])
        kind = (self.market * size + self.start) * size + self.option
        by_kind = np.argsort(kind, kind="stable")
        self._turn = np.empty(len(kind), dtype=int)  # among the moves between the same two segments
        self._turn[by_kind] = np.arange(len(kind)) - np.searchsorted(kind[by_kind], kind[by_kind])

    def cheapest(self, most: int) -> tuple[Array, float]:
        """With a few between every two segments, so that each limit can be mended; and the least regret left out."""
        is_tried = (np.arange(len(self.regret)) < most) | (self._turn < most // 60)
        return np.flatnonzero(is_tried), float(self.regret[~is_tried].min(initial=np.inf))

    def best(self, tried: Array, prices: Array, left: Array, room: Array, profit: float) -> tuple[Array, float] | None:
        """Those to make, and the shortfall after them."""
        from scipy import sparse

        if not len(tried):
            return None
        dual, extras = self._dual, sparse.lil_array((len(left), len(tried) + 1))
        for market in np.unique(self.market[tried]):
            options, columns = dual.markets[market], np.flatnonzero(self.market[tried] == market)
            customer, start, option = (part[tried[columns]] for part in (self.customer, self.start, self.option))
            terms, matrix = options.terms[:, option] - options.terms[:, start], options.matrix[:, customer]
            extras[np.ix_(options.places, columns)] = np.einsum("kmw,wm->km", terms, matrix * options.weights[customer])
        extras = extras.tocsr()
        # The last variable carries the rest of the profit, so that the gap is relative to all of it.
        gains = np.append((prices @ extras)[:-1] - self.regret[tried], abs(profit))
        whose = np.unique(self.market[tried] * 2**32 + self.customer[tried], return_inverse=True)[1]
        once = sparse.csr_array((np.ones(len(tried)), (whose, np.arange(len(tried)))), (whose.max() + 1, len(gains)))
        scaled, is_over = extras.multiply(1 / dual.units[:, None]), np.zeros(len(left), dtype=bool)
        for _ in range(3):
            rows = [(scaled, -np.inf, (left + room) / dual.units - _TOLERANCE * is_over), (once, -np.inf, 1)]
            if (values := maximise(gains / dual.money_scale - 1e-7, rows, np.ones(len(gains)), _GAP / 10)) is None:
                return None
            is_made = np.append(values[:-1] > 0.5, False)
            if not (over := extras @ (1.0 * is_made) > left + 2 * room).any():
                return tried[is_made[:-1]], float(prices @ left - gains @ is_made)
            is_over |= over
        return None
