"""Gathering a run's summary and tables, and writing them to its folder."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from coarse_spark.core import Design
from coarse_spark.core.offers import significant
from coarse_spark.data.checks import Checked
from coarse_spark.data.storage import files
from coarse_spark.data.storage.formats import VERSIONS
from coarse_spark.data.storage.writing import write_frame, write_parquet
from coarse_spark.errors import counted
from coarse_spark.policy.content import Content
from coarse_spark.policy.stored import to_bytes
from coarse_spark.summary import FIGURE_DIGITS, InputCheck, InputCounts, Summary, plain
from coarse_spark.version import __version__

# The tables that the summary repeats. The rest can be large.
_STUDY, _DIAGNOSTICS = (
    ("frontier", "held_out", "surplus", "budget", "menus"),
    ("arms", "curve_fit", "bounds", "first_step"),
)


def input_check(source: str, checked: Checked, design: Design | None) -> InputCheck:
    customers, rejected = checked.rows - checked.rejected, checked.rejected
    unseen = customers - design.rows.sum() if design else 0
    warnings = [f"Set aside, with no offer: {counted(rejected, 'row')}. {checked.report}."] if rejected else []
    if unseen:
        warnings.append(
            f"Without an outcome or an arm: {counted(unseen, 'row')}. Such rows get offers, but add nothing to the "
            "estimates."
        )
    counts = InputCounts(
        source=source, rows=checked.rows, customers=customers, rejected=rejected, without_outcome_or_arm=unseen
    )
    return InputCheck(input=counts, warnings=warnings)


class Publication:
    def __init__(self, folder: str, check: InputCheck, checked: Checked) -> None:
        self._folder = folder
        self.artifacts: dict[str, bytes] = {}
        unknown: dict[str, Any] = dict.fromkeys(("run_id", "assignments", "policy", "report", "held_out", "study"))
        self.summary = Summary(
            format_version=VERSIONS["summary"], version=__version__, results=[], **unknown, **dict(check)
        )
        if checked.rejects is not None:
            self.summary.rejects = self.path("rejects")
            write_parquet(checked.rejects, self.summary.rejects)

    def path(self, *names: str) -> str:
        return files.join(self._folder, *names)

    def add(self, tables: Mapping[str, pd.DataFrame], warnings: Sequence[str] = ()) -> None:
        for name, table in tables.items():
            figures = {
                name: significant(table[name].to_numpy(), FIGURE_DIGITS) for name in table.select_dtypes("float")
            }
            self.summary.frames[name] = table.assign(**figures).reset_index(drop=True)
        self.summary.warnings += warnings

    def write_policy_and_report(self, policy: Content) -> None:
        from coarse_spark.report.html import render_report  # matplotlib is slow to import

        self.summary.policy, self.summary.report = self.path("policy.json"), self.path("report.html")
        if policy.sql:
            self.summary.rules, self.summary.sql = self.path("rules.sql"), policy.sql
            self.artifacts["rules.sql"] = policy.sql.encode()
        self.artifacts |= {"policy.json": to_bytes(policy), "report.html": render_report(self.summary).encode()}
        for name, data in self.artifacts.items():
            files.write_atomic(self.path(name), data)

    def finish(self, run_id: str | None, seconds: Mapping[str, float], has_study: bool) -> Summary:
        summary, frames = self.summary, self.summary.frames
        summary.tables = {name: self.path("tables", f"{name}.parquet") for name in frames}
        for name, table in frames.items():
            write_frame(table.astype({"market": "string"}) if "market" in table else table, summary.tables[name])
        summary.run_id, summary.seconds = run_id, dict(seconds)
        summary.study = {name: plain(frames[name]) for name in _STUDY if name in frames} if has_study else None
        summary.diagnostics = {name: plain(frames[name]) for name in _DIAGNOSTICS if name in frames}
        return summary
