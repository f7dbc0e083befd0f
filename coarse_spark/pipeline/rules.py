"""The columns that a config's `rules` may use, found once for the fit, its folds and the policy."""

from dataclasses import dataclass

from pyspark.sql import Column, DataFrame

from coarse_spark.config.settings import Settings
from coarse_spark.core.matrix import SPLIT_ON
from coarse_spark.core.tree import eligible_column
from coarse_spark.data.specs import ColumnSpec, ColumnSpecs
from coarse_spark.data.specs.on_spark import rule_value
from coarse_spark.data.specs.spec import UNREADABLE_BY_RULES
from coarse_spark.errors import InputError
from coarse_spark.solve.trees.grower import AllowedTrees


@dataclass(frozen=True)
class RuleInputs:
    """`columns` are those that a tree may ask about and each type's `eligible` one, by their names in a batch."""

    allowed_trees: AllowedTrees
    columns: dict[str, ColumnSpec]

    @classmethod
    def of(cls, settings: Settings, specs: ColumnSpecs) -> "RuleInputs":
        """For settings that have `rules`."""
        assert settings.rules
        asked = {f"{SPLIT_ON}{place}": specs[name] for place, name in enumerate(settings.rule_features)}
        categories = {alias: list(spec.categories) if spec.kind == "text" else None for alias, spec in asked.items()}
        offers = enumerate(settings.offers.values())
        flags = {eligible_column(d): specs[offer.eligible] for d, offer in offers if offer.eligible}
        return cls(AllowedTrees(settings.rules.depth, categories), asked | flags)

    def carried(self, rows: DataFrame) -> dict[str, Column]:
        """The columns' values as a tree reads them."""
        return {alias: rule_value(rows, spec) for alias, spec in self.columns.items()}


def rule_inputs(rows: DataFrame, settings: Settings, specs: ColumnSpecs) -> RuleInputs | None:
    """Raises InputError for a column that SQL could not read as the rules do."""
    if not settings.rules:
        return None
    inputs = RuleInputs.of(settings, specs)
    for name in filter(None, [*(spec.name for spec in inputs.columns.values()), settings.market]):
        if "${" in name:
            raise InputError(f"rules: Spark SQL would read part of the name {name!r} as a variable. Rename it.")
    for spec in inputs.columns.values():
        is_written_date = spec.kind == "date" and rows.schema[spec.name].dataType.typeName() == "string"
        if is_written_date and not rows.where(rule_value(rows, spec) == float("inf")).isEmpty():
            raise InputError(
                f"rules.features: a value of {spec.name!r} {UNREADABLE_BY_RULES['date']}, which SQL needs. Save it "
                "that way, or as a date column."
            )
    return inputs
