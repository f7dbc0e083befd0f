"""Improving a tree by small changes: to one split, to leaves' offers, or to offers' levels.

A tree's *figures* add up over its leaves, so every change of a kind is judged at once. They are its profit, the
customers whom it misplaces, and its uses of the limits.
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

PROFIT, MISPLACED, USES = 0, 1, slice(2, None)  # among the figures; the takers of each slot come last
_PER_DIGIT = 3e-5  # of the profit: what a split must add for each digit of its threshold, and once more
_PAIRED = 100  # of the most promising changes, which are also tried two at a time
_MOST_ROUNDS = 12

Merit = Callable[[Array], Array]  # (..., figures) -> (...)


class Source(Protocol):
    """The customers, as far as they are known."""

    @property
    def levels(self) -> Sequence[int]:
        """Of the tree, at which it can tell what another split would do."""

    def leaf_sums(self, draft: Draft) -> Array:
        """(leaves, W + D)."""

    def going_left(self, draft: Draft, level: int, terms: Array) -> dict[int, Array]:
        """By column, (the level's nodes, BINS, figures): what each bin adds by going left and not right.

        `terms` is (leaves, figures, W + D). A node whose split cannot be on that column has NaN.
        """


@dataclass(frozen=True)
class Rows:
    binned: Array  # (features, N)
    matrix: Array  # weighted
    levels: Sequence[int]

    def leaf_sums(self, draft: Draft) -> Array:
        leaves = draft.leaves(self.binned)
        return np.transpose([np.bincount(leaves, row, len(draft.options)) for row in self.matrix])

    def going_left(self, draft: Draft, level: int, terms: Array) -> dict[int, Array]:
        at, left, right = draft.either_way(self.binned, level)
        rows = np.flatnonzero(draft.options[left] != draft.options[right])
        matrix, changes = self.matrix.take(rows, axis=1), np.zeros((terms.shape[1], len(rows)))
        for option, leaf in zip(*np.unique(draft.options, return_index=True), strict=True):
            sign = 1.0 * (draft.options[left[rows]] == option) - (draft.options[right[rows]] == option)
            changes += terms[leaf] @ matrix * sign
        starts, found = (at[rows] + 1 - 2**level) * BINS, {}
        for feature, codes in enumerate(self.binned):
            cells = starts + codes[rows]
            sums = np.transpose([np.bincount(cells, row, 2**level * BINS) for row in changes])
            found[feature] = sums.reshape(2**level, BINS, -1)
        return found


@dataclass(frozen=True)
class Histograms:
    """All customers, as `level_histograms` gives them for one level."""

    sums: Array
    levels: Sequence[int]

    def leaf_sums(self, draft: Draft) -> Array:
        ancestors, is_left = self._ancestors(draft)
        return np.einsum("lb,lbw->lw", draft.goes_left[ancestors] == is_left[:, None], self.sums)

    def going_left(self, draft: Draft, level: int, terms: Array) -> dict[int, Array]:
        signs = 2.0 * self._ancestors(draft)[1] - 1
        by_leaf = signs[:, None, None] * self.sums @ terms.transpose(0, 2, 1)
        changes, features = (
            by_leaf.reshape(2**level, -1, *by_leaf.shape[1:]).sum(axis=1),
            draft.features[2**level - 1 :],
        )
        return {
            int(f): np.where((features[: 2**level] == f)[:, None, None], changes, np.nan) for f in features[: 2**level]
        }

    def _ancestors(self, draft: Draft) -> tuple[Array, Array]:
        """Each leaf's node at the level, and whether the leaf lies to its left."""
        leaves, below = np.arange(len(draft.options)), draft.depth - self.levels[0]
        return 2 ** self.levels[0] - 1 + (leaves >> below), leaves >> (below - 1) & 1 == 0


class Refiner:
    """One market's tree. `prices` are by figure, and rank the changes that are too many to try."""

    def __init__(
        self, space: OfferSpace, limits: Limits, market: int, bins: Sequence[Bins], flags: set[str], source: Source
    ) -> None:
        self.flags = flags  # the columns of eligibility
        self.space, self.limits, self.market, self.bins, self.source = space, limits, market, bins, source
        self._digits = [own.digits() for own in bins]
        self._grid = space.readable(offer_grid(space, 120))

    def terms(self, offers: Array) -> Array:
        """(J, figures less the takers, W + D): what multiplies a leaf's sums."""
        space, width = self.space, self.space.layout.scored.stop
        resources = [self.limits.caps[place].resource for place in self.limits.places(self.market, 0)]
        terms = np.zeros((len(offers), 2 + len(resources), width + len(space.types)))
        terms[:, PROFIT, :width], terms[:, MISPLACED, :width] = (
            space.terms(offers),
            space.closing_terms(offers) / CLOSED,
        )
        terms[:, MISPLACED, space.layout.count] *= not space.allow_no_offer
        for place, resource in enumerate(resources, USES.start):
            terms[:, place, :width] = space.use_terms(resource, offers)
            terms[:, place, width:] = terms[:, place, space.layout.count, None] * included(offers)
            terms[:, place, space.layout.count] = 0
        return terms

    def menu_terms(self, menu: Array) -> Array:
        """(L + 1, figures, W + D)."""
        terms = self.terms(options_of(menu))
        takers = np.zeros((len(terms), len(menu) * bool(self.limits.floors), terms.shape[2]))
        for slot in range(takers.shape[1]):
            takers[slot + 1, slot, -len(self.space.types) :] = included(menu[slot])
        return np.concatenate([terms, takers], axis=1)

    def figures(self, draft: Draft) -> Array:
        return np.einsum("lfw,lw->f", self.menu_terms(draft.menu)[draft.options], self.source.leaf_sums(draft))

    def refine(self, draft: Draft, merit: Merit, prices: Array, rounds: int = _MOST_ROUNDS) -> Array:
        """Change the draft for as long as its merit rises, and give its figures."""
        figures = self.figures(draft)
        for _ in range(rounds):
            before, sums = float(merit(figures)), self.source.leaf_sums(draft)
            figures = self._change_levels(
                draft, sums, self._change_leaves(draft, sums, figures, merit, prices), merit, prices
            )
            terms = self.menu_terms(draft.menu)[draft.options]
            for level in self.source.levels:
                by_feature = self.source.going_left(draft, level, terms)
                for place in range(2**level):
                    own = {f: changes[place] for f, changes in by_feature.items() if not np.isnan(changes[place, 0, 0])}
                    figures = self._change_split(draft, 2**level - 1 + place, own, figures, merit, prices)
            if merit(figures) <= before + 2e-5 * abs(figures[PROFIT]):
                break
        return self.figures(draft)

    def _change_split(
        self, draft: Draft, node: int, by_feature: dict[int, Array], figures: Array, merit: Merit, prices: Array
    ) -> Array:
        now, fee = draft.features[node], _PER_DIGIT * abs(figures[PROFIT])
        all_right = figures - draft.goes_left[node] @ by_feature[now]
        best = float(merit(figures)) - fee * self._difficulty(now, draft.goes_left[node]) + 1e-9 * fee
        for feature, changes in by_feature.items():
            for line, difficulties in self._lines(feature, changes @ prices):
                trials = all_right + np.vstack([0 * figures, changes[line].cumsum(axis=0)])
                if (values := merit(trials) - fee * difficulties).max() > best:
                    best, cut = float(values.max()), values.argmax()
                    draft.features[node], draft.goes_left[node], figures = (
                        feature,
                        np.isin(np.arange(BINS), line[:cut]),
                        trials[cut],
                    )
        return figures

    def _lines(self, feature: int, gains: Array) -> Iterator[tuple[Array, Array]]:
        """Orders of the bins, each with the difficulty of sending the first 0, 1, ... of them left."""
        if self.bins[feature].values is not None:
            yield np.argsort(-gains, kind="stable"), np.r_[0, np.full(BINS - 1, 2), 0]
            return
        cuts = np.r_[1 + self._digits[feature], np.full(GAP - len(self._digits[feature]), 2)]
        yield np.arange(BINS), np.r_[0, cuts, 0]
        if gains[GAP]:
            yield np.roll(np.arange(BINS), 1), np.r_[0, 2, cuts[:-1], 0]

    def _difficulty(self, feature: int, goes_left: Array) -> float:
        if goes_left.all() or not goes_left.any():
            return 0
        digits, count = self._digits[feature], np.count_nonzero(goes_left[:GAP])
        return 1 + digits[count - 1] if self.bins[feature].values is None and 0 < count <= len(digits) else 2

    def _change_leaves(self, draft: Draft, sums: Array, figures: Array, merit: Merit, prices: Array) -> Array:
        by_option = np.einsum("jfw,lw->ljf", self.menu_terms(draft.menu), sums)
        is_open = np.append(True, ~is_vacant(draft.menu))
        leaves, options = np.nonzero(np.tile(is_open, (len(sums), 1)))
        for _ in range(2 * len(sums)):
            changes = by_option[leaves, options] - by_option[leaves, draft.options[leaves]]
            if not len(made := _best_changes(changes, leaves, figures, merit, prices)):
                break
            draft.options[leaves[made]], figures = options[made], figures + changes[made].sum(axis=0)
        return figures

    def _change_levels(self, draft: Draft, sums: Array, figures: Array, merit: Merit, prices: Array) -> Array:
        by_slot = (draft.options == np.arange(1, len(draft.menu) + 1)[:, None]) @ sums
        used = np.flatnonzero(by_slot[:, self.space.layout.count] > 0)
        for _ in range(2 * len(used)):
            parts = []
            for slot in used:
                offer = draft.menu[slot]
                near = self.space.readable(
                    self.space.nearest(significant(offer * np.linspace(0.95, 1.05, 81)[:, None], 3))
                )
                offers = np.concatenate([offer[None], near, self._grid])
                own = np.pad(
                    self.terms(offers) @ by_slot[slot], ((0, 0), (0, len(draft.menu) * bool(self.limits.floors)))
                )
                if self.limits.floors:
                    own[:, slot - len(draft.menu)] = included(offers) @ by_slot[slot, -len(self.space.types) :]
                parts.append((own - own[0], offers, np.full(len(offers), slot)))
            changes, offers, slots = map(np.concatenate, zip(*parts, strict=True))
            if not len(made := _best_changes(changes, slots, figures, merit, prices)):
                break
            draft.menu[slots[made]], figures = offers[made], figures + changes[made].sum(axis=0)
        return figures


def _best_changes(changes: Array, owners: Array, figures: Array, merit: Merit, prices: Array) -> Array:
    """The places of the one change, or two with different owners, that add the most merit; empty if none adds any."""
    values, least = merit(figures + changes), merit(figures) + 1e-9 * abs(figures[PROFIT]) + 1e-300
    best = np.array([values.argmax()] if values.max() > least else [], dtype=int)
    if len(figures) > USES.start:  # a limit may allow together what it allows of neither alone
        moving = np.flatnonzero(changes.any(axis=1))
        top = moving[np.argsort(-changes[moving] @ prices, kind="stable")[:_PAIRED]]
        pairs = np.where(owners[top, None] != owners[top], merit(figures + changes[top, None] + changes[top]), -np.inf)
        if pairs.max(initial=-np.inf) > max(least, values.max() + least - merit(figures)):
            best = top[list(divmod(int(pairs.argmax()), len(top)))]
    return best
