"""Households into buildings, or onto points."""
