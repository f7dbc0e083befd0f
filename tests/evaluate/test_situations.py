"""The reference situations in ../shared, as whole jobs."""

import pytest

from benchmarks import situations

# Those in which a missed flaw would be a false claim. `python -m benchmarks situations` runs them all.
FLAWED = [name for name, right in situations.RIGHT.items() if right.no_claim]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", [*FLAWED, "later_columns", "wider_population"])
def test_a_situation_gets_its_right_answer(shared, spark, tmp_path, name):
    figures, misses = situations.outcome(spark, name, 0, tmp_path)
    assert not misses, figures
