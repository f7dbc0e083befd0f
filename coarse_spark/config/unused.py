"""Keys that are valid, but have no effect in the config that they are in. Each gets a warning that names it.

A key that matters only together with others has a line in `CONDITIONS`. A test makes every key declare itself.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from fnmatch import fnmatchcase
from typing import Any

from coarse_spark.config import schema
from coarse_spark.config.settings import Config, Settings


@dataclass(frozen=True)
class Context:
    """All that a key's effect can depend on. `offer` is the offer type that the key belongs to, if any."""

    settings: Settings
    reads_csv: bool
    offer: schema.Offer | None = None

    @property
    def experiment(self) -> schema.Experiment:
        assert self.settings.experiment, "only keys under `experiment` ask"
        return self.settings.experiment

    @property
    def config(self) -> Config:
        assert isinstance(self.settings, Config), "only keys that a Config has ask"
        return self.settings

    @property
    def study(self) -> schema.Study | None:
        return self.settings.study if isinstance(self.settings, Config) else None

    def has_many_levels(self) -> bool:
        return not self.settings.experiment or bool(self.settings.experiment.level)

    def has_features(self) -> bool:
        has_flags = any(offer.eligible for offer in self.settings.offers.values())
        return bool(self.experiment.features or self.settings.market or has_flags)


@dataclass(frozen=True)
class Condition:
    """The `keys`, in which * stands for any name, have an effect only where `holds`."""

    keys: tuple[str, ...]
    holds: Callable[[Context], object]
    otherwise: str  # completes "... has no effect"


CONDITIONS = (
    Condition(("input.encoding", "input.delimiter"), lambda at: at.reads_csv, "as the input is not CSV"),
    Condition(("input.format",), lambda at: at.config.input.path, "as the input is a table"),
    Condition(("bundles",), lambda at: len(at.settings.offers) > 1, "with only one offer type"),
    Condition(("auto.growth",), lambda at: at.settings.auto.segment_cost, "without auto.segment_cost"),
    Condition(("offers.*.min", "offers.*.max"), lambda at: at.offer and not at.offer.levels, "beside a list of levels"),
    Condition(
        tuple(f"offers.*.{key}" for key in ("min", "max", "step", "levels", "response", "cost.exponent")),
        Context.has_many_levels,
        "without experiment.level, as every offer is then on or off",
    ),
    Condition(
        ("offers.*.alpha_se", "offers.*.beta_se"),
        lambda at: at.study and at.study.first_step_uncertainty,
        "without study.first_step_uncertainty",
    ),
    Condition(("offers.*.valuation",), lambda at: at.study and at.study.surplus, "without a study of surplus"),
    Condition(("experiment.control",), lambda at: at.experiment.offer, "without experiment.offer"),
    Condition(
        ("experiment.forest",), lambda at: at.experiment.estimator == "forest", "without experiment.estimator: forest"
    ),
    Condition(("experiment.learner",), Context.has_features, "without experiment.features"),
    Condition(("study.budget_multiples",), lambda at: at.settings.budget, "without a budget"),
    Condition(
        ("study.tested_levels",),
        lambda at: at.study and {"tested_arms", "blanket"} & set(at.study.baselines),
        "without the baselines tested_arms and blanket",
    ),
    Condition(
        ("mlflow.experiment", "mlflow.tracking_uri", "mlflow.run_name", "mlflow.log_model", "mlflow.timeout"),
        lambda at: at.config.mlflow.enabled,
        "with mlflow.enabled: false",
    ),
)


def unused_key_warnings(settings: Settings, reads_csv: bool = False, only: str | None = None) -> list[str]:
    """One for each key that was given a value other than its default, to no effect; perhaps in `only` one section."""
    warnings = []
    for path in (path for path in _given_keys(settings) if only in (None, path[0])):
        offer = settings.offers[path[1]] if path[0] == "offers" and len(path) > 1 else None
        context = Context(settings, reads_csv, offer)
        failed = [condition for condition in conditions_on(path) if not condition.holds(context)]
        if failed:
            warnings.append(f"The key {'.'.join(path)} has no effect {failed[0].otherwise}. Remove it, or change that.")
    return warnings


def conditions_on(path: tuple[str, ...]) -> list[Condition]:
    """Those of the key at this path. An offer's own name, which may hold dots, plays no part."""
    key = ".".join(("offers", "name", *path[2:]) if path[0] == "offers" else path)
    return [condition for condition in CONDITIONS if any(fnmatchcase(key, pattern) for pattern in condition.keys)]


def _given_keys(section: schema.Section, above: tuple[str, ...] = ()) -> Iterator[tuple[str, ...]]:
    """The path of each key that differs from its default, a section's before those inside it."""
    for name, field in type(section).model_fields.items():
        value: Any = getattr(section, name)
        if name not in section.model_fields_set or value == field.default:
            continue
        yield (*above, name)
        if isinstance(value, schema.Section):
            yield from _given_keys(value, (*above, name))
        elif name == "offers":
            for offer_name, offer in value.items():
                yield from _given_keys(offer, (name, offer_name))
