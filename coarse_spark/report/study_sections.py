"""The study's evidence: how many offers are needed, what they beat and how sure that is."""

from collections.abc import Iterator
from functools import partial

import pandas as pd

from coarse_spark.report.charts import BLUE, GREEN, GREY, INK, MARKERS, ORANGE, PALETTE, PINK, RED, SKY, Chart
from coarse_spark.report.formatting import amount, count, interval, level, percent
from coarse_spark.report.layout import Panel, Table, by_market, frame, has_values, joined
from coarse_spark.report.wording import METHODS, market_name, terms
from coarse_spark.summary import OUR_METHOD, Summary

_OFFERS = "Number of offers"
_ROUNDED = "rounded_"  # before its step, the method that rounds levels
# The colour and marker of each method whose profit depends on the number of offers.
_LINES = {
    OUR_METHOD: (BLUE, "o"),
    "kmeans_covariates": (ORANGE, "s"),
    "kmeans_preferences": (GREEN, "^"),
    "kmeans_levels": (PINK, "D"),
    "tested_arms": (SKY, "v"),
}
# The colour and line style of each method that has one profit, and so is a horizontal line.
_REFERENCES = {
    "full": (INK, "dashed"),
    "blanket": (GREY, "dotted"),
    "blanket_tested": (SKY, "dotted"),
    "current": (RED, "dashed"),
}
# The label, colour and marker of each column of the surplus table.
_SURPLUSES = {
    "consumer": ("Customers", ORANGE, "s"),
    "producer": ("The firm", BLUE, "o"),
    "total": ("Both", INK, "D"),
}
_FURTHEST_REFERENCE = 2  # times the lines' range; a reference further below them would flatten them
_LEAST_RANGE = 0.01  # of the highest profit, so that flat lines keep the references that are close


def held_out_value(summary: Summary) -> Iterator[Panel]:
    """Show held-out profit by number of offers.

    Args:
        summary: What the job found. This reads its table `held_out`.

    Yields:
        Two charts for each of the largest markets: the profit, and its gain over the best blanket offer.
    """
    for title, _, rows in by_market(summary, "held_out"):
        ours = _series(rows, OUR_METHOD)
        if ours.empty:
            continue
        chart, columns = _held_out_curve(ours, "profit", "low", "high")
        for method in ("full", "blanket"):
            for profit in _series(rows, method)["profit"].dropna():
                chart.reference(profit, f"{METHODS[method]}: {amount(profit)}", *_REFERENCES[method])
        yield Panel(joined(title, "Profit"), chart, Table(columns, text_columns=0))

        chart, columns = _held_out_curve(ours, "gain", "gain_low", "gain_high")
        chart.reference(0, "No gain", GREY, "dotted")
        columns["Against full"] = map(amount, ours["gap"])
        columns["Its interval"] = map(interval, ours["gap_low"], ours["gap_high"])
        yield Panel(joined(title, "Gain over the best blanket offer"), chart, Table(columns, text_columns=0))


def _held_out_curve(ours: pd.DataFrame, figure: str, low: str, high: str) -> tuple[Chart, dict[str, Iterator[str]]]:
    """One figure and its interval by number of offers, as a chart and as a table's columns."""
    chart = Chart(_OFFERS, f"Held-out {figure}", integer_x=True)
    chart.line(ours["segments"], ours[figure], METHODS[OUR_METHOD], *_LINES[OUR_METHOD], bold=True)
    chart.band(ours["segments"], ours[low], ours[high], BLUE)
    return chart, {
        "Offers": map(count, ours["segments"]),
        figure.capitalize(): map(amount, ours[figure]),
        "95% interval": map(interval, ours[low], ours[high]),
    }


