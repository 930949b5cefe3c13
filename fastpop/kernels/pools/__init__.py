"""Households from pools of persons and recipes, for assemble and group."""
