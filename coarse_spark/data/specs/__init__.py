"""How each column is read. A fit states it once, in a `ColumnSpec`, and the policy keeps it.

`inference` finds the specs. `on_spark`, `on_pandas`, `sql` and `signature` each follow them on one surface.
"""

from coarse_spark.data.specs.spec import ColumnSpec, ColumnSpecs

__all__ = ["ColumnSpec", "ColumnSpecs"]
