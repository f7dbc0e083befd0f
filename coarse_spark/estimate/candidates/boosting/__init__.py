"""Boosted trees, as a candidate."""
