"""What policies earn, by real outcomes that they were not fitted on."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from coarse_spark.core import Array, Batch, OfferSpace, is_vacant
from coarse_spark.core.rule import options_of
from coarse_spark.evaluate.intervals import Totals, cross_fitted_interval, interval
from coarse_spark.evaluate.scores import Scorer

if TYPE_CHECKING:
    from coarse_spark.evaluate.evidence import Evidence

Mixture = list[tuple[float, Array]]  # a policy's (N, D) offers, or several sets of them, each with its chance
Policies = Callable[[Batch], list[Mixture]]

FEWEST_ROWS = 100  # for a normal interval to be believed
FEW_EVENTS = 50  # expected in an arm; with fewer, its own rows may well understate its spread
_FEWEST_UNITS = 20  # for a market to measure its own spread
_LARGEST_SCALE = 3  # times the experiment's own: how many customers one row of a small market may stand for


@dataclass(frozen=True)
class GivenMenu:
    """A policy that has already been applied: each row's `segment` column says which option of the menu it gets."""

    menu: Array

    def offers(self, space: OfferSpace | None, batch: Batch) -> Array:
        return options_of(self.menu)[batch.columns["segment"]]

    def __call__(self, batch: Batch) -> list[Mixture]:
        return [[(1.0, self.offers(None, batch))]]


class PolicySums(NamedTuple):
    """Each is (..., P): what a policy does, by the model and on all rows; then two corrections to its scores."""

    profit: Array
    cost: Array
    offered: Array
    untested: Array  # customers offered a level outside those tested on their like
    unmeasurable: Array  # of those, the ones for whom at most one level was tested
    flattened: Array  # the change in total score if effects stop growing at the highest level tested


class Value(NamedTuple):
    profit: float
    low: float
    high: float
    error: float  # the standard error; the interval may also allow for bias


class Values:
    """P policies, valued in the next pass, and ready once `collected`.

    `by_cell` gives each cell's; `needs` names any further columns that they read. With `by_model`, costs are the
    model's even where payments were observed. `ordinary` leaves out any outliers.
    """

    def __init__(
        self,
        evidence: "Evidence",
        by_cell: Sequence[Policies],
        count: int,
        needs: Sequence[str] = (),
        is_given: bool = False,
        by_model: bool = False,
        kept: tuple[float, float] | None = None,
    ) -> None:
        self.evidence, rows = evidence, evidence.rows
        self._is_given = is_given  # the first policy owes nothing to these rows
        scorer, cells, outliers = replace(rows.scorer, kept=kept), rows.cells, rows.sampling.outliers
        self.ordinary: Values | None = None
        if outliers and not (kept or by_model):
            self.ordinary = Values(evidence, by_cell, count, needs, is_given, kept=(outliers.low, outliers.high))
        self._shapes = [scorer.tally_shape(count), (2, count, len(rows.design.arms)), (len(PolicySums._fields), count)]
        size = sum(map(math.prod, self._shapes))
        summands = (partial(_policy_sums, scorer, cells.space, policies, by_model) for policies in by_cell)
        self._jobs = [
            cells.add(cell, summand, size, needs=[*scorer.needs, *needs]) for cell, summand in enumerate(summands)
        ]

    def collected(self) -> "Values":
        """Runs the pass, unless something else has."""
        evidence, rows, jobs, shapes = self.evidence, self.evidence.rows, self._jobs, self._shapes
        rows.cells.run()
        if self.ordinary:
            self.ordinary.collected()
        ends = np.cumsum(list(map(math.prod, shapes)))
        parts = np.split(np.array([job.value for job in jobs]), ends[:-1], axis=1)
        self._tallies, self._by_arm, sums = (
            part.reshape(-1, *shape) for part, shape in zip(parts, shapes, strict=True)
        )
        self.sums = PolicySums(*np.swapaxes(sums, 0, 1))

        def by_market(values: Array) -> Array:
            return np.bincount(rows.market_of, values)[rows.market_of]

        # The rows with an outcome stand for their market, unless they are too few to stand for so many.
        seen = np.array([rows.scorer.totals(sums).weight for sums in self._tallies])
        usual, wanted = (
            rows.customers.sum() / seen.sum(),
            by_market(rows.customers) / np.maximum(by_market(seen), 1e-300),
        )
        unmeasured = (by_market(evidence.arm_rows.sum(axis=1)) < FEWEST_ROWS) & (wanted > _LARGEST_SCALE * usual)
        self._scales = np.where(unmeasured, usual, wanted)
        self.unmeasured_share = np.where(unmeasured, 1 - usual / wanted, 0)  # by cell, of its market's customers
        self._everyone = self.totals(np.arange(len(jobs)))
        self._shifts = [shift for doubt in evidence.doubts for shift in doubt.shifts]
        return self

    def totals(self, cells: Array) -> Totals:
        return Totals.merged(self._tallies[cells], self._scales[cells], bool(self.evidence.rows.scorer.clusters))

    def of(self, cells: Array, policy: int, less: int | None = None) -> Value:
        """The total profit of one policy in these cells, or its paired difference from another's."""
        unit, totals, scales = np.eye(len(self._everyone.values)), self.totals(cells), self._scales[cells]
        mix = unit[policy] - (0 if less is None else unit[less])
        (profit, variance), freedom = totals.combination(mix), totals.freedom(mix)
        if totals.units < min(_FEWEST_UNITS, self._everyone.units) and totals.units:
            per_unit = self._everyone.combination(mix)[1] * self._everyone.units / self._everyone.weight**2
            variance = max(variance, per_unit * totals.weight**2 / totals.units)
        if profit or variance:
            variance += (
                mix @ np.sqrt(np.tensordot(scales**2, self._by_arm[cells, 1], 1) @ self._unseen_spread(cells))
            ) ** 2
        low, high = (interval if self._is_given and less is None and mix[0] else cross_fitted_interval)(
            profit, variance, freedom
        )

        # Each bias may or may not be there, so the interval runs from all those below to all those above.
        by_arm = mix @ np.tensordot(scales, self._by_arm[cells, 0], 1)
        at_stake = self.unmeasured_share[cells] @ (
            np.abs(self.sums.profit[cells] @ mix) + np.abs(self.sums.cost[cells] @ mix)
        )
        biases = np.array(
            [
                *(by_arm @ shift for shift in self._shifts),
                scales @ self.sums.flattened[cells] @ mix,
                at_stake,
                -at_stake,
            ]
        )
        biases *= bool(profit or variance or at_stake)
        return Value(
            profit, float(low + biases[biases < 0].sum()), float(high + biases[biases > 0].sum()), variance**0.5
        )

    def _unseen_spread(self, cells: Array) -> Array:
        """(A,): what an arm with few events lacks of all the arms' mean squared error.

        A control group in which nobody happened to buy shows no spread, and would give an interval far too narrow.
        """
        evidence, rate = self.evidence, self.evidence.rows.sampling.event_rate
        rows, squares = evidence.arm_rows[cells].sum(axis=0), evidence.error_squares[cells].sum(axis=0)
        pooled = squares.sum() / max(rows.sum(), 1)
        if rows.sum() * rate < FEW_EVENTS:
            pooled = max(pooled, evidence.error_squares.sum() / evidence.arm_rows.sum())
        return np.where(rows * rate < FEW_EVENTS, np.maximum(pooled - squares / np.maximum(rows, 1), 0), 0)


