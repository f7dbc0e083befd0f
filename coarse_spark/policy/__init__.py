"""What a policy consists of, how it is stored, and how it meets new customers."""
