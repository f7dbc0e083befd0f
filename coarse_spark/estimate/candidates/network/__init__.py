"""The structured network of Farrell, Liang and Misra, as a candidate."""