def _policy_sums(scorer: Scorer, space: OfferSpace, policies: Policies, by_model: bool, batch: Batch) -> Array:
    """The tally of the scores; by arm, the weighted sum and the sum of squares of contrast over propensity;
    `PolicySums`."""
    mixtures, arm, arms = policies(batch), batch.columns["arm"], len(scorer.design.arms)
    weights, untested = scorer.weights(batch), scorer.untested(batch)
    scores, by_arm, sums = [], [], []
    for mixture in mixtures:
        parts = [
            [chance * part for part in _scored(scorer, space, offers, batch, untested, by_model)]
            for chance, offers in mixture
            if chance
        ]
        score, contrast, figures = map(sum, zip(*parts, strict=True))
        leverage = np.nan_to_num(contrast / batch.columns[scorer.propensity])
        by_arm.append([np.bincount(np.maximum(arm, 0), part, arms) for part in (weights * leverage, leverage**2)])
        scores.append(score)
        sums.append(figures)
    sections = [scorer.tally(batch, np.array(scores)), np.swapaxes(by_arm, 0, 1), np.transpose(sums)]
    return np.concatenate([section.ravel() for section in sections])


def _scored(
    scorer: Scorer, space: OfferSpace, offers: Array, batch: Batch, untested: Array, by_model: bool
) -> tuple[Array, Array, Array]:
    """For (N, D) offers: the (N,) scores and contrasts, and the `PolicySums`."""
    design, customers, arm = scorer.design, batch.unweighted.T, batch.columns["arm"]
    profit, cost, contrast = (
        space.profit(offers, customers),
        space.cost(offers, customers),
        design.contrast(offers, arm, untested),
    )
    scores = scorer.scores(batch, profit, contrast)
    capped, outside, unmeasurable = offers.copy(), np.zeros(len(arm), dtype=bool), np.zeros(len(arm), dtype=bool)
    for d, rows, arms in design.alike(offers, untested):
        low, high = (design.arms[arms[0]].low, design.arms[arms[-1]].high) if len(arms) else (np.inf, np.inf)
        beyond = ~np.isclose(np.clip(offers[rows, d], low, high), offers[rows, d], 1e-6, 0)
        capped[rows[beyond], d] = np.minimum(offers[rows[beyond], d], high)
        outside[rows[beyond]] = True
        unmeasurable[rows[beyond]] |= len(arms) < 2
    flattened = 0.0
    if (capped < offers).any():
        effect = space.profit(capped, customers) + space.cost(capped, customers)
        flattened = scorer.weights(batch) @ (
            scorer.scores(batch, effect - cost, design.contrast(capped, arm, untested)) - scores
        )
    totals = np.array([profit, cost, ~is_vacant(offers), outside, unmeasurable]) @ batch.weights
    if design.paid_on and not by_model:
        scores = scores - scorer.cost_errors(batch, offers, untested)
    return scores, contrast, np.append(totals, flattened)
