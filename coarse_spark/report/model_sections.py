"""What the experiment measured, and checks on the curves fitted to it."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.colors import to_hex
from matplotlib.ticker import NullLocator
from scipy.ndimage import gaussian_filter1d

from coarse_spark.report.charts import BLUE, GREY, ORANGE, RED, Chart
from coarse_spark.report.formatting import amount, count, fixed, level, p_value, percent
from coarse_spark.report.layout import Panel, Table, by_offer, frame, has_values
from coarse_spark.report.ledger import ledger_columns
from coarse_spark.report.wording import terms
from coarse_spark.summary import Summary

_Z_95 = 1.96  # standard errors on each side of a 95% interval
_DENSITY_BINS = 160  # enough for a curve to look smooth
_DENSITY_QUANTILES = (0.005, 0.995)  # the range drawn, so that an outlier cannot squeeze the rest
_DENSITY_MARGIN = 0.08  # of that range, as room for the smoothed tails
_SCOTT_EXPONENT = -0.2  # Scott's rule in one dimension: bandwidth = standard deviation * n ** (-1 / 5)
_LEAST_BANDWIDTH = 0.5  # in bins; with less, the bins show through
_BAR_WIDTH = 0.01  # half a bin of the propensities table, so that the two groups stand side by side

# The first step's models: a name, and what each is good for. The kind of outcome fills the GLM's blank.
_MODELS = {
    "glm": ("Regression", "Offers move {}"),
    "additive": ("Added effect", "Offers add an amount that the features predict"),
    "network": ("Neural network", "Effects change smoothly, with several features acting together"),
    "trees": ("Boosted trees", "Effects jump at thresholds of the features, or differ from one offer to the next"),
    "average": ("Average effect", "Offers add the same for everyone"),
    "forest": ("Causal forest", "Effects are alike among customers with similar features"),
}
_OUTCOMES = {
    "binary": "the odds of the outcome",
    "count": "the rate of the outcome",
    "spend": "the odds of buying, and the basket",
    "gains_and_losses": "the odds of any gain or loss, and its size",
    "positive": "the outcome by a percentage",
    "continuous": "the outcome, smoothly in the features",
}


def ledger(summary: Summary) -> Iterator[Panel]:
    """List what became of each arm's rows.

    Args:
        summary: What the job found. This reads its `ledger`.

    Yields:
        One panel with a table. Nothing without an experiment.
    """
    if summary.ledger:
        yield Panel(table=Table(ledger_columns(summary.ledger)))


def outcome_by_arm(summary: Summary) -> Iterator[Panel | Table]:
    """Show each arm's mean outcome beside the control group's.

    Args:
        summary: What the job found. This reads its table `arms`, whose first row is control.

    Yields:
        A chart for each offer type, and then a table of all the arms. Nothing without an experiment.
    """
    arms = frame(summary, "arms")
    if arms.empty:
        return
    control = arms.iloc[:1]
    treated = arms.iloc[1:]
    for name, rows in by_offer(treated):
        chart = Chart("Level", "Mean outcome")
        chart.points(rows["level"], rows["mean"], "Tested level", BLUE)
        _draw_intervals(chart, rows, "mean", "mean_se", BLUE)
        if not summary.baseline or summary.baseline.offer == name:  # another type's level has no place on this axis
            _draw_intervals(chart, control, "mean", "mean_se", GREY)
            chart.axes.plot(control["level"], control["mean"], color=GREY, marker="o", markersize=5.5)
        chart.reference(control["mean"].iloc[0], terms(summary.baseline).control, GREY)
        yield Panel(name, chart)
    offers = list(arms["offer"])
    if summary.baseline:
        offers[0] += " (as usual)"
    columns = {
        "Offer": offers,
        "Level": map(level, arms["level"]),
        "Rows": map(count, arms["rows"]),
        "Mean": map(amount, arms["mean"]),
        # The comparisons with control leave control's row blank.
        "Effect": ["", *map(amount, treated["effect"])],
        "Standard error": ["", *map(amount, treated["se"])],
        "t": ["", *map(fixed, treated["t"])],
        "p": ["", *map(p_value, treated["p"])],
        "Adjusted effect": ["", *map(amount, treated["adjusted_effect"])],
        "Adjusted error": ["", *map(amount, treated["adjusted_se"])],
        "Lowest propensity": map(percent, arms["min_propensity"]),
        "Overlap (1 is ideal)": map(fixed, arms["overlap"]),
    }
    yield Table(columns)


def effect_densities(summary: Summary) -> Iterator[Panel]:
    """Show how fitted effects vary between customers.

    Args:
        summary: What the job found. This reads its sample `effects`.

    Yields:
        A chart for each offer type, with a density for each level.
    """
    for name, rows in by_offer(frame(summary, "effects")):
        if has_values(rows, "effect"):
            yield Panel(name, _densities(rows.dropna(subset=["effect"])))


def _densities(rows: pd.DataFrame) -> Chart:
    """Chart each level's density of effects, as a histogram smoothed by a Gaussian kernel."""
    chart = Chart("Fitted effect", "Density")
    # Each level's effects have shape (n_customers,), and `ranges` has shape (n_levels, 2).
    by_level = {value: group.to_numpy(float) for value, group in rows.groupby("level")["effect"]}
    ranges = np.array([np.quantile(effects, _DENSITY_QUANTILES) for effects in by_level.values()])

    low = ranges.min()
    high = ranges.max()
    span = high - low
    if np.isclose(low, high, atol=0):  # everyone has one effect, so its size sets the scale
        span = abs(high) if high != 0 else 1
    margin = _DENSITY_MARGIN * span
    edges, bin_width = np.linspace(low - margin, high + margin, _DENSITY_BINS + 1, retstep=True)
    centres = edges[:-1] + bin_width / 2

    light_to_dark = np.linspace(0.8, 0.1, len(by_level))
    colours = [to_hex(colour) for colour in colormaps["viridis"](light_to_dark)]
    for (value, effects), (level_low, level_high), colour in zip(by_level.items(), ranges, colours, strict=True):
        label = f"Level {level(value)}"
        if level_high - level_low < bin_width:
            chart.vertical(np.median(effects), label, colour, "solid", width=1.6)
            continue
        bandwidth = effects.clip(level_low, level_high).std() * len(effects) ** _SCOTT_EXPONENT
        counts, _ = np.histogram(effects, edges)
        shares = counts / len(effects)
        density = gaussian_filter1d(shares, max(bandwidth / bin_width, _LEAST_BANDWIDTH))
        chart.line(centres, density, label, colour)
        chart.band(centres, 0, density, colour)
    chart.axes.set(xlim=(edges[0], edges[-1]), ylim=(0, None))
    chart.axes.yaxis.set_major_locator(NullLocator())
    return chart


