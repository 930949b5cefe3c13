"""Synthesis from a survey sample and zone controls (Husby et al. 2018, section 3.1)."""
