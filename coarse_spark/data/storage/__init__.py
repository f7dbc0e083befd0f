"""Files, tables, the output folder and the versions of what is stored there."""
