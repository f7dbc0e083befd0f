"""A look at the first rows of the columns that no experiment's survey samples."""

from pyspark.sql import DataFrame

from coarse_spark.config.settings import Settings
from coarse_spark.data.features import Features
from coarse_spark.data.screening import Screen
from coarse_spark.data.specs import ColumnSpecs
from coarse_spark.spark.frames import number, selected, to_pandas

# The rows, and the rows times columns, that are read. They bound the time and the driver's memory.
_ROWS = 10_000
_CELLS = 1_000_000


def glance_warnings(rows: DataFrame, count: int, settings: Settings, specs: ColumnSpecs) -> list[str]:
    """Warn of values that stand for "unknown", and of features of no use, among given curves and the rules' features.

    Args:
        rows: The checked rows.
        count: How many there are.
        settings: The config's keys.
        specs: How each column is read.
    """
    needs = settings.needs()
    experiment = settings.experiment_spec() if settings.experiment else None
    surveyed = {*experiment.needs().all, *experiment.number_columns} if experiment else set()
    numbers = [name for name in needs.numbers if name not in surveyed]
    keys = {name: key for name, key in needs.features.items() if name not in {*surveyed, *numbers, needs.market}}
    features = Features.of(specs, keys)
    columns = features.columns(rows) | {f"number_{place}": number(rows, name) for place, name in enumerate(numbers)}
    if not columns:
        return []
    sample = to_pandas(selected(rows, columns).limit(min(_ROWS, _CELLS // len(columns))))
    screen = Screen(len(sample), count, experiment.real_values if experiment else None)
    found = [
        screen.placeholders_in(
            name, sample[f"number_{place}"].to_numpy(float), is_money=True, is_signed=name in needs.parameters
        )
        for place, name in enumerate(numbers)
    ]
    if len(sample) < count:  # the first rows of a sorted table may well be alike
        keys = {
            name: key
            for name, key in keys.items()
            if sample[features.aliases[features.names.index(name)]].nunique() > 1
        }
    return [*filter(None, found), *screen.feature_warnings(features, sample, keys)]
