"""Keeping limits in whole customers. Prices leave a few undecided, and an integer programme places those."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from coarse_spark.core import Array, AssignmentRule, Sample
from coarse_spark.core.offers import LAST_RESORT
from coarse_spark.core.prices.dual import Dual, PricedMenus
from coarse_spark.solve.prices.dual.highs import maximise

_MOVES = (120, 600, 3_000)  # the cheapest changes of one customer's option that are tried, while more could help
_MOVES_PER_PAIR_MOVE = 60  # for so many of those, one more is tried between every two segments
_GAP = 1e-4  # of the profit, which the rounding may give up
_NEGLIGIBLE_GAP = _GAP / 100  # a shortfall for which no moves are tried
_PROGRAMME_GAP = _GAP / 10  # to which each integer programme is solved
_ACCEPTED_GAP = 3 * _GAP  # a shortfall after which no more moves are tried
_TIED = 1e-13  # of the money scale or of a score: so close that another machine might choose otherwise
_SUM_ROUNDING = 1e-13  # of a limit's amount and all customers' typical use: the room left for rounding
_TOLERANCE = 2e-6  # HiGHS may pass a limit by half this, in typical uses
_MOST_SOLVES = 3  # of one programme, tightening each time the limits that HiGHS passed
_MOVE_FEE = 1e-7  # in money scales, so that a move that gains nothing is not made


def rounded(
    dual: Dual, priced: PricedMenus, rules: Sequence[AssignmentRule], samples: Sequence[Sample], profit: float
) -> tuple[list[AssignmentRule], float] | None:
    """Add to the rules the exceptions that keep the limits in whole customers.

    Args:
        dual: The problem on the samples.
        priced: Its solution.
        rules: Each market's, at those prices.
        samples: Each market's. Only those whom a sample holds for certain can be excepted.
        profit: About what all customers earn.

    Returns:
        The rules with their exceptions, and how far they then fall short of the bound; or None if no exceptions were
        found that keep the limits.
    """
    scores = [options.scores(priced.prices) for options in dual.markets]  # each (L + 1, N)
    choices = [market_scores.argmax(axis=0) for market_scores in scores]
    slack = dual.amounts.copy()
    for options, choice in zip(dual.markets, choices, strict=True):
        slack[options.places] -= options.uses(options.chosen(choice))
    customers = sum(options.weights.sum() for options in dual.markets)
    room = _SUM_ROUNDING * (np.abs(dual.amounts) + dual.units * customers)
    shortfall = float(priced.prices @ slack) if (slack >= -room).all() else np.inf

    if shortfall > _NEGLIGIBLE_GAP * abs(profit):
        moves = _Moves(dual, scores, samples)
        made = np.zeros(0, dtype=int)
        for most in _MOVES:
            tried, least_untried_regret = moves.cheapest(most)
            solved = moves.best(tried, priced.prices, slack, room, profit)
            if solved is not None and solved[1] < shortfall:
                made, shortfall = solved
            if shortfall <= max(_ACCEPTED_GAP * abs(profit), least_untried_regret) and shortfall < np.inf:
                break
        if shortfall == np.inf:
            return None
        for market, customer, option in zip(moves.market[made], moves.customer[made], moves.option[made], strict=True):
            choices[market][customer] = option

    excepted = []
    for rule, sample, market_scores, choice in zip(rules, samples, scores, choices, strict=True):
        chosen_scores = market_scores[choice, np.arange(len(choice))]
        is_as_good = market_scores >= chosen_scores - _TIED * (dual.money_scale + np.abs(chosen_scores))
        rows = np.flatnonzero((is_as_good.sum(axis=0) > 1) & (sample.weights == 1))
        exceptions = dict(zip(sample.fingerprints[rows].tolist(), choice[rows].tolist(), strict=True))
        excepted.append(replace(rule, exceptions=exceptions))
    return excepted, shortfall


class _Moves:
    """Each way to give one customer another option, with what that loses at the prices.

    The arrays have an entry for each move, in rising order of `regret`, which is that loss. A move takes a `customer`
    of a `market` from the option `start` to `option`.
    """

    def __init__(self, dual: Dual, scores: Sequence[Array], samples: Sequence[Sample]) -> None:
        self._dual = dual
        by_market = []
        for market, (options, market_scores, sample) in enumerate(zip(dual.markets, scores, samples, strict=True)):
            _, copy_of, copies = np.unique(sample.fingerprints, return_inverse=True, return_counts=True)
            start = market_scores.argmax(axis=0)
            is_movable = (sample.weights == 1) & (copies[copy_of] == 1)
            option, customer = np.nonzero((market_scores > LAST_RESORT) & ~options.chosen(start) & is_movable)
            score_lost = market_scores[start[customer], customer] - market_scores[option, customer]
            regret = options.weights[customer] * score_lost
            by_market.append((np.full(len(option), market), customer, start[customer], option, regret))
        markets, customers, starts, new_options, regrets = map(np.concatenate, zip(*by_market, strict=True))
        order = np.argsort(regrets, kind="stable")
        self.market = markets[order]
        self.customer = customers[order]
        self.start = starts[order]
        self.option = new_options[order]
        self.regret = regrets[order]

        option_count = len(scores[0])
        pair = (self.market * option_count + self.start) * option_count + self.option
        by_pair = np.argsort(pair, kind="stable")
        self._rank_in_pair = np.empty(len(pair), dtype=int)  # among the moves between the same two segments
        self._rank_in_pair[by_pair] = np.arange(len(pair)) - np.searchsorted(pair[by_pair], pair[by_pair])

    def cheapest(self, most: int) -> tuple[Array, float]:
        """The indices of the `most` cheapest moves, and the least regret left out.

        A few between every two segments are added, so that each limit can be mended.
        """
        is_tried = (np.arange(len(self.regret)) < most) | (self._rank_in_pair < most // _MOVES_PER_PAIR_MOVE)
        return np.flatnonzero(is_tried), float(self.regret[~is_tried].min(initial=np.inf))

    def best(self, tried: Array, prices: Array, slack: Array, room: Array, profit: float) -> tuple[Array, float] | None:
        """Those of the `tried` moves to make, and the shortfall after them; None if none keep the limits.

        `prices`, `slack` and the `room` for rounding are (K,).
        """
        from scipy import sparse

        if not len(tried):
            return None
        dual = self._dual
        extra_uses = sparse.lil_array((len(slack), len(tried) + 1))  # by limit and variable
        for market in np.unique(self.market[tried]):
            options = dual.markets[market]
            columns = np.flatnonzero(self.market[tried] == market)
            moves = tried[columns]
            customer = self.customer[moves]
            terms = options.terms[:, self.option[moves]] - options.terms[:, self.start[moves]]
            matrix = options.matrix[:, customer] * options.weights[customer]
            extra_uses[np.ix_(options.places, columns)] = np.einsum("kmw,wm->km", terms, matrix)
        extra_uses = extra_uses.tocsr()
        # The last variable carries the rest of the profit, so that the gap is relative to all of it.
        gains = np.append((prices @ extra_uses)[:-1] - self.regret[tried], abs(profit))

        # Each customer makes at most one move. A market and a customer are packed into one number.
        _, mover = np.unique(self.market[tried] * 2**32 + self.customer[tried], return_inverse=True)
        moves_by_customer = sparse.csr_array(
            (np.ones(len(tried)), (mover, np.arange(len(tried)))), (mover.max() + 1, len(gains))
        )
        scaled_uses = extra_uses.multiply(1 / dual.units[:, None])
        was_passed = np.zeros(len(slack), dtype=bool)
        for _ in range(_MOST_SOLVES):
            allowed = (slack + room) / dual.units - _TOLERANCE * was_passed
            constraints = [(scaled_uses, -np.inf, allowed), (moves_by_customer, -np.inf, 1)]
            values = maximise(gains / dual.money_scale - _MOVE_FEE, constraints, np.ones(len(gains)), _PROGRAMME_GAP)
            if values is None:
                return None
            is_made = np.append(values[:-1] > 0.5, False)
            is_passed = extra_uses @ is_made.astype(float) > slack + 2 * room
            if not is_passed.any():
                return tried[is_made[:-1]], float(prices @ slack - gains @ is_made)
            was_passed |= is_passed
        return None
