"""Finding the columns that a config names, however the input spells them."""

from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence

from pyspark.sql import DataFrame

from coarse_spark.data.names import folded
from coarse_spark.data.struct_fields import nested_fields
from coarse_spark.errors import InputError, listing, suggestion

_MOST_PROBLEMS = 8  # in one message: more is a wrong file, and suggestions are slow to find
_MOST_LISTED = 20  # columns: enough to recognise the file by


def match_columns(df: DataFrame, names: Mapping[str, str], source: str) -> DataFrame:
    """Spell the wanted columns as the config does.

    Args:
        df: The input.
        names: Each wanted column, with the config key that names it.
        source: The input's name, for messages.

    Returns:
        `df`, with the wanted columns spelled as in `names`.

    Raises:
        InputError: As `match_names` does.
    """
    matched = match_names(df.columns, names, source, nested=nested_fields(df))
    return df if matched == df.columns else df.toDF(*matched)


def match_names(
    present: Sequence[str],
    names: Mapping[str, str],
    source: str,
    optional: Collection[str] = (),
    nested: Collection[str] = (),
) -> list[str]:
    """Find the wanted names among an input's columns, whatever their letter case and stray spaces.

    Args:
        present: The input's column names.
        names: Each wanted column, with the config key that names it.
        source: The input's name, for messages.
        optional: Wanted columns that may be absent.
        nested: The fields of structs, which a misspelt name may have meant.

    Returns:
        `present`, with the wanted names respelled.

    Raises:
        InputError: If a name matches no column or several, or two names match the same one.
    """
    positions = defaultdict(list)
    for position, name in enumerate(present):
        positions[folded(name)].append(position)
    wanted = {**{name: name for name in optional}, **names}
    unwanted = [name for name in [*present, *nested] if name not in wanted]
    matched = list(present)
    problems = []
    any_missing = False
    claimed: dict[int, str] = {}  # the wanted name that each position has matched
    for name, key in wanted.items():
        alike = positions[folded(name)]
        # Spark ignores letter case, so an exact match beats only the names that differ in spaces.
        exact = [position for position in alike if present[position].lower() == name.lower()]
        candidates = exact or alike
        if len(candidates) > 1:
            matches = listing(present[position] for position in candidates)
            problems.append(f"{key}: {name!r} matches several columns of {source}: {matches}. Rename all but one.")
        elif candidates and candidates[0] in claimed:
            other_name = claimed[candidates[0]]
            problems.append(f"{key}: {name!r} and {other_name!r} are one column of {source}. Spell them alike.")
        elif candidates:
            matched[candidates[0]] = name
            claimed[candidates[0]] = name
        elif name not in optional:
            any_missing = True
            hint = suggestion(name, unwanted) if len(problems) < _MOST_PROBLEMS else ""
            problems.append(f"{key}: {source} has no column {name!r}.{hint}")
    if problems:
        lines = problems[:_MOST_PROBLEMS]
        if len(problems) > len(lines):
            lines.append(f"The same goes for {len(problems) - len(lines):,} more.")
        if any_missing:
            lines.append(f"Its columns are {listing(present, _MOST_LISTED)}.")
        raise InputError("\n".join(lines))
    return matched
