from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

NOTEBOOKS = sorted((Path(__file__).resolve().parents[2] / "notebooks").glob("*.ipynb"))

# What must hold when each has run, by its number. It runs as one more cell.
CHECKS = {
    "1": """
# Least squares on the treated gives 0.636 + 0.201 log(1 + level), against 0.339 for the controls.
# Only the 2,894 people whose status is known are like those tested.
import numpy as np
levels = np.arange(0.05, 2.85, 0.05)
collected = 0.636 + 0.201 * np.log1p(levels)
best = 2894 * (10 * (collected - 0.339) - levels * collected).max()
assert held_out["offers_pay"] and held_out["low"] < best < held_out["high"]
assert all(0.7 < offer["level"] < 1.7 for offer in result["offers"])
""",
    "2": """
assert 0.97 < policy.results[0]["share_of_full"] <= 1
given = thrifty.predict(estimates)
assert 9_990 < given["expected_cost"].sum() <= 10_000.001
assert np.isclose(given["expected_profit"].sum(), thrifty.results[0]["profit"])
assert thrifty.results[0]["profit"] < policy.results[0]["profit"]
""",
    "3": """
profits = {result["market"]: result["profit"] for result in summary["results"]}
assert markets["metrics.in_sample_profit"].to_dict() == profits
assert profits["harbour"] < profits["hills"] < profits["plains"]
assert draws.size().tolist() == [10] * 6
""",
    "4": """
given = policy.predict(table)
assert given["expected_cost"].sum() <= 6_000.001 and given["offer"].count() == 3_000
assert by_household.predict(table)["segment"].groupby(table["household"]).nunique().max() == 1
assert "`recency` <= 90 " in readable.sql and result["profit"] < result["unrestricted_profit"]
""",
}


@pytest.mark.slow
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_the_notebook_gives_the_right_values(path, tmp_path, monkeypatch):
    monkeypatch.setenv("SPARK_LOCAL_IP", "127.0.0.1")
    notebook = nbformat.read(path, as_version=4)
    notebook.cells.append(nbformat.v4.new_code_cell(CHECKS[path.name[0]]))
    NotebookClient(notebook, timeout=600, resources={"metadata": {"path": str(tmp_path)}}).execute()


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_the_notebook_is_saved_with_its_results(path):
    assert [cell for cell in nbformat.read(path, as_version=4).cells if cell.cell_type == "code"][-1].outputs
