"""Heads, adjustments and members, for allocate."""
