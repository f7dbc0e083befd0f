"""Keeping limits while exploring: the random arms use fixed amounts, and the other customers share what is left.

Shapes: M markets, A arms besides no offer, and W rows of the customer matrix.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from coarse_spark.core import OFFERED, Array, AssignmentRule, Cap, Limits, MarketGroup, OfferSpace, Sample
from coarse_spark.core.exploration import Exploration, same_offers
from coarse_spark.core.limits import MIN_CUSTOMERS
from coarse_spark.core.offers import Resource
from coarse_spark.core.tasks import Task
from coarse_spark.errors import InputError, listing
from coarse_spark.solve.lloyd_passes import Solution
from coarse_spark.solve.prices.mechanism import exact_solutions, pricing_of
from coarse_spark.solve.solver import SAMPLE_ROWS, SAMPLE_TOTAL
from coarse_spark.spark.customers import Customers
from coarse_spark.spark.queries import Query

_ROUNDING = 1e-9  # of a limit; a sum that meets it exactly may be out by this much
_MARGIN = 0.9  # on the share that is proposed, as another draw uses a little more or less


class NotExploring(Customers):
    """Those of some customers who follow the menu. Their passes and samples are everyone's, less those who explore.

    Args:
        everyone: The customers who choose among offers, with their `tie_breaker`.
        exploration: The draw.
        counts: (M,) how many customers of each market do not explore.

    Attributes:
        places: The index among everyone's markets of each of `markets`. One in which all explore is left out.
    """

    def __init__(self, everyone: Customers, exploration: Exploration, counts: Array) -> None:
        self._everyone = everyone
        self._exploration = exploration
        self.space = everyone.space
        self.parameters = everyone.parameters
        self.deciding = self
        self.passes = 0
        self.places: list[int] = np.flatnonzero(counts > 0).tolist()
        self.markets = [replace(everyone.markets[place], customers=float(counts[place])) for place in self.places]

    def sample(self, rows: int, total: int) -> list[Sample]:
        """As `Customers.sample`. Each customer is drawn independently, so what remains of a sample is a sample."""
        samples = self._everyone.sample(rows, total)
        return [
            replace(self._without_explorers(samples[place]), market_customers=market.customers)
            for place, market in zip(self.places, self.markets, strict=True)
        ]

    def run_tasks(self, tasks: Sequence[Task]) -> Iterator[Any]:
        """As `Customers.run_tasks`."""
        return self._everyone.run_tasks(tasks)

    def _without_explorers(self, sample: Sample) -> Sample:
        assert sample.tie_breakers is not None
        others = np.flatnonzero(~self._exploration.explores(sample.tie_breakers))
        # A sample only steers the passes, so where nearly all explore, they may stand in for the few who do not.
        return sample.at(others) if len(others) else sample

    def _pass(self, queries: Sequence[Query]) -> list[Array]:
        on_others = []
        for query in queries:
            empty_shape = (0, *query.shape) if query.gathers else query.shape
            summand = partial(self._exploration.on_others, query.summand, empty_shape)
            market = None if query.market is None else self.places[query.market]
            on_others.append(replace(query, market=market, summand=summand))
        return self._everyone._pass(on_others)


@dataclass(frozen=True)
class Drawn:
    """Those who explore among some customers, and what they use.

    Attributes:
        everyone: The customers who choose among offers.
        exploration: The draw.
        sums: (M, A + 1, W) the sums of those who drew no offer, and of those who drew each arm.
        other_sums: (M, W) the sums of those who do not explore.
    """

    everyone: Customers
    exploration: Exploration
    sums: Array
    other_sums: Array

    @classmethod
    def among(cls, everyone: Customers, exploration: Exploration) -> "Drawn":
        """Make the draw, in one pass over customers who carry their `tie_breaker`."""
        summand = partial(exploration.sums, everyone.space)
        shape = (len(exploration.arms) + 2, everyone.width)
        sums = np.array(everyone.run([Query(market, summand, shape) for market in range(len(everyone.markets))]))
        return cls(everyone, exploration, sums[:, :-1], sums[:, -1])

    @property
    def space(self) -> OfferSpace:
        """The offer types."""
        return self.everyone.space

    def others(self) -> NotExploring:
        """Return the customers who follow the menu."""
        return NotExploring(self.everyone, self.exploration, self.other_sums[:, self.space.layout.count])

    def left_for_others(self, groups: Sequence[MarketGroup]) -> list[MarketGroup]:
        """Take what the random arms use off each cap.

        Args:
            groups: Everyone's markets, with their limits.

        Returns:
            The groups of the markets of `others()`, with the limits that those must keep.

        Raises:
            InputError: If the random arms alone break a cap, and the others cannot make up for it.
        """
        index_among_others = {place: index for index, place in enumerate(self.others().places)}
        left_groups = []
        for group in groups:
            caps = [replace(cap, amount=self._left(cap, _markets_of(group, cap))) for cap in group.limits.caps]
            kept = [place for place, market in enumerate(group.markets) if market in index_among_others]
            if kept:
                limits = Limits(tuple(caps), group.limits.floors).for_part(kept, [1.0] * len(kept), 1.0)
                left_groups.append(MarketGroup(tuple(index_among_others[group.markets[k]] for k in kept), limits))
        return left_groups

    def as_if_all_followed(self, groups: Sequence[MarketGroup]) -> list[MarketGroup]:
        """Scale up what is left for the others, to the limits that give the same prices if nobody explores.

        Args:
            groups: Everyone's markets, with their limits.

        Returns:
            The same markets with those limits, for a policy that is valued as a mixture of its rule and the arms.

        Raises:
            InputError: As `left_for_others` does.
        """
        count = self.space.layout.count
        following = self.other_sums[:, count]
        customers = following + self.sums[..., count].sum(axis=1)

        def scaled(amount: float, markets: list[int]) -> float:
            others = following[markets].sum()
            return float(amount * customers[markets].sum() / others) if others else amount

        scaled_groups = []
        for group in groups:
            caps = []
            for cap in group.limits.caps:
                markets = _markets_of(group, cap)
                caps.append(replace(cap, amount=scaled(self._left(cap, markets), markets)))
            floors = [
                scaled(floor, [market]) for floor, market in zip(group.limits.floors, group.markets, strict=False)
            ]
            scaled_groups.append(replace(group, limits=Limits(tuple(caps), tuple(floors))))
        return scaled_groups

    def for_everyone(self, solutions: Mapping[int, Solution], rules: Sequence[AssignmentRule]) -> list[Solution]:
        """List the others' solutions by everyone's markets.

        Args:
            solutions: By the index among the markets of `others()`.
            rules: Each of everyone's markets' rule, which is kept where all explore and so nobody follows it.

        Returns:
            A solution for each of everyone's markets.
        """
        by_market = {place: solutions[index] for index, place in enumerate(self.others().places)}
        for market, rule in enumerate(rules):
            nobody = np.zeros((len(rule.menu) + 1, self.everyone.width))
            by_market.setdefault(market, Solution(rule, nobody, 0.0))
        return [by_market[market] for market in range(len(rules))]

    def priced(self, groups: Sequence[MarketGroup], rules: Sequence[AssignmentRule]) -> list[Solution]:
        """Find the prices at which given menus keep the limits, beside the random arms.

        Args:
            groups: Everyone's markets, with their limits.
            rules: The rule of each of those markets. Only its menu counts, unless nobody follows it.

        Returns:
            What the others get in each of those markets.

        Raises:
            InputError: If the limits cannot be kept.
        """
        others = self.others()
        left_groups = self.left_for_others(groups)
        samples = others.sample(SAMPLE_ROWS, SAMPLE_TOTAL)
        proposals = []
        for group in left_groups:
            pricing = pricing_of(group, [samples[market] for market in group.markets], allow_fast_path=False)
            menus = [rules[others.places[market]].menu for market in group.markets]
            proposals.append(pricing.with_menus(self.space, menus))
        by_market: dict[int, Solution] = {}
        for group, solutions in zip(left_groups, exact_solutions(others, proposals), strict=True):
            if not solutions:
                raise unkept(group.limits.keys)
            by_market |= zip(group.markets, solutions, strict=True)
        return self.for_everyone(by_market, rules)

    def as_written(self, market: int, solution: Solution) -> Solution:
        """Add the random arms to the others' solution, as if they were on its menu. Its rule is not for assigning.

        Args:
            market: The index among everyone's markets.
            solution: What the others get there.

        Returns:
            A solution with one segment for each distinct offer, the menu's first, and everyone in its sums.
        """
        options = self.exploration.options(self.space, solution.rule.menu)
        first_alike = same_offers(options).argmax(axis=0)
        sums = np.zeros((len(options), self.everyone.width))
        np.add.at(sums, first_alike, np.concatenate([solution.sums, self.sums[market]]))
        distinct = np.union1d(np.arange(len(solution.sums)), first_alike)
        profit = float(self.space.profit(self.exploration.offers(self.space), self.sums[market, OFFERED]).sum())
        rule = replace(solution.rule, menu=options[distinct[OFFERED]])
        return Solution(rule, sums[distinct], solution.profit + profit)

    def require_kept(self, groups: Sequence[MarketGroup], solutions: Sequence[Solution]) -> None:
        """Check the limits against the assignments as they will be written.

        Args:
            groups: Everyone's markets, with their limits.
            solutions: What the others get in each of those markets.

        Raises:
            InputError: If a cap is broken, or a random arm goes to fewer customers than an offer may.
        """
        layout = self.space.layout
        written = [self.as_written(market, solution) for market, solution in enumerate(solutions)]
        for group in groups:
            for cap in group.limits.caps:
                covered = [written[market] for market in _markets_of(group, cap)]
                terms = np.concatenate([self.space.use_terms(cap.resource, each.rule.menu) for each in covered])
                uses = terms * np.concatenate([each.sums[OFFERED, layout.scored] for each in covered])
                if uses.sum() > cap.amount + _ROUNDING * np.abs(uses).sum():
                    raise unkept([cap.key])
            for market, floor in zip(group.markets, group.limits.floors, strict=False):
                takers = written[market].sums[OFFERED, layout.count]
                fewest = takers[takers > 0].min(initial=np.inf)
                if fewest < floor * (1 - _ROUNDING):
                    raise self._too_few(market, fewest, floor)

    def _left(self, cap: Cap, markets: list[int]) -> float:
        """What the random arms of these markets leave of a cap. It is negative only if others may make up for it."""
        layout = self.space.layout
        terms = self.space.use_terms(cap.resource, self.exploration.offers(self.space))
        use = float((terms * self.sums[markets][:, OFFERED, layout.scored]).sum())
        if self._may_be_negative(cap) and self.other_sums[markets, layout.count].any():
            return cap.amount - use
        if use > cap.amount + _ROUNDING * abs(cap.amount):
            raise self._too_much(cap, markets, use)
        return max(cap.amount - use, 0.0)

    def _may_be_negative(self, cap: Cap) -> bool:
        """Whether an offer may give some of the resource back: any but customers, or money without a baseline."""
        resource = cap.resource
        only_counted = Resource(cost=resource.cost, customers=resource.customers, offer_type=resource.offer_type)
        return resource != only_counted or bool(resource.cost and self.space.usual)

    def _too_much(self, cap: Cap, markets: list[int], use: float) -> InputError:
        where = self._where(markets)
        if cap.amount <= 0:
            return InputError(f"explore: the random arms alone break {cap.key}{where}. Drop explore, or relax it.")
        share = self.exploration.share * cap.amount / use * _MARGIN
        return InputError(
            f"explore: the random arms alone use {use:,.2f} of {cap.key}{where}, which is {cap.amount:,.10g}. Lower "
            f"explore to under {share:.2g}, or raise {cap.key}."
        )

    def _too_few(self, market: int, fewest: float, floor: float) -> InputError:
        share = self.exploration.share * floor / fewest / _MARGIN
        advice = f"Raise explore to over {share:.2g}" if share < 1 else "Drop explore"
        return InputError(
            f"explore: a random arm goes to only {fewest:,.0f} of the customers{self._where([market])}, and "
            f"{MIN_CUSTOMERS} is {floor:,.10g}. {advice}, or lower that limit."
        )

    def _where(self, markets: list[int]) -> str:
        name = self.everyone.markets[markets[0]].name
        return f" in market {listing([name])}" if name and len(markets) == 1 else ""


def unkept(keys: Sequence[str]) -> InputError:
    """Make the error for the limits with these config keys, where the others cannot make up for those who explore."""
    limits = " and ".join(keys)
    return InputError(
        f"explore: the other customers cannot keep {limits} within what the random arms leave. Lower explore, or "
        f"relax {limits}."
    )


def _markets_of(group: MarketGroup, cap: Cap) -> list[int]:
    """The indices among all markets of those whose offers count towards one of a group's caps."""
    return list(group.markets) if cap.market is None else [group.markets[cap.market]]
