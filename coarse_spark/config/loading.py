"""Parsing a config, with overrides, and wording what is wrong with it."""

import copy
import types
from collections.abc import Mapping, Sequence
from typing import Annotated, Any, TypeVar, Union, get_args, get_origin

import yaml
from pydantic import ValidationError

from coarse_spark.config.schema import Input, Section
from coarse_spark.config.settings import Config
from coarse_spark.errors import InputError, suggestion

_MAX_VALUES = 500_000  # YAML's aliases can make a small file expand without end
_MAX_PROBLEMS_SHOWN = 8  # in one message; the rest are only counted
_YAML_OPENERS = "[{'\""  # the characters that start a list, a mapping or quoted text
_Model = TypeVar("_Model", bound=Section)


class _Loader(yaml.SafeLoader):
    """YAML without its traps: a repeated key is an error, and `no`, `on`, `007` and dates stay text."""

    def construct_mapping(self, node: Any, deep: bool = False) -> dict[Any, Any]:
        """Build a mapping, and refuse a key that is given twice."""
        seen = set()
        for key, _ in node.value:
            if isinstance(key, yaml.ScalarNode):
                if key.value in seen:
                    raise yaml.MarkedYAMLError(problem=f"{key.value!r} is given twice", problem_mark=key.start_mark)
                seen.add(key.value)
        return super().construct_mapping(node, deep)

    def resolve(self, kind: Any, value: Any, implicit: Any) -> Any:
        """The tag of a value's type, which is text wherever YAML's guess would surprise."""
        tag = super().resolve(kind, value, implicit)
        name = tag.rsplit(":", 1)[-1]
        is_word = name == "bool" and value.lower() not in ("true", "false")
        is_code = name == "int" and (":" in value or (value.startswith("0") and len(value) > 1))
        return self.DEFAULT_SCALAR_TAG if is_word or is_code or name == "timestamp" else tag


def with_overrides(values: Mapping[str, Any], overrides: Sequence[str]) -> dict[str, Any]:
    """Apply overrides, as `--set` gives them, to a config's values.

    Args:
        values: The parsed config, which is left as it is.
        overrides: Each is written `a.b=value`.

    Returns:
        A copy of the values with each override applied in turn.

    Raises:
        InputError: If an override is not `key=value`, or its value cannot be parsed.
    """
    changed = copy.deepcopy(dict(values)) if overrides else dict(values)
    for override in overrides:
        _apply(changed, override)
    return changed


def validated(model: type[_Model], values: Any, name: str) -> _Model:
    """Build a config, or one of its sections, from plain values.

    Args:
        model: The class to build.
        values: Its keys and their values.
        name: What a message calls their source, such as the file's name.

    Returns:
        The checked instance.

    Raises:
        InputError: If any key is wrong. The message has a line for each of the first few.
    """
    try:
        return model.model_validate(values)
    except ValidationError as error:
        problems = _problems(model, error)
        shown = problems[:_MAX_PROBLEMS_SHOWN]
        if len(problems) > _MAX_PROBLEMS_SHOWN:
            shown.append(f"and {len(problems) - _MAX_PROBLEMS_SHOWN} more")
        line_break = "\n  " if len(shown) > 1 else ""
        raise InputError(f"In {name}: " + line_break + "\n  ".join(shown)) from None


def parse_yaml(text: str, name: str) -> Any:
    """Parse YAML or JSON.

    Args:
        text: What to parse.
        name: What a message calls it, such as the file's name.

    Returns:
        Plain dicts, lists and scalars, with any aliases written out.

    Raises:
        InputError: If the text is malformed, repeats a key, nests too deeply or expands to too many values.
    """
    try:
        if text.lstrip().startswith("{"):
            text = text.expandtabs(1)  # YAML forbids the tabs that may indent JSON
        return _unshared(yaml.load(text, _Loader), name)
    except RecursionError:
        raise InputError(f"{name} nests too deeply, or refers to itself. Write its values out.") from None
    except yaml.YAMLError as error:
        mark = getattr(error, "problem_mark", None)
        problem = str(getattr(error, "problem", None) or error)
        hint = " Indent with spaces, not tabs." if "'\\t'" in problem else ""
        if "escape" in problem or "hexadecimal" in problem:
            hint = " Write a Windows path with forward slashes, or in single quotes."
        line = f", line {mark.line + 1}" if mark else ""
        raise InputError(f"{name}{line}: {problem}.{hint}") from None


