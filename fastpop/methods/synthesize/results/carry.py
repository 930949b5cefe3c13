"""What an area hands to the end of a run. It is stored as JSON with the area's parts, so holds only plain values."""

from typing import TypedDict

from fastpop.methods.synthesize.inputs.held_out import AreaCounts


class Carry(TypedDict, total=False):
    """The first area of an assignment has all of these, and the others only the last two."""

    misses: list[list[float]]  # by zone of the level above the pieces: the miss, and its floor
    first: int  # the first of those zones
    results: list[list[float]]  # by piece and category, for the categories that tie pieces
    border: list[list[float]]  # by piece, under crosswalks: what it adds to its targets of the border
    copies: list[tuple[int, list[int]]]  # by subsample that spans assignments: the copies of its rows
    usage: str  # the copies of the rows of zones that span assignments, packed
    held_out: list[AreaCounts]  # by control
    listed: str  # for PopulationSim's further tables: each household's zone and sample row, packed
