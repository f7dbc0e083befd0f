"""Any limits at once, priced by the dual of the transport problem."""
