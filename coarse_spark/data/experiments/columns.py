"""Reading each row's arm and outcome from an experiment's columns."""

import math
from collections.abc import Mapping
from dataclasses import replace

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql.types import NumericType, StringType

from coarse_spark.config.experiment import NO_OFFER_LEVEL, ExperimentSpec
from coarse_spark.config.offers import bundle_rate, curve_of, linear
from coarse_spark.config.sizes import MAX_TYPES
from coarse_spark.core import ConcaveCurve, Design
from coarse_spark.core.design import NO_ARM, NO_TYPE
from coarse_spark.data.checks import Fault
from coarse_spark.data.experiments.arms import FEWEST_ROWS, design_of, with_paid_ceilings
from coarse_spark.data.experiments.unknown import without_unknown
from coarse_spark.data.names import folded
from coarse_spark.errors import InputError, listing, suggestion
from coarse_spark.spark.frames import is_missing, linear_column, number, selected, text, to_pandas

_UNKNOWN = -2  # a label that is neither an offer type nor the control group's
_MOST_LABELS = 1_000  # a column with more is not the arms'
_STRAY_SHARE = 0.002  # of a type's rows; nobody plans an arm so small
_LEVEL_DIGITS = 7  # so that single precision or a computed 0.09999999999999999 does not make a new level
_BUCKET_DIGITS = 4  # of a level; they keep the driver's table small however many levels were tested
_MOST_EXACT_LEVELS = 100_000  # bounds that table where levels keep all their digits
# Significant digits are counted as if a number's size lay between these, which keeps its logarithm finite.
_SMALLEST_SIZE = 1e-15
_LARGEST_SIZE = 1e15


