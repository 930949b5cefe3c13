"""Writes a finished population for the next model."""
