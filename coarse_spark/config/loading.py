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
_Model = TypeVar("_Model", bound=Section)


class _Loader(yaml.SafeLoader):
    """YAML without its traps: a repeated key is an error, and `no`, `on`, `007` and dates stay text."""

    def construct_mapping(self, node: Any, deep: bool = False) -> dict[Any, Any]:
        seen = set()
        for key, _ in node.value:
            if isinstance(key, yaml.ScalarNode):
                if key.value in seen:
                    raise yaml.MarkedYAMLError(problem=f"{key.value!r} is given twice", problem_mark=key.start_mark)
                seen.add(key.value)
        return super().construct_mapping(node, deep)

    def resolve(self, kind: Any, value: Any, implicit: Any) -> Any:
        tag = super().resolve(kind, value, implicit)
        name = tag.rsplit(":", 1)[-1]
        is_word = name == "bool" and value.lower() not in ("true", "false")
        is_code = name == "int" and (":" in value or (value.startswith("0") and len(value) > 1))
        return self.DEFAULT_SCALAR_TAG if is_word or is_code or name == "timestamp" else tag


def with_overrides(values: Mapping[str, Any], overrides: Sequence[str]) -> dict[str, Any]:
    """A copy of a config's values with each `a.b=value` applied."""
    changed = copy.deepcopy(dict(values)) if overrides else dict(values)
    for override in overrides:
        _apply(changed, override)
    return changed


def validated(model: type[_Model], values: Any, name: str) -> _Model:
    try:
        return model.model_validate(values)
    except ValidationError as error:
        problems = _problems(model, error)
        shown = problems[:8] + ([f"and {len(problems) - 8} more"] if len(problems) > 8 else [])
        raise InputError(f"In {name}: " + ("\n  " if len(shown) > 1 else "") + "\n  ".join(shown)) from None


def parse_yaml(text: str, name: str) -> Any:
    try:
        # YAML forbids the tabs that may indent JSON.
        return _unshared(yaml.load(text.expandtabs(1) if text.lstrip().startswith("{") else text, _Loader), name)
    except RecursionError:
        raise InputError(f"{name} nests too deeply, or refers to itself. Write its values out.") from None
    except yaml.YAMLError as error:
        mark, problem = getattr(error, "problem_mark", None), str(getattr(error, "problem", None) or error)
        hint = " Indent with spaces, not tabs." if "'\\t'" in problem else ""
        if "escape" in problem or "hexadecimal" in problem:
            hint = " Write a Windows path with forward slashes, or in single quotes."
        raise InputError(f"{name}{f', line {mark.line + 1}' if mark else ''}: {problem}.{hint}") from None


def _unshared(values: Any, name: str) -> Any:
    """A copy with YAML's aliases written out, so that an override changes one place only."""
    budget = iter(range(_MAX_VALUES))

    def copied(value: Any) -> Any:
        if next(budget, None) is None:
            raise InputError(f"{name} expands to more than {_MAX_VALUES:,} values. Use fewer aliases.")
        if isinstance(value, dict):
            return {key: copied(part) for key, part in value.items()}
        return [copied(part) for part in value] if isinstance(value, list) else value

    return copied(values)


def _apply(values: dict[str, Any], override: str) -> None:
    path, equals, text = override.partition("=")
    if not equals or not path.strip():
        raise InputError(f"--set {override}: write it as key=value, such as --set segments=3.")
    *parents, last = keys = path.strip().split(".")
    section = values
    for depth, key in enumerate(parents, start=1):
        model = _section_at(Config, keys[:depth])
        part = model.expanded(section.get(key)) if model else section.get(key)
        section[key] = part if isinstance(part, dict) else {}
        section = section[key]
    if _section_at(Config, parents) is Input and last in ("path", "table"):
        section.pop("table" if last == "path" else "path", None)
    section[last] = parse_yaml(text, f"--set {path}") if text.lstrip()[:1] in "[{'\"" else _scalar(text)


def _scalar(text: str) -> Any:
    """A number, a truth value or null if the text is one; otherwise the text, whatever marks it holds."""
    is_text = _Loader("").resolve(yaml.ScalarNode, text, (True, False)) == _Loader.DEFAULT_SCALAR_TAG
    return text if is_text else parse_yaml(text, "--set")


def _problems(model: type[Section], error: ValidationError) -> list[str]:
    by_key: dict[str, list[str]] = {}
    for item in error.errors():
        # Pydantic names each alternative of a union as if it were a key.
        where = [str(part) for part in item["loc"] if not any(mark in str(part) for mark in ("[", "constrained-"))]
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
    return [(f"{key}: " if key else "") + ", or ".join(dict.fromkeys(messages)) for key, messages in by_key.items()]


def _section_at(annotation: Any, keys: Sequence[str]) -> type[Section] | None:
    """The section that these keys lead to, if they lead to one."""
    if get_origin(annotation) in (Annotated, Union, types.UnionType):
        return next(filter(None, (_section_at(option, keys) for option in get_args(annotation))), None)
    if get_origin(annotation) is dict:
        return _section_at(get_args(annotation)[1], keys[1:]) if keys else None
    if get_origin(annotation) or not (isinstance(annotation, type) and issubclass(annotation, Section)):
        return None
    if not keys:
        return annotation
    field = annotation.model_fields.get(keys[0])
    return _section_at(field.annotation, keys[1:]) if field else None
