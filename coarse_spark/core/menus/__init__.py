"""Finding the best menu for a sample of customers, at given prices."""