def propensities(summary: Summary) -> Iterator[Panel]:
    """Show the estimated chance of getting any offer, in the control group and among the treated.

    Args:
        summary: What the job found. This reads its table `propensities`.

    Yields:
        One chart of the two histograms, if the job has the table.
    """
    table = frame(summary, "propensities")
    if not len(table):
        return
    words = terms(summary.baseline)
    labels = {"control": words.control, "treated": words.treated}
    chart = Chart(words.chance, "Share of the group (%)")
    for group, colour, shift in (("control", ORANGE, -_BAR_WIDTH / 2), ("treated", BLUE, _BAR_WIDTH / 2)):
        bins = table[table["group"] == group]
        percentages = 100 * bins["rows"] / bins["rows"].sum()
        chart.axes.bar(bins["score"] + shift, percentages, _BAR_WIDTH, color=colour)
        chart.add_key(labels[group], colour, marker="s")
    chart.axes.set_xlim(0, 1)
    yield Panel(chart=chart)


def honest_validation(summary: Summary) -> Iterator[Panel]:
    """Show the average fitted curve over each arm's measured effect.

    Args:
        summary: What the job found. This reads its tables `arms` and `average_curves`.

    Yields:
        A chart for each offer type that was tested at two levels or more.
    """
    curves = dict(by_offer(frame(summary, "average_curves")))
    treated = frame(summary, "arms").iloc[1:]
    for name, rows in by_offer(treated):
        if len(rows) > 1:
            chart = Chart("Level", "Effect against business as usual" if summary.baseline else "Effect")
            fitted_at_arms = rows.assign(effect=rows["fitted"])
            curve = curves.get(name, fitted_at_arms)
            chart.points(rows["level"], rows["adjusted_effect"], "Measured, with 95% interval", BLUE)
            _draw_intervals(chart, rows, "adjusted_effect", "adjusted_se", BLUE)
            if has_values(rows, "left_out"):
                chart.points(rows["level"], rows["left_out"], "Predicted from the other arms", RED, "D")
            chart.line(curve["level"], curve["effect"], "Fitted on all arms", GREY)
            yield Panel(name, chart)


