"""The ledger: what became of the rows of each arm, from those that were planned to those that are used.

Each way of losing rows is tested for a difference between the arms, and its bias is bounded, as in attrition.py, which
also defines an arm's *surplus*. A *finding* is such a difference; each method that looks for one yields it or nothing.
*Counts* are some of the rows of `Survey.fates`.

Shapes use A for arms, E for the entries of a `Plan`, and G for the groups within which arms are compared: the markets
and strata, split by eligibility.
"""

from collections.abc import Iterable, Iterator

import numpy as np
import pandas as pd
from scipy.special import fdtrc

from coarse_spark.config.experiment import ExperimentSpec
from coarse_spark.core import Array, Design
from coarse_spark.core.design import NO_ARM, NO_TYPE
from coarse_spark.data.experiments.fates import NOT_NAMED, USED, Fate
from coarse_spark.data.experiments.survey import Survey
from coarse_spark.errors import counted
from coarse_spark.evaluate.checks.attrition import bounded, uneven_loss, uneven_split
from coarse_spark.evaluate.checks.plan import Plan, plan_of
from coarse_spark.evaluate.doubts import FALSE_ALARM, Doubt, arm_name

# Shares of the outcomes that are missing, where none is 0.
_QUESTIONED_SHARE = 0.2  # above this, the user is asked whether they mean 0
_DECISIVE_SHARE = 0.5  # above this, the outcome is not believed
_WRITTEN_ZEROS = 0.2  # of the outcomes read as 0; where the table writes out so many, a gap may mean something else
_RELABELLED_Z = 2.6  # few experiments have such rows beside labelled controls, so the bar can be low
_MIXED_UNITS = 0.01  # where more of the clusters have several arms or strata, an arm has no clusters of its own
_SHOWN_ARMS = 6  # in a message
_ROUNDING = 1e-9  # of a sum of squares; a smaller part of it is rounding error

_Finding = tuple[str, str, Array]  # what differs by arm, what would settle it, and each arm's surplus


