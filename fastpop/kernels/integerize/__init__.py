"""Integerizing: from fractional weights to whole households that meet the controls."""
