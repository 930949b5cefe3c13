"""The rows of a population, part by part, as every step and every export reads them."""
