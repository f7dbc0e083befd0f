"""The prices at which menus keep a budget or several limits, on a sample of customers."""
