"""Improving a tree by small changes: to one split, to leaves' offers, or to offers' levels.

A tree's *figures* add up over its leaves, so every change of a kind is judged at once. They are its profit, the
customers whom it misplaces, and its uses of the limits. Its *merit* is the one number, made from those, that a change
must raise. In the shapes, W + D is the length of a leaf's sums, as in `leaf_matrix`.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from coarse_spark.core import Array, Limits, OfferSpace, included, is_vacant
from coarse_spark.core.menus.candidates import offer_grid
from coarse_spark.core.offers import CLOSED, significant
from coarse_spark.core.rule import options_of
from coarse_spark.solve.trees.draft import BINS, GAP, Bins, Draft

# Indices among the figures.
PROFIT = 0
MISPLACED = 1
USES = slice(2, None)  # one for each cap; under floors, the takers of each slot come last

_PER_DIGIT = 3e-5  # of the profit: what a split must add for each digit of its threshold, and once more
_NO_THRESHOLD = 2  # how many of those a split must add if it asks about categories or gaps
_PAIRED = 100  # of the most promising changes, which are also tried two at a time
_MOST_ROUNDS = 12
_LEAST_PROGRESS = 2e-5  # of the profit: a round that adds no more merit is the last
_NEGLIGIBLE = 1e-9  # of the profit, or of a split's fee: a gain so small is no reason to change
_GRID_LEVELS = 120  # of each type, to which any offer may move
_NEARBY_FACTORS = np.linspace(0.95, 1.05, 81)  # of its level, to which it may move too
_NEARBY_DIGITS = 3  # significant digits of those levels

Merit = Callable[[Array], Array]  # (..., figures) -> (...)


class Source(Protocol):
    """The customers, as far as they are known."""

    @property
    def levels(self) -> Sequence[int]:
        """The levels of the tree at which it can tell what another split would do."""

    def leaf_sums(self, draft: Draft) -> Array:
        """(leaves, W + D): the sums of each leaf's customers."""

    def going_left(self, draft: Draft, level: int, terms: Array) -> dict[int, Array]:
        """Find what each bin adds to the figures by going left and not right, at each node of a level.

        Args:
            draft: The tree.
            level: One of `levels`.
            terms: (leaves, figures, W + D) what multiplies each leaf's sums to give its figures.

        Returns:
            By column, (the level's nodes, BINS, figures). A node whose split cannot be on that column has NaN.
        """


@dataclass(frozen=True)
class Rows:
    """A `Source` that holds a sample's rows, and so can try any column at any node.

    Attributes:
        binned: (features, N) the customers' bins.
        matrix: (W + D, N) their `leaf_matrix`, weighted.
        levels: All the tree's.
    """

    binned: Array
    matrix: Array
    levels: Sequence[int]

    def leaf_sums(self, draft: Draft) -> Array:
        """(leaves, W + D): the sums of each leaf's customers."""
        leaves = draft.leaves(self.binned)
        return np.transpose([np.bincount(leaves, row, len(draft.options)) for row in self.matrix])

    def going_left(self, draft: Draft, level: int, terms: Array) -> dict[int, Array]:
        """As `Source.going_left`, for every column."""
        at, left, right = draft.either_way(self.binned, level)
        rows = np.flatnonzero(draft.options[left] != draft.options[right])  # those for whom the side matters
        matrix = self.matrix.take(rows, axis=1)
        changes = np.zeros((terms.shape[1], len(rows)))  # (figures, rows)
        options, first_leaves = np.unique(draft.options, return_index=True)
        for option, leaf in zip(options, first_leaves, strict=True):
            gets_it_left = draft.options[left[rows]] == option
            gets_it_right = draft.options[right[rows]] == option
            sign = gets_it_left.astype(float) - gets_it_right
            changes += terms[leaf] @ matrix * sign

        nodes = 2**level
        first_node = nodes - 1
        node_starts = (at[rows] - first_node) * BINS
        by_feature = {}
        for feature, codes in enumerate(self.binned):
            cells = node_starts + codes[rows]
            sums = np.transpose([np.bincount(cells, row, nodes * BINS) for row in changes])
            by_feature[feature] = sums.reshape(nodes, BINS, -1)
        return by_feature