def frontier(summary: Summary) -> Iterator[Panel]:
    """Show in-sample profit by number of offers, for the optimised menu and each baseline.

    Args:
        summary: What the job found. This reads its table `frontier`.

    Yields:
        A chart of the sum over markets, if there are several, and one for each of the largest.
    """
    for title, rows in _frontiers(summary):
        sizes = _series(rows, OUR_METHOD)["segments"]
        if sizes.empty:
            continue
        chart = Chart(_OFFERS, _in_sample(summary), integer_x=True)
        columns = {"Offers": map(count, sizes)}
        for method, (colour, marker) in _LINES.items():
            points = _series(rows, method)
            if len(points):
                _draw_method(chart, rows, method, METHODS[method], colour, marker)
                profits = points.set_index("segments")["profit"].reindex(sizes)
                columns[METHODS[method]] = map(amount, profits)
        _draw_references(chart, rows)
        yield Panel(title, chart, Table(columns, text_columns=0))


def _frontiers(summary: Summary) -> Iterator[tuple[str, pd.DataFrame]]:
    """The sum over markets, at the points that all of them have, and then the largest markets."""
    table = frame(summary, "frontier")
    n_markets = len(summary.results)
    if len(table) and n_markets > 1:
        # A reference has no number of offers, and groupby would drop its null.
        points = table.fillna({"segments": 0}).groupby(["method", "segments"], sort=False)
        total_profit = points["profit"].sum(min_count=n_markets).dropna()
        yield market_name(None), total_profit.reset_index()
    for title, _, rows in by_market(summary, "frontier"):
        yield title, rows


def _draw_references(chart: Chart, rows: pd.DataFrame) -> None:
    """Draw the horizontal lines. One that is far below the other lines is only named in the legend."""
    profits = rows.loc[rows["method"].isin(["full", *_LINES]), "profit"]
    spread = max(profits.max() - profits.min(), _LEAST_RANGE * abs(profits.max()))
    lowest_drawn = profits.min() - _FURTHEST_REFERENCE * spread
    for method, (colour, line) in _REFERENCES.items():
        for profit in _series(rows, method)["profit"].dropna():
            label = f"{METHODS[method]}: {amount(profit)}"
            if profit < lowest_drawn:
                chart.add_key(f"{label} (below the chart)", colour, line)
            else:
                chart.reference(profit, label, colour, line)


def rounding(summary: Summary) -> Iterator[Panel]:
    """Show in-sample profit by number of offers, with and without levels in round steps.

    Args:
        summary: What the job found. This reads its table `frontier`.

    Yields:
        A chart for each frontier that has a rounded menu.
    """
    for title, rows in _frontiers(summary):
        rounded_methods = [method for method in rows["method"].unique() if method.startswith(_ROUNDED)]
        if not rounded_methods:
            continue
        chart = Chart(_OFFERS, _in_sample(summary), integer_x=True)
        _draw_method(chart, rows, OUR_METHOD, METHODS[OUR_METHOD], *_LINES[OUR_METHOD])
        # The first colour and marker are the optimised menu's.
        for position, method in enumerate(rounded_methods, start=1):
            colour = PALETTE[position % len(PALETTE)]
            marker = list(MARKERS)[position % len(MARKERS)]
            _draw_method(chart, rows, method, f"Steps of {method.removeprefix(_ROUNDED)}", colour, marker)
        yield Panel(title, chart)


def level_stability(summary: Summary) -> Iterator[Panel]:
    """List the chosen menu's levels, with their bootstrap intervals and the share of draws that keep each offer.

    Args:
        summary: What the job found. This reads its table `menus`.

    Yields:
        A panel with a table for each of the largest markets, if the study made draws.
    """
    for title, result, rows in by_market(summary, "menus"):
        is_chosen = (rows["method"] == OUR_METHOD) & (rows["segments"] == result.segments)
        menu = rows[is_chosen].sort_values("segment")
        if has_values(menu, "level_low"):
            columns = {
                "Segment": map(count, menu["segment"]),
                "Offer": menu["offer"],
                "Level": map(level, menu["level"]),
                "Interval": map(partial(interval, style=level), menu["level_low"], menu["level_high"]),
                "Kept": map(percent, menu["kept"]),
            }
            yield Panel(title, table=Table(columns, text_columns=2))


