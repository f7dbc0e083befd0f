"""Rules that a person can read: growing each market's tree, and finishing it on all customers."""
