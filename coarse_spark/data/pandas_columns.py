"""Finding the columns that a policy names in a pandas DataFrame, as data/columns.py does in Spark."""

from collections.abc import Collection, Iterable, Mapping
from typing import Any

import pandas as pd

from coarse_spark.data.names import folded
from coarse_spark.errors import InputError, listing, suggestion


def matched(frame: pd.DataFrame, names: Collection[str]) -> pd.DataFrame:
    """The wanted columns under these names, whatever their letter case and stray spaces, with rows numbered from 0."""
    present = [str(name) for name in frame.columns]
    places: dict[str, list[int]] = {}
    for place, name in enumerate(present):
        places.setdefault(folded(name), []).append(place)
    columns = {}
    for name in names:
        alike = places.get(folded(name), [])
        found = [place for place in alike if present[place] == name] or alike
        if not found:
            hint = suggestion(name, present)
            raise InputError(f"The policy needs the column {name!r}, which the DataFrame lacks.{hint}")
        if len(found) > 1:
            matches = listing(present[place] for place in found)
            raise InputError(f"{name!r} matches several columns of the DataFrame: {matches}. Rename all but one.")
        columns[name] = frame.iloc[:, found[0]].reset_index(drop=True)
    return pd.DataFrame(columns, index=range(len(frame)))


def with_struct_fields(frame: pd.DataFrame, names: Iterable[str]) -> pd.DataFrame:
    """`frame` with each name such as `profile.tier` that is no column's, but a field of a column of records."""
    present = [folded(str(name)) for name in frame.columns]
    fields = {}
    for name in (name for name in names if "." in name and folded(name) not in present):
        for place, struct in enumerate(present):
            if folded(name).startswith(f"{struct}."):
                values = _field_values(frame.iloc[:, place], folded(name).removeprefix(f"{struct}."))
                if values is not None:
                    fields[name] = values
    return pd.concat([frame, pd.DataFrame(fields, frame.index)], axis=1) if fields else frame


def _field_values(records: pd.Series, name: str) -> Any:
    """None if there are records and none has the field."""
    found = [_fields(record) for record in records]
    if records.notna().any() and not any(name in fields for fields in found):
        return None
    return pd.array([fields.get(name) for fields in found], dtype=object)


def _fields(record: Any) -> dict[str, Any]:
    """A dict's or a Spark Row's fields, however deep, by their folded names with dots."""
    record = record.asDict() if hasattr(record, "asDict") else record
    fields = {}
    for key, value in record.items() if isinstance(record, Mapping) else ():
        fields[folded(str(key))] = value
        fields |= {f"{folded(str(key))}.{name}": inner for name, inner in _fields(value).items()}
    return fields
