"""Reading an input file, folder or table into a DataFrame."""
