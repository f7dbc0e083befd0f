"""Reading the values of a stored file. Each function raises `TypeError` for a value of another type."""

from collections.abc import Callable
from typing import Any, TypeVar

Json = dict[str, Any]
T = TypeVar("T")


def number(value: Any) -> float:
    """Read a number."""
    return float(_checked(value, (int, float), "a number"))


def whole(value: Any) -> int:
    """Read a whole number."""
    if isinstance(value, float) and value.is_integer():
        return int(value)
    return int(_checked(value, (int,), "a whole number"))


def text(value: Any) -> str:
    """Read text."""
    return str(_checked(value, (str,), "text"))


def flag(value: Any) -> bool:
    """Read true or false."""
    return bool(_checked(value, (bool,), "true or false"))


def optional(read: Callable[[Any], T], value: Any) -> T | None:
    """Read a value with `read`, unless it is null."""
    return None if value is None else read(value)


def each(read: Callable[[Any], T], values: Any) -> list[T]:
    """Read each entry of a list with `read`."""
    return [read(value) for value in _checked(values, (list, tuple), "a list")]


def by_name(read: Callable[[Any], T], values: Any) -> dict[str, T]:
    """Read each value of an object with `read`."""
    return {name: read(value) for name, value in _checked(values, (dict,), "an object").items()}


def numbers(values: Any) -> list[float]:
    """Read a list of numbers."""
    return each(number, values)


def _checked(value: Any, types: tuple[type, ...], expected: str) -> Any:
    if not isinstance(value, types):
        raise TypeError(f"expected {expected}, and found {value!r:.40}")
    return value
