"""Gives persons a workplace, a school or any other destination."""
