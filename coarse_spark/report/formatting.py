"""Numbers as text, the same in the terminal and the report. Money carries no currency symbol."""

import math
from collections.abc import Callable
from typing import TypeGuard

MISSING = "n/a"
_SCALES = ((1e12, "T"), (1e9, "B"), (1e6, "M"), (1e3, "k"))
_SCIENTIFIC_FROM = 1e15  # past the last of the scales
_AMOUNT_SUFFIX_FROM = 1e9  # a smaller amount is written out
_TICK_SUFFIX_FROM = 1e4  # a smaller axis label is written out
_WHOLE_NUMBERS_FROM = 1000  # from here, the whole part alone has four significant figures
_ROUND_LEVEL_TOLERANCE = 1e-12  # a level is round if six significant figures give it to this relative error
_SMALLEST_P_VALUE = 0.001  # the least that three decimals can show

# At one decimal, a share beyond these would read 0.0% or 100.0%.
_ROUNDS_TO_NONE = 0.0005
_ROUNDS_TO_ALL = 0.9995
# A share this close to 0 or to 1 differs from it only by floating-point noise.
_NOISE_ABOVE_NONE = 1e-12
_NOISE_BELOW_ALL = 1e-9


def known(value: float | None) -> TypeGuard[float]:
    """Whether a value is a finite number, and not None, NaN or infinite."""
    return value is not None and math.isfinite(value)


def amount(value: float | None) -> str:
    """Money or a measurement, to at least three significant figures and in few characters."""
    if not known(value):
        return MISSING
    size = abs(value)
    if size == 0:
        return "0"
    if size >= _SCIENTIFIC_FROM:
        return f"{value:.3e}"
    if size >= _AMOUNT_SUFFIX_FROM:
        scale, suffix = _scale(size)
        return f"{value / scale:.2f}{suffix}"
    if size >= _WHOLE_NUMBERS_FROM:
        return f"{value:,.0f}"
    return f"{value:.2f}" if size >= 1 else f"{value:#.3g}"


def interval(low: float | None, high: float | None, style: Callable[[float | None], str] = amount) -> str:
    """Such as "1.20 to 3.40", with each end written by `style`; `MISSING` unless both ends are known."""
    return f"{style(low)} to {style(high)}" if known(low) and known(high) else MISSING


def level(value: float | None) -> str:
    """A round level, such as 199.99, in full; any other to four significant figures."""
    if not known(value):
        return MISSING
    to_six_figures = float(f"{value:.6g}")
    if math.isclose(value, to_six_figures, rel_tol=_ROUND_LEVEL_TOLERANCE):
        return f"{value:,.12g}"
    return f"{value:,.0f}" if abs(value) >= _WHOLE_NUMBERS_FROM else f"{value:.4g}"


def count(value: float) -> str:
    """A whole number, with commas between thousands."""
    return f"{value:,.0f}"


def percent(value: float | None) -> str:
    """A share to one decimal, never rounding a part to none or to all. Float noise does not count as a part."""
    if not known(value):
        return MISSING
    if _NOISE_ABOVE_NONE < value < _ROUNDS_TO_NONE:
        return "<0.1%"
    if _ROUNDS_TO_ALL <= value < 1 - _NOISE_BELOW_ALL:
        return ">99.9%"
    return f"{value:,.1%}"


def fixed(value: float | None, decimals: int = 2) -> str:
    """A number to this many decimals, or `MISSING` if it is not known."""
    return f"{value:,.{decimals}f}" if known(value) else MISSING


def p_value(value: float) -> str:
    """A p-value to three decimals, or "<0.001"."""
    return f"<{_SMALLEST_P_VALUE}" if value < _SMALLEST_P_VALUE else fixed(value, 3)


def tick(value: float) -> str:
    """A short axis label that still tells close ticks apart."""
    if value == 0:
        return "0"
    if _TICK_SUFFIX_FROM <= abs(value) < _SCIENTIFIC_FROM:
        scale, suffix = _scale(abs(value))
        return f"{value / scale:,.8g}{suffix}"
    return f"{value:,.8g}"


def _scale(size: float) -> tuple[float, str]:
    """The largest scale that `size` reaches, and its suffix. `size` must be 1,000 or more."""
    return next((scale, suffix) for scale, suffix in _SCALES if size >= scale)
