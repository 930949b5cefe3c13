"""Figures by zone from a finished population, with a range where it has replicates."""
