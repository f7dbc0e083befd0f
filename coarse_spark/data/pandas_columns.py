"""Finding the columns that a policy names in a pandas DataFrame, as data/columns.py does in Spark."""

from collections.abc import Collection, Iterable, Mapping
from typing import Any

import pandas as pd

from coarse_spark.data.names import folded
from coarse_spark.errors import InputError, listing, suggestion


def matched(frame: pd.DataFrame, names: Collection[str]) -> pd.DataFrame:
    """Pick out the wanted columns, whatever their letter case and stray spaces.

    Args:
        frame: The user's table.
        names: The columns that the policy reads.

    Returns:
        Those columns under these names, with rows numbered from 0.

    Raises:
        InputError: If a name matches no column, or several.
    """
    present = [str(name) for name in frame.columns]
    places: dict[str, list[int]] = {}
    for place, name in enumerate(present):
        places.setdefault(folded(name), []).append(place)
    columns = {}
    for name in names:
        alike = places.get(folded(name), [])
        exact = [place for place in alike if present[place] == name]
        candidates = exact or alike
        if not candidates:
            hint = suggestion(name, present)
            raise InputError(f"The policy needs the column {name!r}, which the DataFrame lacks.{hint}")
        if len(candidates) > 1:
            matches = listing(present[place] for place in candidates)
            raise InputError(f"{name!r} matches several columns of the DataFrame: {matches}. Rename all but one.")
        columns[name] = frame.iloc[:, candidates[0]].reset_index(drop=True)
    return pd.DataFrame(columns, index=range(len(frame)))


def with_struct_fields(frame: pd.DataFrame, names: Iterable[str]) -> pd.DataFrame:
    """Add a column for each name such as `profile.tier` that is no column's, but a field of a column of records.

    Args:
        frame: The user's table.
        names: The columns that the policy reads.

    Returns:
        `frame`, and then those fields.
    """
    present = [folded(str(name)) for name in frame.columns]
    fields = {}
    for name in names:
        if "." not in name or folded(name) in present:
            continue
        for place, struct in enumerate(present):
            if folded(name).startswith(f"{struct}."):
                values = _field_values(frame.iloc[:, place], folded(name).removeprefix(f"{struct}."))
                if values is not None:
                    fields[name] = values
    return pd.concat([frame, pd.DataFrame(fields, frame.index)], axis=1) if fields else frame


def _field_values(records: pd.Series, name: str) -> Any:
    """One field of each record, or None if there are records and none has the field."""
    fields_by_row = [_fields(record) for record in records]
    if records.notna().any() and not any(name in fields for fields in fields_by_row):
        return None
    return pd.array([fields.get(name) for fields in fields_by_row], dtype=object)


def _fields(record: Any) -> dict[str, Any]:
    """A dict's or a Spark Row's fields, however deep, by their folded names with dots."""
    if hasattr(record, "asDict"):
        record = record.asDict()
    if not isinstance(record, Mapping):
        return {}
    fields = {}
    for key, value in record.items():
        name = folded(str(key))
        fields[name] = value
        for inner_name, inner_value in _fields(value).items():
            fields[f"{name}.{inner_name}"] = inner_value
    return fields
