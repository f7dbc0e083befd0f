"""The campaigns, real experiments and peers by which the first step is judged."""
