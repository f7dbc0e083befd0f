"""Finding the few columns that account for all that the arms depend on."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from coarse_spark.core import Array
from coarse_spark.evaluate.checks.independence.comparison import Comparison
from coarse_spark.evaluate.checks.independence.variables import Variable

_MOST_STEPS = 12  # columns that are picked in one search
_FAR_STRONGER = 2  # times another's strength; closer than that, two may be ways of testing the same thing


@dataclass(frozen=True)
class Dependence:
    """A column that the arms depend on, with the comparison `before` and `after` adjusting for it."""

    variable: Variable
    before: Comparison
    after: Comparison


@dataclass(frozen=True, eq=False)
class Tester:
    """Tests columns on rows whose arms were drawn independently.

    Attributes:
        threshold: The `Comparison.strength` beyond which a dependence is not put down to chance.
        first_rows: The index of the first row of each cluster or customer, if they have several.
        units: (N,) each row's place among those, if a unit's rows all share an arm. A number then counts by its mean.
    """

    threshold: float
    first_rows: Array | None = None
    units: Array | None = None

    def dependent(self, variables: Sequence[Variable], comparison: Comparison) -> dict[Variable, float]:
        """Those of some columns that the arms depend on, each grouped as shows that best, with their strengths."""
        if self.first_rows is not None:
            comparison = replace(
                comparison,
                arm=comparison.arm[self.first_rows],
                outcome=comparison.outcome[self.first_rows],
                weights=comparison.weights[self.first_rows] / comparison.weights[self.first_rows].mean(),
                given=tuple(groups[self.first_rows] for groups in comparison.given),
            )
        found = {}
        for variable in variables:
            strength = comparison.strength(self._by_unit(variable))
            codes = variable.as_codes()
            by_codes = comparison.strength(self._by_unit(codes)) if codes else 0.0
            if codes and by_codes > max(self.threshold, _FAR_STRONGER * strength):
                found[codes] = by_codes
            elif strength > self.threshold:
                found[variable] = strength
        return found

    def causes(
        self, variables: Sequence[Variable], comparison: Comparison, preference: Callable[[Variable], float]
    ) -> Iterator[Dependence]:
        """Pick the column that the arms depend on most, adjust for it, and go on while any is left that they do.

        Args:
            variables: The columns to pick from.
            comparison: The arms, given all that is known so far.
            preference: Decides between columns that account for each other, such as a class and its code.

        Yields:
            Each column that is picked. Its `before` is the `after` of the one before it.
        """
        for _ in range(_MOST_STEPS):
            strengths = self.dependent(variables, comparison)
            if not strengths:
                return
            ranked = sorted(strengths, key=strengths.__getitem__, reverse=True)
            picked = ranked[0]
            for rival in ranked[1:]:
                is_close = _FAR_STRONGER * strengths[rival] >= strengths[ranked[0]]
                is_preferred = is_close and preference(rival) > preference(picked)
                if is_preferred and not self.dependent(ranked[:1], comparison.adjusted_for(rival)):
                    picked = rival
            adjusted = comparison.adjusted_for(picked)
            yield Dependence(picked, comparison, adjusted)
            comparison = adjusted
            variables = [each for each in ranked if each is not picked]

    def _by_unit(self, variable: Variable) -> Variable:
        """The column with one value for each unit: a number's mean where `units` allows, and else the first row's."""
        if self.first_rows is None:
            return variable
        if self.units is None or variable.kind != "number" or variable.by_value:
            return replace(variable, values=variable.values[self.first_rows])
        counts = np.bincount(self.units, ~variable.is_gap)
        means = np.bincount(self.units, np.nan_to_num(variable.values)) / np.where(counts > 0, counts, np.nan)
        return replace(variable, values=means)
