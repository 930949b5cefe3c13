"""Households from persons who know their household's type and size (Barthélemy and Dumont 2016)."""