class ExperimentColumns:
    """An experiment's columns as Spark expressions. Building it scans the table for its labels, bundles and levels.

    Args:
        df: The experiment's rows.
        experiment: Its design. Tested bundles come after its offer types, and so have the next indices `d`.

    Attributes:
        offer_type: Each row's type's index; NO_TYPE for control, or null if it has no arm.
        level: Its level, to seven digits; 0 for control, and 1 for a bundle.
        weight: Its weight, which is 1 without a column.
        known_propensity: Its known chance of its arm, which is NaN without a column.
        raw_outcome: Its outcome in the column's units, with 0 for a gap under `missing: zero`.
        outcome: Its outcome in money, before the offer's cost is taken off.
        observed: Whether it has both an arm and an outcome.
        paid: By name, each column that a cost is paid on, with 0 for a gap.
        bundles: The tested bundles, each as its types' levels by name.
        named_types: The indices that the offer column's labels stand for.
        faults: The ways in which a row can be unusable, for the row checks.

    Raises:
        InputError: If the offer column has too many values, or there are too many types with the tested bundles.
    """

    def __init__(self, df: DataFrame, experiment: ExperimentSpec) -> None:
        self.experiment = experiment
        self.offers = experiment.offers
        self.faults: list[Fault] = []
        self.bundles: list[dict[str, float]] = []
        self.weight = number(df, experiment.weight) if experiment.weight else F.lit(1.0)
        propensity_column = experiment.propensity.column
        self.known_propensity = number(df, propensity_column) if propensity_column else F.lit(float("nan"))
        self._read_arms(df)

        self.raw_outcome = number(df, experiment.outcome.column)
        if experiment.outcome.missing == "zero":
            self.raw_outcome = F.when(is_missing(self.raw_outcome), 0.0).otherwise(self.raw_outcome)
        self.raw_outcome = without_unknown(self.raw_outcome, experiment.outcome.unknown)
        self.observed = self.offer_type.isNotNull() & ~is_missing(self.raw_outcome)
        self.outcome = self.raw_outcome * experiment.outcome.scale
        self.paid = {name: self._paid(df, name) for name in experiment.paid_on}
        if experiment.outcome.net_of_cost:
            self.outcome += self._cost(df)

        if propensity_column:
            chance = self.known_propensity
            unusable = self.observed & (is_missing(chance) | (chance <= 0) | (chance > 1))
            reason = f"the propensity in {propensity_column!r} is not above 0 and at most 1"
            self.faults.append(Fault(reason, unusable, chance))

    def _read_arms(self, df: DataFrame) -> None:
        """Set `offer_type`, `level` and `named_types`, and add the tested bundles and the arms' faults."""
        experiment = self.experiment
        raw_level = number(df, experiment.level) if experiment.level else F.lit(1.0)
        label = text(df, experiment.offer) if experiment.offer else F.lit("")
        if experiment.propensity.column:
            # A row with a propensity had an arm, and assignments leave the name and level of "no offer" empty.
            is_empty = label.isNull() if experiment.offer else is_missing(raw_level)
            is_empty &= is_missing(raw_level) if experiment.level else F.lit(True)
            raw_level = F.when(is_empty & ~is_missing(self.known_propensity), NO_OFFER_LEVEL).otherwise(raw_level)
        self._raw_level = raw_level
        level = _to_digits(raw_level, _LEVEL_DIGITS)
        by_label = self._types_by_label(df, label, raw_level) if experiment.offer else {"": 0}
        self.named_types = set(by_label.values())
        bundle_type = self._bundle_type(df, label, level, by_label)

        named_type = _named_type(label, by_label)
        # Whether a level is 0 or missing does not depend on its rounding, which Spark would otherwise repeat for each.
        is_control = (raw_level == NO_OFFER_LEVEL) | (named_type == NO_TYPE)
        single_type = F.when(is_control, NO_TYPE).when(~is_missing(raw_level), named_type)
        self.faults += self._stray_negative_levels(df, single_type, raw_level)
        self.offer_type = single_type
        self.level = F.when(single_type >= 0, level).otherwise(0.0)
        if self.bundles:
            self.offer_type = F.coalesce(bundle_type, single_type)
            self.level = F.when(bundle_type.isNotNull(), 1.0).otherwise(self.level)

    def design(self, df: DataFrame) -> Design:
        """Count the rows at each level of each type, in one scan, and make arms of them.

        Args:
            df: The checked rows. Only those with an arm and an outcome count.

        Returns:
            The design, with any tested bundles as its last types.

        Raises:
            InputError: If the rows cannot make a design; see `design_of`.
        """
        has_propensity = bool(self.experiment.propensity.column)
        # A known propensity needs all of a level's digits.
        bucket = F.col("level") if has_propensity else _to_digits(F.col("level"), _BUCKET_DIGITS)
        paid_aliases = {name: f"paid_{place}" for place, name in enumerate(self.paid)}
        columns = {"offer_type": self.offer_type, "level": self.level, "weight": self.weight}
        columns |= {alias: self.paid[name] for name, alias in paid_aliases.items()}
        buckets = selected(df.where(self.observed), columns).groupBy("offer_type", bucket.alias("bucket"))
        grouped = buckets.agg(
            F.expr("count(*) AS rows"),
            F.expr("sum(weight) AS customers"),
            F.expr("min(level) AS low"),
            F.expr("max(level) AS high"),
            *(F.max(alias).alias(alias) for alias in paid_aliases.values()),
        )
        levels = to_pandas(grouped.limit(_MOST_EXACT_LEVELS) if has_propensity else grouped)

        names = list(self.offers) + [" + ".join(bundle) for bundle in self.bundles]
        curves = [curve_of(offer) for offer in self.offers.values()]
        curves += [ConcaveCurve() for _ in self.bundles]
        largest_paid = {name: levels[alias].max() for name, alias in paid_aliases.items()}
        curves = with_paid_ceilings(curves, largest_paid)
        signed = [name for name, offer in self.offers.items() if offer.response.shape in ("auto", "free")]
        design = design_of(levels, names, curves, has_propensity, signed)
        return replace(design, bundles=tuple(self.bundles))

    def assigned_arm(self, design: Design) -> Column:
        """Find the arm that each row was assigned to, with or without an outcome.

        Levels are compared with the highest that rounds to each arm's, which spares rounding them again.

        Args:
            design: The experiment's design.

        Returns:
            The arm's index in the design; NO_ARM for a row that has none.
        """
        arm = F.when(self.offer_type.isNull(), NO_ARM)
        for offer_type in dict.fromkeys(tested.offer_type for tested in design.arms):
            *lower_arms, highest_arm = design.arms_of(offer_type).tolist()
            arm_in_type = F.when(F.lit(False), NO_ARM)  # never true; it starts a chain that may have no other case
            for index in lower_arms:
                arm_in_type = arm_in_type.when(self._raw_level <= _highest_rounding_to(design.arms[index].high), index)
            arm = arm.when(self.offer_type == offer_type, arm_in_type.otherwise(highest_arm))
        return arm

    def _types_by_label(self, df: DataFrame, label: Column, level: Column) -> dict[str, int]:
        """The type that each value of the offer column stands for. The labels of bundles are left _UNKNOWN.

        A label that the config does not know is the control group's if all its rows have level 0. Any other is left
        out, and is a fault.
        """
        name = self.experiment.offer
        control = self.experiment.control
        offers = list(self.offers)
        seen = df.select(
            label.alias("label"), F.coalesce(level != NO_OFFER_LEVEL, F.lit(True)).alias("treated")
        ).dropna()
        rows = seen.groupBy("label").agg(F.max("treated")).limit(_MOST_LABELS + 1).collect()
        if len(rows) > _MOST_LABELS:
            raise InputError(f"experiment.offer: {name!r} has over {_MOST_LABELS:,} values. Name the column of arms.")
        known = {folded(offer): d for d, offer in enumerate(offers)} | {folded(control): NO_TYPE}
        types = {}
        unrecognised = []
        for value, treated in sorted(rows):
            types[value] = known.get(folded(value), _UNKNOWN if treated else NO_TYPE)
            if types[value] == _UNKNOWN and not (self.experiment.bundles and self._parts(value)):
                unrecognised.append(value)

        # With one type, a single label beside the control group's is a treated flag, such as 1 or true.
        is_flag = len(offers) == 1 and len({folded(value) for value in unrecognised}) == 1
        if is_flag and set(types.values()) == {NO_TYPE, _UNKNOWN}:
            return types | dict.fromkeys(unrecognised, 0)
        if unrecognised:
            if self._parts(unrecognised[0]):
                hint = " For a bundle, set bundles: true"
            else:
                hint = suggestion(unrecognised[0], [*offers, control])
            reason = (
                f"the arm in {name!r} is neither among offers ({listing(offers)}) nor experiment.control "
                f"({control!r}).{hint}"
            )
            self.faults.append(
                Fault(reason.rstrip("."), label.isin(unrecognised) & ~level.eqNullSafe(NO_OFFER_LEVEL), label)
            )
        return {value: d for value, d in types.items() if value not in unrecognised}

    def _stray_negative_levels(self, df: DataFrame, offer_type: Column, level: Column) -> list[Fault]:
        """Where the config does not say that a type has negative levels, a few are mistakes and not an arm."""
        undeclared = {
            d: name
            for d, (name, offer) in enumerate(self.offers.items())
            if offer.response.shape == "auto" and not offer.is_signed
        }
        if not (undeclared and self.experiment.level):
            return []
        if not isinstance(df.schema[self.experiment.level].dataType, NumericType | StringType):
            return []  # the row checks name any type that cannot hold levels
        by_type = selected(df, {"offer_type": offer_type, "level": level}).groupBy("offer_type")
        counts = by_type.agg(F.count("*"), F.expr("count_if(level < 0)")).collect()
        faults = []
        for d, rows, negatives in counts:
            if d in undeclared and 0 < negatives < max(FEWEST_ROWS, _STRAY_SHARE * rows):
                reason = (
                    f"{self.experiment.level!r} is negative, in too few rows to be an arm. If it is one, set "
                    f"offers.{undeclared[d]}.response: free"
                )
                faults.append(Fault(reason, (offer_type == d) & (level < 0), level))
        return sorted(faults, key=lambda fault: fault.reason)

    def _parts(self, label: str) -> list[str]:
        """The types of a bundle that is named `a + b`; none for any other label."""
        named = [folded(part) for part in label.split("+")]
        parts = [offer for offer in self.offers if folded(offer) in named]
        is_bundle = len(named) > 1 and len(parts) == len(named)
        return parts if is_bundle else []

    def _bundle_type(self, df: DataFrame, label: Column, level: Column, by_label: Mapping[str, int]) -> Column:
        """Each row's bundle's index among the types, or null. It adds the bundles that it finds to `bundles`.

        A part's level is in `level_<name>`, or else in the level column.
        """
        offer_type = F.lit(None).cast("int")
        columns = {folded(name): name for name in df.columns}
        bundle_labels = [value for value, d in by_label.items() if d == _UNKNOWN]
        for value in bundle_labels:
            parts = self._parts(value)
            level_columns = [columns.get(folded(f"level_{part}")) for part in parts]
            levels = [_to_digits(number(df, name), _LEVEL_DIGITS) if name else level for name in level_columns]
            unusable = F.coalesce(F.least(*levels) <= 0, F.lit(False)) | F.greatest(*map(is_missing, levels))
            wanted = listing(f"level_{part}" for part in parts)
            self.faults.append(
                Fault(f"the bundle {value!r} needs levels above 0, in {wanted}", (label == value) & unusable, label)
            )
            tested = df.where((label == value) & ~unusable).select(F.array(*levels)).distinct().limit(MAX_TYPES + 1)
            for (amounts,) in sorted(tested.collect()):
                bundle = dict(zip(parts, amounts, strict=True))
                if bundle not in self.bundles:
                    self.bundles.append(bundle)
                matches = (label == value) & (F.array(*levels) == F.array(*map(F.lit, amounts)))
                offer_type = F.when(matches, len(self.offers) + self.bundles.index(bundle)).otherwise(offer_type)
        if len(self.offers) + len(self.bundles) > MAX_TYPES:
            raise InputError(
                f"experiment.offer: offer types and tested bundles come to over {MAX_TYPES}. Leave some bundles' rows "
                "out."
            )
        return offer_type

    def _paid(self, df: DataFrame, name: str) -> Column:
        """A column that costs are paid on. It may be empty for the rows whose cost does not depend on it."""
        value = number(df, name)
        types = [d for d, offer in enumerate(self.offers.values()) if offer.cost.paid_on == name]
        reason = f"{name!r}, which the cost is paid on, is missing"
        if self.experiment.outcome.missing != "zero" and all(fault.reason != reason for fault in self.faults):
            self.faults.append(Fault(reason, self.observed & self.offer_type.isin(types) & is_missing(value), value))
        return F.when(is_missing(value), 0.0).otherwise(value)

    def _cost(self, df: DataFrame) -> Column:
        """What each row's offer cost: `rate * abs(level) ** exponent`, times any column that it is paid on."""
        rates = {name: offer.cost for name, offer in self.offers.items()}
        costs_by_type = []
        for rate in rates.values():
            units = F.pow(F.abs(self.level), rate.exponent)
            paid_on = self.paid[rate.paid_on] if rate.paid_on else 1.0
            costs_by_type.append(linear_column(df, linear(rate)) * units * paid_on)
        costs_by_type += [linear_column(df, bundle_rate(levels, rates)) for levels in self.bundles]
        cost = F.when(self.offer_type == NO_TYPE, 0.0)
        for d, type_cost in enumerate(costs_by_type):
            cost = cost.when(self.offer_type == d, type_cost)
        return cost


