"""Reading each row's arm and outcome from an experiment's columns."""

import math
from collections.abc import Mapping
from dataclasses import replace

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql.types import NumericType, StringType

from coarse_spark.config.offers import bundle_rate, curve_of, linear
from coarse_spark.config.schema import Experiment, Offer
from coarse_spark.config.sizes import MAX_TYPES
from coarse_spark.core import ConcaveCurve, Design
from coarse_spark.core.design import NO_ARM, NO_TYPE
from coarse_spark.data.checks import Fault
from coarse_spark.data.experiments.arms import FEWEST_ROWS, design_of, with_paid_ceilings
from coarse_spark.data.names import folded
from coarse_spark.errors import InputError, listing, suggestion
from coarse_spark.spark.frames import is_missing, linear_column, number, selected, text, to_pandas

_UNKNOWN = -2  # a label that is neither an offer type nor the control group's
_MOST_LABELS = 1_000  # a column with more is not the arms'
_STRAY_SHARE = 0.002  # of a type's rows; nobody plans an arm so small


class ExperimentColumns:
    """The experiment's columns as Spark expressions. `offer_type` is a type's index, NO_TYPE for control, or null."""

    def __init__(
        self,
        df: DataFrame,
        experiment: Experiment,
        offers: Mapping[str, Offer],
        bundles: bool = False,
        weight: str | None = None,
    ) -> None:
        self.experiment, self.offers = experiment, offers
        self.faults: list[Fault] = []
        self.bundles: list[dict[str, float]] = []
        self.weight = number(df, weight) if weight else F.lit(1.0)
        known = experiment.propensity.column
        self.known_propensity = number(df, known) if known else F.lit(float("nan"))
        raw_level = number(df, experiment.level) if experiment.level else F.lit(1.0)
        label = text(df, experiment.offer) if experiment.offer else F.lit("")
        if known:  # a row with a propensity had an arm, and assignments leave no offer's name and level empty
            is_empty = label.isNull() if experiment.offer else is_missing(raw_level)
            is_empty &= is_missing(raw_level) if experiment.level else F.lit(True)
            raw_level = F.when(is_empty & ~is_missing(self.known_propensity), 0.0).otherwise(raw_level)
        level = _tidied(raw_level)
        by_label = self._types_by_label(df, label, raw_level, bundles) if experiment.offer else {"": 0}
        self.named_types = set(by_label.values())
        bundle = self._bundle_type(df, label, level, by_label)

        codes = {value: offer_type for value, offer_type in by_label.items() if offer_type != _UNKNOWN}
        pairs = [F.lit(part) for pair in codes.items() for part in pair]
        named = F.try_element_at(F.create_map(*pairs), label) if codes else F.lit(None).cast("int")
        self._raw_level = raw_level
        # Whether a level is 0 or missing does not depend on its rounding, which Spark would otherwise repeat for each.
        plain = F.when((raw_level == 0) | (named == NO_TYPE), NO_TYPE).when(~is_missing(raw_level), named)
        self.offer_type = F.coalesce(bundle, plain) if self.bundles else plain
        self.faults += self._stray_negative_levels(df, plain, raw_level)
        self.level = F.when(plain >= 0, level).otherwise(0.0)
        self.level = F.when(bundle.isNotNull(), 1.0).otherwise(self.level) if self.bundles else self.level
        self.raw_outcome = number(df, experiment.outcome.column)
        if experiment.outcome.missing == "zero":
            self.raw_outcome = F.when(is_missing(self.raw_outcome), 0.0).otherwise(self.raw_outcome)
        self.observed = self.offer_type.isNotNull() & ~is_missing(self.raw_outcome)
        self.outcome = self.raw_outcome * experiment.outcome.scale
        self.paid = {name: self._paid(df, name) for name in (o.cost.paid_on for o in offers.values()) if name}
        if experiment.outcome.net_of_cost:
            self.outcome += self._cost(df)
        if known:
            chance = self.known_propensity
            unusable = self.observed & (is_missing(chance) | (chance <= 0) | (chance > 1))
            self.faults.append(Fault(f"the propensity in {known!r} is not above 0 and at most 1", unusable, chance))

    def design(self, df: DataFrame) -> Design:
        # Four digits keep the driver's table small however many levels were tested. A propensity needs them all.
        known = bool(self.experiment.propensity.column)
        bucket = F.col("level") if known else _to_digits(F.col("level"), 4)
        columns = {"offer_type": self.offer_type, "level": self.level, "weight": self.weight}
        sums = map(F.expr, ("count(*) AS rows", "sum(weight) AS customers", "min(level) AS low", "max(level) AS high"))
        paid = {name: f"paid_{place}" for place, name in enumerate(self.paid)}
        columns |= {alias: self.paid[name] for name, alias in paid.items()}
        buckets = selected(df.where(self.observed), columns).groupBy("offer_type", bucket.alias("bucket"))
        grouped = buckets.agg(*sums, *(F.max(alias).alias(alias) for alias in paid.values()))
        levels = to_pandas(grouped.limit(100_000) if known else grouped)
        names = [*self.offers, *map(" + ".join, self.bundles)]
        curves = [*map(curve_of, self.offers.values()), *(ConcaveCurve() for _ in self.bundles)]
        curves = with_paid_ceilings(curves, {name: levels[alias].max() for name, alias in paid.items()})
        signed = [name for name, offer in self.offers.items() if offer.response.shape in ("auto", "free")]
        design = design_of(levels, names, curves, known, signed)
        return replace(design, bundles=tuple(self.bundles))

    def assigned_arm(self, design: Design) -> Column:
        """The index of each row's arm, with or without an outcome; NO_ARM if it has none.

        Levels are compared with the highest that rounds to each arm's, which spares rounding them again.
        """
        arm = F.when(self.offer_type.isNull(), NO_ARM)
        for offer_type in dict.fromkeys(tested.offer_type for tested in design.arms):
            *lower, last = design.arms_of(offer_type).tolist()
            own = F.when(F.lit(False), NO_ARM)
            for index, high in ((index, design.arms[index].high) for index in lower):
                own = own.when(self._raw_level <= high + 5 * 10.0 ** (math.floor(math.log10(abs(high))) - 7), index)
            arm = arm.when(self.offer_type == offer_type, own.otherwise(last))
        return arm

    def _types_by_label(self, df: DataFrame, label: Column, level: Column, bundles: bool) -> dict[str, int]:
        """The labels of bundles are left _UNKNOWN."""
        name, control, offers = self.experiment.offer, self.experiment.control, list(self.offers)
        seen = df.select(label.alias("label"), F.coalesce(level != 0, F.lit(True)).alias("treated")).dropna()
        rows = seen.groupBy("label").agg(F.max("treated")).limit(_MOST_LABELS + 1).collect()
        if len(rows) > _MOST_LABELS:
            raise InputError(f"experiment.offer: {name!r} has over {_MOST_LABELS:,} values. Name the column of arms.")
        known = {folded(offer): d for d, offer in enumerate(offers)} | {folded(control): NO_TYPE}
        types = {value: known.get(folded(value), _UNKNOWN if treated else NO_TYPE) for value, treated in sorted(rows)}
        strangers = [value for value, d in types.items() if d == _UNKNOWN and not (bundles and self._parts(value))]
        is_flag = len(offers) == 1 and len({folded(value) for value in strangers}) == 1  # such as 1 or true
        if is_flag and set(types.values()) == {NO_TYPE, _UNKNOWN}:
            return types | dict.fromkeys(strangers, 0)
        if strangers:
            hint = (
                " For a bundle, set bundles: true"
                if self._parts(strangers[0])
                else suggestion(strangers[0], [*offers, control])
            )
            reason = (
                f"the arm in {name!r} is neither among offers ({listing(offers)}) nor experiment.control "
                f"({control!r}).{hint}"
            )
            self.faults.append(Fault(reason.rstrip("."), label.isin(strangers) & ~level.eqNullSafe(0), label))
        return {value: d for value, d in types.items() if value not in strangers}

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
        faults = []
        for d, rows, negatives in by_type.agg(F.count("*"), F.expr("count_if(level < 0)")).collect():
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
        return parts if len(parts) == len(named) > 1 else []

    def _bundle_type(self, df: DataFrame, label: Column, level: Column, by_label: Mapping[str, int]) -> Column:
        """Each bundle's index among the types. A part's level is in `level_<name>`, or else in the level column."""
        offer_type, columns = F.lit(None).cast("int"), {folded(name): name for name in df.columns}
        for value in (value for value, d in by_label.items() if d == _UNKNOWN):
            parts = self._parts(value)
            found = [columns.get(folded(f"level_{part}")) for part in parts]
            levels = [_tidied(number(df, name)) if name else level for name in found]
            unusable = F.coalesce(F.least(*levels) <= 0, F.lit(False)) | F.greatest(*map(is_missing, levels))
            wanted = listing(f"level_{part}" for part in parts)
            self.faults.append(
                Fault(f"the bundle {value!r} needs levels above 0, in {wanted}", (label == value) & unusable, label)
            )
            tested = df.where((label == value) & ~unusable).select(F.array(*levels)).distinct().limit(MAX_TYPES + 1)
            for (amounts,) in sorted(tested.collect()):
                if (bundle := dict(zip(parts, amounts, strict=True))) not in self.bundles:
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
        value, types = number(df, name), [d for d, o in enumerate(self.offers.values()) if o.cost.paid_on == name]
        reason = f"{name!r}, which the cost is paid on, is missing"
        if self.experiment.outcome.missing != "zero" and all(fault.reason != reason for fault in self.faults):
            self.faults.append(Fault(reason, self.observed & self.offer_type.isin(types) & is_missing(value), value))
        return F.when(is_missing(value), 0.0).otherwise(value)

    def _cost(self, df: DataFrame) -> Column:
        rates = {name: offer.cost for name, offer in self.offers.items()}
        costs = [
            linear_column(df, linear(rate))
            * F.pow(F.abs(self.level), rate.exponent)
            * self.paid.get(rate.paid_on or "", 1.0)
            for rate in rates.values()
        ]
        cost = F.when(self.offer_type == NO_TYPE, 0.0)
        for d, paid in enumerate([*costs, *(linear_column(df, bundle_rate(levels, rates)) for levels in self.bundles)]):
            cost = cost.when(self.offer_type == d, paid)
        return cost


def _tidied(level: Column) -> Column:
    """To seven digits, so that single precision or a computed 0.09999999999999999 does not make a new level."""
    return _to_digits(level, 7)


def _to_digits(value: Column, digits: int) -> Column:
    """The double nearest to that many digits. Formatting it as text would take several times as long as a scan."""
    places = F.lit(digits - 1) - F.floor(F.log10(F.least(F.greatest(F.abs(value), F.lit(1e-15)), F.lit(1e15))))
    up, down = (F.pow(F.lit(10.0), F.greatest(sign * places, F.lit(0))) for sign in (1, -1))
    return F.rint(value * up / down) * down / up + 0.0
