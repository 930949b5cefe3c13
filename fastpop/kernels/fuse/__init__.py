"""Kernels that match a second survey."""
