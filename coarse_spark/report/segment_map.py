"""Where segments lie among customers' ideal levels."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from coarse_spark.report import wording
from coarse_spark.report.charts import INK, PALETTE, Chart, segment_colour
from coarse_spark.report.layout import Panel, by_market, joined
from coarse_spark.summary import Segment, Summary

_IDEAL = "ideal_"  # before an offer type's name, the sample's column of ideal levels
_BINS = 41  # odd, so that customers who are all alike fall in the middle of a bin
# As multiples of the tallest bar: the menu's markers clear the bars, and their numbers clear the top.
_MARKER_HEIGHT = 1.1
_CHART_HEIGHT = 1.27
_SAME_LEVEL = 1e-4  # levels this close, relative to their size, leave no range to divide into bins


def ideal_levels(summary: Summary) -> Iterator[Panel]:
    """Show sampled customers at their ideal levels, coloured by segment, with the menu's offers among them.

    Args:
        summary: What the job found. This reads its sample `customers`.

    Yields:
        The charts of the largest markets. Two offer types make one scatter plot. With any other number, each type in
        use gets a histogram.
    """
    for title, result, customers in by_market(summary, "customers"):
        types = [column.removeprefix(_IDEAL) for column in customers if column.startswith(_IDEAL)]
        if len(types) == 2 and result.offers:
            across, up = types
            chart = _scatter_plot(customers, result.offers, across, up, wording.terms(summary.baseline).default)
            yield Panel(joined(title, f"{across} (across) and {up} (up)"), chart)
            continue
        for name in types:
            offers = [offer for offer in result.offers if name in offer.levels]
            segments = [offer.segment for offer in offers]
            served = customers[customers["segment"].isin(segments)]
            served = served.dropna(subset=[_IDEAL + name])
            if len(served):
                yield Panel(joined(title, name), _histogram(served, offers, name))


def _scatter_plot(customers: pd.DataFrame, offers: list[Segment], across: str, up: str, default: str) -> Chart:
    """Chart customers by their ideal levels of the offer types `across` and `up`. `default` names segment 0."""
    chart = Chart("Ideal level of the first type", "Ideal level of the second type")
    colours = [segment_colour(int(segment)) for segment in customers["segment"]]
    x = customers[_IDEAL + across]
    y = customers[_IDEAL + up]
    chart.axes.scatter(x, y, s=9, c=colours, alpha=0.55, linewidths=0, rasterized=True)
    # An offer of one type has no level of the other, so it sits on that type's axis.
    places = [(offer.levels.get(across, 0), offer.levels.get(up, 0)) for offer in offers]
    _mark_offers(chart, offers, places)
    if (customers["segment"] == 0).any():
        chart.add_key(default, segment_colour(0), marker="o")
    return chart


def _histogram(customers: pd.DataFrame, offers: list[Segment], name: str) -> Chart:
    """Chart customers' ideal levels of one offer type, with the segments' bars stacked."""
    chart = Chart("Ideal level", "Customers sampled")
    ideal = customers[_IDEAL + name].to_numpy(float)  # (n_customers,)
    levels = [offer.levels[name] for offer in offers]
    low = min(ideal.min(), *levels)
    high = max(ideal.max(), *levels)
    if np.isclose(low, high, rtol=_SAME_LEVEL, atol=0):
        low = 0
        high = 2 * high if high != 0 else 1
    edges = np.linspace(low, high, _BINS + 1)

    # Colours repeat on a long menu, and segments of one colour are drawn as one layer.
    customer_colours = np.array([segment_colour(int(segment)) for segment in customers["segment"]])
    distinct_colours = dict.fromkeys(segment_colour(offer.segment) for offer in offers)
    stacked = np.zeros(_BINS)
    for colour in distinct_colours:
        counts, _ = np.histogram(ideal[customer_colours == colour], edges)
        top = stacked + counts
        chart.axes.fill_between(edges, [*stacked, 0], [*top, 0], step="post", color=colour, alpha=0.8, linewidth=0)
        stacked = top

    tallest_bar = stacked.max()
    _mark_offers(chart, offers, [(level, _MARKER_HEIGHT * tallest_bar) for level in levels])
    chart.axes.set_ylim(0, _CHART_HEIGHT * tallest_bar)
    chart.axes.locator_params(axis="y", integer=True)
    return chart


def _mark_offers(chart: Chart, offers: list[Segment], places: list[tuple[float, float]]) -> None:
    """Draw a diamond for each offer at its (x, y), and number them if the palette has a colour for each."""
    colours_repeat = len(offers) > len(PALETTE)
    size = 18 if colours_repeat else 55
    colours = [segment_colour(offer.segment) for offer in offers]
    x, y = zip(*places, strict=True)
    chart.axes.scatter(x, y, s=size, c=colours, marker="D", edgecolors=INK, linewidths=0.8, zorder=5)
    if colours_repeat:
        chart.add_key(f"{len(offers)} offers; colours repeat", INK, marker="D")
        return
    for offer, place, colour in zip(offers, places, colours, strict=True):
        number = str(offer.segment)
        chart.axes.annotate(number, place, (0, 8), textcoords="offset points", ha="center", size=8, color=INK)
        chart.add_key(f"{number}: {wording.offer_name(offer)}", colour, marker="D")
