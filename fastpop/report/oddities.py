"""Sets the oddities of formed households beside those of real ones."""

from fastpop.errors import Finding
from fastpop.methods.plausibility import KINDS, ODDITIES

FAR_ABOVE = 4  # times the real share
LEAST_COUNT = 10  # fewer may be chance


def _percent(share: float) -> str:
    return f"{100 * share:.2g}%" if share < 0.1 else f"{share:.0%}"


def oddity_warnings(oddities: dict[str, tuple[int, int]]) -> list[Finding]:
    return [
        Finding(
            "warning",
            f"There are {count:,} {KINDS[name].description}: {_percent(count / among)}, "
            f"where real populations have up to {_percent(KINDS[name].real)}",
            f"The table {ODDITIES!r} has them by zone. Check those zones' tables against each other.",
            size=count,
        )
        for name, (count, among) in oddities.items()
        if count >= LEAST_COUNT and count > FAR_ABOVE * KINDS[name].real * among > 0
    ]


def oddity_table(oddities: dict[str, tuple[int, int]]) -> list[tuple[str, ...]]:
    """Return the headers and the rows, or nothing."""
    rows = [
        (name, KINDS[name].description, f"{count:,}", _percent(count / among), _percent(KINDS[name].real))
        for name, (count, among) in oddities.items()
        if among
    ]
    return [("oddity", "who", "count", "share", "real share, up to"), *rows] if rows else []
