"""The job: experiment -> curves -> policy -> assignments, then the study, the report and MLflow."""

import os
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import Any

from pyspark.sql import DataFrame, SparkSession

from coarse_spark import arguments
from coarse_spark.config.settings import Config
from coarse_spark.config.unused import unused_key_warnings
from coarse_spark.data.checks import Checked
from coarse_spark.data.digest import digest
from coarse_spark.data.sources.dataset import Dataset
from coarse_spark.data.sources.reading import read_with_types
from coarse_spark.data.specs import ColumnSpecs
from coarse_spark.data.storage import files
from coarse_spark.data.storage.output import OutputFolder
from coarse_spark.data.storage.writing import write_parquet, write_table
from coarse_spark.estimate import storing
from coarse_spark.estimate.crossfit import Curves
from coarse_spark.evaluate.verdict import ASSUMPTION
from coarse_spark.pipeline import inputs, results
from coarse_spark.pipeline.config_file import load_config
from coarse_spark.pipeline.environment import checked_environment, import_report_meanwhile, session_for
from coarse_spark.pipeline.experiment import Experiment
from coarse_spark.pipeline.fit import Fit, fit
from coarse_spark.pipeline.logged import logged_input, logged_model
from coarse_spark.pipeline.publishing import Publication, input_check
from coarse_spark.pipeline.rules import rule_inputs
from coarse_spark.policy.content import Content
from coarse_spark.policy.on_spark import assignments, totals
from coarse_spark.spark.frames import cached
from coarse_spark.spark.progress import Progress
from coarse_spark.study.profiles import count_full_offers, plot_samples, profile_tables
from coarse_spark.study.study import StudyRun, budget_table
from coarse_spark.summary import Exploring, InputCheck, Summary
from coarse_spark.tracking.tracker import Tracker, check_tracking
from coarse_spark.version import __version__


def run(config: str | os.PathLike[str] | Mapping[str, Any], spark: SparkSession | None = None) -> dict[str, Any]:
    """Do all that a config file, or the same keys in a mapping, asks for. Returns the summary."""
    arguments.require_config(config, "run")
    if spark is not None:
        arguments.require_session(spark, "run")
    return run_job(load_config(config), spark, Progress.for_notebook()).to_json()


def run_job(
    config: Config,
    spark: SparkSession | None,
    progress: Progress,
    curves_only: bool = False,
    ends_process: bool = False,
) -> Summary:
    output = OutputFolder(config.output, config.input)
    tracker = Tracker(config.mlflow, config.input.name, config.model_dump(mode="json", exclude_none=True))
    with tracker, ExitStack() as cleanup:
        with progress.stage("read"):
            if spark is None and not curves_only:
                import_report_meanwhile()
            spark = spark or session_for(config, ends_process)
            progress.note_tracking(tracker.early_warnings(), None)
            read = _read(spark, config, output, cleanup, bool(config.experiment) or config.mlflow.enabled)
            checked, specs, experiment = read.checked, read.specs, read.experiment
            out = Publication(output.begin(spark), read.check, checked)
            cleanup.callback(output.discard)

        rows, model, evidence, policy, summary = checked.good, None, None, None, out.summary
        with progress.stage("read", quiet=True):
            rules = None if curves_only else rule_inputs(rows, config, specs)
        if experiment:
            with progress.stage("estimate"):
                curves = _stored_curves(
                    rows,
                    experiment.curves,
                    repr((__version__, checked.digest, config.first_step_keys(), sorted(specs.items()))),
                    output,
                    summary,
                )
                rows, model, evidence = (
                    curves.rows,
                    curves.model,
                    experiment.evidence(curves, cleanup, rules.carried(curves.rows) if rules else {}),
                )
                out.add(experiment.tables(curves, evidence), [doubt.text for doubt in evidence.doubts if curves_only])

        if not curves_only:
            found = fit(rows, model, evidence, config, specs, config.study, progress, cleanup, rules)
            if found.held_out:
                with progress.stage("held_out"):
                    out.add(found.held_out.tables())
            _record_results(found, out)
            with progress.stage("assign"):
                policy, summary.assignments = results.policy_content(found, summary.results), out.path("assignments")
                # These rows have the curves that the model has just given them.
                write_parquet(assignments(replace(policy, curves_first=True), rows, specs), summary.assignments)
                if config.explore:
                    summary.explore = _exploring(policy, _written(spark, summary.assignments), config.explore)
            if config.study:
                with progress.stage("study"):
                    _study(found, config, out)
            with progress.stage("report"):
                chosen = [solution.rule for solution in found.chosen]
                out.add(profile_tables(found.members, chosen, found.covariates, config.market))
                summary.samples, policy = (
                    plot_samples(found.solver, chosen),
                    results.policy_content(found, summary.results),
                )
                out.write_policy_and_report(policy)

        out.finish(tracker.run_id, progress.seconds, config.study is not None)
        if config.output.table and summary.assignments:
            write_table(_written(spark, summary.assignments), config.output.table)
        output.publish(summary.to_json())
        with progress.stage("track"):
            if config.mlflow.enabled:
                logged = logged_model(policy, out.artifacts["policy.json"]) if policy else None
                tracker.log(summary, out.artifacts, logged, logged_input(config.input, checked, read.stored))
        if config.output.keep:
            _prune(spark, output, config.output.keep, progress)
    progress.note_tracking(tracker.warnings, tracker.ui_command)
    if tracker.registered:
        progress.say(f"Registered the policy as {tracker.registered}")
    return summary


