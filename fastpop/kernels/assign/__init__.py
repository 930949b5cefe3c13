"""Kernels that give persons a destination."""