def budget_curve(summary: Summary) -> Iterator[Panel]:
    """Show in-sample profit against the budget.

    Args:
        summary: What the job found. This reads its table `budget`.

    Yields:
        A chart for each of the largest markets, or one for all if they share a budget.
    """
    table = frame(summary, "budget")
    curves = list(by_market(summary, "budget"))
    if len(table) and not curves and table["market"].isna().all():  # one budget, shared by the markets
        curves = [(market_name(None), summary.results[0], table)]
    for title, result, unsorted in curves:
        rows = unsorted.sort_values("budget")
        chart = Chart("Budget", _in_sample(summary))
        chart.line(rows["budget"], rows["profit"], METHODS[OUR_METHOD], *_LINES[OUR_METHOD], bold=True)
        budget = result.budget
        if budget:
            chart.vertical(budget.amount, f"This run's budget: {amount(budget.amount)}", GREY, "dashed", width=1.1)
        headings = {"budget": "Budget", "cost": "Cost", "profit": _in_sample(summary), "shadow_price": "Shadow price"}
        columns = {heading: map(amount, rows[column]) for column, heading in headings.items()}
        yield Panel(title, chart, Table(columns, text_columns=0))


def surplus(summary: Summary) -> Iterator[Panel]:
    """Show the change in customers' and the firm's surplus against full personalisation, by number of offers.

    Args:
        summary: What the job found. This reads its table `surplus`, where a null segment means all customers.

    Yields:
        A chart for each of the largest markets, with the chosen menu's numbers by segment.
    """
    for title, result, rows in by_market(summary, "surplus"):
        overall = rows[rows["segment"].isna()].sort_values("segments")
        chart = Chart(_OFFERS, "Change in surplus", integer_x=True)
        for column, (label, colour, marker) in _SURPLUSES.items():
            chart.line(overall["segments"], overall[column], label, colour, marker)
            _draw_bootstrap_band(chart, overall, f"{column}_low", f"{column}_high", colour)
        chart.reference(0, METHODS["full"], GREY)
        chosen = rows[rows["segments"] == result.segments].sort_values("segment")
        table = _surplus_table(chosen, terms(summary.baseline).default) if len(chosen) else None
        yield Panel(title, chart, table)


def _in_sample(summary: Summary) -> str:
    return f"In-sample {terms(summary.baseline).profit}"


def _surplus_table(rows: pd.DataFrame, default: str) -> Table:
    columns = {"Segment": map(partial(_segment_name, default=default), rows["segment"])}
    for column, (label, _, _) in _SURPLUSES.items():
        columns[label] = map(amount, rows[column])
    columns["Customers who gain"] = map(percent, rows["consumer_gain_share"])
    return Table(columns)


def _segment_name(segment: float, default: str) -> str:
    if pd.isna(segment):
        return "All"
    if segment == 0:
        return default
    return count(segment)


def _series(rows: pd.DataFrame, method: str) -> pd.DataFrame:
    """One method's rows, by rising number of offers."""
    return rows[rows["method"] == method].sort_values("segments")


def _draw_method(chart: Chart, rows: pd.DataFrame, method: str, label: str, colour: str, marker: str) -> None:
    """Draw one method's profit by number of offers, with its bootstrap band if it has one."""
    points = _series(rows, method)
    if len(points):
        chart.line(points["segments"], points["profit"], label, colour, marker, bold=method == OUR_METHOD)
        _draw_bootstrap_band(chart, points, "low", "high", colour)


def _draw_bootstrap_band(chart: Chart, rows: pd.DataFrame, low: str, high: str, colour: str) -> None:
    if has_values(rows, low):
        chart.band(rows["segments"], rows[low], rows[high], colour)
        chart.has_bootstrap_band = True
