"""Families from aggregate tables alone (Gargiulo et al. 2010)."""
