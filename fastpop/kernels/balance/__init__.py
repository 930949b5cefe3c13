"""Balancing: fractional weights of the sample that meet the controls."""
