"""The ledger's columns as text, for the terminal and the report."""

from typing import Any

from coarse_spark.report.formatting import MISSING, count, fixed, level

_COUNTS = {
    "planned": "Planned",
    "read": "Read",
    "set_aside": "Set aside",
    "not_mature": "Not mature",
    "without_outcome": "No outcome",
    "used": "Used",
    "relabelled": "Relabelled",
    "gaps_as_zero": "Gaps as 0",
}


def ledger_columns(ledger: list[dict[str, Any]]) -> dict[str, list[str]]:
    """Format the summary's `ledger`.

    Args:
        ledger: A record for each arm.

    Returns:
        Each column's cells, by its heading. A column that is empty or all zeros is left out.
    """
    columns = {"Arm": [_arm(record, ledger) for record in ledger]}
    for name, heading in _COUNTS.items():
        if any(record[name] for record in ledger):
            columns[heading] = [MISSING if record[name] is None else count(record[name]) for record in ledger]
    if any(record["rows_per_unit"] for record in ledger):
        columns["Per cluster"] = [fixed(record["rows_per_unit"]) for record in ledger]
    return columns


def _arm(record: dict[str, Any], ledger: list[dict[str, Any]]) -> str:
    """The offer's name, with its level if it has several."""
    offer = record["offer"]
    if offer is None:
        return "(no arm)"
    has_several = sum(other["offer"] == offer for other in ledger) > 1
    return f"{offer} {level(record['level'])}" if has_several else offer
