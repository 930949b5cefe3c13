"""Checks the keys of a project file, and the arguments of a call."""
