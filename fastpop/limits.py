"""Requests that no machine could serve are refused before any memory is asked for."""

from fastpop.errors import InputError, number

MAX_RUN_ROWS = 20_000_000_000
MAX_AREA_ROWS = 2_000_000_000  # rows of an area are indexed by 32-bit integers
MAX_TABLE_CELLS = 2_000_000_000


def require_within(what: str, asked: float, limit: int) -> None:
    if asked > limit:
        raise InputError(f"{what} is {number(asked)}, and the limit is {limit:,}. Check the units, or split the work.")
