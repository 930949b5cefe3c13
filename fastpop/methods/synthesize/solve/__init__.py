"""One piece: its weights, its whole copies, and the floor of its miss."""
