"""Gives each household an address: a building, or a point in its zone."""
