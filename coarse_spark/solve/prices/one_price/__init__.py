"""The fast path for a budget alone: one price, found exactly from where customers trade down."""
