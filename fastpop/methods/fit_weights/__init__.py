"""Fractional weights of a survey sample: synthesis without the rounding."""
