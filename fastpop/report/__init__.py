"""Fit statistics, and the ways to show them."""
