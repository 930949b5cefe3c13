"""The days of a household: their donors, their places and their times."""
