"""The one expression language: conditions, sums and derived columns. It is parsed, and never executed."""