def first_step(summary: Summary) -> Iterator[Panel]:
    """List the models that the effects are a mix of, with their weights.

    Args:
        summary: What the job found. This reads its table `first_step`.

    Yields:
        One panel with a table, if the job has those rows.
    """
    table = frame(summary, "first_step")
    if not len(table):
        return
    outcome = _OUTCOMES[table["outcome"].iloc[0]]
    words = [_MODELS.get(name, (name, "")) for name in table["model"]]
    columns = {
        "Model": [name for name, _ in words],
        "How it sees the offers": [view.format(outcome) for _, view in words],
        "Weight": map(percent, table["weight"]),
    }
    yield Panel(table=Table(columns, text_columns=2))


def curve_fit(summary: Summary) -> Iterator[Panel]:
    """List the R² of each offer type's curve.

    Args:
        summary: What the job found. This reads its table `curve_fit`.

    Yields:
        One panel with a table, if any curve has an R².
    """
    fits = frame(summary, "curve_fit")
    if not has_values(fits, "r2"):
        return
    columns = {"Offer": fits["offer"]}
    if "shape" in fits:
        columns["Shape"] = fits["shape"]
    columns["Across"] = fits["basis"]
    text_columns = len(columns)
    columns["R²"] = map(fixed, fits["r2"])
    yield Panel(table=Table(columns, text_columns))


def bounds(summary: Summary) -> Iterator[Panel]:
    """List the share of customers whose ideal level is at each offer type's minimum and maximum.

    The markets' shares are averaged, with their numbers of customers as weights.

    Args:
        summary: What the job found. This reads its table `bounds`.

    Yields:
        One panel with a table, if the job has those rows.
    """
    table = frame(summary, "bounds")
    if not len(table):
        return
    market_sizes = {result.market: result.customers for result in summary.results}
    markets = [None if pd.isna(market) else market for market in table["market"]]
    weights = pd.Series([market_sizes[market] for market in markets], table.index)
    customers = weights.groupby(table["offer"], sort=False).sum()
    columns = {"Offer": customers.index}
    for column, heading in (("at_min", "At the minimum"), ("at_max", "At the maximum")):
        at_bound = (table[column] * weights).groupby(table["offer"], sort=False).sum()
        columns[heading] = map(percent, at_bound / customers)
    yield Panel(table=Table(columns))


def _draw_intervals(chart: Chart, rows: pd.DataFrame, centre: str, error: str, colour: str) -> None:
    """Draw a 95% interval at each level, from the columns that hold an estimate and its standard error."""
    margin = _Z_95 * rows[error]
    chart.whiskers(rows["level"], rows[centre] - margin, rows[centre] + margin, colour)
