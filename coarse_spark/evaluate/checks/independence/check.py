"""The check itself: which columns the arms depend on beyond the design, and the doubts that follow."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from coarse_spark.config.experiment import ExperimentSpec
from coarse_spark.core import Design
from coarse_spark.data.experiments.screening import Screened
from coarse_spark.data.features import Features
from coarse_spark.errors import listing
from coarse_spark.evaluate.checks.examination import Examination
from coarse_spark.evaluate.checks.independence import findings, roles, whole_groups
from coarse_spark.evaluate.checks.independence.comparison import Comparison
from coarse_spark.evaluate.checks.independence.selection import Tester
from coarse_spark.evaluate.checks.independence.timing import log_odds_of_before
from coarse_spark.evaluate.checks.independence.variables import Variable, read_covariate, read_other
from coarse_spark.evaluate.doubts import FALSE_ALARM, Doubt

_FEWEST_ROWS = 20  # with fewer, nothing can be shown
_UNREAD = "The columns that the config does not name could not be read, so they were not screened for a date or batch."


def check_independence(
    screened: Screened,
    examination: Examination,
    covariates: Features,
    costs: Sequence[str],
    experiment: ExperimentSpec,
    names: list[str],
) -> list[Doubt]:
    """Check that what came before the offer is independent of the arm, given the design.

    Args:
        screened: A sample of the rows.
        examination: The arms and their gaps, how rows were sampled, and the features with values that lack controls.
        covariates: The columns that the config says were known before the offer. The model's features come first.
        costs: The cost columns.
        experiment: How the experiment was stated.
        names: Each offer type's name.

    Returns:
        The doubts and warnings.
    """
    design = examination.design
    kept = _comparable_rows(screened.named, design)
    rows = screened.named[kept]
    if len(rows) < _FEWEST_ROWS:
        return []
    named = {name: read_covariate(covariates, name, rows) for name in covariates.names}
    amounts = {name: Variable(name, "number", rows[f"cost_{at}"].to_numpy(float)) for at, name in enumerate(costs)}
    others = [read_other(name, screened.others[name][kept]) for name in screened.others]
    others = [variable for variable in others if variable.groups.min() < variable.groups.max()]
    tester = _tester(rows, len(named) + len(amounts) + len(others) + 1)
    inflation = examination.sampling.cluster_size if examination.copies_by_outcome is not None else 1.0
    comparison, design_columns, doubts = _given_design(rows, named, design, experiment, inflation)

    billed = roles.billed_costs(amounts, comparison, experiment, names)
    doubts += billed.values()
    features = [variable for name, variable in named.items() if name not in design_columns and name not in billed]

    # A known propensity may follow a column as closely as it likes, and clusters are whole by design.
    leaks = [named[name] for name in dict.fromkeys(examination.leaks) if name not in billed]
    if not experiment.propensity.column and not examination.sampling.clusters:
        leaks += [
            each for each in features if each not in leaks and whole_groups.each_value_has_one_arm(each, comparison)
        ]
        if not leaks:
            doubts += whole_groups.unstated_clusters(others, comparison)
    doubts += whole_groups.leak_doubts(leaks, comparison, names)
    features = [variable for variable in features if variable not in leaks]

    # What an offer costs and what an outcome is worth are wrong on any reading if they were recorded afterwards.
    if experiment.outcome.value:
        amounts[experiment.outcome.value] = named[experiment.outcome.value]
    ordered_features = [variable for variable in features if variable.kind != "text"]
    if experiment.arms_may_follow_features:
        adjusted = list(tester.causes(features, comparison, lambda _: 0))
        if adjusted:
            comparison = adjusted[-1].after
            text = (
                f"The arms depend on {listing(each.variable.name for each in adjusted)}, as experiment.propensity: "
                "estimate allows. Results are adjusted for that, which is right only for columns recorded before the "
                "offer."
            )
            doubts.append(Doubt(text, decisive=False))
        features = []
    features = [variable for variable in features if variable.name not in amounts]

    suspects = list(tester.dependent([*features, *others], comparison))
    log_odds = {each.name: log_odds_of_before(each, comparison, ordered_features) for each in suspects}
    candidates = [each for each in suspects if each.name in named or log_odds[each.name] > 0]
    for cause in tester.causes(candidates, comparison, lambda each: log_odds[each.name]):
        report = findings.of_feature if cause.variable.name in named else findings.of_other_column
        doubts += report(cause, log_odds[cause.variable.name], experiment, names)
        comparison = cause.after

    unexplained = [each for name, each in amounts.items() if name not in billed and name not in design_columns]
    doubts += roles.uneven_amounts(list(tester.dependent(unexplained, comparison)), comparison, experiment, names)
    if experiment.weight:
        weight = Variable(experiment.weight, "number", rows["weight"].to_numpy(float))
        outcome = Variable(experiment.outcome.column, "number", rows["raw_outcome"].to_numpy(float))
        doubts += roles.uneven_weights(weight, outcome, comparison, tester, names)
    if not screened.is_complete:
        doubts.append(Doubt(_UNREAD, decisive=False))
    return doubts


def _comparable_rows(rows: pd.DataFrame, design: Design) -> pd.Series:
    """Leave out the arms that are closed to everyone, as they went only to those whom an earlier policy chose."""
    closed = [arm for gap in design.gaps if gap.feature is None for arm in gap.arms]
    return ~rows["arm"].isin(closed)


def _tester(rows: pd.DataFrame, columns: int) -> Tester:
    """A tester whose threshold allows for this many columns (Bonferroni), and which counts each unit once."""
    threshold = float(np.log(columns / FALSE_ALARM))
    _, first_rows, units = np.unique(rows["unit"].to_numpy(), return_index=True, return_inverse=True)
    if len(first_rows) == len(rows):
        return Tester(threshold)
    arm = rows["arm"].to_numpy()
    return Tester(threshold, first_rows, units if np.array_equal(arm, arm[first_rows][units]) else None)


def _given_design(
    rows: pd.DataFrame, named: dict[str, Variable], design: Design, experiment: ExperimentSpec, inflation: float
) -> tuple[Comparison, list[str], list[Doubt]]:
    """The comparison within strata, markets and eligibility; those columns' names; and warnings about eligibility."""
    weights = rows["weight"].to_numpy(float)
    if experiment.propensity.column:
        weights = weights / rows["known"].to_numpy(float)
    cells = pd.factorize(rows["stratum"])[0]
    arm = rows["arm"].to_numpy(int)
    comparison = Comparison(design, arm, rows["outcome"].to_numpy(float), weights / weights.mean(), (cells,), inflation)

    columns = [experiment.market] if experiment.market else []
    warnings = []
    for name in experiment.eligible:
        was_kept, warning = roles.ineligible_offers(named[name], comparison, experiment)
        if was_kept:
            columns.append(name)
        if warning:
            warnings.append(warning)
    for name in columns:
        groups = replace(named[name], by_value=True).groups
        cells = pd.factorize(cells * (groups.max() + 1) + groups)[0]
    return replace(comparison, given=(cells,)), [*columns, *experiment.strata], warnings
