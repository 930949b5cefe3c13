"""What the labels of zones and categories mean, and their integer codes."""
