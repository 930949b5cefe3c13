"""Families from counts by age, for generate."""
