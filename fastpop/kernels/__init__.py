"""Compiled code: arrays in, arrays out. Callers validate first, since nothing here checks bounds."""
