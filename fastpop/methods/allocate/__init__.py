"""Persons into households and dwellings (Husby et al. 2018, section 3.2)."""
