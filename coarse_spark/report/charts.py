"""One chart, in the report's style, as an image to embed.

Users' names never go to matplotlib, which would read `$` as mathematics and has no glyphs for most scripts.
Titles and legends are HTML, so the image holds only numbers and fixed labels.
"""

import base64
import io
from typing import NamedTuple

import numpy as np
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

from coarse_spark.report.formatting import tick

# Okabe and Ito's colours, which stay distinct under the common kinds of colour blindness.
BLUE = "#0072b2"
ORANGE = "#e69f00"
GREEN = "#009e73"
PINK = "#cc79a7"
SKY = "#56b4e9"
RED = "#d55e00"

# Greys, from the darkest to the lightest.
INK = "#1b2733"
GREY = "#5b6875"
PALE = "#b4bcc4"
GRID = "#e6eaee"

PALETTE = (BLUE, ORANGE, GREEN, PINK, SKY, RED, "#332288", "#999933", "#882255", INK)
# Matplotlib's markers and the characters that stand for them in a legend.
MARKERS = {"o": "●", "s": "■", "^": "▲", "D": "◆", "v": "▼"}

# A chart's width and height, in inches.
_HALF_PAGE = (5.2, 3.0)
_FULL_PAGE = (10.4, 3.7)

# The margins around the axes, in inches. The left one grows with the longest tick label.
_LEFT_MARGIN = 0.36
_RIGHT_MARGIN = 0.25
_BOTTOM_MARGIN = 0.5
_TOP_MARGIN = 0.12

_FONT_SIZE = 9  # points
_DIGIT_WIDTH = 0.08  # inches, at that size
_MOST_MARKERS = 25  # more would hide their line
_NARROWEST_VIEW = 1e-4  # of the values' size, so that rounding noise is not magnified into a trend


class Key(NamedTuple):
    """An entry of a legend: a line, a marker or both."""

    label: str
    colour: str
    line: str
    symbol: str


