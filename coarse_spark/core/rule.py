"""Who gets which offer of a menu. The solver's figures, the assignments and saved policies all go through here."""

from dataclasses import dataclass, field, replace

import numpy as np

from coarse_spark.core.curves import Array
from coarse_spark.core.hashing import hash_rows, uniform
from coarse_spark.core.matrix import Batch
from coarse_spark.core.offers import BUDGET, NO_OFFER, OFFERED, OfferSpace, Resource
from coarse_spark.core.sample import Sample
from coarse_spark.core.sums import first_best, segment_sums, sums_by_label
from coarse_spark.core.tree import Tree, columns_read, tree_segments

PRICE_JITTER = 1e-7  # far above rounding error, and far below any difference in profit that matters


def price_factors(fingerprints: Array) -> Array:
    """Each customer meets minutely different prices, so that a limit can be reached among identical customers."""
    return 1 + PRICE_JITTER * uniform(fingerprints)


def options_of(menu: Array) -> Array:
    """(L + 1, D): no offer, then the menu."""
    return np.concatenate([np.full((1, menu.shape[1]), np.nan), menu])


def profits_and_costs(space: OfferSpace, menu: Array, matrix: Array) -> tuple[Array, Array]:
    """Of every option for every customer, each (L + 1, N)."""
    return space.option_profits(menu, matrix), space.use_terms(BUDGET, options_of(menu)) @ matrix[space.layout.scored]


def jitters(menu: Array, fingerprints: Array) -> Array:
    """(L + 1, N), from 0 to 1: by how much each customer's tie goes against each offer, wherever it is on the menu."""
    streams = hash_rows(np.zeros(len(menu)), menu.T)
    return np.vstack([np.zeros(len(fingerprints)), uniform(fingerprints, streams[:, None])])


@dataclass(frozen=True, eq=False)
class AssignmentRule:
    """A menu, (L, D), and prices. Each customer takes the allowed option with the most profit less `prices . use`.

    `subsidies`, by slot, draw customers to an offer that must have a minimum of them. Under several limits each offer
    also loses up to `jitter` for each customer, so that identical customers can be split in any proportions.
    `exceptions` gives, by fingerprint, the segments of the few customers who use up the last of a limit.

    With a `tree`, that alone decides, and the prices only say what the limits are worth.
    """

    menu: Array
    prices: dict[Resource, float] = field(default_factory=dict)
    exceptions: dict[int, int] = field(default_factory=dict)
    subsidies: tuple[float, ...] = ()
    jitter: float = 0.0
    tree: Tree | None = None

    @property
    def shadow_price(self) -> float:
        return self.prices.get(BUDGET, 0.0)

    @property
    def breaks_ties(self) -> bool:
        return not self.tree and (any(self.prices.values()) or bool(self.exceptions or self.jitter))

    @property
    def needs(self) -> list[str]:
        """The columns that it reads of a batch, besides the parameters'."""
        return columns_read(self.tree) if self.tree else []

    def scores(self, space: OfferSpace, customers: Batch | Sample) -> Array:
        """(L + 1, N): what each customer's choice goes by."""
        scored, scoring = customers.matrix[space.layout.scored], space.scoring(self.menu)
        scoring[OFFERED, space.layout.count] += self.subsidies or 0.0
        scores = scoring @ scored
        if space.restricted_may_decline:
            scores[NO_OFFER, space.may_decline(scored.T)] = 0
        if any(self.prices.values()):
            charges = space.at(self.prices).charge_terms(options_of(self.menu)) @ scored
            scores -= charges if self.jitter else price_factors(customers.fingerprints) * charges
        if self.jitter:
            scores -= self.jitter * scored[space.layout.count] * jitters(self.menu, customers.fingerprints)
        return scores

    def segments(self, space: OfferSpace, customers: Batch | Sample) -> Array:
        """(N,): the option that each customer takes."""
        if self.tree:
            return tree_segments(self.tree, customers.columns, customers.matrix.shape[1])
        customers = customers.deciding
        scores = self.scores(space, customers)
        return self.with_exceptions(
            (np.arange(len(scores), dtype=float) @ first_best(scores)).astype(np.int32), customers
        )

    def with_exceptions(self, segments: Array, customers: Batch | Sample) -> Array:
        for place in np.flatnonzero(self.excepts(customers.fingerprints)) if self.exceptions else ():
            segments[place] = self.exceptions[int(customers.fingerprints[place])]
        return segments

    def excepts(self, fingerprints: Array) -> Array:
        return np.isin(fingerprints, np.array(list(self.exceptions), dtype=np.uint64))

    def offers(self, space: OfferSpace, customers: Batch | Sample) -> Array:
        """(N, D): the offer that each customer gets."""
        return options_of(self.menu)[self.segments(space, customers)]

    def sums(self, space: OfferSpace, customers: Batch | Sample) -> Array:
        """(L + 1, W): each segment's sums."""
        if not (self.breaks_ties or self.tree):
            return segment_sums(space.scoring(self.menu[None]), customers.matrix)[0]
        return sums_by_label(self.segments(space, customers), len(self.menu) + 1, customers.matrix)

    def keeping(self, slots: Array) -> "AssignmentRule":
        """The rule with only these slots, which must be all that anybody takes."""
        renumbered = {NO_OFFER: NO_OFFER} | {int(slot) + 1: place + 1 for place, slot in enumerate(slots)}
        exceptions = {
            fingerprint: renumbered[segment]
            for fingerprint, segment in self.exceptions.items()
            if segment in renumbered
        }
        subsidies = tuple(self.subsidies[slot] for slot in slots) if self.subsidies else ()
        return replace(self, menu=self.menu[slots], exceptions=exceptions, subsidies=subsidies)