def _unshared(values: Any, name: str) -> Any:
    """A copy with YAML's aliases written out, so that an override changes one place only."""
    value_count = 0

    def copied(value: Any) -> Any:
        nonlocal value_count
        value_count += 1
        if value_count > _MAX_VALUES:
            raise InputError(f"{name} expands to more than {_MAX_VALUES:,} values. Use fewer aliases.")
        if isinstance(value, dict):
            return {key: copied(item) for key, item in value.items()}
        if isinstance(value, list):
            return [copied(item) for item in value]
        return value

    return copied(values)


def _apply(values: dict[str, Any], override: str) -> None:
    """Set one `a.b=value` in place, making any sections that lead to it."""
    path, equals, text = override.partition("=")
    if not equals or not path.strip():
        raise InputError(f"--set {override}: write it as key=value, such as --set segments=3.")
    keys = path.strip().split(".")
    *parents, last = keys
    section = values
    for depth, key in enumerate(parents, start=1):
        model = _section_at(Config, keys[:depth])
        inner = section.get(key)
        if model:
            inner = model.expanded(inner)  # so that a shorthand, such as `input: a.csv`, keeps its value
        section[key] = inner if isinstance(inner, dict) else {}
        section = section[key]
    if _section_at(Config, parents) is Input and last in ("path", "table"):
        # An input is a path or a table, so setting one drops the other.
        section.pop("table" if last == "path" else "path", None)
    if text.lstrip()[:1] in _YAML_OPENERS:  # also true of blank text, which YAML reads as null
        section[last] = parse_yaml(text, f"--set {path}")
    else:
        section[last] = _scalar(text)


def _scalar(text: str) -> Any:
    """A number, a truth value or null if the text is one; otherwise the text, whatever marks it holds."""
    tag = _Loader("").resolve(yaml.ScalarNode, text, (True, False))  # as if it were written without quotes
    return text if tag == _Loader.DEFAULT_SCALAR_TAG else parse_yaml(text, "--set")


def _problems(model: type[Section], error: ValidationError) -> list[str]:
    """Reword pydantic's errors, as one line for each key."""
    by_key: dict[str, list[str]] = {}
    for item in error.errors():
        where = [str(step) for step in item["loc"] if not _is_union_alternative(str(step))]
        message = item["msg"].removeprefix("Value error, ").replace("Input should", "should")
        if item["type"] == "extra_forbidden":
            section = _section_at(model, where[:-1])
            known = list(section.model_fields) if section else []
            message = "unknown key." + (suggestion(where[-1], known) or f" The keys here are {', '.join(known)}.")
        elif item["type"] == "missing":
            message = "this key is required; add it"
        elif item["type"] in ("model_type", "dict_type"):
            message = "should hold keys and their values"
        elif item["type"] != "value_error" and isinstance(item["input"], str | int | float):
            message += f" (it is {item['input']!r})"
        by_key.setdefault(".".join(where), []).append(message)
    lines = []
    for key, messages in by_key.items():
        prefix = f"{key}: " if key else ""
        lines.append(prefix + ", or ".join(dict.fromkeys(messages)))
    return lines


def _is_union_alternative(step: str) -> bool:
    """In an error's location, pydantic names each alternative of a union as if it were a key."""
    return "[" in step or "constrained-" in step


def _section_at(annotation: Any, keys: Sequence[str]) -> type[Section] | None:
    """The section that these keys lead to, if they lead to one."""
    if get_origin(annotation) in (Annotated, Union, types.UnionType):
        for option in get_args(annotation):
            section = _section_at(option, keys)
            if section:
                return section
        return None
    if get_origin(annotation) is dict:
        value_type = get_args(annotation)[1]
        return _section_at(value_type, keys[1:]) if keys else None
    if get_origin(annotation) or not (isinstance(annotation, type) and issubclass(annotation, Section)):
        return None
    if not keys:
        return annotation
    field = annotation.model_fields.get(keys[0])
    return _section_at(field.annotation, keys[1:]) if field else None
