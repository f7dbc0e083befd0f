"""Menus and prices under several limits at once."""