@dataclass(frozen=True)
class Histograms:
    """A `Source` that holds all customers, as `level_histograms` gives them for one level.

    Attributes:
        sums: (leaves, BINS, W + D).
        levels: That one level.
    """

    sums: Array
    levels: Sequence[int]

    def leaf_sums(self, draft: Draft) -> Array:
        """(leaves, W + D): the sums of each leaf's customers."""
        ancestors, is_left = self._ancestors(draft)
        reaches_leaf = draft.goes_left[ancestors] == is_left[:, None]  # (leaves, BINS)
        return np.einsum("lb,lbw->lw", reaches_leaf, self.sums)

    def going_left(self, draft: Draft, level: int, terms: Array) -> dict[int, Array]:
        """As `Source.going_left`, for only the column that each node splits on now."""
        _, is_left = self._ancestors(draft)
        signs = np.where(is_left, 1.0, -1.0)
        by_leaf = signs[:, None, None] * self.sums @ terms.transpose(0, 2, 1)  # (leaves, BINS, figures)
        nodes = 2**level
        first_node = nodes - 1
        changes = by_leaf.reshape(nodes, -1, *by_leaf.shape[1:]).sum(axis=1)
        features = draft.features[first_node : first_node + nodes]
        return {int(feature): np.where((features == feature)[:, None, None], changes, np.nan) for feature in features}

    def _ancestors(self, draft: Draft) -> tuple[Array, Array]:
        """Each (leaves,): a leaf's node at the level, and whether the leaf lies to its left."""
        level = self.levels[0]
        leaves = np.arange(len(draft.options))
        leaves_per_node = 2 ** (draft.depth - level)
        ancestors = 2**level - 1 + leaves // leaves_per_node
        return ancestors, leaves % leaves_per_node < leaves_per_node // 2


