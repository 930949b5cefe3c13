"""Households from independent counts of household types and of persons (Barthélemy and Dumont 2016)."""