def _named_type(label: Column, by_label: Mapping[str, int]) -> Column:
    """The index of the type that each row's label names, or NO_TYPE; null for a bundle's label or an unknown one."""
    keys_and_values = []
    for value, offer_type in by_label.items():
        if offer_type != _UNKNOWN:
            keys_and_values += [F.lit(value), F.lit(offer_type)]
    if not keys_and_values:
        return F.lit(None).cast("int")
    return F.try_element_at(F.create_map(*keys_and_values), label)


def _highest_rounding_to(level: float) -> float:
    """A level plus half a unit in the last of its `_LEVEL_DIGITS` significant digits."""
    magnitude = math.floor(math.log10(abs(level)))
    return level + 5 * 10.0 ** (magnitude - _LEVEL_DIGITS)


def _to_digits(value: Column, digits: int) -> Column:
    """The double nearest to that many significant digits.

    Formatting it as text would take several times as long as a scan.
    """
    size = F.least(F.greatest(F.abs(value), F.lit(_SMALLEST_SIZE)), F.lit(_LARGEST_SIZE))
    places = F.lit(digits - 1) - F.floor(F.log10(size))
    # 10 ** places is up / down. Both are whole numbers, as a double cannot hold a negative power of ten exactly.
    up = F.pow(F.lit(10.0), F.greatest(1 * places, F.lit(0)))
    down = F.pow(F.lit(10.0), F.greatest(-1 * places, F.lit(0)))
    return F.rint(value * up / down) * down / up + 0.0  # adding 0 turns -0.0 into 0.0