class Refiner:
    """Improves one market's tree.

    Args:
        space: The offer types and their curves.
        limits: Those of the market's group.
        market: Its index in the group.
        bins: Each column's.
        flags: The names of the columns of eligibility.
        source: The market's customers.
    """

    def __init__(
        self, space: OfferSpace, limits: Limits, market: int, bins: Sequence[Bins], flags: set[str], source: Source
    ) -> None:
        self.space = space
        self.limits = limits
        self.market = market
        self.bins = bins
        self.flags = flags
        self.source = source
        self._digits = [column_bins.digits() for column_bins in bins]
        self._grid = space.readable(offer_grid(space, _GRID_LEVELS))

    def terms(self, offers: Array) -> Array:
        """(J, figures less the takers, W + D): what multiplies a leaf's sums, under each of the (J, D) offers."""
        space = self.space
        width = space.layout.scored.stop
        count_row = space.layout.count
        resources = [self.limits.caps[place].resource for place in self.limits.places(self.market, 0)]
        terms = np.zeros((len(offers), USES.start + len(resources), width + len(space.types)))
        terms[:, PROFIT, :width] = space.terms(offers)
        terms[:, MISPLACED, :width] = space.closing_terms(offers) / CLOSED
        if space.allow_no_offer:  # then nobody is misplaced by getting none
            terms[:, MISPLACED, count_row] *= 0
        for figure, resource in enumerate(resources, USES.start):
            terms[:, figure, :width] = space.use_terms(resource, offers)
            # What is used for each customer is used only for those who are eligible.
            terms[:, figure, width:] = terms[:, figure, count_row, None] * included(offers)
            terms[:, figure, count_row] = 0
        return terms

    def menu_terms(self, menu: Array) -> Array:
        """(L + 1, figures, W + D): what multiplies a leaf's sums, under each option of the (L, D) menu."""
        terms = self.terms(options_of(menu))
        takers = np.zeros((len(terms), self._taker_figures(menu), terms.shape[2]))
        for slot in range(takers.shape[1]):
            takers[slot + 1, slot, -len(self.space.types) :] = included(menu[slot])
        return np.concatenate([terms, takers], axis=1)

    def figures(self, draft: Draft) -> Array:
        """(figures,): the tree's, summed over its leaves."""
        return np.einsum("lfw,lw->f", self.menu_terms(draft.menu)[draft.options], self.source.leaf_sums(draft))

    def refine(self, draft: Draft, merit: Merit, prices: Array, rounds: int = _MOST_ROUNDS) -> Array:
        """Change the leaves' options, the offers' levels and the splits in turn, for as long as the merit rises.

        Args:
            draft: The tree, which is changed in place.
            merit: What is to rise.
            prices: (figures,) what a unit of each is worth. They rank the changes that are too many to try.
            rounds: The most times to go through the three kinds of change.

        Returns:
            (figures,) the tree's, at the end.
        """
        figures = self.figures(draft)
        for _ in range(rounds):
            before = float(merit(figures))
            sums = self.source.leaf_sums(draft)
            figures = self._change_leaves(draft, sums, figures, merit, prices)
            figures = self._change_levels(draft, sums, figures, merit, prices)
            terms = self.menu_terms(draft.menu)[draft.options]
            for level in self.source.levels:
                by_feature = self.source.going_left(draft, level, terms)
                first_node = 2**level - 1
                for index in range(2**level):
                    at_node = {
                        feature: changes[index]
                        for feature, changes in by_feature.items()
                        if not np.isnan(changes[index, 0, 0])
                    }
                    figures = self._change_split(draft, first_node + index, at_node, figures, merit, prices)
            if merit(figures) <= before + _LEAST_PROGRESS * abs(figures[PROFIT]):
                break
        return self.figures(draft)

    def _taker_figures(self, menu: Array) -> int:
        """How many figures count takers: under floors, one for each slot."""
        return len(menu) if self.limits.floors else 0

    def _change_split(
        self, draft: Draft, node: int, by_feature: dict[int, Array], figures: Array, merit: Merit, prices: Array
    ) -> Array:
        """Give a node the split with the most merit less a fee for its difficulty, and return the new figures.

        `by_feature` holds, for each column, the (BINS, figures) that each bin adds by going left.
        """
        current = draft.features[node]
        fee = _PER_DIGIT * abs(figures[PROFIT])
        if_all_go_right = figures - draft.goes_left[node] @ by_feature[current]
        best = float(merit(figures)) - fee * self._difficulty(current, draft.goes_left[node]) + _NEGLIGIBLE * fee
        for feature, changes in by_feature.items():
            for order, difficulties in self._bin_orders(feature, changes @ prices):
                # (BINS + 1, figures), with the first 0, 1, ... bins of the order going left.
                trials = if_all_go_right + np.vstack([0 * figures, changes[order].cumsum(axis=0)])
                values = merit(trials) - fee * difficulties
                if values.max() > best:
                    best = float(values.max())
                    cut = values.argmax()
                    draft.features[node] = feature
                    draft.goes_left[node] = np.isin(np.arange(BINS), order[:cut])
                    figures = trials[cut]
        return figures

    def _bin_orders(self, feature: int, gains: Array) -> Iterator[tuple[Array, Array]]:
        """(BINS,) orders of the bins, each with the (BINS + 1,) difficulty of sending the first 0, 1, ... of them left.

        `gains` is what each bin is worth by going left.
        """
        if self.bins[feature].values is not None:
            yield np.argsort(-gains, kind="stable"), np.r_[0, np.full(BINS - 1, _NO_THRESHOLD), 0]
            return
        digits = self._digits[feature]
        difficulties = np.r_[1 + digits, np.full(GAP - len(digits), _NO_THRESHOLD)]
        yield np.arange(BINS), np.r_[0, difficulties, 0]
        if gains[GAP]:  # missing values may come first as well as last
            yield np.roll(np.arange(BINS), 1), np.r_[0, _NO_THRESHOLD, difficulties[:-1], 0]

    def _difficulty(self, feature: int, goes_left: Array) -> float:
        """How hard a split is to read: 0 for none, and 1 more than its digits for a threshold."""
        if goes_left.all() or not goes_left.any():
            return 0
        digits = self._digits[feature]
        left_count = np.count_nonzero(goes_left[:GAP])
        if self.bins[feature].values is None and 0 < left_count <= len(digits):
            return 1 + digits[left_count - 1]
        return _NO_THRESHOLD

    def _change_leaves(self, draft: Draft, sums: Array, figures: Array, merit: Merit, prices: Array) -> Array:
        """Give leaves other options, by their (leaves, W + D) sums, and return the new figures."""
        by_option = np.einsum("jfw,lw->ljf", self.menu_terms(draft.menu), sums)  # (leaves, L + 1, figures)
        is_open = np.append(True, ~is_vacant(draft.menu))
        leaves, options = np.nonzero(np.tile(is_open, (len(sums), 1)))
        for _ in range(2 * len(sums)):
            changes = by_option[leaves, options] - by_option[leaves, draft.options[leaves]]
            made = _best_changes(changes, leaves, figures, merit, prices)
            if not len(made):
                break
            draft.options[leaves[made]] = options[made]
            figures = figures + changes[made].sum(axis=0)
        return figures

    def _change_levels(self, draft: Draft, sums: Array, figures: Array, merit: Merit, prices: Array) -> Array:
        """Put other offers in the slots that leaves use, by their (leaves, W + D) sums, and return the new figures."""
        by_slot = (draft.options == np.arange(1, len(draft.menu) + 1)[:, None]) @ sums  # (L, W + D)
        used = np.flatnonzero(by_slot[:, self.space.layout.count] > 0)
        for _ in range(2 * len(used)):
            replacements = [self._replacements(draft.menu, slot, by_slot[slot]) for slot in used.tolist()]
            changes, offers, slots = map(np.concatenate, zip(*replacements, strict=True))
            made = _best_changes(changes, slots, figures, merit, prices)
            if not len(made):
                break
            draft.menu[slots[made]] = offers[made]
            figures = figures + changes[made].sum(axis=0)
        return figures

    def _replacements(self, menu: Array, slot: int, sums: Array) -> tuple[Array, Array, Array]:
        """The offers that may fill a slot whose customers have these (W + D,) sums, starting with its present one.

        Returns the (J, figures) changes that they make, the (J, D) offers, and the slot J times.
        """
        offer = menu[slot]
        nearby = significant(offer * _NEARBY_FACTORS[:, None], _NEARBY_DIGITS)
        nearby = self.space.readable(self.space.nearest(nearby))
        offers = np.concatenate([offer[None], nearby, self._grid])
        figures = np.pad(self.terms(offers) @ sums, ((0, 0), (0, self._taker_figures(menu))))
        if self.limits.floors:
            figures[:, slot - len(menu)] = included(offers) @ sums[-len(self.space.types) :]
        return figures - figures[0], offers, np.full(len(offers), slot)


def _best_changes(changes: Array, targets: Array, figures: Array, merit: Merit, prices: Array) -> Array:
    """The indices of the one change, or two with different targets, that add the most merit; empty if none adds any.

    `changes` is (C, figures), and `targets` holds the (C,) leaves or slots that they are made to.
    """
    values = merit(figures + changes)
    to_beat = merit(figures) + _NEGLIGIBLE * abs(figures[PROFIT]) + 1e-300
    best = np.array([values.argmax()] if values.max() > to_beat else [], dtype=int)
    if len(figures) > USES.start:  # a limit may allow together what it allows of neither alone
        effective = np.flatnonzero(changes.any(axis=1))
        top = effective[np.argsort(-changes[effective] @ prices, kind="stable")[:_PAIRED]]
        pair_values = merit(figures + changes[top, None] + changes[top])
        pair_values = np.where(targets[top, None] != targets[top], pair_values, -np.inf)
        if pair_values.max(initial=-np.inf) > max(to_beat, values.max() + to_beat - merit(figures)):
            first, second = divmod(int(pair_values.argmax()), len(top))
            best = top[[first, second]]
    return best
