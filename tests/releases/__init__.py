"""What each release offered and wrote, which every later one must still offer and open.

``COMMIT.json`` lists a release's public surface. ``COMMIT.zip`` holds its demo projects at a small size, the output
folders that it wrote from them, and what it read back from those.
"""
