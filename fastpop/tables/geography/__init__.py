"""Zones, their levels and their boundaries."""