class Ledger:
    """An experiment's rows, counted by arm and by what became of them.

    Args:
        survey: The small tables that summarise its rows.
        design: Its arms.
        experiment: How it was stated.
        names: Each offer type's name.
        cluster_size: The rows in the average row's cluster.

    Raises:
        InputError: If `propensity.planned` does not fit the arms.
    """

    def __init__(
        self, survey: Survey, design: Design, experiment: ExperimentSpec, names: list[str], cluster_size: float
    ) -> None:
        self._survey = survey
        self._design = design
        self._experiment = experiment
        self._names = names
        self._cluster_size = cluster_size
        self._plan = plan_of(experiment, design, names)
        self._arm_names = [arm_name(design, names, arm) for arm in range(len(design.arms))]
        group = survey.fates.groupby(["market", "stratum", "eligible"], dropna=False).ngroup()
        self._fates = survey.fates.assign(group=group)
        self._with_arm = self._fates[self._fates["arm"] != NO_ARM]

    def table(self) -> pd.DataFrame:
        """A row for each arm, and one for any rows without an arm. docs/formats.md has the columns."""
        design = self._design
        fates = self._fates
        places = fates["arm"].replace(NO_ARM, len(design.arms)).to_numpy(int)

        def rows_where(is_counted: pd.Series) -> Array:
            return np.bincount(places, fates["rows"].where(is_counted, 0), len(design.arms) + 1).astype(np.int64)

        read = rows_where(fates["fate"].notna())
        planned = np.full(len(design.arms), np.nan)
        if self._plan:  # a type's share is split among its arms as their rows are
            members = self._plan.members
            by_arm = read[:-1]  # the last are the rows without an arm
            planned_over_read = by_arm.sum() * self._plan.shares / (members @ by_arm)  # (E,)
            planned = by_arm * (planned_over_read @ members)
        offers = [*self._names, design.usual.name if design.usual else "control"]  # the baseline's type is -1
        table = pd.DataFrame(
            {
                "offer": [*(offers[d] for d in design.offer_types), None],
                "level": np.append(design.levels, np.nan),
                "planned": np.append(planned, np.nan),
                "read": read,
                "set_aside": rows_where(fates["fate"] == Fate.SET_ASIDE),
                "not_mature": rows_where(fates["fate"] == Fate.NOT_MATURE),
                "without_outcome": rows_where(fates["fate"] == Fate.WITHOUT_OUTCOME),
                "used": np.append(design.rows, 0),
                "relabelled": rows_where(fates["named"] != NOT_NAMED),
                "gaps_as_zero": rows_where((fates["fate"] == Fate.GAP_AS_ZERO) & (fates["arm"] != NO_ARM)),
                "rows_per_unit": np.append(self._rows_per_unit(), np.nan),
            }
        )
        return table[table["read"] > 0]

    def doubts(self) -> list[Doubt]:
        """A doubt for each loss of rows that differs by arm beyond chance, and a count of any immature rows."""
        outcome = self._experiment.outcome
        findings = [*self._set_aside(), *self._not_mature(), *self._gaps_as_zero(), *self._unit_sizes()]
        if self._plan:  # rows that were relabelled, or have no level, leave their arm short of it
            findings = [*self._off_plan(self._plan), *findings]
        else:
            findings += [*self._relabelled(), *self._without_level()]
        without_outcome = list(self._without_outcome())
        doubts = self._may_be_zeros(differs_by_arm=bool(without_outcome))
        if not doubts:
            findings += without_outcome
        doubts += [bounded(*finding, self._survey.tested, outcome.scale) for finding in findings]

        not_mature = self._with_fates([Fate.NOT_MATURE])["rows"].sum()
        if not_mature:
            text = (
                f"Not mature yet: {counted(not_mature, 'row')} whose {outcome.observed!r} is empty or falls short of "
                f"the window of {outcome.window:g}. They have no outcome until then."
            )
            doubts.append(Doubt(text, decisive=False))
        return doubts

    def _off_plan(self, plan: Plan) -> Iterator[_Finding]:
        """Find arms whose shares of the rows are not those planned (a sample-ratio mismatch).

        The plan may be for all the rows, or for those who could have had any offer. Either will do.
        """
        rows = self._with_arm
        readings = [rows]
        if rows["eligible"].any() and not rows["eligible"].all():
            readings.append(rows[rows["eligible"]])
        misses = []
        for reading in readings:
            by_market = reading.assign(group=reading.groupby("market", dropna=False).ngroup())
            read = self._sums(by_market) @ plan.members.T  # (G, E)
            read = read[read.any(axis=1)]
            if self._experiment.strata or not read.all():  # the shares were not meant to be the same throughout
                read = read.sum(axis=0, keepdims=True)
            surplus = uneven_split(read, plan.shares, self._design_effect(reading))
            if surplus is None:
                return
            misses.append((surplus, read.sum(axis=0) / read.sum()))
        surplus, shares = min(misses, key=lambda miss: miss[0].max())

        shortest = plan.names[np.argmin(shares / plan.shares)]
        figures = _figures_by_arm(
            plan.names, (f"{a:.1%} for {b:.1%}" for a, b in zip(shares, plan.shares, strict=True))
        )
        where = " in all, or in some markets" if self._experiment.market else ""
        finding = f"The arm {shortest!r} is short of rows{where}, against experiment.propensity.planned: {figures}."
        advice = (
            "Recover the rows that never reached the table, each in the arm that it was drawn for, whether or not the "
            "offer arrived. If the plan was another, correct experiment.propensity.planned."
        )
        yield finding, advice, surplus @ plan.members

    def _set_aside(self) -> Iterator[_Finding]:
        """Find whether `bad_rows: reject` took more of some arms' rows."""
        advice = "Mend the rows in the `rejects` output, so that bad_rows: reject is not needed."
        return self._test_fate(Fate.SET_ASIDE, "The rows set aside differ by arm", advice)

    def _not_mature(self) -> Iterator[_Finding]:
        """Find whether more of some arms' rows were observed for less than the outcome's window."""
        finding = f"The rows whose {self._experiment.outcome.observed!r} falls short of the window differ by arm"
        advice = (
            "Count the time from the draw in every arm, whatever the customer did. If the arms' shares changed over "
            "time, name the date as experiment.wave."
        )
        return self._test_fate(Fate.NOT_MATURE, finding, advice)

    def _without_outcome(self) -> Iterator[_Finding]:
        """Find whether more of some arms' rows lack an outcome."""
        finding = f"The rows in which {self._experiment.outcome.column!r} is empty differ by arm"
        advice = (
            "Recover the outcomes, or set experiment.outcome.missing: zero if a gap means none. Leave the arm empty "
            "for customers who were not in the experiment."
        )
        return self._test_fate(Fate.WITHOUT_OUTCOME, finding, advice)

    def _gaps_as_zero(self) -> Iterator[_Finding]:
        """Find whether more of some arms' outcomes are gaps that are read as 0, where those may be lost outcomes.

        Gaps that do mean 0 differ by arm whenever the offer works. So they are tested only if the table also writes out
        many zeros, or if some arm has nothing but gaps.
        """
        zeros = self._with_fates(USED)["zeros"].sum()
        written = self._with_fates([Fate.RECORDED])["zeros"].sum()
        is_any_arm_unrecorded = not self._sums(self._with_fates([Fate.RECORDED])).any(axis=0).all()
        if written > _WRITTEN_ZEROS * zeros:
            reason = "although the table writes 0 elsewhere"
        elif is_any_arm_unrecorded:
            reason = "and are all of one arm"
        else:
            return iter(())
        finding = f"The gaps in {self._experiment.outcome.column!r} that are read as 0 differ by arm, {reason}"
        advice = "If they are not known, set experiment.outcome.missing: unknown. If they do mean none, write 0 there."
        return self._test_fate(Fate.GAP_AS_ZERO, finding, advice)

    def _test_fate(self, fate: Fate, finding: str, advice: str) -> Iterator[_Finding]:
        """Test the arms' shares of rows with this fate, among the rows that have no earlier one."""
        kept = self._with_fates(later for later in Fate if later > fate)
        lost = self._with_fates([fate])
        return self._test_loss(self._sums(kept), self._sums(lost), self._design_effect(kept, lost), finding, advice)

    def _test_loss(
        self, kept: Array, lost: Array, design_effect: float, finding: str, advice: str
    ) -> Iterator[_Finding]:
        """Test the (G, A) customers kept and lost. If the arms differ, yield the finding with each arm's rate."""
        surplus = uneven_loss(kept, lost, design_effect)
        if surplus is not None:
            rates = lost.sum(axis=0) / (kept + lost).sum(axis=0)
            order = np.argsort(-rates, kind="stable")
            figures = _figures_by_arm((self._arm_names[arm] for arm in order), (f"{rates[arm]:.1%}" for arm in order))
            where = ", in all or in some markets or strata" if len(kept) > 1 else ""
            yield f"{finding}{where}: {figures}.", advice, surplus

    def _without_level(self) -> Iterator[_Finding]:
        """Find whether some arms lost more rows that name an offer and have no level.

        Such rows have no arm, and the control group cannot lose any in that way.
        """
        lost = self._fates[(self._fates["arm"] == NO_ARM) & (self._fates["named"] != NOT_NAMED)]
        finding = "The rows that name an offer and have no level differ by arm"
        advice = "Give them the level that was drawn, whether or not the offer arrived."
        design_effect = self._design_effect(self._with_arm, lost)
        return self._test_loss(self._sums(self._with_arm), self._sums_by_label(lost), design_effect, finding, advice)

    def _relabelled(self) -> Iterator[_Finding]:
        """Find rows that name an offer at level 0, and so are read as controls, but differ from the other controls.

        They may be controls by design, and then their outcomes are alike. If not, their offer's arms have lost them.
        """
        used = self._with_fates(USED)
        moved = used[used["named"] != NOT_NAMED]
        controls = used[(used["named"] == NOT_NAMED) & used["arm"].isin(moved["arm"])]
        if abs(_z_of_difference(moved, controls, self._cluster_size)) < _RELABELLED_Z:
            return
        as_read = self._sums(used).sum(axis=0)
        as_drawn = as_read + self._sums_by_label(moved).sum(axis=0) - self._sums(moved).sum(axis=0)
        retention = as_read / as_drawn
        means = [rows["total"].sum() / rows["customers"].sum() for rows in (moved, controls)]
        finding = (
            f"{counted(moved['rows'].sum(), 'row')} name an offer in {self._experiment.offer!r} and have level 0, so "
            f"they are read as controls. Their mean outcome is {means[0]:,.4g}, against {means[1]:,.4g} for the others."
        )
        advice = (
            "Give them the level that was drawn, whether or not the offer arrived. If they were drawn as controls, "
            "state the shares as experiment.propensity.planned."
        )
        yield finding, advice, 1 - retention.min() / retention

    def _unit_sizes(self) -> Iterator[_Finding]:
        """Find whether clusters have more rows in some arms, as where the offer itself makes rows."""
        sizes = self._rows_per_unit()
        units = self._survey.units
        if units is None or np.isnan(sizes).any() or _p_of_unit_sizes(units) >= FALSE_ALARM:
            return
        figures = _figures_by_arm(self._arm_names, (f"{size:,.1f}" for size in sizes))
        finding = f"The rows for each value of {self._experiment.cluster!r} differ by arm: {figures}."
        advice = (
            "Keep to rows that were fixed before the draw. If the offer itself makes rows, such as visits, add them up "
            "to one row for each, and drop experiment.cluster."
        )
        yield finding, advice, 1 - sizes.min() / sizes

    def _may_be_zeros(self, differs_by_arm: bool) -> list[Doubt]:
        """Ask what the gaps mean, if the outcome is never 0 and they could matter."""
        outcome = self._experiment.outcome
        used = self._with_fates(USED)
        if outcome.missing or used["zeros"].any() or used["negatives"].any():
            return []
        kept = self._sums(used).sum(axis=0)
        lost = self._sums(self._with_fates([Fate.WITHOUT_OUTCOME])).sum(axis=0)
        rates = lost / (kept + lost)
        overall = lost.sum() / (kept + lost).sum()
        if differs_by_arm:
            figures = f"{rates.min():.1%} to {rates.max():.1%} of an arm, which differs by arm beyond chance"
        elif overall > _QUESTIONED_SHARE:
            figures = f"{overall:.0%} of the rows with an arm"
        else:
            return []
        text = (
            f"{outcome.column!r} is empty for {figures}, and is never 0. What do the gaps mean? If those customers "
            "bought nothing, set experiment.outcome.missing: zero. If their outcome is not known, set it to unknown."
        )
        shift_if_zeros = -rates * outcome.scale * self._sums(used, "total").sum(axis=0) / kept
        return [Doubt(text, decisive=differs_by_arm or overall > _DECISIVE_SHARE, shifts=(shift_if_zeros,))]

    def _rows_per_unit(self) -> Array:
        """(A,): the rows of an arm's average cluster. NaN without clusters, or where they do not belong to one arm."""
        units = self._survey.units
        arms = np.arange(len(self._design.arms))
        if units is None or units["mixed"].sum() > _MIXED_UNITS * units["units"].sum():
            return np.full(len(arms), np.nan)
        by_arm = units.groupby("arm")[["rows", "units"]].sum().reindex(arms)
        return (by_arm["rows"] / by_arm["units"]).to_numpy(float)

    def _with_fates(self, fates: Iterable[Fate]) -> pd.DataFrame:
        """The counts of the rows that have an arm and one of these fates."""
        return self._with_arm[self._with_arm["fate"].isin(list(fates))]

    def _sums(self, counts: pd.DataFrame, name: str = "customers") -> Array:
        """(G, A) sums of a column of some of the counts."""
        sums = np.zeros((self._fates["group"].max() + 1, len(self._design.arms)))
        np.add.at(sums, (counts["group"].to_numpy(int), counts["arm"].to_numpy(int)), counts[name].to_numpy(float))
        return sums

    def _sums_by_label(self, counts: pd.DataFrame) -> Array:
        """(G, A) the customers in these counts, shared among the arms of the type that their label names, by size."""
        design = self._design
        read = self._sums(self._with_arm)
        named = np.zeros_like(read)
        for d, of_type in counts.groupby("named"):
            arms = design.arms_of(d)
            if design.usual and d != NO_TYPE and self._names[d] == design.usual.name:
                arms = np.append(design.baseline, arms)
            by_group = np.bincount(of_type["group"], of_type["customers"], len(read))
            in_type = read[:, arms] + design.shares[arms]  # for a group that has none of these arms
            named[:, arms] = by_group[:, None] * in_type / in_type.sum(axis=1, keepdims=True)
        return named

    def _design_effect(self, *parts: pd.DataFrame) -> float:
        """How many times as much the customers in these counts vary as independent rows of weight 1 would."""
        by_weights = [part["weight_squares"].sum() / part["customers"].sum() for part in parts if len(part)]
        return self._cluster_size * max(by_weights, default=1.0)


