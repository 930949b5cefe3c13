"""Ratios, each measured beside the other tool in one run. Each comparison checks that the answers agree."""