class Chart:
    """A matplotlib figure with one pair of axes, and the entries of its legend.

    Args:
        x_label: The title of the horizontal axis.
        y_label: The title of the vertical axis.
        integer_x: Whether x is a count, so that its ticks are whole numbers.

    Attributes:
        keys: The legend's entries, in the order drawn.
        has_bootstrap_band: Whether the section's caption must explain a bootstrap band.
        description: The image's alternative text.
    """

    def __init__(self, x_label: str, y_label: str, integer_x: bool = False) -> None:
        self.figure = Figure(facecolor="white")
        self.figure.set_layout_engine("none")
        self.axes = self.figure.add_axes((0, 0, 1, 1), facecolor="white", axisbelow=True)
        self.keys: list[Key] = []
        self.has_bootstrap_band = False
        self.description = f"{y_label} by {x_label.lower()}"
        self.axes.spines[["top", "right", "left"]].set_visible(False)
        self.axes.spines["bottom"].set_color(PALE)
        self.axes.tick_params(length=0, pad=5, labelsize=_FONT_SIZE, colors=GREY)
        self.axes.grid(False, axis="x")
        self.axes.grid(True, axis="y", color=GRID, linewidth=0.8, linestyle="solid")
        _label_axis(self.axes.xaxis, x_label, integer=integer_x)
        _label_axis(self.axes.yaxis, y_label, integer=False)

    def add_key(self, label: str, colour: str, line: str = "", marker: str = "") -> None:
        """Add an entry to the legend, without drawing anything.

        Args:
            label: The entry's text.
            colour: Its colour.
            line: "solid", "dashed" or "dotted"; empty for no line.
            marker: One of `MARKERS`; empty for no marker.
        """
        self.keys.append(Key(label, colour, line, MARKERS.get(marker, "")))

    def line(self, x: ArrayLike, y: ArrayLike, label: str, colour: str, marker: str = "", bold: bool = False) -> None:
        """Draw a series as a line, and add it to the legend.

        Args:
            x: The points' positions, shape (n_points,).
            y: Their values, shape (n_points,).
            label: The legend's text.
            colour: The line's colour.
            marker: One of `MARKERS`, or empty. A long series is drawn without it.
            bold: Whether the line is heavier and lies on top.
        """
        width = 2.2 if bold else 1.4
        size = 5 if bold else 4
        layer = 4 if bold else 3
        drawn_marker = marker if np.size(x) <= _MOST_MARKERS else ""
        self.axes.plot(x, y, color=colour, linewidth=width, marker=drawn_marker, markersize=size, zorder=layer)
        self.add_key(label, colour, "solid", marker)

    def points(self, x: ArrayLike, y: ArrayLike, label: str, colour: str, marker: str = "o") -> None:
        """Draw a marker at each (x, y), both of shape (n_points,), and add them to the legend."""
        self.axes.plot(x, y, color=colour, linestyle="none", marker=marker, markersize=5.5, zorder=5)
        self.add_key(label, colour, marker=marker)

    def whiskers(self, x: ArrayLike, low: ArrayLike, high: ArrayLike, colour: str) -> None:
        """Draw a vertical line from `low` to `high` at each `x`. All three have shape (n_points,)."""
        self.axes.vlines(x, low, high, color=colour, linewidth=1.4, zorder=3)

    def band(self, x: ArrayLike, low: ArrayLike, high: ArrayLike, colour: str) -> None:
        """Shade from `low` to `high` along `x`, of shape (n_points,). A single point gets a whisker instead."""
        if np.size(x) == 1:
            self.whiskers(x, low, high, colour)
        else:
            self.axes.fill_between(x, low, high, color=colour, alpha=0.14, linewidth=0)

    def reference(self, y: float, label: str, colour: str, line: str = "dashed") -> None:
        """Draw a horizontal line at `y`, widen the view to show it, and add it to the legend."""
        self.axes.axhline(y, color=colour, linewidth=1.1, linestyle=line, zorder=2)
        self.axes.update_datalim([(0, y)], updatex=False)
        self.axes.autoscale_view()
        self.add_key(label, colour, line)

    def vertical(self, x: float, label: str, colour: str, line: str, width: float) -> None:
        """Draw a vertical line at `x`, `width` points thick, and add it to the legend."""
        self.axes.axvline(x, color=colour, linewidth=width, linestyle=line)
        self.add_key(label, colour, line)

    def image(self, wide: bool) -> str:
        """Render the chart. Margins are worked out here, as a layout engine would double the time.

        Args:
            wide: Whether the chart spans the page, and not half of it.

        Returns:
            An SVG image, as a data URI.
        """
        self.axes.set_xlim(_widened(*self.axes.get_xlim()))
        self.axes.set_ylim(_widened(*self.axes.get_ylim()))
        width, height = _FULL_PAGE if wide else _HALF_PAGE
        longest_label = max((len(tick(value)) for value in self.axes.get_yticks()), default=0)
        left_margin = _LEFT_MARGIN + _DIGIT_WIDTH * longest_label
        self.figure.set_size_inches(width, height)

        # The axes' position is in shares of the figure.
        axes_width = 1 - (left_margin + _RIGHT_MARGIN) / width
        axes_height = 1 - (_BOTTOM_MARGIN + _TOP_MARGIN) / height
        self.axes.set_position((left_margin / width, _BOTTOM_MARGIN / height, axes_width, axes_height))

        svg = io.BytesIO()
        self.figure.savefig(svg, format="svg", dpi=160, facecolor="white", metadata={"Date": None})
        return "data:image/svg+xml;base64," + base64.b64encode(svg.getvalue()).decode()


def segment_colour(segment: int) -> str:
    """A segment's colour: pale for segment 0, which gets no offer, and the palette's in turn for the rest."""
    if not segment:
        return PALE
    return PALETTE[(segment - 1) % len(PALETTE)]


def _label_axis(axis: Axis, label: str, integer: bool) -> None:
    """Give an axis its title and round ticks."""
    most_intervals = 10 if integer else 6  # a count has short labels
    least_ticks = 1 if integer else 3  # a count may have only one value
    axis.set_label_text(label, fontsize=_FONT_SIZE, color=GREY)
    axis.set_major_locator(MaxNLocator(most_intervals, steps=[1, 2, 5, 10], integer=integer, min_n_ticks=least_ticks))
    axis.set_major_formatter(lambda value, _: tick(value))


def _widened(low: float, high: float) -> tuple[float, float]:
    """An axis's limits, moved apart equally if they are closer than the narrowest view."""
    least_range = _NARROWEST_VIEW * max(abs(low), abs(high))
    missing = max(0.0, least_range - (high - low))
    return low - missing / 2, high + missing / 2