def check_job(config: Config, spark: SparkSession) -> InputCheck:
    """Everything that can be refused without solving. Leaves nothing behind."""
    check_tracking(config.mlflow)
    with ExitStack() as cleanup:
        read = _read(spark, config, OutputFolder(config.output, config.input), cleanup)
        rule_inputs(read.checked.good, config, read.specs)
    if read.experiment:
        read.check.warnings += [doubt.text for doubt in read.experiment.doubts]
    return read.check


@dataclass(frozen=True)
class _Input:
    checked: Checked
    stored: ColumnSpecs  # of all its columns, as far as their storage tells
    specs: ColumnSpecs  # of those that the config names
    experiment: Experiment | None
    check: InputCheck


def _read(
    spark: SparkSession, config: Config, output: OutputFolder, cleanup: ExitStack, digested: bool = False
) -> _Input:
    reject = config.bad_rows == "reject"
    with checked_environment(spark, config, output):
        df, stored = read_with_types(spark, config.input, config.needs(), reject)
        is_csv = bool(config.input.path) and (config.input.format or Dataset.at(config.input.name).format()) == "csv"
        if is_csv:
            df = cleanup.enter_context(cached(df))  # it is costly to parse again
        checked, columns = inputs.checked_input(df, config, config.input.name, reject, digested)
    if checked.rejected:
        cleanup.enter_context(cached(checked.good))
        checked = replace(checked, digest=digest(checked.good)) if digested else checked
    specs, misread = inputs.column_specs(checked, config, stored)
    inputs.check_offers(checked.good, config, specs)
    experiment = Experiment(checked, columns, config, specs) if columns else None
    check = input_check(config.input.name, checked, experiment.design if experiment else None)
    check.warnings += [*misread, *unused_key_warnings(config, is_csv)]
    return _Input(checked, stored, specs, experiment, check)


def _stored_curves(
    rows: DataFrame, estimate: Callable[[], Curves], key: str, output: OutputFolder, summary: Summary
) -> Curves:
    """Read back from storage, which stands in for a cache where there is none."""
    folder = output.finished_curves(key)
    summary.curves_reused = bool(folder and storing.is_whole(folder))
    if not (folder and summary.curves_reused):
        folder = output.new_curves_folder()
        storing.save(estimate(), folder)
        output.record_curves(key, folder)
    summary.curves = storing.rows_path(folder)
    return storing.load(rows.sparkSession, folder)


def _written(spark: SparkSession, path: str) -> DataFrame:
    return spark.read.parquet(files.spark_read_path(path))


def _prune(spark: SparkSession, output: OutputFolder, keep: int, progress: Progress) -> None:
    """The run is published, so failing to tidy up must not fail it."""
    try:
        output.prune(spark, keep)
    except ValueError as error:
        progress.warn(f"output.keep: older runs were not all deleted. {error}")


def _record_results(found: Fit, out: Publication) -> None:
    by_market = out.summary.results = results.results_of(found)
    out.summary.warnings = results.warnings_of(found, by_market) + out.summary.warnings
    if limits := results.limits_of(found):
        out.summary.limits = limits
    if found.held_out:
        out.summary.held_out, out.summary.assumption = (
            results.held_out_of(found, list(range(len(by_market)))),
            ASSUMPTION,
        )


def _exploring(policy: Content, written: DataFrame, share: float) -> Exploring:
    by_market = totals(policy, written)
    explored, profit, cost = (sum(market[name] for market in by_market) for name in ("explored", "profit", "cost"))
    return Exploring(share=share, customers=explored, profit=profit, cost=cost)


def _study(found: Fit, config: Config, out: Publication) -> None:
    assert config.study and found.grouped
    exponents = tuple(
        None if offer.cost.paid_on and not offer.valuation else (offer.valuation or offer.cost).exponent
        for offer in config.offers.values()
    )
    exponents += (1.0,) * (len(found.customers.space.types) - len(exponents))  # tested bundles are on or off
    delivered = list(zip(found.sizes, found.unrestricted or found.chosen, strict=True))
    out.add(
        StudyRun(config.study, exponents, found.solver, found.solutions, found.full, found.grouped, delivered).tables()
    )
    if config.budget:
        out.add({"budget": budget_table(found.solver, found.solutions, found.sizes, config.study.budget_multiples)})
    for result, count in zip(out.summary.results, count_full_offers(found.customers), strict=True):
        result.full_offers = count