def _figures_by_arm(names: Iterable[str], figures: Iterable[str]) -> str:
    """Such as "'control' 26.0%, 'coupon' 3.1%". Of many arms, it shows the first few and the last."""
    pairs = [f"{name!r} {figure}" for name, figure in zip(names, figures, strict=True)]
    if len(pairs) > _SHOWN_ARMS:
        pairs = [*pairs[: _SHOWN_ARMS - 1], f"{len(pairs) - _SHOWN_ARMS} more", pairs[-1]]
    return ", ".join(pairs)


def _z_of_difference(one: pd.DataFrame, other: pd.DataFrame, cluster_size: float) -> float:
    """The z-score of the difference between the mean outcomes in two sets of counts, within their groups."""
    first, second = (counts.groupby("group")[["rows", "plain_total", "squares"]].sum() for counts in (one, other))
    both = (first + second).dropna()
    if both.empty:
        return 0.0
    first_share = (first["rows"] / both["rows"]).dropna()
    excess = (first["plain_total"] - first_share * both["plain_total"]).sum()
    squared_deviations = both["squares"] - both["plain_total"] ** 2 / both["rows"]
    spread = squared_deviations * both["rows"] / (both["rows"] - 1).clip(lower=1)
    variance = cluster_size * (first_share * (1 - first_share) * spread).sum()
    return float(excess / np.sqrt(variance)) if variance > 0 else 0.0


def _p_of_unit_sizes(units: pd.DataFrame) -> float:
    """An F-test of whether the logarithms of the clusters' sizes differ by arm, within markets and strata."""
    groups = units.groupby(["market", "stratum"], dropna=False)
    mean = groups["logs"].transform("sum") / groups["units"].transform("sum")
    excess = (units["logs"] - mean * units["units"]).groupby(units["arm"]).sum()
    between = (excess**2 / units.groupby("arm")["units"].sum()).sum()
    total = units["log_squares"].sum() - (mean * units["logs"]).sum()
    arm_freedom = len(excess) - 1
    freedom = units["units"].sum() - groups.ngroups - arm_freedom
    if freedom < 1 or np.isclose(total, 0, atol=_ROUNDING * units["log_squares"].sum()):
        return 1.0
    within = max(total - between, _ROUNDING * total)
    return float(fdtrc(arm_freedom, freedom, (between / arm_freedom) / (within / freedom)))
