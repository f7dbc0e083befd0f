"""The check that what came before the offer is independent of the arm, given the design. It fits no model."""
