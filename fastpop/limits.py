"""Requests that could only exhaust the memory or the user's patience are refused at once.

Each limit is well above what real regions ask for.
"""

from fastpop.errors import InputError, number

MAX_RUN_ROWS = 20_000_000_000  # households, or persons: more than the world has
MAX_COPIED_ROWS = 400_000_000  # in a zone of synthesize, which holds 8 bytes for each: the persons of the United States
MAX_HELD_ROWS = 400_000_000  # of a table that is in memory whole: an input, or a year of transition
MAX_FORMED_ROWS = 50_000_000  # persons who are put in households at one time, at some 100 bytes each: the largest city
MAX_HOUSEHOLD_SIZE = 10_000  # more than a barracks or a prison
MAX_TABLE_CELLS = 400_000_000  # 3 GB of floats
MAX_DESTINATIONS = 50_000_000  # of assign: the United States has 8 million workplaces
MAX_FLOWS = 200_000_000  # rows, at some 100 bytes each. Its commuters have 120 million pairs of blocks
MAX_MEANS = 250_000  # groups with a mean distance of their own: one for each of its block groups
MAX_DONORS = 20_000_000  # the five-year PUMS has 16 million persons
MAX_MATCHED_COLUMNS = 200  # of assign or fuse. Two surveys seldom share fifty
MAX_DONATED_COLUMNS = 2000  # the widest surveys have some 800
MAX_CROSSWALKS = 20  # in one project. Each cuts the zones again
MAX_CROSSWALK_ROWS = 50_000_000  # of one: the United States has 8 million blocks
MAX_REPLICATES = 10_000
MAX_WORKERS = 10_000
# A packed file may grow to the greater of these. Census tables shrink to a fifth, and at best to a thirtieth.
MAX_UNPACKED_BYTES = 64_000_000
MAX_UNPACKING_RATIO = 100
# A sheet is read as a rectangle, of which a stray far cell makes nearly all empty. It may have the greater of these.
MAX_SHEET_CELLS = 2_000_000
MAX_SHEET_SPARSENESS = 50  # cells for each that is filled


def require_within(what: str, asked: float, limit: int) -> None:
    if asked > limit:
        shown = number(asked) if asked < 1e30 else "vast"
        raise InputError(f"{what} is {shown}, and the limit is {limit:,}. Check the units, or split the work.")
