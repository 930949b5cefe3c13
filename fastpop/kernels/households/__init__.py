"""Households as runs of seats, and exchanges between them: what generate, assemble and group share."""
