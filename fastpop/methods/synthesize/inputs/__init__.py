"""The sample, the controls and the incidence, read and encoded once."""
